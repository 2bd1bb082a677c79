"""The values of an experiment's axes: a single value, a list, or a range.

A value is an integer, a string, an `InputFile`, or a tuple for an option that takes a list. Only
its form is checked here. The model checks its meaning, so a new option needs no code.
"""

import contextlib
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from popsim.analysis.states import STATES
from popsim.io.dfe.mutation_types import is_inline_dfe
from popsim.io.dfe.regions import Regions, is_region_text
from popsim.io.model_loading import Model
from popsim.model.demography import MAX_POPULATION_SIZE, parse_population_size
from popsim.model.inheritance import SEXES
from popsim.model.interference import is_inline_interference
from popsim.model.options import OPTIONS, READING_OPTIONS
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import (
    find_closest_name,
    parse_choice,
    parse_integer,
    parse_path,
    parse_probability,
    split_by_sex,
    to_list,
)

AXES = (*OPTIONS, "state", "demes")
# The axes of the paper's model, which always have a column in results.csv.
PAPER_AXES = ("population_size", "selfing", "recombination", "state")
MAX_POINTS = 20_000
# Their values may be negative, and are never rounded to integers.
_FLOAT_AXES = ("selection", "dominance", "interference")
# Options that map names to values, so that a TOML table is one value and not a range.
_MAPPING_AXES = ("inheritance", "dfe_chromosomes")
_DECIMAL_PATTERN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", re.IGNORECASE)
_REQUIRED_RANGE_KEYS = ("start", "stop", "points")
# Used to suggest a key where the spelling is not close.
_KEY_SYNONYMS = {
    "n": "population_size",
    "s": "selfing",
    "r": "recombination",
    "m": "replicates",
    "name": "title",
    "from": "start",
    "to": "stop",
    "num": "points",
    "count": "points",
    "scale": "spacing",
    "limit": "scenario",
}


@dataclass(frozen=True)
class InputFile:
    """The value of an option that names files.

    Attributes:
        name: The text in the experiment file.
        content: The paths, or the data once `is_read`. For an inline DFE or regions, their text.
    """

    name: str
    content: Any
    is_read: bool = False


def build_model(values: Mapping[str, Any]) -> Model:
    """Return the model of one value for each axis. Keys that are not its options are ignored."""
    consumed_options = {
        option
        for name, value in values.items()
        if isinstance(value, InputFile) and value.is_read
        for option in READING_OPTIONS.get(name, ())
        # The other options only say how to read the file, but this one applies to each genome.
        if option != "dfe_outside"
    }
    return Model(
        **{
            name: value.content if isinstance(value, InputFile) else value
            for name, value in values.items()
            if name in OPTIONS and name not in consumed_options
        }
    )


def require_known_keys(table: Mapping[str, Any], known_keys: Collection[str]) -> None:
    for key in table:
        if key not in known_keys:
            closest = find_closest_name(_KEY_SYNONYMS.get(key.lower(), key), known_keys)
            hint = f" Did you mean {closest!r}?" if closest else ""
            raise PopsimError(
                f"unknown key {key!r}.{hint} The keys here are {', '.join(known_keys)}."
            )


def _evaluate_at_large_size(rate: str, size_factor: int = 1) -> Fraction:
    return parse_probability("rate", rate, size_factor * MAX_POPULATION_SIZE)


def is_rate(value: Any) -> bool:
    """Whether `value` is the text of a probability, which may depend on N."""
    if isinstance(value, str):
        with contextlib.suppress(PopsimError):
            _evaluate_at_large_size(value)
            return True
    return False


def is_number(value: Any) -> bool:
    is_decimal = isinstance(value, str) and bool(_DECIMAL_PATTERN.fullmatch(value))
    return isinstance(value, int) or is_decimal or is_rate(value)


def _is_size_dependent(value: Any) -> bool:
    return "N" in str(value).upper() and is_rate(value)


def is_scaled_rate(value: Any) -> bool:
    """Whether `value` is a constant over N, as 3/N and 1/(2N) are, and 1/N^2 and 1-1/N are not."""
    return _is_size_dependent(value) and (
        _evaluate_at_large_size(value) == 2 * _evaluate_at_large_size(value, 2)
    )


