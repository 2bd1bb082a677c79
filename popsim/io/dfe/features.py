"""Converts the rows of an annotation to typed intervals, and checks their coordinates."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.dfe.annotation_formats import AnnotationFormat, Blocks
from popsim.io.tables.cells import parse_numbers
from popsim.io.tables.table import Table
from popsim.model.genetic_map import MAX_BASES
from popsim.utils.arrays import Array, Integers

# 1.000 may have a thousands separator. A spreadsheet's 1.23E+08 has lost digits.
_AMBIGUOUS_POSITION = re.compile(r"\d{1,3}\.\d{3}")
_SPREADSHEET_EXPONENT = re.compile(r"\d[.,]?(\d*)E\+?(\d{1,3})")
# GFF3 allows Sequence Ontology accessions as types.
_TYPES_BY_ACCESSION = {"SO:0000316": "CDS", "SO:0000147": "exon"}


class Features(NamedTuple):
    """The intervals of one type, which is empty in a file without types."""

    type: str
    # int64 [interval]: its row in the table.
    row_indices: Integers
    # int64 [interval, (start, stop)], counted from 0.
    intervals: Integers


def _reject_rows(table: Table, is_invalid: Array, cause: str, *column_indices: int) -> None:
    """Raise for the first invalid row. `cause` is formatted with that row's specified cells."""
    if is_invalid.any():
        row = int(is_invalid.argmax())
        cells = (str(table.columns[index][row].as_py())[:40] for index in column_indices)
        raise table.build_error(table.line_numbers[row], cause.format(*cells))


def _find_nulls(column: pa.Array) -> Array:
    return column.is_null().to_numpy(zero_copy_only=False)


def _is_unreliable(cell: str) -> bool:
    if match := _SPREADSHEET_EXPONENT.fullmatch(cell):
        return len(match[1]) < int(match[2])
    return bool(_AMBIGUOUS_POSITION.fullmatch(cell))


def _parse_positions(table: Table, column_index: int) -> Integers:
    column = table.columns[column_index]
    _reject_rows(table, _find_nulls(column), f"it has no position in column {column_index + 1}")
    with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        positions = column.cast(pa.int64()).to_numpy()
        if positions.min(initial=0) >= 0 and positions.max(initial=0) <= MAX_BASES:
            return positions
    numbers = parse_numbers(table, column_index, expect_integers=True)
    is_invalid = numbers != numbers.round().clip(0, MAX_BASES)
    is_unreliable = np.array(list(map(_is_unreliable, table.get_cells(column_index))), bool)
    _reject_rows(
        table,
        is_invalid | is_unreliable,
        f"{{!r}} is not a position. Write a whole number from 0 to {MAX_BASES}, in full.",
        column_index,
    )
    return numbers.astype(np.int64)


def encode_labels(table: Table, column_index: int, role: str) -> tuple[list[str], Array]:
    """Return a column's distinct values, and each row's index into them."""
    encoded = table.columns[column_index].cast(pa.string()).fill_null("").dictionary_encode()
    labels = [label.strip('" ') for label in encoded.dictionary.to_pylist()]
    codes = encoded.indices.to_numpy()
    if "" in labels:
        _reject_rows(table, codes == labels.index(""), f"it has no {role}")
    return labels, codes


def _parse_position_lists(table: Table, column_index: int) -> tuple[Integers, Integers]:
    """Return the concatenated comma-separated lists of a column, and each row's list length."""
    column = pc.utf8_trim(table.columns[column_index].cast(pa.string()).fill_null(""), '",')
    is_list = pc.match_substring_regex(column, r"^[0-9]{1,10}(,[0-9]{1,10})*$")
    cause = f"column {column_index + 1} lacks the list of exons that the first row has"
    _reject_rows(table, ~is_list.to_numpy(zero_copy_only=False), cause)
    lists = pc.split_pattern(column, ",")
    return lists.flatten().cast(pa.int64()).to_numpy(), lists.value_lengths().to_numpy()


def _iter_transcript_parts(table: Table, blocks: Blocks, spans: Integers) -> Iterator[Features]:
    """Yield the features that GFF would list for transcripts in BED12 or genePred."""
    starts, exon_counts = _parse_position_lists(table, blocks.starts)
    stops, stop_counts = _parse_position_lists(table, blocks.ends)
    _reject_rows(table, exon_counts != stop_counts, "its two lists of exons differ in length")
    row_indices = np.arange(table.row_count).repeat(exon_counts)
    if blocks.is_relative:
        starts = starts + spans[row_indices, 0]
        stops = stops + starts
    is_outside = (starts < spans[row_indices, 0]) | (stops > spans[row_indices, 1])
    has_outlier = np.bincount(row_indices[is_outside], minlength=table.row_count) > 0
    _reject_rows(table, has_outlier, "it has an exon outside its own start and end")
    exons = np.column_stack([starts, stops])
    coding = exons.clip(
        _parse_positions(table, blocks.coding_start)[row_indices, None],
        _parse_positions(table, blocks.coding_end)[row_indices, None],
    )
    yield Features("transcript", np.arange(table.row_count), spans)
    yield Features("exon", row_indices, exons)
    if (is_coding := coding[:, 0] < coding[:, 1]).any():
        yield Features("CDS", row_indices[is_coding], coding[is_coding])


def parse_spans(table: Table, annotation_format: AnnotationFormat, first_base: int) -> Integers:
    """Return each row's interval as int64 [row, (start, stop)], counted from 0."""
    if table.layout.delimiter in (",", ";") and table.layout.header:
        _reject_rows(table, table.is_long, "it has more values than the header has names")
    starts = _parse_positions(table, annotation_format.start)
    stops = _parse_positions(table, annotation_format.end)
    cause = (
        f"it starts at 0, but {annotation_format.name} counts from 1. If this one counts from 0, "
        "give --dfe-first-base 0."
    )
    _reject_rows(table, starts < first_base, cause)
    _reject_rows(table, stops < starts, "it ends at {}, before its start", annotation_format.end)
    return np.column_stack([starts - first_base, stops])


def _normalize_type(label: str) -> str:
    name = unicodedata.normalize("NFKC", label).rstrip(".,;") or label
    return _TYPES_BY_ACCESSION.get(name, name)


def iter_features(
    table: Table, annotation_format: AnnotationFormat, spans: Integers
) -> Iterator[Features]:
    if annotation_format.blocks:
        yield from _iter_transcript_parts(table, annotation_format.blocks, spans)
    elif annotation_format.type is None:
        yield Features("", np.arange(table.row_count), spans)
    else:
        types, codes = encode_labels(table, annotation_format.type, "type")
        # NumPy sorts integers of up to 16 bits in linear time.
        codes = codes.astype(np.min_scalar_type(len(types)))
        groups = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
        for name, row_indices in zip(types, groups, strict=True):
            yield Features(_normalize_type(name), row_indices, spans[row_indices])
