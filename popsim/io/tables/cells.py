"""Missing values, numbers and flags in a table's cells, as people write them."""

import contextlib
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.tables.table import Table
from popsim.utils.arrays import Array, Floats

# In lower case. A pedigree adds its numeric codes, such as 0 and -9.
MISSING_VALUES = frozenset(
    ["", "na", "n/a", "#n/a", "#na", "<na>", "nan", "none", "null", ".", "-", "?", "*"]
)
# In lower case.
FLAG_VALUES = dict.fromkeys(["true", "t", "yes", "y", "1"], True) | dict.fromkeys(
    ["false", "f", "no", "n", "0"], False
)


class _Notation(NamedTuple):
    """A way of writing numbers. The patterns are valid for both `re` and Arrow."""

    decimal_mark: str
    group_marks: str

    @property
    def pattern(self) -> str:
        whole = rf"[0-9]+|[1-9][0-9]{{0,2}}({self.group_marks}[0-9]{{3}})+"
        mark = re.escape(self.decimal_mark)
        return rf"^[+-]?(({whole})({mark}[0-9]*)?|{mark}[0-9]+)([eE][+-]?[0-9]+)?$"

    def parse(self, column: pa.Array) -> Floats:
        digits = pc.replace_substring_regex(column, self.group_marks, "")
        return _cast_to_floats(pc.replace_substring(digits, self.decimal_mark, "."))


_DECIMAL_POINT, _DECIMAL_COMMA = _Notation(".", "[,' ’]"), _Notation(",", "[.' ’]")
_NUMBER = re.compile(f"{_DECIMAL_POINT.pattern}|{_DECIMAL_COMMA.pattern}")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_VALUES


def is_number(cell: str) -> bool:
    """Return whether `cell` is a finite number in any notation that `parse_numbers` reads."""
    return bool(_NUMBER.match(unicodedata.normalize("NFKC", cell).replace("−", "-")))


def find_missing(column: pa.Array) -> Array:
    """Return bool [row]: whether the cell is null, NaN or one of `MISSING_VALUES`."""
    missing = pc.is_null(column, nan_is_null=True)
    if _is_text(column):
        values = pa.array(MISSING_VALUES, column.type)
        missing = pc.or_(missing, pc.is_in(pc.ascii_lower(column), values))
    return missing.to_numpy(zero_copy_only=False)


def _is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def _cast_to_floats(column: pa.Array) -> Floats:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def parse_numbers(
    table: Table, column_index: int, *, expect_integers: bool = False, hint: str = ""
) -> Floats:
    """Return a column as float64 [row], with NaN for a missing value. Infinity is kept.

    A column has one notation: a decimal point or a decimal comma, with optional thousands
    separators. Where all of its values fit both:

    - 55.000 has a decimal point, but is ambiguous if the delimiter is a semicolon.
    - 55,000 is an integer if `expect_integers`, and has a decimal comma if the delimiter is a
      semicolon. If both or neither hold, it is ambiguous.

    An ambiguous column raises a PopsimError that ends with `hint`.
    """
    column = table.columns[column_index]
    is_european = table.layout.delimiter == ";"
    if not (is_european and _is_text(column)):
        with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return _cast_to_floats(column)
    column = pc.if_else(find_missing(column), None, column.cast(pa.string()))
    if not is_european:
        with contextlib.suppress(pa.ArrowInvalid):
            return _cast_to_floats(column)
    column = pc.replace_substring(pc.utf8_normalize(column, "NFKC"), "−", "-")

    def build_error(row: int, cause: str) -> Exception:
        label = table.names[column_index] or column_index + 1
        value = str(table.columns[column_index][row].as_py())[:40]
        return table.build_error(table.line_numbers[row], f"{value!r} in column {label} {cause}")

    fits = {
        notation: pc.match_substring_regex(column, f"{notation.pattern}|^[+-]?(?i:inf(inity)?)$")
        .fill_null(True)
        .to_numpy(zero_copy_only=False)
        for notation in (_DECIMAL_POINT, _DECIMAL_COMMA)
    }
    readings = [notation.parse(column) for notation, mask in fits.items() if mask.all()]
    if not readings:
        if (is_invalid := ~np.logical_or(*fits.values())).any():
            raise build_error(int(is_invalid.argmax()), "is not a number")
        row = int(max(fits.values(), key=np.sum).argmin())
        raise build_error(row, "has another decimal mark than other rows. Use one notation.")
    if len(readings) == 1 or np.array_equal(readings[0], readings[1], equal_nan=True):
        return readings[0]
    row = int((np.abs(readings[0] - readings[1]) > 0).argmax())
    if "," in column[row].as_py() and expect_integers != is_european:
        return readings[0] if expect_integers else readings[1]
    cause = "could have a decimal mark or a thousands separator."
    raise build_error(row, f"{cause} {hint or 'Save the numbers without thousands separators.'}")