def is_vanishing_rate(value: Any) -> bool:
    """Whether `value` is an expression that tends to 0 as N grows."""
    return _is_size_dependent(value) and (
        _evaluate_at_large_size(value) >= 2 * _evaluate_at_large_size(value, 2)
    )


def compute_magnitude(value: int | str) -> float:
    """Return the number `value`, or the k of k/N."""
    if isinstance(value, int):
        return value
    if not is_rate(value):
        return float(value)
    scale = MAX_POPULATION_SIZE if is_scaled_rate(value) else 1
    return float(_evaluate_at_large_size(value) * scale)


def can_interpolate(values: Collection[int | str]) -> bool:
    """Whether `values` share a notation, as `interpolate_values` requires."""
    return all(map(is_scaled_rate, values)) or not any(map(_is_size_dependent, values))


def interpolate_values(start: Any, stop: Any, count: int, is_log: bool) -> list[Any]:
    """Return evenly spaced values in the notation of the ends: integers, decimals, or k/N."""
    bounds = compute_magnitude(start), compute_magnitude(stop)
    numbers = (np.geomspace if is_log else np.linspace)(*bounds, count)
    if isinstance(start, int) or isinstance(stop, int):
        return list(dict.fromkeys(round(number) for number in numbers))
    suffix = "/N" if is_scaled_rate(start) or is_scaled_rate(stop) else ""
    return [f"{number:.{6 if is_log else 12}g}{suffix}" for number in numbers]


def format_value(value: Any) -> str:
    if isinstance(value, InputFile):
        return value.name
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


def serialize_value(name: str, value: Any) -> Any:
    """Return TOML data that `parse_axis` reads back as this one `value` of the axis `name`."""
    if isinstance(value, InputFile):
        content = value.content
        if isinstance(content, Regions):
            content = content.to_dict() if content.source else content.to_list()
        return {"name": value.name, "content": content}
    return [value] if _is_list_option(name) and not isinstance(value, tuple) else value


def parse_axis(name: str, raw_value: Any, base_directory: Path = Path()) -> list[Any]:
    """Return the distinct values of the axis `name`. Paths are relative to `base_directory`.

    For an option that takes a list, a flat list is one value, and a list of lists is several.
    """
    raw_value = _flatten_table(name, raw_value)
    if isinstance(raw_value, dict) and not _is_file_value(name, raw_value):
        return _parse_range(name, raw_value)
    has_several = isinstance(raw_value, list) and len(raw_value) > 0
    if has_several and _is_list_option(name):
        has_several = any(_is_complete_value(name, item) for item in raw_value)
    items = raw_value if has_several else [raw_value]
    values = [_parse_value(name, item, base_directory) for item in items]
    return list({repr(value): value for value in values}.values())


def _is_list_option(name: str) -> bool:
    """Whether the option's usual form is a list, as the command line's help shows it."""
    if name in (*_MAPPING_AXES, "map_allow"):
        return True
    return name in OPTIONS and (OPTIONS[name].is_variadic or "," in OPTIONS[name].metavar)


def _is_complete_value(name: str, item: Any) -> bool:
    """Whether `item` is a whole value of a list option, and not one element of that list."""
    if name == "interference" or (name == "inheritance" and "=" not in str(item)):
        return True
    return isinstance(item, list | dict) or "," in str(item)


def _is_file_value(name: str, raw_value: Any) -> bool:
    if name == "interference":
        is_path = isinstance(raw_value, str) and not is_inline_interference(raw_value)
        return is_path or (isinstance(raw_value, dict) and "content" in raw_value)
    return name in OPTIONS and OPTIONS[name].is_file


def _flatten_table(name: str, raw_value: Any) -> Any:
    """Convert a table by sex or by chromosome to the command line's KEY=VALUE,… text."""
    if isinstance(raw_value, dict) and (name in _MAPPING_AXES or raw_value.keys() & {*SEXES}):
        entries = raw_value.items()
        return ",".join(f"{key}={','.join(map(str, to_list(value)))}" for key, value in entries)
    return raw_value


