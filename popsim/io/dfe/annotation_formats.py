"""Identifies an annotation's format by its content: the columns' roles, and its first base."""

import dataclasses
import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.tables.cells import is_number
from popsim.io.tables.columns import (
    ColumnMatcher,
    describe_columns,
    has_column_names,
    normalize_column_name,
    parse_column_option,
    resolve_columns,
)
from popsim.io.tables.layout import SAMPLE_ROW_COUNT
from popsim.io.tables.table import Table, TableFormat, is_comment
from popsim.utils.errors import PopsimError

_ROLES = ("chrom", "start", "end", "type")
_FEATURE = r"(tx|transcript|gene|exon|region|exonregion|cds|genomiccoding)?"
_MATCHER = ColumnMatcher(
    {"start": {"chromstart", "genostart"}, "end": {"chromend", "genoend"}},
    {
        "chrom": r"chr|chrom|chromosome(scaffold)?(name)?|seqnames?|seqid|genoname",
        "start": rf"(chrom|{_FEATURE})start(pos|position)?(bp)?",
        "end": rf"(chrom|{_FEATURE})(end|stop)(pos|position)?(bp)?",
        "type": r"feature(type)?",
        "width": {"width", "length", "size"},
    },
    {
        "chrom": {"contig", "scaffold"},
        "start": {"begin", "left"},
        "end": {"right"},
        "type": {"type"},
    },
)
_GENE_PRED_NAMES = ("chrom", "txstart", "txend", "cdsstart", "cdsend", "exonstarts", "exonends")
# Genome browsers' settings, and the header of a Picard interval list.
_SETTINGS_LINE = re.compile(r'"?(track|browser)(?![^\s,;])|@[A-Z]{2}\t')
_INTEGER_LIST = re.compile(r"\d+(,\d+)*,?")
_STRANDS = ("+", "-", ".", "?")
# A BED column with one of these values, in lower case, holds feature types.
_GENE_MODEL_TYPES = ("cds", "exon", "intron", "gene", "mrna", "transcript")


class Blocks(NamedTuple):
    """The column indices of a transcript's coding range and of its two lists of exons."""

    coding_start: int
    coding_end: int
    starts: int
    ends: int
    # True in BED12, which has offsets from the transcript's start, and sizes in place of ends.
    is_relative: bool


@dataclasses.dataclass(frozen=True)
class AnnotationFormat:
    """`first_base` is 0 or 1, or None if neither the format nor the header determines it."""

    name: str
    first_base: int | None
    chrom: int
    start: int
    end: int
    type: int | None = None
    blocks: Blocks | None = None


BED = AnnotationFormat("BED", 0, 0, 1, 2)
GFF = AnnotationFormat("GFF or GTF", 1, 0, 3, 4, 2)


def parse_column_roles(option: Any) -> dict[str, str]:
    """Return the column that --dfe-columns specifies for each role."""
    positional, pairs = parse_column_option("--dfe-columns", () if option is None else option)
    columns = dict(zip(_ROLES, positional, strict=False)) | dict(pairs)
    if len(positional) > len(_ROLES) or not columns.keys() <= set(_ROLES):
        raise PopsimError(
            f"--dfe-columns takes the roles {', '.join(_ROLES)}, as in start=cdsStart,end=cdsEnd, "
            f"and not {option}"
        )
    return columns


def _is_data(cells: list[str], column_count: int) -> bool:
    """Accept a faulty row too, but not a space-delimited one that was split at its commas."""
    has_number = [is_number(cell.strip('"')) for cell in cells]
    if sum(map(str.isdecimal, cells[0].split())) > 1:
        return False
    return any(map(all, itertools.pairwise(has_number))) or (
        len(cells) == column_count and any(has_number)
    )


def _is_skipped_line(line: str) -> bool:
    # The first test is for speed: a GFF3 has ### after every gene.
    return line.startswith("##") or is_comment(line) or bool(_SETTINGS_LINE.match(line))


def has_coordinate_names(names: list[str], specified: Mapping[str, str]) -> bool:
    """Return whether `names` is a header with a chromosome, a start and an end."""
    if (has_names := has_column_names(names, specified.values())) is not None:
        return has_names
    matches = _MATCHER.find_columns(names)
    return all(matches[role] for role in _ROLES[:3])


def build_table_format(specified: Mapping[str, str]) -> TableFormat:
    return TableFormat(
        is_header=lambda cells: has_coordinate_names(cells, specified),
        is_data=_is_data,
        min_columns=3,
        allows_long_rows=True,
        is_comment=_is_skipped_line,
        # GFF3 has no quoting, and its attributes may have unpaired quotes.
        is_quoted=False,
        comment_initials='#/`@tb"',
        end_markers=("##FASTA", ">"),
    )


def _has_numbers(cells: list[str], start: int, count: int) -> bool:
    return sum(is_number(cell.strip('"')) for cell in cells[start : start + count]) == count


def _is_gff_row(cells: list[str]) -> bool:
    return _has_numbers(cells, 3, 2) and len(cells) > 6 and cells[6].strip('"') in _STRANDS


def _has_exon_lists(cells: list[str], count_index: int) -> bool:
    """Return whether the cell at `count_index` is the length of the two lists that follow it."""
    cells = [cell.strip('"') for cell in cells[count_index : count_index + 3]]
    return (
        len(cells) == 3
        and all(map(_INTEGER_LIST.fullmatch, cells))
        and {str(cell.rstrip(",").count(",") + 1) for cell in cells[1:]} == {cells[0]}
    )


def _build_gene_pred_format(
    chrom: int, start: int, end: int, coding_start: int, coding_end: int, starts: int, ends: int
) -> AnnotationFormat:
    blocks = Blocks(coding_start, coding_end, starts, ends, is_relative=False)
    return AnnotationFormat("genePred", 0, chrom, start, end, blocks=blocks)


