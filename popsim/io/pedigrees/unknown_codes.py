"""The cells that mean an unknown individual or value in a pedigree's table."""

import functools
import re

_UNKNOWN_CODES = r"0+|0\.0|-1|-1\.0|-9+|unk|unknown"


@functools.cache
def get_unknown_pattern() -> re.Pattern[str]:
    """Return the pattern of a table's missing values and of a pedigree's codes, such as 0."""
    # That module loads pyarrow.
    from popsim.io.tables.cells import MISSING_VALUES

    return re.compile(f"(?i)^(?:{'|'.join(map(re.escape, MISSING_VALUES))}|{_UNKNOWN_CODES})$")


def is_unknown(cell: str) -> bool:
    return get_unknown_pattern().fullmatch(cell) is not None