def _parse_range(name: str, table: Mapping[str, Any]) -> list[Any]:
    require_known_keys(table, (*_REQUIRED_RANGE_KEYS, "spacing"))
    message = f"a range for {name} needs numbers for start, stop and points"
    if name == "state" or not table.keys() >= set(_REQUIRED_RANGE_KEYS):
        raise PopsimError(message)
    start, stop = (_parse_scalar(name, table[key]) for key in ("start", "stop"))
    if not (is_number(start) and is_number(stop)):
        raise PopsimError(message)
    is_log = parse_choice("spacing", table.get("spacing", "linear"), ("linear", "log")) == "log"
    if is_log and min(compute_magnitude(start), compute_magnitude(stop)) <= 0:
        raise PopsimError(f"a log range for {name} cannot reach 0, or go below it")
    if not can_interpolate([bound for bound in (start, stop) if compute_magnitude(bound)]):
        raise PopsimError(f"the range for {name} must have a number over N at both ends, or no N")
    count = parse_integer("points", table["points"], 2, MAX_POINTS)
    return interpolate_values(start, stop, count, is_log)


def _parse_value(name: str, raw_value: Any, base_directory: Path) -> Any:
    if raw_value == []:
        raise PopsimError(f"the list for {name} is empty")
    raw_value = _flatten_table(name, raw_value)
    if _is_file_value(name, raw_value):
        return _parse_file_value(name, raw_value, base_directory)
    if name in (*PAPER_AXES, "interference") or name not in OPTIONS or isinstance(raw_value, dict):
        return _parse_scalar(name, raw_value)
    # Text is not split here: the model distinguishes a list's comma from the one in "20,000".
    items = raw_value if isinstance(raw_value, list) else [raw_value]
    values = tuple(_parse_scalar(name, item) for item in items)
    return values if len(values) > 1 else values[0]


def _parse_scalar(name: str, raw_value: Any) -> Any:
    if name == "population_size":
        return parse_population_size(raw_value)
    if name == "state":
        return parse_choice("state", raw_value, STATES)
    if name in ("demes", "interference") and isinstance(raw_value, list):
        return ",".join(map(str, raw_value))
    # Whether k/N is a probability depends on N, so each point's model checks it again.
    text = str(raw_value).replace(" ", "").replace("/n", "/N")
    if name in PAPER_AXES and not split_by_sex(name, text):
        parse_probability(name, text, MAX_POPULATION_SIZE)
    if isinstance(raw_value, list | dict):
        raise PopsimError(f"{name} cannot be {raw_value}")
    if name in _FLOAT_AXES or name == "origin_alleles":
        return text
    with contextlib.suppress(PopsimError):
        return parse_integer(name, text, 0 if _is_list_option(name) else 2, 2**63 - 1)
    return text


def _parse_file_value(name: str, raw_value: Any, base_directory: Path) -> InputFile:
    if isinstance(raw_value, dict):
        if raw_value.keys() != {"name", "content"}:
            raise PopsimError(f"{name} must be the name of a file, in quotes")
        return InputFile(str(raw_value["name"]), raw_value["content"], is_read=True)
    is_inline = {"dfe": is_inline_dfe, "dfe_regions": is_region_text}.get(name)
    if is_inline and is_inline(raw_value) and not os.path.exists(base_directory / raw_value):
        return InputFile(raw_value, raw_value)
    if name != "genetic_map":
        return InputFile(raw_value, base_directory / parse_path(name, raw_value))
    entries = raw_value if isinstance(raw_value, list) else [raw_value]
    if entries_by_sex := split_by_sex(name, entries):
        sources = (_resolve_map_sources(items, base_directory) for items in entries_by_sex)
        content: Any = dict(zip(SEXES, sources, strict=True))
    else:
        content = _resolve_map_sources(entries, base_directory)
    return InputFile(",".join(entries), content)


def _resolve_map_sources(entries: list[Any], base_directory: Path) -> list[Path | str]:
    """Prefix each FILE or NAME=FILE with `base_directory`. An entry may be a list with commas."""
    sources: list[Path | str] = []
    for entry in entries:
        if os.path.exists(path := base_directory / parse_path("genetic_map", entry)):
            sources.append(path)
            continue
        for item in entry.split(","):
            chromosome_name, _, file_name = item.rpartition("=")
            path = base_directory / parse_path("genetic_map", file_name.strip())
            sources.append(f"{chromosome_name}={path}" if chromosome_name else path)
    return sources
