"""Print a result as its summary or as JSON."""

import dataclasses
import json
import math
import os
import unicodedata
from typing import Any

_ASCII_REPLACEMENTS = {
    "−": "-",
    "–": "-",
    "⁻": "^-",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "≠": "!=",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "²": "^2",
    "³": "^3",
    "→": "->",
    "∞": "inf",
    "√": "sqrt",
    "\N{COMBINING TILDE}": "~",
}


def transliterate_to_ascii(error: UnicodeError) -> tuple[str, int]:
    """Replace a character that the encoding lacks, such as θ by theta: a codec error handler."""
    assert isinstance(error, UnicodeEncodeError)
    character, previous = error.object[error.start], error.object[error.start - 1 : error.start]
    name = unicodedata.name(character, "")
    if character in _ASCII_REPLACEMENTS:
        text = _ASCII_REPLACEMENTS[character]
    elif name.startswith("GREEK SMALL LETTER"):
        text = name.split()[3].lower()
    elif name.startswith("SUPERSCRIPT") and character.isdigit():
        digit = str(unicodedata.digit(character))
        text = digit if previous in "⁻⁰¹²³⁴⁵⁶⁷⁸⁹" else f"^{digit}"
    else:
        # Unlike a question mark, an escape sequence keeps a user's names distinct.
        text = unicodedata.normalize("NFKC", character).encode("ascii", "backslashreplace").decode()
    return text, error.start + 1


def to_json_value(value: Any) -> Any:
    """Convert to JSON's types. NaN becomes null, and fields with repr=False are omitted."""
    # `--help` imports this module, and does not need the model.
    from popsim.model.model import ParsedModel, get_recorded_options

    if isinstance(value, ParsedModel):
        return get_recorded_options(value)
    if dataclasses.is_dataclass(value):
        return {
            field.name: to_json_value(getattr(value, field.name))
            for field in dataclasses.fields(value)
            if field.repr
        }
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    print(json.dumps(to_json_value(value), indent=2))


def print_result(result: Any, as_json: bool, written_paths: object = None) -> None:
    """Print `result`, which may already be a summary, and then any `written_paths`."""
    if as_json:
        print_json(result)
    else:
        print(f"{result}\n\nWrote {written_paths}." if written_paths else result)
