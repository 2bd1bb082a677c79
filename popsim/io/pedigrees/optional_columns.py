"""Detects optional columns by name and content, and checks that no unused column matters."""

import itertools
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.pedigrees.columns import TIME_ROLES, Roles, suggest_ignoring
from popsim.io.pedigrees.headers import SEX_NAME_PATTERN
from popsim.io.pedigrees.records import (
    ANY_TWIN_NAME,
    CLONE_FLAG_NAME,
    are_flags,
    get_cross_type,
    parse_count,
)
from popsim.io.pedigrees.report import PedigreeReport
from popsim.io.pedigrees.text_columns import (
    describe_column,
    get_distinct_cells,
    get_text,
    map_cells,
)
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.io.tables.cells import is_number
from popsim.io.tables.columns import ColumnMatcher, normalize_column_name
from popsim.io.tables.table import Table
from popsim.utils.arrays import Array, Integers

# A column with such a name is used, if its content fits.
_MATCHER = ColumnMatcher(
    {
        "doubled_haploid": r"(is)?(dh|doubled?haploid)(line)?",
        "selfed": r"(is|n|num|times|gens?|generations?)?(of)?self(ed|ings?|s)?"
        r"(gens?|generations?|cycles?)?",
        "selfed_total": "selfedtotal",
        "clone_of": rf"clone|cloned?(of|from)|ortet(id)?|sportof|{CLONE_FLAG_NAME}",
        "twin": r"(is)?(mz|monozygotic|identical)(twins?)?(id|of|group|pair)?|genet(id)?"
        rf"|clon(e|al)(id|group)|{ANY_TWIN_NAME}",
        "cross_type": r"(cross|mating|breeding|birth)?(type|method)|reproduction",
        "deme": "deme|population",
        "sex": SEX_NAME_PATTERN,
        "mother_is": "motheris",
    }
)
# An unused column with such a name may change the result. The keys are roles where one exists.
_UNUSED_MATCHER = ColumnMatcher(
    {
        "doubled_haploid": r"(is)?dh(line)?|.*doubled?haploid.*|(is)?(inbred|ril)(line)?",
        "selfed": r"(is|n|num|times|gens?|generations?)?(of)?self(ed|ings?|s)"
        r"(gens?|generations?|cycles?)?|selfgen(eration)?s?|n(um)?self|ssd|selfedtotal",
        "clone_of": r"cloned?(of|from)|ortet(id)?|sportof|origin|source|(derived|copy)(from|of)"
        r"|sameas",
        "clone_flag": CLONE_FLAG_NAME,
        "twin": r"(is)?(mz|monozygotic|identical)(twins?)?(id|of|group|pair)?|genet(id)?"
        r"|clon(e|al)(id|group)?",
        "zygosity": r".*zygosity|twin(type|status|code)",
        "cross_type": r"(cross|mating|breeding|birth)?(type|method)|reproduction",
        "ploidy": r"ploidy.*",
        "other_parent": r"(genetic|true|real|bio|biological|dna|donor)(sire|dam|father|mother)(id)?"
        r"|parent[2-9]|(sire|dam|father|mother)2",
        "grandparent": r"m?g[sd]|((mat|pat)(ernal)?)?grand(sire|dam|father|mother)(id)?",
        "born": r"born|yob|dob|(birth|b)(year|date)|(year|date)(of)?birth",
    }
)
# What each key of _UNUSED_MATCHER records, and the role that reads it.
_MEANINGS = {
    "doubled_haploid": ("doubled haploids or inbred lines", "doubled_haploid"),
    "selfed": ("generations of selfing", "selfed"),
    "clone_of": ("the sources of clones", "clone_of"),
    "clone_flag": ("clones", "clone_of"),
    "twin": ("identical individuals", "twin"),
    "zygosity": ("identical twins", ""),
    "cross_type": ("doubled haploids, selfing or clones", "cross_type"),
    "ploidy": ("individuals that are not diploid", ""),
    "other_parent": ("parents that the parent columns lack", ""),
    "grandparent": ("grandparents that the parents' rows lack", ""),
}
_MAX_LISTED_COLUMNS = 12


