"""Parse and validate single values where input enters the program.

Each function accepts a Python value or the text of a command line. `name` is the subject of the
error message: the option's flag, or a description if the value is only a part of an option.
"""

import difflib
import numbers
import os
import re
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

from popsim.utils.errors import PopsimError
from popsim.utils.machine import count_usable_cores

Rate = float | str | Fraction
PathLike = str | os.PathLike[str]

MAX_SEED = 2**64 - 1
MAX_GENERATIONS = 10**12
MAX_REPLICATES = 10**8
MAX_THREADS = 1024

_SEX_LABEL = re.compile(r"\s*(female|male)\s*=(.*)", re.IGNORECASE | re.DOTALL)
# The exponent is limited to three digits, because Fraction("1e999999999") would exhaust memory.
_DECIMAL = re.compile(r"[+-]?(\d{1,60}\.?\d{0,60}|\.\d{1,60})([eE][+-]?\d{1,3})?")
# a/bN or a/(b*N), where N may have an exponent, or 1 minus either.
_SCALED_RATE = re.compile(
    r"(?P<complement>1-)?(?P<numerator>[^/]+)/(?P<bracket>\()?"
    r"(?:(?P<factor>[^*N]+)(?(bracket)\*?))?N(?:(?:\^|\*\*)(?P<power>[1-9]))?(?(bracket)\))"
)


def _parse_fraction(value: object) -> Fraction | None:
    """Return the exact decimal value, so 0.3 is 3/10, or None if `value` is not a number."""
    if isinstance(value, bool):
        return None
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    text = str(value).strip()
    return Fraction(text) if _DECIMAL.fullmatch(text) else None


def _parse_ratio(raw_numerator: object, raw_denominator: object) -> Fraction | None:
    numerator, denominator = _parse_fraction(raw_numerator), _parse_fraction(raw_denominator)
    return numerator / denominator if numerator is not None and denominator else None


def parse_integer(name: str, value: object, min_value: int, max_value: int) -> int:
    """Return `value` as an int in [min_value, max_value]. Notation such as 1e6 is accepted."""
    number = _parse_fraction(value)
    if number is None or number.denominator != 1 or not min_value <= number <= max_value:
        hint = ". Write it without commas." if "," in str(value) else ""
        raise PopsimError(
            f"{name} must be a whole number from {min_value:,} to {max_value:,}, not {value}{hint}"
        )
    return int(number)


def parse_float(name: str, value: object, min_value: float, max_value: float) -> float:
    """Return `value` as a float in [min_value, max_value]."""
    number = _parse_fraction(value)
    if number is None or not Fraction(str(min_value)) <= number <= Fraction(str(max_value)):
        raise PopsimError(
            f"{name} must be a number from {min_value:g} to {max_value:g}, not {value}"
        )
    return float(number)


def parse_probability(name: str, value: object, population_size: int | None) -> Fraction:
    """Return a probability written like 0.002, 2e-3, 1/2, 3/N, 1/(2N), 1/N^2 or 1-1/N.

    N is `population_size`. If that is None, the forms with N are refused.
    """
    text = re.sub(r"\s*([-/*^()N])\s*", r"\1", str(value).upper().replace("−", "-")).strip()
    scaled = _SCALED_RATE.fullmatch(text)
    if isinstance(value, numbers.Rational):
        rate = _parse_fraction(value)
    elif not scaled:
        numerator, slash, denominator = text.partition("/")
        rate = _parse_ratio(numerator, denominator if slash else 1)
    elif population_size is None:
        raise PopsimError(f"{name} cannot be {value} here, where there is no N")
    elif (rate := _parse_ratio(scaled["numerator"], scaled["factor"] or 1)) is not None:
        rate /= population_size ** int(scaled["power"] or 1)
        rate = 1 - rate if scaled["complement"] else rate
    if rate is None:
        raise PopsimError(
            f"{name} must be a probability from 0 to 1, written like 0.002, 2e-3, 1/2, 3/N or "
            f"1/(2N), not {value}"
        )
    if not 0 <= rate <= 1:
        size_note = f" with N = {population_size:,}" if scaled else ""
        raise PopsimError(f"{name} must be a probability from 0 to 1, not {value}{size_note}")
    return rate


def parse_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return the one of `choices` that equals `value`, ignoring case."""
    text = str(value).strip().lower()
    if text not in choices:
        raise PopsimError(f"{name} must be one of {', '.join(choices)}, not {value}")
    return text


def parse_path(name: str, value: object) -> Path:
    """Return `value` as a path with ~ expanded. Every path from a user passes through here."""
    if not isinstance(value, str | os.PathLike):
        raise PopsimError(f"{name} must be the name of a file, not a {type(value).__name__}")
    return Path(os.path.expanduser(value))


def to_list(value: Any) -> list[Any]:
    """Return the items of a collection or of comma-separated text, or a scalar as one item."""
    if isinstance(value, str):
        return list(value.split(","))
    if isinstance(value, Mapping):
        raise PopsimError(
            f"expected one value or a list, not a {type(value).__name__}, whose keys and values "
            "could each be meant"
        )
    is_collection = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return list(value) if is_collection else [value]


def split_by_sex(name: str, value: Any) -> tuple[Any, Any] | None:
    """Return the female and the male value, or None if `value` has no sex labels.

    `value` is a mapping by sex, or a list like `female=A,B,male=C`, in which each label applies
    until the next.
    """
    by_sex: dict[str, Any] = {}
    if isinstance(value, Mapping):
        by_sex = {str(key).lower(): item for key, item in value.items()}
    elif isinstance(value, str | list | tuple):
        sex = ""
        for item in [value] if isinstance(value, str) else value:
            for entry in item.split(",") if isinstance(item, str) else [item]:
                if isinstance(entry, str) and (match := _SEX_LABEL.match(entry)):
                    sex, entry = match[1].lower(), match[2].strip()
                by_sex.setdefault(sex, []).append(entry)
    if by_sex.keys().isdisjoint({"female", "male"}):
        return None
    if by_sex.keys() != {"female", "male"}:
        raise PopsimError(f"{name} needs a value for each sex, as in female=A,male=B")
    return by_sex["female"], by_sex["male"]


def find_closest_name(word: str, known_names: Iterable[str]) -> str | None:
    """Return the known name that `word` misspells or unambiguously abbreviates, if any."""
    names = {name.lstrip("-").lower(): name for name in known_names}
    word = word.lstrip("-").lower()
    completions = [name for name in names if len(word) > 2 and name.startswith(word)]
    # --recomb abbreviates --recombination, and not --recombination-rate.
    matches = [
        name
        for name in completions
        if not any(name.startswith(f"{other}-") for other in completions)
    ]
    if len(matches) != 1:
        matches = difflib.get_close_matches(word, names, 1, cutoff=0.75)
    return names[matches[0]] if matches else None


def resolve_seed(seed: object) -> int:
    """Return `seed`, or for None a random 48-bit seed, which is short enough to retype."""
    if seed is not None:
        return parse_integer("--seed", seed, 0, MAX_SEED)
    return int.from_bytes(os.urandom(6))


def resolve_threads(threads: object) -> int:
    """Return `threads`, or for None the number of cores that this process may use."""
    if threads is not None:
        return parse_integer("--threads", threads, 1, MAX_THREADS)
    return count_usable_cores()
