"""Reduces a table to one row for each individual, and links each row to its parents' rows."""

import dataclasses
from collections import defaultdict

import numpy as np
import pyarrow as pa

from popsim.io.pedigrees.columns import OPTIONAL_ROLES, PARENT_ROLES, Roles, suggest_ignoring
from popsim.io.pedigrees.id_table import UNKNOWN, IdTable
from popsim.io.pedigrees.report import PedigreeReport, format_examples
from popsim.io.pedigrees.sex_codes import normalize_sex
from popsim.io.pedigrees.sexes import find_mother_role
from popsim.io.pedigrees.text_columns import get_text, map_cells
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.io.tables.cells import is_missing
from popsim.io.tables.table import Table
from popsim.model.pedigrees.ids import normalize_integer
from popsim.utils.arrays import Integers


def widen_parent_rows(table: Table, roles: Roles, report: PedigreeReport) -> tuple[Table, Roles]:
    """Append columns with both parents to a table that has one row for each parent."""
    ids, parents, families, parent_types = (
        get_text(table, roles[role]).to_pylist() if role in roles else [""] * table.row_count
        for role in ("id", "parent", "family", "parent_type")
    )
    rows_by_id = defaultdict(list)
    for row, key in enumerate(zip(families, ids, strict=True)):
        rows_by_id[key].append(row)
    cells = np.empty((table.row_count, 3), object)
    for (_, name), rows in rows_by_id.items():
        # A parent that is listed twice has selfed, unless both rows have the same type.
        links = dict.fromkeys((parents[row], parent_types[row] or row) for row in rows)
        names = [parent for parent, _ in links]
        if len(names) > 2:
            known = [parent for parent in names if not is_unknown(parent)]
            names = list(dict.fromkeys(known)) if len(set(known)) > 1 else known[:2]
        if len(names) > 2:
            cause = f"{name!r} has more than two parents: {format_examples(names)}"
            report.add_error(table.line_numbers[rows[-1]], cause)
        pair = [*names, "", ""][:2]
        types = {parents[row]: parent_types[row] for row in rows}
        cells[rows] = *pair, find_mother_role(*(types.get(parent, "") for parent in pair))
    report.add_note("each parent has a row of its own")
    new_roles = [*PARENT_ROLES, "mother_is"] if "parent_type" in roles else list(PARENT_ROLES)
    columns = [pa.array(column, pa.string()) for column in cells.T[: len(new_roles)]]
    layout = dataclasses.replace(table.layout, names=table.names + new_roles)
    roles = {role: index for role, index in roles.items() if role != "parent"}
    roles |= {role: len(table.names) + offset for offset, role in enumerate(new_roles)}
    return dataclasses.replace(table, layout=layout, columns=table.columns + columns), roles


def _normalize_cell(cell: str) -> str:
    return "" if is_missing(cell) else normalize_integer(cell).casefold()


def merge_repeated_rows(id_table: IdTable, report: PedigreeReport) -> None:
    """Keep each id's first row, with its empty optional cells filled from the id's other rows."""
    table, ids = id_table.table, id_table.ids
    if np.count_nonzero(id_table.build_mask(ids)) == len(ids):
        return

    def find_first_rows(mask: np.ndarray) -> Integers:
        """Return for each row the first row of its id in `mask`, or else itself."""
        first_rows = np.full(len(id_table.labels), len(ids))
        np.minimum.at(first_rows, ids[mask], np.flatnonzero(mask))
        return np.where(first_rows[ids] < len(ids), first_rows[ids], np.arange(len(ids)))

    def report_conflicts(mask: np.ndarray, other_rows: Integers, difference: str) -> None:
        report.add_errors(
            (
                table.line_numbers[row],
                f"{id_table.get_label(ids[row])!r} is also on {report.row_noun} "
                f"{table.line_numbers[other_rows[row]]}, with {difference}",
            )
            for row in np.flatnonzero(mask)
        )

    first_rows = find_first_rows(np.ones(len(ids), bool))
    has_other_parents = (id_table.parents != id_table.parents[first_rows]).any(axis=1)
    report_conflicts(has_other_parents, first_rows, "other parents")
    columns = list(table.columns)
    for role, index in id_table.roles.items():
        if role in OPTIONAL_ROLES and role != "family":
            values = map_cells(
                table, index, normalize_sex if role == "sex" else _normalize_cell, object
            )
            source_rows = find_first_rows(has_value := values != "")
            report_conflicts(
                has_value & (values != values[source_rows]) & ~has_other_parents,
                source_rows,
                f"another value for {role}. {suggest_ignoring(index)}",
            )
            columns[index] = columns[index].take(source_rows)
    id_table.table = dataclasses.replace(table, columns=columns)
    id_table.keep_rows(first_rows == np.arange(len(ids)))
    report.add_note(
        f"rows merged into an earlier row of their id: {len(ids) - len(id_table.ids):,}"
    )


def link_parents(id_table: IdTable, report: PedigreeReport) -> tuple[pa.StringArray, Integers]:
    """Return each individual's id, and its parents' indices as [individual, 2].

    Parents without a row follow the table's rows, as founders.
    """
    is_rowless = id_table.build_mask(id_table.parents) & ~id_table.build_mask(id_table.ids)
    codes = id_table.ids
    if is_rowless.any():
        parent_codes = id_table.parents.T.ravel()
        added = pa.array(parent_codes[np.append(is_rowless, False)[parent_codes]]).unique()
        codes = np.append(codes, added.to_numpy())
        report.add_note(
            f"parents without a row, added as founders ({len(added):,}): "
            + format_examples(id_table.labels.take(added[:6]).to_pylist())
        )
    index_by_code = np.full(len(id_table.labels) + 1, UNKNOWN)
    index_by_code[codes] = np.arange(len(codes))
    parents = np.full((len(codes), 2), UNKNOWN)
    parents[: len(id_table.ids)] = index_by_code[id_table.parents]
    return id_table.labels.take(codes), parents
