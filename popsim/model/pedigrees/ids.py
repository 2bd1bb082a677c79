"""Ids as text: their number formats and spelling variants."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from popsim.utils.arrays import Array

# pandas writes 12.0, R 1e+05, and a spreadsheet 1,200. An exponent with no sign, as in 1E5, is
# more often a well or a tag. The patterns are valid for both `re` and Arrow.
FLOAT_PATTERN = r"-?\d{1,40}(?:[.,]0{1,2}|\.0{4,40})|-?\d(?:[.,]\d{1,40})?[eE]\+\d\d?"
_GROUPED_PATTERN = "[1-9]\\d{0,2}(?:[,' \u00a0\u202f]\\d{3}){1,6}"
FORMATTED_INTEGER_PATTERN = rf"^(?:{FLOAT_PATTERN}|{_GROUPED_PATTERN}|0\d{{1,40}})$"
_FORMATTED_INTEGER = re.compile(FORMATTED_INTEGER_PATTERN, re.MULTILINE | re.ASCII)
_PUNCTUATION = re.compile(r"[\W_]")


def format_id(value: Any) -> str:
    """Return an id of any type as a file would hold it."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    elif isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value))


def format_ids(ids: Array) -> list[str]:
    values = ids.tolist()
    is_ascii = set(map(type, values)) <= {str} and all(map(str.isascii, values))
    return values if is_ascii else list(map(format_id, values))


def normalize_id(name: str) -> str:
    """Return an id without letter case, punctuation and leading zeros."""
    return _PUNCTUATION.sub("", unicodedata.normalize("NFKC", name).casefold()).lstrip("0")


def normalize_integer(name: str) -> str:
    """Return the digits of an integer like 12.0, 1e+05, 1,200 or 007. Other text is unchanged."""
    if not _FORMATTED_INTEGER.fullmatch(name):
        return name
    is_grouped = re.fullmatch(_GROUPED_PATTERN, name)
    value = Decimal(re.sub(r"\D", "", name) if is_grouped else name.replace(",", "."))
    return str(int(value)) if value == int(value) else name


def find_formatted_integers(names: Iterable[str]) -> list[str]:
    """Return the names that are numbers in another format than plain digits."""
    return _FORMATTED_INTEGER.findall("\n".join(names))
