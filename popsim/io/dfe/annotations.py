"""Streams a BED, GFF or GTF file, a table or a data frame into merged intervals by sequence."""

import contextlib
import dataclasses
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.dfe.annotation_formats import (
    GFF,
    AnnotationFormat,
    build_table_format,
    find_format,
    has_coordinate_names,
    parse_column_roles,
)
from popsim.io.dfe.features import encode_labels, iter_features, parse_spans
from popsim.io.tables.frames import convert_frame
from popsim.io.tables.reader import iter_tables
from popsim.io.tables.table import Table
from popsim.model.genetic_map import MAX_BASES
from popsim.model.intervals import merge_intervals
from popsim.utils.arrays import Integers
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log, warn_unused

# In lower case, by descending priority.
_DEFAULT_TYPES = ("cds", "exon")
_ALL_TYPES = "all"
# A default type is not assumed if another has this many times as many features.
_MAX_TYPE_RATIO = 20
_MAX_LISTED_TYPES = 15
# Sequences lie this far apart on one axis, so that one call merges the intervals of all.
_SEQUENCE_STRIDE = MAX_BASES + 1
# Text is streamed, so this limit only stops an input without an end.
_MAX_ANNOTATION_BYTES = 50_000_000_000
_GFF_ATTRIBUTES_INDEX = 8
_GFF_ATTRIBUTE = re.compile(r"(\w+)=([^;]*)")
_ORGANELLE_NAMES = {"mitochondrion": ("MT",), "chloroplast": ("Pt", "Pltd")}


class AnnotationOptions(NamedTuple):
    """The values of --dfe-features, --dfe-columns and --dfe-first-base."""

    types: list[str]
    columns: Any
    first_base: int | None


class _IntervalCollector:
    """Counts every type of feature, and keeps merged intervals of those that may be selected."""

    def __init__(self, annotation_format: AnnotationFormat, options: AnnotationOptions) -> None:
        self.format = annotation_format
        self._first_base = annotation_format.first_base or 0
        self._requested_types = {name.lower() for name in options.types}
        self.type_counts: Counter[str] = Counter()
        self._intervals: dict[str, list[Integers]] = defaultdict(list)
        self._sequence_indices: dict[str, int] = {}
        self._aliases: dict[str, list[str]] = {}
        self._circular_lengths: dict[str, int] = {}
        self.has_zero_start = False
        # The line number and description of the first row that suggests counting from 1.
        self.one_based_row: tuple[int, str] | None = None

    def _may_select(self, feature_type: str) -> bool:
        if self._requested_types and feature_type:
            return bool(self._requested_types & {feature_type.lower(), _ALL_TYPES})
        seen_types = {name.lower() for name in self.type_counts}
        default_type = next((name for name in _DEFAULT_TYPES if name in seen_types), None)
        return feature_type.lower() == default_type or len(self.type_counts) == 1

    def add_table(self, table: Table) -> None:
        spans = parse_spans(table, self.format, self._first_base)
        names, codes = encode_labels(table, self.format.chrom, "chromosome")
        indices = [self._sequence_indices.setdefault(x, len(self._sequence_indices)) for x in names]
        offsets = _SEQUENCE_STRIDE * np.array(indices)[codes, None]
        for feature_type, row_indices, intervals in iter_features(table, self.format, spans):
            self.type_counts[feature_type] += len(intervals)
            if self._may_select(feature_type):
                merged = merge_intervals(intervals + offsets[row_indices])
                self._intervals[feature_type].append(merged)
        if self._first_base == 0:
            self._inspect_starts(table, spans, offsets)
        if self.format.name == GFF.name and len(table.columns) > _GFF_ATTRIBUTES_INDEX:
            self._read_landmarks(table.select_rows(spans[:, 0] == 0))

    def _inspect_starts(self, table: Table, spans: Integers, offsets: Integers) -> None:
        """Record the evidence on whether intervals that are read from 0 count from 1."""
        self.has_zero_start |= bool((spans[:, 0] == 0).any())
        starts, stops = (spans + offsets).T
        is_adjacent = starts[1:] == stops[:-1] + 1
        if (is_empty := starts == stops).any():
            row, evidence = is_empty.argmax(), "its start equals its end"
        elif 2 * is_adjacent.sum() > len(starts):
            row, evidence = is_adjacent.argmax() + 1, "it starts 1 after the previous row's end"
        else:
            return
        self.one_based_row = self.one_based_row or (int(table.line_numbers[row]), evidence)

    def _read_landmarks(self, table: Table) -> None:
        """Read GFF3 rows that start at base 1: NCBI's chromosome names, and circular sequences."""
        column = table.columns[_GFF_ATTRIBUTES_INDEX].cast("string")
        is_landmark = pc.match_substring_regex(column, "genome=|Is_circular=").fill_null(False)
        table = table.select_rows(is_landmark.to_numpy(zero_copy_only=False))
        for _, cells in table.iter_rows(table.row_count):
            name = cells[GFF.chrom].strip('"')
            attributes = dict(_GFF_ATTRIBUTE.findall(cells[_GFF_ATTRIBUTES_INDEX]))
            if attributes.get("Is_circular") == "true" and cells[GFF.end].isdecimal():
                self._circular_lengths[name] = int(cells[GFF.end])
            if (genome := attributes.get("genome")) in _ORGANELLE_NAMES:
                self._aliases[name] = list(_ORGANELLE_NAMES[genome])
            elif genome == "chromosome" and "chromosome" in attributes:
                self._aliases[name] = [attributes["chromosome"]]

    def pop_sequences(self, types: Iterable[str]) -> Iterator[tuple[str, Integers]]:
        """Yield each sequence's names, joined by commas, and its intervals of these `types`."""
        intervals = np.concatenate([part for name in types for part in self._intervals[name]])
        self._intervals.clear()
        intervals = merge_intervals(intervals)
        offsets = _SEQUENCE_STRIDE * np.arange(len(self._sequence_indices))
        groups = np.split(intervals, intervals[:, 0].searchsorted(offsets[1:]))
        for name, offset, rows in zip(self._sequence_indices, offsets, groups, strict=True):
            rows -= offset
            # GFF3 adds the sequence's length to the end of a feature that crosses its origin.
            if length := self._circular_lengths.get(name):
                rows = merge_intervals(np.concatenate([rows, rows - length]).clip(0, length))
            if len(rows):
                yield ",".join(map(unquote, [name, *self._aliases.get(name, ())])), rows


