"""The steps from a table with assigned roles to a checked pedigree."""

import numpy as np
import pyarrow.compute as pc

from popsim.io.pedigrees.building import build_pedigree
from popsim.io.pedigrees.columns import RECORD_ROLES, ColumnOptions, Roles
from popsim.io.pedigrees.families import qualify_ids_by_family
from popsim.io.pedigrees.id_matching import (
    check_rounded_ids,
    find_formatted_labels,
    match_spelling_variants,
    merge_number_formats,
)
from popsim.io.pedigrees.id_table import IdTable, encode_ids
from popsim.io.pedigrees.optional_columns import check_unused_columns
from popsim.io.pedigrees.records import RecordReader
from popsim.io.pedigrees.report import PedigreeReport
from popsim.io.pedigrees.rows import link_parents, merge_repeated_rows, widen_parent_rows
from popsim.io.pedigrees.sexes import read_sexes
from popsim.io.pedigrees.text_columns import describe_column, get_text, map_cells, to_mask
from popsim.io.pedigrees.times import read_times
from popsim.io.pedigrees.unknown_parents import resolve_unknown_parents
from popsim.io.tables.table import Table
from popsim.model.pedigrees.pedigree import Pedigree


def convert_table(
    table: Table,
    roles: Roles,
    ignored: set[int],
    options: ColumnOptions,
    missing: list[str] | None,
    report: PedigreeReport,
) -> Pedigree:
    """`ignored` has the indices of the columns that --columns ignores. Ids become strings."""
    assignments = (f"{role} = {describe_column(table, index)}" for role, index in roles.items())
    report.add_note(f"columns: {', '.join(assignments)}")
    has_id = to_mask(pc.not_equal(get_text(table, roles["id"]), ""))
    if not has_id.all():
        report.add_errors((line, "the id is empty") for line in table.line_numbers[~has_id])
        if not has_id.any():
            report.raise_errors()
        table = table.select_rows(has_id)
    used_roles = roles
    if "parent" in roles:
        table, roles = widen_parent_rows(table, roles, report)
    id_table = _resolve_ids(encode_ids(table, roles), options, missing, report)
    table, (labels, parents) = id_table.table, link_parents(id_table, report)
    check_unused_columns(table, used_roles | roles, ignored, labels, parents, report)
    ids, records, demes = labels.to_numpy(zero_copy_only=False), None, None
    if not roles.keys().isdisjoint(RECORD_ROLES):
        records = RecordReader(table, roles, ids, parents, missing or [], report).read_records(
            options
        )
    if "deme" in roles:
        demes = np.full(len(ids), "", object)
        demes[: table.row_count] = map_cells(table, roles["deme"], str, object)
    return build_pedigree(
        ids,
        parents,
        table.line_numbers,
        report,
        times=read_times(table, roles, options, parents, report),
        sexes=read_sexes(table, roles, options, parents, report),
        records=records,
        demes=demes,
    )


def _resolve_ids(
    id_table: IdTable, options: ColumnOptions, missing: list[str] | None, report: PedigreeReport
) -> IdTable:
    """Return `id_table` with one code and at most one row for each individual."""
    is_exact, formatted = options.id_matching == "exact", find_formatted_labels(id_table)
    if not is_exact:
        check_rounded_ids(id_table, formatted, report)
    if formatted:
        merge_number_formats(id_table, formatted, is_exact, report)
    resolve_unknown_parents(id_table, missing, report)
    if not is_exact:
        match_spelling_variants(id_table, options.id_matching == "loose", report)
    if "family" in id_table.roles:
        qualify_ids_by_family(id_table, "family" in options.specifiers, report)
    merge_repeated_rows(id_table, report)
    return id_table