def _has_fitting_content(table: Table, role: str, index: int, id_index: int) -> bool:
    """Return whether a column has what its name implies. DH is also days to heading."""
    if role in ("deme", "sex", "mother_is"):
        return True
    name, cells = normalize_column_name(table.names[index]), get_distinct_cells(table, index)
    if role == "cross_type":
        return any(map(get_cross_type, cells))
    ids = set()
    if role in ("clone_of", "twin") and len(cells) > 1:
        ids = get_distinct_cells(table, id_index)
    if not any(parse_count(cell) or cell in ids for cell in cells):
        return False
    if role == "doubled_haploid" or re.fullmatch(CLONE_FLAG_NAME, name):
        return are_flags(cells)
    if role in ("selfed", "selfed_total"):
        return min(map(parse_count, cells)) >= 0
    if name == "clone":
        return not are_flags(cells) and set(filter(parse_count, cells)) <= ids
    return not (re.fullmatch(ANY_TWIN_NAME, name) and are_flags(cells))


def find_optional_roles(table: Table, names: list[str], roles: Roles) -> Roles:
    """Return the roles of the columns that `roles` lacks. Columns named "" are skipped."""
    optional: Roles = {}
    for role, groups in _MATCHER.find_columns(names).items():
        for index in itertools.chain(*groups):
            is_free = role not in optional and index not in (roles | optional).values()
            if is_free and _has_fitting_content(table, role, index, roles["id"]):
                optional[role] = index
    return optional


def _find_relevant_rows(
    table: Table, index: int, kind: str, ids: pa.StringArray, parents: Integers
) -> Array:
    """Return bool [row]: whether the cell of an unused column would change the result."""

    def test_cells(predicate: Callable[[str], object]) -> Array:
        return map_cells(
            table, index, lambda cell: not is_unknown(cell) and bool(predicate(cell)), bool
        )

    match kind:
        case "ploidy":
            return test_cells(lambda cell: not re.fullmatch(r"(?i)2([nx]|\.0)?|diploid", cell))
        case "zygosity":
            return test_cells(lambda cell: re.match(r"(?i)mz|mono|ident|1$", cell))
        case "cross_type":
            return test_cells(get_cross_type)
        case "twin":
            codes = get_text(table, index).dictionary_encode().indices.to_numpy()
            return test_cells(parse_count) & (np.bincount(codes)[codes] > 1)
        case "doubled_haploid":
            # Other numbers are a trait or an inbreeding coefficient.
            is_trait = test_cells(lambda cell: is_number(cell) and not are_flags([cell])).any()
            return test_cells(parse_count) & ~is_trait
        case "selfed" | "clone_flag":
            return test_cells(parse_count)
    named = pc.index_in(get_text(table, index), ids).fill_null(-1).to_numpy()
    row_parents = parents[: table.row_count]
    if kind == "clone_of":
        is_compatible = (
            (row_parents < 0) | (row_parents == parents[named]) | (row_parents == named[:, None])
        )
        return (named >= 0) & (named != np.arange(len(named))) & is_compatible.all(axis=1)
    ancestors = row_parents
    if kind == "grandparent":
        ancestors = np.where(row_parents[..., None] < 0, -1, parents[row_parents]).reshape(-1, 4)
    return (named >= 0) & (ancestors != named[:, None]).all(axis=1)


def check_unused_columns(
    table: Table,
    roles: Roles,
    ignored: set[int],
    ids: pa.StringArray,
    parents: Integers,
    report: PedigreeReport,
) -> None:
    """List the unused columns. One that would change the result is an error, unless `ignored`."""
    unused = [index for index in range(len(table.names)) if index not in roles.values()]
    if unused:
        columns = [describe_column(table, index) for index in unused[:_MAX_LISTED_COLUMNS]]
        if len(unused) > len(columns):
            columns.append(f"and {len(unused) - len(columns):,} more")
        report.add_note(f"ignored columns: {', '.join(columns)}")
    for index in unused:
        name, column = table.names[index], describe_column(table, index)
        if index in ignored or not name:
            continue
        if "sex" not in roles and re.fullmatch(SEX_NAME_PATTERN, normalize_column_name(name)):
            report.add_note(f"to take sexes from column {column}, add sex={index + 1} to --columns")
        kind, _ = _UNUSED_MATCHER.match_name(name) or ("", 0)
        if kind == "born" and roles.keys().isdisjoint(TIME_ROLES):
            report.add_note(
                f"to take times from column {column}, add born={index + 1} to --columns"
            )
        if (
            kind in _MEANINGS
            and (mask := _find_relevant_rows(table, index, kind, ids, parents)).any()
        ):
            meaning, role = _MEANINGS[kind]
            usage = (
                f"To use it, add {role}={index + 1} to --columns."
                if role
                else "popsim cannot use it."
            )
            report.add_error(
                table.line_numbers[mask.argmax()],
                f"column {column} seems to record {meaning}, which would change the result. "
                f"{usage} {suggest_ignoring(index)}",
            )
