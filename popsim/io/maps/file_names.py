"""The chromosome that a map's file name states, for a file without a column of chromosomes."""

import os
import re
from collections.abc import Sequence

from popsim.utils.errors import PopsimError

_PREFIXED_NAME = re.compile(r"chr(?:om(?:osome)?)?_?(\d+[A-Z]?|[IVX]+|[YZW])(?![a-z\d])", re.I)
# A letter after the number is an arm or a subgenome, as in 2L and 3B.
_FIELD = re.compile(r"\d+(?:[ABDHLR](?![^\W_]))?|(?<![^\W_])(?:[IVX]+|[YZW])(?![^\W_])")
_WORD = re.compile(r"(?:LG)?(\d\d?[ABDHLR]?|[XYZW])")


def _parse_single_name(file_name: str) -> str | None:
    """Without other files to compare, only a word of its own counts, as in fly_2L but not v2."""
    words = re.findall(r"[^\W_]+", file_name)
    fields = [word for word in words if _FIELD.fullmatch(word.removeprefix("LG"))]
    match = _WORD.fullmatch(fields[0]) if len(fields) == 1 else None
    return match[1] if match else None


def parse_file_name(path: str, all_paths: Sequence[str]) -> str | None:
    """Return the chromosome of `path`, which is one of `all_paths`, or None if it states none."""
    file_name = os.path.basename(path)
    if prefixed := _PREFIXED_NAME.findall(file_name):
        return prefixed[-1]
    field_lists = [_FIELD.findall(os.path.basename(other)) for other in all_paths]
    # A field that all files share is an assembly or a parameter.
    fields = [
        field
        for index, field in enumerate(_FIELD.findall(file_name))
        if any(other[index : index + 1] != [field] for other in field_lists if other)
    ]
    if len(set(fields)) > 1:
        options = " or ".join(f"--genetic-map {field}={path}" for field in fields)
        raise PopsimError(f"{path} could be the map of several chromosomes. Give {options}.")
    name = fields[0] if fields else _parse_single_name(file_name)
    return name and re.sub(r"^0+(?=\d)", "", name)
