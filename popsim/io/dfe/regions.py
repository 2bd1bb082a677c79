"""The forms that `dfe_regions` takes: text, triples, arrays, a file or a stdpopsim annotation."""

import contextlib
import dataclasses
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popsim.model.chromosome_names import find_chromosome_index
from popsim.model.genetic_map import MAX_BASES
from popsim.model.intervals import merge_intervals
from popsim.model.regions import IN_MEMORY, Regions
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_choice, parse_integer, parse_path, to_list
from popsim.utils.progress import warn_unused

_REGION = re.compile(r"\s*(?:(.*):)?([\d.]+(?:e\+?\d+)?)-([\d.]+(?:e\+?\d+)?)\s*", re.I)


def is_region_text(value: object) -> bool:
    return isinstance(value, str) and bool(_REGION.fullmatch(value.partition(",")[0]))


def _is_file_name(value: object) -> bool:
    if not isinstance(value, str | os.PathLike):
        return False
    # A colon before a number indicates mistyped regions, and not a missing file.
    is_region = is_region_text(value) or re.search(r":\s*-?\d", str(value))
    return os.path.exists(parse_path("--dfe-regions", value)) or not is_region


def _is_annotation_frame(value: Any) -> bool:
    """A pandas DataFrame of two columns has no chromosomes, and is read as an array."""
    return hasattr(value, "iloc") and value.ndim == 2 and value.shape[1] > 2


def read_regions(
    value: Any,
    dfe_features: Any = None,
    dfe_columns: Any = None,
    dfe_first_base: Any = None,
    dfe_chromosomes: Any = None,
    dfe_outside: Any = None,
) -> Regions:
    """Return the regions of the option `dfe_regions`. The other arguments are options too."""
    if isinstance(value, str) and value.startswith("sha256:"):
        raise PopsimError(
            "dfe_regions is here only the regions' digest. Give the regions, or take the whole "
            "model from its population file with popsim.load(FILE).model."
        )
    if _is_file_name(value) or _is_annotation_frame(value):
        regions = _read_annotation(value, dfe_features, dfe_columns, dfe_first_base)
    else:
        table_options = {
            "--dfe-features": dfe_features,
            "--dfe-columns": dfe_columns,
            "--dfe-first-base": dfe_first_base,
        }
        for name, option_value in table_options.items():
            if option_value is not None:
                warn_unused(name, "it is for a file or a data frame of regions.")
        regions = _convert_object(value)
    if dfe_chromosomes is not None:
        regions = _rename_sequences(regions, dfe_chromosomes)
    if dfe_outside is not None:
        drops_outside = parse_choice("--dfe-outside", dfe_outside, ("check", "drop")) == "drop"
        source = regions.source or IN_MEMORY if drops_outside else regions.source
        regions = dataclasses.replace(regions, source=source, drops_outside=drops_outside)
    return regions


def _read_annotation(value: Any, features: Any, columns: Any, first_base: Any) -> Regions:
    # This imports Arrow, which other forms of regions do not need.
    from popsim.io.dfe import annotations

    options = annotations.AnnotationOptions(
        [] if features is None else [str(name).strip() for name in to_list(features)],
        columns,
        None if first_base is None else parse_integer("--dfe-first-base", first_base, 0, 1),
    )
    if _is_annotation_frame(value):
        source = "the data frame of dfe_regions"
        return Regions(annotations.read_annotation_frame(value, source, options), source)
    path = parse_path("--dfe-regions", value)
    return Regions(annotations.read_annotation_file(path, options), str(path))


def _rename_sequences(regions: Regions, option: Any) -> Regions:
    """Apply --dfe-chromosomes: a mapping, or pairs such as NC_000001.11=1."""
    if isinstance(option, Mapping):
        option = [f"{old_name}={new_name}" for old_name, new_name in option.items()]
    keys = list(regions.intervals)
    names = [key.partition(",")[0] for key in keys]
    for pair in to_list(option):
        old_name, _, new_name = map(str.strip, str(pair).partition("="))
        if not new_name:
            raise PopsimError(f"--dfe-chromosomes takes pairs like NC_000001.11=1, not {pair!r}")
        if (index := find_chromosome_index(names, old_name)) is None:
            raise PopsimError(
                f"--dfe-chromosomes renames {old_name}, on which "
                f"{regions.source or '--dfe-regions'} has no region"
            )
        keys[index] = new_name
    parts = defaultdict(list)
    for key, rows in zip(keys, regions.intervals.values(), strict=True):
        parts[key].append(rows)
    intervals = {key: merge_intervals(np.concatenate(rows)) for key, rows in parts.items()}
    return Regions(intervals, regions.source, regions.drops_outside)