def _find_bed_variant(table: Table, first_row: list[str]) -> AnnotationFormat:
    if _has_exon_lists(first_row, 9):
        return dataclasses.replace(BED, name="BED12", blocks=Blocks(6, 7, 11, 10, is_relative=True))
    types = pa.array(_GENE_MODEL_TYPES)
    counts = [
        pc.is_in(pc.ascii_lower(column.cast(pa.string())), types).true_count
        for column in table.columns[3:]
    ]
    return dataclasses.replace(BED, type=3 + int(np.argmax(counts))) if any(counts) else BED


def _check_unknown_header(table: Table) -> None:
    """Raise if a skipped title has a name for each column, and those may not be BED's."""
    for line_number, cells in table.layout.preamble[-1:]:
        matches = _MATCHER.find_columns(cells)
        is_bed = matches["start"][:1] == [[BED.start]] and matches["end"][:1] == [[BED.end]]
        if len(cells) == len(table.columns) and all(cells) and not is_bed:
            raise table.build_error(
                line_number,
                "the header does not name a chrom, start and end. Give their names or numbers with "
                f"--dfe-columns CHROM,START,END. {describe_columns(cells)}",
            )


def _find_headerless_format(table: Table, rows: list[list[str]]) -> AnnotationFormat:
    bed_count = sum(_has_numbers(cells, 1, 2) for cells in rows)
    if sum(map(_is_gff_row, rows)) > bed_count:
        return GFF
    if bed_count and any(line.text.startswith("@SQ\t") for line in table.comments):
        return dataclasses.replace(BED, name="an interval list", first_base=1)
    if bed_count:
        _check_unknown_header(table)
        return _find_bed_variant(table, rows[0])
    # UCSC's tables and refFlat have one more column on the left.
    for chrom in (1, 2):
        if _has_numbers(rows[0], chrom + 2, 4) and _has_exon_lists(rows[0], chrom + 6):
            return _build_gene_pred_format(chrom, *(chrom + n for n in (2, 3, 4, 5, 7, 8)))
    raise table.build_error(
        table.line_numbers[0],
        "this is neither BED, with a chromosome, start and end in columns 1 to 3, nor GFF or GTF, "
        "with the start and end in columns 4 and 5. Give the columns' names or numbers with "
        "--dfe-columns CHROM,START,END.",
    )


def _assign_roles(table: Table, specified: Mapping[str, str]) -> dict[str, int]:
    listing = describe_columns(table.names)
    indices = resolve_columns(
        "--dfe-columns", specified.values(), table.names, table.source, listing
    )
    columns = dict(zip(specified, indices, strict=True))
    matches = _MATCHER.find_columns(table.names)
    candidates = {
        role: matches[role][0] for role in _ROLES if matches[role] and role not in columns
    }
    if competing := {role: group for role, group in candidates.items() if len(group) > 1}:
        names = ", ".join(table.names[index] for group in competing.values() for index in group)
        example = ",".join(f"{role}={group[-1] + 1}" for role, group in competing.items())
        raise PopsimError(
            f"{table.source} has several columns for the {' and '.join(competing)}: {names}. "
            f"Choose by name or number, as in --dfe-columns {example}. {listing}"
        )
    columns |= {role: group[0] for role, group in candidates.items()}
    if missing := [role for role in _ROLES[:3] if role not in columns]:
        raise PopsimError(f"--dfe-columns needs {missing[0]}=COLUMN for {table.source}. {listing}")
    return columns


def _find_first_base(table: Table, rows: list[list[str]], columns: dict[str, int]) -> int | None:
    """Return the first base that a column of widths or the header's names indicate."""
    for width in itertools.chain(*_MATCHER.find_columns(table.names)["width"]):
        triples = ([cells[i] for i in (width, columns["start"], columns["end"])] for cells in rows)
        excesses = {
            int(size) + int(start) - int(end)
            for size, start, end in triples
            if all(cell.isdecimal() and len(cell) < 20 for cell in (size, start, end))
        }
        if excesses in ({0}, {1}):
            return excesses.pop()
    chrom_name = normalize_column_name(table.names[columns["chrom"]])
    # Bioconductor and BioMart count from 1. GFF's names occur in tables of both kinds.
    if chrom_name == "seqnames" or "(bp)" in table.names[columns["start"]]:
        return 1
    return None if chrom_name in ("seqid", "seqname") else 0


def find_format(table: Table, specified: Mapping[str, str]) -> AnnotationFormat:
    """Return the format of the annotation whose top rows are `table`."""
    if any(line.text.startswith("##fileformat=VCF") for line in table.comments):
        raise PopsimError(f"{table.source} is a VCF, and --dfe-regions takes BED, GFF or GTF")
    rows = [row.cells for row in table.iter_rows(SAMPLE_ROW_COUNT)]
    if not (specified or any(table.names)):
        return _find_headerless_format(table, rows)
    keys = list(map(normalize_column_name, table.names))
    if not specified and set(keys).issuperset(_GENE_PRED_NAMES):
        return _build_gene_pred_format(*map(keys.index, _GENE_PRED_NAMES))
    columns = _assign_roles(table, specified)
    coordinates = [columns[role] for role in _ROLES[:3]]
    if coordinates == [GFF.chrom, GFF.start, GFF.end] and _is_gff_row(rows[0]):
        return dataclasses.replace(GFF, type=columns.get("type", GFF.type))
    first_base = _find_first_base(table, rows, columns)
    if coordinates == [0, 1, 2] and first_base == 0 and "type" not in columns:
        return _find_bed_variant(table, rows[0])
    chrom, start, end = coordinates
    return AnnotationFormat("a table", first_base, chrom, start, end, columns.get("type"))
