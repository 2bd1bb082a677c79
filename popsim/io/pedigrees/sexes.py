"""Reads the sexes and which parent is the mother, from a column of codes and from the header."""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from popsim.io.pedigrees.columns import PARENT_ROLES, ColumnOptions, Roles, suggest_ignoring
from popsim.io.pedigrees.headers import get_parent_sex
from popsim.io.pedigrees.report import PedigreeReport, format_examples
from popsim.io.pedigrees.sex_codes import PLINK_CODES, SEX_BY_WORD, SLIM_CODES, normalize_sex
from popsim.io.pedigrees.text_columns import encode_column, map_cells
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.io.tables.table import Table
from popsim.model.pedigrees.ids import normalize_integer
from popsim.model.pedigrees.sexes import SexAssignment, find_parent_roles
from popsim.utils.arrays import Array, Integers

PLINK_SUFFIXES = frozenset([".fam", ".ped"])
# The first of each group applies, unless the mothers and fathers agree better with another.
_ONE_TWO_CODINGS = (PLINK_CODES, {"1": "F", "2": "M"})
_ZERO_ONE_CODINGS: tuple[dict[str, str], ...] = ({}, SLIM_CODES, {"0": "M", "1": "F"})


@functools.lru_cache(maxsize=64)
def find_mother_role(*parent_names: str) -> str:
    """Return the mother's role, or "", from the column names or types of the two parents."""
    first, second = (
        get_parent_sex(name) or SEX_BY_WORD.get(name.casefold(), "") for name in parent_names
    )
    if first == second:
        return ""
    return "parent0" if first == "F" or second == "M" else "parent1"


def decode_sexes(
    cells: list[str],
    cell_indices: Integers,
    parents: Integers,
    mothers: Array,
    coding: Mapping[str, str] | None,
    report: PedigreeReport,
) -> Array:
    """Return "F", "M" or "" for each individual, of which the first have `cell_indices`.

    `coding` is the meaning of numbers, if the format defines it.
    """
    codes = [normalize_integer(cell).casefold() for cell in cells]
    if coding is None:
        mother_counts, father_counts = (
            np.bincount(cell_indices[mask[: len(cell_indices)]], minlength=len(codes))
            for mask in find_parent_roles(parents, mothers)
        )

        def count_agreements(coding: Mapping[str, str]) -> int:
            signs = [{"F": 1, "M": -1}.get(coding.get(code, ""), 0) for code in codes]
            return int(np.dot(signs, mother_counts - father_counts))

        is_zero_one = "0" in codes and "2" not in codes
        coding = max(_ZERO_ONE_CODINGS if is_zero_one else _ONE_TWO_CODINGS, key=count_agreements)
        if coding and coding != PLINK_CODES:
            meaning = " and ".join(f"{code} is {sex}" for code, sex in coding.items())
            report.add_note(f"by the sexes of the mothers and fathers, {meaning}")
    sex_by_code = SEX_BY_WORD | dict(coding)
    if unrecognized := [
        cell
        for cell, code in zip(cells, codes, strict=True)
        if normalize_sex(code) and code not in sex_by_code
    ]:
        report.add_warning(
            f"sexes that are not understood, and not used: {format_examples(unrecognized)}. "
            "Write F or M."
        )
    sexes = np.zeros(len(parents), "U1")
    sexes[: len(cell_indices)] = np.array([sex_by_code.get(code, "") for code in codes])[
        cell_indices
    ]
    return sexes


def read_sexes(
    table: Table, roles: Roles, options: ColumnOptions, parents: Integers, report: PedigreeReport
) -> SexAssignment | None:
    """Return None if the table gives neither sexes nor mothers."""
    is_plink_name = not PLINK_SUFFIXES.isdisjoint(Path(table.source.lower()).suffixes)
    is_plink = (
        not any(table.names)
        and (roles["id"], {roles[role] for role in PARENT_ROLES}) == (1, {2, 3})
        and (is_plink_name or roles.get("family") == 0)
    )
    if options.has_parent_sexes:
        mother_role = "parent1"
    elif is_plink:
        mother_role = "parent1" if roles["parent1"] == 3 else "parent0"
    else:
        mother_role = find_mother_role(*(table.names[roles[role]] for role in PARENT_ROLES))
    if not (mother_role or roles.keys() & {"sex", "mother_is"}):
        return None
    side_by_role = {role: side for side, role in enumerate(PARENT_ROLES)}
    mothers = np.full(len(parents), side_by_role.get(mother_role, -1), np.int8)
    if (index := roles.get("mother_is")) is not None:
        sides = map_cells(table, index, lambda cell: side_by_role.get(cell.lower(), -1), np.int8)
        mothers[: table.row_count] = sides
        cause = f"mother_is must be parent0, parent1 or empty. {suggest_ignoring(index)}"
        is_invalid = (sides < 0) & ~map_cells(table, index, is_unknown, bool)
        report.add_errors((line_number, cause) for line_number in table.line_numbers[is_invalid])
    if "sex" not in roles:
        return SexAssignment(np.zeros(len(parents), "U1"), mothers)
    coding = PLINK_CODES if is_plink and "sex" not in options.specifiers else None
    cells, cell_indices = encode_column(table, roles["sex"])
    return SexAssignment(
        decode_sexes(cells, cell_indices, parents, mothers, coding, report), mothers
    )