def _convert_object(value: Any) -> Regions:
    if isinstance(value, Regions):
        return value
    if hasattr(value, "get_chromosome_annotations"):
        return _convert_arrays(_load_stdpopsim_annotation(value), f"the annotation {value.id}")
    if isinstance(value, Mapping):
        return _convert_arrays(value, IN_MEMORY)
    # Iterating over a data frame would give its columns, and not its rows.
    entries = to_list(value.to_numpy().tolist() if hasattr(value, "to_numpy") else value)
    if entries and all(_is_row(entry, 2) for entry in entries):
        return _convert_arrays({"": entries}, IN_MEMORY)
    is_triple = len(entries) == 3 and not any(
        is_region_text(x) or _is_row(x, 3) for x in entries[1:]
    )
    if is_triple and not isinstance(value, str):
        entries = [entries]
    return _group_by_chromosome(map(_parse_region, entries))


def _is_row(entry: object, length: int) -> bool:
    return isinstance(entry, tuple | list | np.ndarray) and len(entry) == length


def _parse_position(value: Any, minimum: int, description: str) -> int:
    # The general check is too slow for a genome's exons.
    if str(value).isdecimal() and len(str(value)) < 11 and int(value) >= minimum:
        return int(value)
    return parse_integer(description, value, minimum, MAX_BASES)


def _parse_region(value: Any) -> tuple[str, int, int]:
    if _is_row(value, 3):
        name, raw_start, raw_stop = value
    elif isinstance(value, str) and (match := _REGION.fullmatch(value)):
        name, raw_start, raw_stop = match.groups("")
    else:
        raise PopsimError(
            f"--dfe-regions takes one BED or GFF file, or regions like 1:0-5000, not {value}"
        )
    start = _parse_position(raw_start, 0, "the start of a region")
    stop = _parse_position(raw_stop, start + 1, f"the end of the region from {raw_start}")
    return str(name).strip(), start, stop


def _group_by_chromosome(regions: Iterable[tuple[str, int, int]]) -> Regions:
    pairs = defaultdict(list)
    for name, start, stop in regions:
        pairs[name].append((start, stop))
    return Regions({name: merge_intervals(np.array(x, np.int64)) for name, x in pairs.items()})


def _convert_arrays(arrays: Mapping[Any, Any], source: str) -> Regions:
    """Each is rows of a start and a stop, or text as `Regions.as_dict` gives."""
    intervals = {}
    for name, rows in arrays.items():
        try:
            pairs = [x.split("-") for x in rows.split(",")] if isinstance(rows, str) else rows
            ends = np.array(pairs, np.float64, ndmin=2)
            if not ends.size:
                continue
            starts, stops = ends.T
            is_valid = ends.ndim == 2 and (ends == ends.round().clip(0, MAX_BASES)).all()
        except TypeError, ValueError:
            is_valid = False
        if not is_valid or (stops < starts).any():
            raise PopsimError(
                f"{source} must have rows of a start and an end, in whole bases from 0, with no "
                f"end before its start{f', which chromosome {name} has not' if name else ''}"
            )
        if len(rows := merge_intervals(ends.astype(np.int64))):
            intervals[str(name)] = rows
    return Regions(intervals, source)


def _load_stdpopsim_annotation(annotation: Any) -> dict[str, Any]:
    try:
        if not annotation.is_cached():
            annotation.download()
    except (OSError, ValueError) as error:
        raise PopsimError(f"stdpopsim cannot download {annotation.id}: {error}") from error
    intervals = {}
    for chromosome in annotation.species.genome.chromosomes:
        # These are its ways to say that a chromosome has none.
        with contextlib.suppress(FileNotFoundError, ValueError):
            intervals[chromosome.id] = annotation.get_chromosome_annotations(chromosome.id)
    return intervals
