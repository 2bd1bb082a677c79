"""The forms that `genetic_map` takes: files, `msprime.RateMap`s, or their positions and rates."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popsim.io.maps.column_roles import (
    BOTH_SEXES,
    FEMALE,
    MALE,
    ColumnSpec,
    detect_sex,
    parse_column_spec,
)
from popsim.io.maps.file_names import parse_file_name
from popsim.io.maps.sex_pairing import SexMap, pair_maps
from popsim.io.maps.validation import check_joins, parse_allowed
from popsim.model.chromosome_names import normalize_chromosome_name
from popsim.model.genetic_map import MAX_BASES, MAX_CHROMOSOMES, Chromosome
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_choice, parse_integer, parse_path, split_by_sex
from popsim.utils.progress import log, warn_unused


@dataclass(frozen=True)
class _ReadOptions:
    unit: str | None
    spec: ColumnSpec
    allowed: frozenset[str]


def read_maps(
    raw_value: Any, units: Any = None, columns: Any = None, allow: Any = None
) -> tuple[Chromosome, ...]:
    """Read one map, a list of them, or a dict by chromosome name.

    Each of those forms, or one chromosome's map in a dict, may be given by sex. The other
    arguments are the options `map_units`, `map_columns` and `map_allow`.
    """
    if units is not None:
        units = "cM" if parse_choice("--map-units", units, ("cm", "morgans")) == "cm" else "Morgans"
    options = _ReadOptions(units, parse_column_spec(columns), parse_allowed(allow))
    get_key: Callable[[str], str] = normalize_chromosome_name
    if not (maps := _read_by_sex(raw_value, functools.partial(_read_sources, options))):
        maps = _read_sources(options, raw_value)
        # A model's own chromosomes may include both chr1 and 1.
        sources = raw_value if isinstance(raw_value, list | tuple) else [raw_value]
        if all(isinstance(source, Mapping | Chromosome) for source in sources):
            get_key = str
    chromosomes = pair_maps(maps, get_key, options.allowed)
    parse_integer("the number of chromosomes", len(chromosomes), 1, MAX_CHROMOSOMES)
    return tuple(chromosomes)


def _read_by_sex(raw_value: Any, read: Callable[[Any], list[SexMap]]) -> list[SexMap]:
    """Return the maps of `female=…,male=…`, or none. A file with both gives the requested one."""
    maps = []
    for sex, source in zip(
        (FEMALE, MALE), split_by_sex("--genetic-map", raw_value) or (), strict=False
    ):
        source_maps = read(source)
        if not (matching := [x.chromosome for x in source_maps if x.sex in (sex, BOTH_SEXES)]):
            raise PopsimError(f"the map for {sex}s is labelled as {source_maps[0].sex}")
        maps += [SexMap(sex, chromosome) for chromosome in matching]
    return maps


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _path_exists(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))


def _split_name(source: Any) -> tuple[str | None, Any]:
    """Split NAME=FILE."""
    if isinstance(source, str) and "=" in source and not _path_exists(source):
        name, _, path = source.partition("=")
        return name.strip(), path.strip()
    return None, source


def _list_sources(raw_value: Any) -> list[tuple[Any, Any]]:
    """Return pairs of a chromosome's name, or None, and the source of a map."""
    if isinstance(raw_value, str) and raw_value.startswith("sha256:"):
        raise PopsimError(
            "genetic_map is here only a map's digest. Give the map, or take the whole model from "
            "its population file with popsim.load(FILE).model."
        )
    if isinstance(raw_value, set | frozenset):
        raise PopsimError("genetic_map cannot be a set, which has no order. Give a list.")
    if isinstance(raw_value, str) and not _path_exists(raw_value):
        raw_value = raw_value.split(",")
    if _get_arrays(raw_value) or _is_path(raw_value) or not np.iterable(raw_value):
        return [(None, raw_value)]
    return list(
        raw_value.items() if isinstance(raw_value, Mapping) else map(_split_name, raw_value)
    )


