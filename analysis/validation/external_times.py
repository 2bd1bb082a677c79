"""Reads and checks pairs of coalescence times from other programs."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from popsim.analysis.tracing.results import COPY_COLUMNS, Times
from popsim.io.storage.reader import is_hdf5, translate_hdf5_errors
from popsim.io.tables.columns import find_column_pair, normalize_column_name
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import MAX_GENERATIONS, MAX_REPLICATES, PathLike, parse_path
from popsim.utils.progress import log

_NAME_PAIRS = [
    (stem + i, stem + j)
    for stem in ("t", "time", "tmrca", "locus")
    for i, j in ("ij", "12", "01", "ab")
]
_TRACE_COLUMNS = {normalize_column_name(COPY_COLUMNS[0]), "chromosomes"}
_BIAS_HINT = "Leaving such pairs out would bias the test, so simulate until every pair coalesces."


class ExternalTimes(NamedTuple):
    times: Integers  # int64 [locus, pair]
    # Whether the columns look like the output of `trace` or `condition`.
    is_traced: bool


def read_external_times(source: PathLike | Array | Times) -> ExternalTimes:
    """Read times from an array, a data frame, a `Times` result, a text table or an HDF5 file."""
    if isinstance(source, str | os.PathLike):
        path = parse_path("--times", source)
        return (
            _read_hdf5_times(path) if path.is_file() and is_hdf5(path) else _read_text_times(path)
        )
    table: Any = source
    if dataclasses.is_dataclass(source):
        table = {name: value for name, value in vars(source).items() if value is not None}
    elif names := getattr(getattr(source, "dtype", None), "names", None):
        table = {name: table[name] for name in names}
    if not hasattr(table, "keys"):
        return ExternalTimes(_parse_time_array(table, "times"), False)
    is_traced = _detect_trace_columns(table, "times")
    return ExternalTimes(_parse_time_array(_select_time_columns(table), "times"), is_traced)


def _detect_trace_columns(columns: Iterable[Any], name: object) -> bool:
    """Return whether `columns` look like a trace's. Warn now, since the times may be rejected."""
    is_traced = bool(_TRACE_COLUMNS & {normalize_column_name(str(column)) for column in columns})
    if is_traced:
        log.warning(
            "%s looks like the output of trace or condition, whose rows share one pedigree and "
            "are not independent.",
            name,
        )
    return is_traced


def _select_time_columns(table: Any) -> Any:
    """Return the columns named like T_i and T_j, or all of `table` if it has no such names."""
    names = list(table)
    pair = [table[names[indices[-1]]] for indices in find_column_pair(map(str, names), _NAME_PAIRS)]
    if pair and len(pair[0]) != len(pair[1]):
        raise PopsimError("times must have as many values of T_i as of T_j")
    return np.column_stack(pair) if pair else table


def _describe_invalid_time(value: float) -> str | None:
    if not np.isfinite(value) or value == -1:
        return f"marks a pair that has not coalesced. {_BIAS_HINT}"
    if not 0 <= value <= MAX_GENERATIONS:
        return f"is outside the range from 0 to {MAX_GENERATIONS:,} generations"
    if value % 1:
        return "is fractional. Times must be whole generations, from a discrete-time model."
    return None


def _find_invalid_times(values: Floats) -> Array:
    return ~((values >= 0) & (values <= MAX_GENERATIONS) & (values == np.floor(values)))


def _parse_time_array(pairs: Array, name: str) -> Integers:
    """Check `pairs` [pair, locus], and return them as int64 [locus, pair]."""
    try:
        values = np.asarray(pairs, float)
    except (TypeError, ValueError) as error:
        raise PopsimError(f"{name} must hold numbers, in the two columns T_i and T_j") from error
    if values.ndim != 2 or values.shape[1] != 2 or not len(values):
        raise PopsimError(
            f"{name} must have two columns, T_i and T_j, not the shape {values.shape}"
        )
    for row, column in np.argwhere(_find_invalid_times(values))[:1]:
        value = values[row, column]
        raise PopsimError(
            f"{name}, row {row} from 0: the time {value:g} {_describe_invalid_time(value)}"
        )
    return np.ascontiguousarray(values.T, np.int64)


def _read_hdf5_times(path: Path) -> ExternalTimes:
    with translate_hdf5_errors(path, "its times"), h5py.File(path, "r") as file:
        if not all(isinstance(file.get(name), h5py.Dataset) for name in ("t_i", "t_j")):
            raise PopsimError(f"{path} has no datasets t_i and t_j")
        if file["t_i"].size > MAX_REPLICATES:
            raise PopsimError(f"{path} has more than the limit of {MAX_REPLICATES:,} pairs")
        is_traced, pairs = (
            _detect_trace_columns(file, path),
            np.column_stack([file["t_i"], file["t_j"]]),
        )
    return ExternalTimes(_parse_time_array(pairs, str(path)), is_traced)


def _read_text_times(path: Path) -> ExternalTimes:
    from popsim.analysis.validation.times_table import read_times_table

    table, pairs = read_times_table(path, _NAME_PAIRS)
    is_traced = _detect_trace_columns(table.names, path)
    for row, column in np.argwhere(_find_invalid_times(pairs))[:1]:
        value = pairs[row, column]
        subject = "a missing time" if np.isnan(value) else f"the time {value:g}"
        raise table.build_error(
            table.line_numbers[row], f"{subject} {_describe_invalid_time(value)}"
        )
    return ExternalTimes(_parse_time_array(pairs, str(path)), is_traced)