def _select_types(
    source: str, annotation_format: AnnotationFormat, counts: Counter[str], requested: list[str]
) -> list[str]:
    def find_spellings(name: str) -> list[str]:
        return [other for other in counts if name.lower() in (other.lower(), _ALL_TYPES)]

    listing = ", ".join(f"{name} ({n:,})" for name, n in counts.most_common(_MAX_LISTED_TYPES))
    if len(counts) > _MAX_LISTED_TYPES:
        listing += ", …"
    if requested and "" in counts:
        warn_unused("--dfe-features", f"{source} has no types of feature. All its rows count.")
    elif requested:
        if missing := [name for name in requested if not find_spellings(name)]:
            raise PopsimError(
                f"{source} has no feature of the type {missing[0]}. It has {listing}."
            )
        return sorted({spelling for name in requested for spelling in find_spellings(name)})
    if len(counts) == 1:
        return list(counts)
    types = next(filter(None, map(find_spellings, _DEFAULT_TYPES)), [])
    if not types:
        cause = "has no CDS or exon"
    elif annotation_format.name == "BED" and annotation_format.type is not None:
        cause = f"has several types of feature in column {annotation_format.type + 1}"
    elif _MAX_TYPE_RATIO * sum(counts[name] for name in types) < max(counts.values()):
        cause = f"has few features of the default type, {types[0]}"
    else:
        return types
    raise PopsimError(
        f"{source} {cause}. Choose with --dfe-features among {listing}, or give --dfe-features all."
    )


def _build_first_base_error(table: Table, line_number: int, evidence: str) -> PopsimError:
    return table.build_error(
        line_number,
        f"{evidence}, so positions may count from 1. If so, give --dfe-first-base 1. If they count "
        "from 0 and exclude the end, as in BED, give --dfe-first-base 0.",
    )


def _read_tables(
    source: str, tables: Iterable[Table], columns: dict[str, str], options: AnnotationOptions
) -> dict[str, Integers]:
    collector = None
    for table in tables:
        if not table.row_count:
            continue
        if collector is None:
            annotation_format = find_format(table, columns)
            if options.first_base is not None:
                annotation_format = dataclasses.replace(
                    annotation_format, first_base=options.first_base
                )
            collector = _IntervalCollector(annotation_format, options)
            first_line = table.line_numbers[0]
        collector.add_table(table)
    if collector is None:
        raise PopsimError(f"{source} has no rows of data")
    if options.first_base is None and not collector.has_zero_start:
        if collector.one_based_row and not annotation_format.blocks:
            raise _build_first_base_error(table, *collector.one_based_row)
        if annotation_format.first_base is None:
            evidence = f"the column {table.names[annotation_format.chrom]} is named as in GFF"
            raise _build_first_base_error(table, first_line, evidence)
    types = _select_types(source, annotation_format, collector.type_counts, options.types)
    _log_interpretation(table, annotation_format, collector.type_counts, types)
    # Arrow's allocator retains about 100 MB of freed blocks, which the final merge would add to.
    pa.default_memory_pool().release_unused()
    return dict(collector.pop_sequences(types))


def _log_interpretation(
    table: Table, annotation_format: AnnotationFormat, counts: Counter[str], types: list[str]
) -> None:
    noun = f"features of the type {' or '.join(types)}" if any(types) else "intervals"
    convention = "from 0, with the end left out"
    if annotation_format.first_base:
        convention = "from 1, with the end included"
    other_types = [name for name, _ in counts.most_common() if name not in types][:5]
    log.info(
        "Read %s as %s (%s): %s %s, counted %s.%s",
        table.source,
        annotation_format.name,
        table.describe_layout(),
        f"{sum(counts[name] for name in types):,}",
        noun,
        convention,
        f" --dfe-features chooses others, such as {', '.join(other_types)}." if other_types else "",
    )


def read_annotation_file(path: Path, options: AnnotationOptions) -> dict[str, Integers]:
    """Return the merged intervals by sequence. A key has a sequence's aliases after commas."""
    columns = parse_column_roles(options.columns)
    tables = iter_tables(path, build_table_format(columns), max_bytes=_MAX_ANNOTATION_BYTES)
    with contextlib.closing(tables):
        return _read_tables(str(path), tables, columns, options)


def read_annotation_frame(
    frame: Any, source: str, options: AnnotationOptions
) -> dict[str, Integers]:
    """Return a pandas DataFrame's merged intervals. Unrecognized columns are in BED's order."""
    table, columns = convert_frame(frame, source), parse_column_roles(options.columns)
    if not (columns or has_coordinate_names(table.names, columns)):
        layout = dataclasses.replace(table.layout, names=[""] * len(table.names))
        table = dataclasses.replace(table, layout=layout)
    return _read_tables(source, [table], columns, options)