def _read_sources(options: _ReadOptions, raw_value: Any) -> list[SexMap]:
    sources = _list_sources(raw_value)
    paths = [os.fspath(source) for name, source in sources if name is None and _is_path(source)]
    if not any(_is_path(source) for _, source in sources):
        if options.unit:
            warn_unused("--map-units", "it is for files, and a RateMap is in Morgans per base.")
        if options.spec:
            warn_unused("--map-columns", "it is for files.")
    maps: list[SexMap] = []

    def get_default_name(name: Any, source: Any) -> str:
        if name is not None:
            return str(name)
        if _is_path(source) and (name := parse_file_name(os.fspath(source), paths)):
            return name
        # Files for each sex are numbered separately.
        sex = detect_sex(os.path.basename(source)) if _is_path(source) else None
        return str(len({x.chromosome.name for x in maps if not sex or x.sex in (sex, "")}) + 1)

    for name, source in sources:
        source_maps = _read_source(
            options, functools.partial(get_default_name, name, source), source
        )
        if name is not None:
            if (count := len({chromosome.name for _, chromosome in source_maps})) > 1:
                raise PopsimError(f"{source} has {count} chromosomes, so it cannot be {name}")
            source_maps = [SexMap(sex, replace(x, name=str(name))) for sex, x in source_maps]
        maps += source_maps
    return maps


def _get_arrays(source: Any) -> tuple[Any, Any] | None:
    """Return a map's positions and rates. RateMaps are duck-typed, as msprime is slow to import."""
    if hasattr(source, "position") and hasattr(source, "rate"):
        return source.position, source.rate
    if isinstance(source, Mapping) and source.keys() == {"position", "rate"}:
        return source["position"], source["rate"]
    return None


def _read_source(options: _ReadOptions, get_name: Callable[[], str], source: Any) -> list[SexMap]:
    if isinstance(source, Chromosome):
        # Other options give a model's interference and inheritance.
        chromosome = Chromosome(source.name, source.knots, source.rates, source.sex_rates)
        return [SexMap(BOTH_SEXES, chromosome)]
    if _is_path(source):
        # This imports pyarrow, which a model without a map file does not need.
        from popsim.io.maps.map_file import read_map_file

        path = parse_path("--genetic-map", source)
        return read_map_file(path, get_name, options.unit, options.spec, options.allowed)
    if arrays := _get_arrays(source):
        chromosome = _convert_arrays(get_name(), *arrays)
        # A dict is popsim's own record of a map, which was checked when it was first read.
        if not isinstance(source, dict):
            check_joins("the RateMap", chromosome, options.allowed)
        return [SexMap(BOTH_SEXES, chromosome)]
    if isinstance(source, Mapping) and (
        maps := _read_by_sex(source, functools.partial(_read_source, options, get_name))
    ):
        return maps
    raise PopsimError(
        f"a genetic map must be a file or an msprime.RateMap, not a {type(source).__name__}"
    )


def _convert_arrays(name: str, raw_positions: Any, raw_rates: Any) -> Chromosome:
    subject = f"the map of chromosome {name}"
    try:
        knots, rates = np.array(raw_positions, np.float64), np.array(raw_rates, np.float64)
    except (TypeError, ValueError) as error:
        raise PopsimError(f"{subject} must have lists of numbers") from error
    if rates.ndim != 1 or not len(rates) or knots.shape != (len(rates) + 1,) or knots[0]:
        raise PopsimError(f"{subject} must have positions from 0, and a rate between each two")
    if (knots != np.round(knots)).any() or knots.max() > MAX_BASES:
        raise PopsimError(f"{subject} must have whole positions, up to {MAX_BASES:,}")
    if (decreases := (np.diff(knots) <= 0) | (rates < 0)).any():
        position = knots[decreases.argmax()]
        raise PopsimError(f"{subject} runs backwards after position {position:,.0f}")
    if (is_unknown := np.isnan(rates)).all() or (rates > 1e6).any():
        raise PopsimError(f"{subject} must have rates, in Morgans per base")
    if is_unknown.any():
        size = f"{np.diff(knots)[is_unknown].sum():,.0f}"
        log.info("Chromosome %s has no crossovers in the %s bases whose rate is NaN.", name, size)
    return Chromosome(name, knots.astype(np.int64), np.nan_to_num(rates))
