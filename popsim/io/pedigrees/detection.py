"""Assigns roles to columns. The header or the shape gives candidates, and the content selects."""

import itertools
from pathlib import Path

from popsim.io.pedigrees.columns import (
    COLUMNS_HINT,
    LONG_ROLES,
    OPTIONAL_ROLES,
    TIME_ROLES,
    WIDE_ROLES,
    ColumnOptions,
    Roles,
    format_column_option,
    get_parent_indices,
)
from popsim.io.pedigrees.headers import ROW_INDEX_NAMES, find_role_columns, has_parent_columns
from popsim.io.pedigrees.optional_columns import find_optional_roles
from popsim.io.pedigrees.scoring import (
    MARGIN,
    MARGIN_WITH_ERRORS,
    MAX_ERROR_FRACTION,
    Candidate,
    Scorer,
    select_best,
)
from popsim.io.pedigrees.sex_codes import normalize_sex
from popsim.io.pedigrees.sexes import PLINK_SUFFIXES
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.io.tables.columns import describe_columns, normalize_column_name, resolve_columns
from popsim.io.tables.table import Table
from popsim.utils.errors import PopsimError

_PLAIN_ROLES = {"id": 0, "parent0": 1, "parent1": 2}
_PLINK_ROLES = {"family": 0, "id": 1, "parent0": 2, "parent1": 3}
_MAX_UNNAMED_ID_CANDIDATES = 8
# A column of codes, such as sex, matches this many ids by chance.
_MAX_SPURIOUS_MATCHES = 2
# Among more distinct parents than this, one match is no evidence.
_MAX_FEW_PARENTS = 20


def assign_roles(table: Table, options: ColumnOptions) -> tuple[Roles, set[int]]:
    """Return the roles, and the indices of the columns that --columns ignores."""
    specifiers = [*options.specifiers.values(), *options.ignored]
    listing = describe_columns(table.names)
    indices = resolve_columns("--columns", specifiers, table.names, table.source, listing)
    specified = dict(zip(options.specifiers, indices, strict=False))
    ignored = set(indices[len(specified) :])
    if options.is_complete:
        return specified, ignored
    names = ["" if index in indices else name for index, name in enumerate(table.names)]
    is_long = bool(find_role_columns(names)["parent"])
    if len(names) < (2 if is_long else 3):
        cause = "a pedigree needs three columns: an id and two parents"
        raise table.build_error(table.line_numbers[0], cause)
    scorer = Scorer(table)
    roles = _detect_by_name(scorer, names) if any(table.names) else _detect_by_position(scorer)
    if any(index in indices for role, index in roles.items() if role not in OPTIONAL_ROLES):
        raise PopsimError(
            f"--columns names a column that seems to have another role. {COLUMNS_HINT}"
        )
    is_plink = roles == _PLINK_ROLES and len(names) > 4 and not any(table.names)
    if is_plink and set(map(normalize_sex, set(scorer.get_sample(4)))) <= {"", "1", "2", "F", "M"}:
        roles = roles | {"sex": 4}
    roles = roles | find_optional_roles(table, names, roles)
    overridden = set(specified)
    for group in (TIME_ROLES, ("selfed", "selfed_total")):
        if not overridden.isdisjoint(group):
            overridden.update(group)
    roles = {
        role: index
        for role, index in roles.items()
        if index not in indices and role not in overridden
    }
    return roles | specified, ignored


def _build_ambiguity_error(table: Table, cause: str, choices: list[Roles]) -> PopsimError:
    suggestions = " or ".join(map(format_column_option, choices[:3]))
    return table.build_error(
        table.line_numbers[0], f"{cause}. {COLUMNS_HINT} It may be {suggestions}."
    )


def _get_default_roles(scorer: Scorer) -> Roles | None:
    """Return the roles that the file's extension and its codes for unknown parents indicate."""
    second, third, fourth = (
        list(filter(is_unknown, scorer.get_sample(index))) for index in (1, 2, 3)
    )
    # An id is never missing, though one may be 0.
    if second and second != ["0"]:
        return _PLAIN_ROLES
    column_count = len(scorer.table.names)
    is_plink_name = not PLINK_SUFFIXES.isdisjoint(Path(scorer.table.source.lower()).suffixes)
    if is_plink_name and column_count >= 5 and not second:
        return _PLINK_ROLES
    # Zeros in the fourth column alone may belong to a code.
    is_plink_shape = fourth and (third or column_count >= 6 or not scorer.is_unique(0))
    return _PLINK_ROLES if is_plink_shape and not (second and "0" in fourth) else None


def _find_other_orders(scorer: Scorer, best: Candidate | None, has_default: bool) -> list[Roles]:
    """Return orders such as id, sex, sire, dam that fit better than `best`, by descending score."""
    founder_fraction = scorer.get_founder_fraction(best.roles) if best else 0
    if best and (min(best.match_counts) > _MAX_SPURIOUS_MATCHES or founder_fraction == 1):
        return []
    indices, min_score = range(min(len(scorer.table.names), 5)), best.score if best else 1
    may_be_codes = min_score <= 1 or any(
        len(set(scorer.get_sample(index))) <= _MAX_SPURIOUS_MATCHES + 1 for index in (1, 2)
    )
    candidates = []
    for parent_indices, id_index in itertools.product(itertools.pairwise(indices), indices):
        roles = dict(zip(WIDE_ROLES, (id_index, *parent_indices), strict=True))
        if id_index in parent_indices or (best and roles.items() <= best.roles.items()):
            continue
        other = scorer.evaluate_roles(roles)
        if has_default:
            is_better = other.exceeds_score(min_score) and (
                min(other.match_counts) > 0 or other.score > MARGIN_WITH_ERRORS
            )
        else:
            is_better = not other.error_fraction and other.score >= max(min_score, MARGIN)
        # Numeric ids match any column of small numbers, so the score alone is no evidence.
        if is_better and (
            scorer.get_founder_fraction(roles) > founder_fraction
            or (may_be_codes and not founder_fraction)
        ):
            candidates.append(other)
    return [other.roles for other in sorted(candidates, key=lambda other: -other.score)]


def _is_unsupported(scorer: Scorer, candidate: Candidate) -> bool:
    """Return whether only their position suggests the first three columns of a wider table."""
    if len(scorer.table.names) == len(WIDE_ROLES) or candidate.roles != _PLAIN_ROLES:
        return False
    is_spurious = (
        max(candidate.match_counts) <= 1 and len(set(scorer.get_sample(1))) > _MAX_FEW_PARENTS
    )
    return candidate.score == 1 or is_spurious


def _detect_by_position(scorer: Scorer) -> Roles:
    column_count = len(scorer.table.names)
    default: Roles | None
    choices, default = [_PLAIN_ROLES], _PLAIN_ROLES
    if column_count > 3 and any(scorer.get_sample(3)):
        choices, default = [_PLAIN_ROLES, _PLINK_ROLES], _get_default_roles(scorer)
    best = select_best(list(map(scorer.evaluate_roles, choices)), default)
    alternatives = _find_other_orders(scorer, best, default is not None)[:1]
    may_be_sex = set(scorer.get_sample(1)) in ({"1", "2"}, {"M", "F"}) and scorer.is_unique(0)
    if may_be_sex and default != _PLAIN_ROLES and column_count < 6:
        alternatives = [{"id": 0, "parent0": 2, "parent1": 3}, _PLAIN_ROLES]
    if best and not (alternatives or _is_unsupported(scorer, best)):
        return best.roles
    cause = f"with {column_count} columns and no header, the id and parents are not clear"
    raise _build_ambiguity_error(scorer.table, cause, alternatives or choices)


def _drop_equal_columns(scorer: Scorer, indices: list[int]) -> list[int]:
    return [
        index
        for position, index in enumerate(indices)
        if not any(scorer.get_text(index) == scorer.get_text(other) for other in indices[:position])
    ]


def _is_poor_fit(scorer: Scorer, candidate: Candidate) -> bool:
    """Return whether no parent is an id, or the ids are row numbers that match only in part."""
    if candidate.score <= 1:
        return True
    samples = map(scorer.get_sample, get_parent_indices(candidate.roles))
    parent_count = sum(len(set(sample)) - 1 for sample in samples)
    is_partial = sum(candidate.match_counts) < (1 - MAX_ERROR_FRACTION) * parent_count
    is_counter = scorer.is_row_counter(candidate.roles["id"])
    return is_counter and (is_partial or candidate.error_fraction > 0)


def _may_be_ids(scorer: Scorer, column_index: int) -> bool:
    is_index = normalize_column_name(scorer.table.names[column_index]) in ROW_INDEX_NAMES
    return scorer.is_unique(column_index) and not (is_index and scorer.is_row_counter(column_index))


def _detect_by_name(scorer: Scorer, names: list[str]) -> Roles:
    table, matches = scorer.table, find_role_columns(names)
    if not (has_parent_columns(matches) or (matches["parent"] and matches["id"])):
        header = ", ".join(table.names[:8])
        raise PopsimError(
            f"{table.source}: the columns' names are not all known: {header}. {COLUMNS_HINT}"
        )
    is_long = bool(matches["parent"])
    required = LONG_ROLES if is_long else WIDE_ROLES
    optional = ["family", "time" if matches["time"] else "generation"]
    if is_long:
        optional.append("parent_type")
    fixed = {role: matches[role][0][0] for role in optional if matches[role]}
    # Every name for the id is a candidate, but for a parent only those of the highest priority.
    indices = {role: matches[role][0] for role in required[1:]}
    indices["id"] = list(itertools.chain(*matches["id"]))
    used = {*fixed.values(), *itertools.chain(*indices.values())}
    unused = [index for index in range(len(names)) if index not in used]
    indices = {role: _drop_equal_columns(scorer, group) for role, group in indices.items()}

    def build_choices(id_indices: list[int]) -> list[Roles]:
        combinations = itertools.product(id_indices, *(indices[role] for role in required[1:]))
        return [dict(zip(required, choice, strict=True)) | fixed for choice in combinations]

    choices = build_choices(indices["id"])
    if len(choices) == 1 and not unused:
        return choices[0]
    if is_long and unused and len(scorer.get_text(choices[0]["id"]).unique()) == table.row_count:
        wide = {"id": choices[0]["id"], "parent0": choices[0]["parent"], "parent1": unused[0]}
        cause = "no column is named as the second parent"
        raise _build_ambiguity_error(table, cause, [wide, choices[0]])
    cause, default = "the column of ids is not clear", choices[0] if choices else None
    for role in required:
        if len(tied := [index for index in indices[role] if index in matches[role][0]]) > 1:
            cause = f"both {names[tied[0]]!r} and {names[tied[1]]!r} could be the {role} column"
            default = None
    candidates = list(map(scorer.evaluate_roles, choices))
    best = select_best(candidates, default) if candidates else None
    # The ids may be in a column whose name is not known.
    if unused and (not candidates or (best and _is_poor_fit(scorer, best))):
        others = build_choices(_drop_equal_columns(scorer, unused[:_MAX_UNNAMED_ID_CANDIDATES]))
        other = select_best(list(map(scorer.evaluate_roles, others)), None)
        if best is None:
            best, choices = other, others
        elif other and other.score > best.score and _may_be_ids(scorer, other.roles["id"]):
            raise _build_ambiguity_error(table, cause, [other.roles, best.roles])
    if best is None:
        raise _build_ambiguity_error(table, cause, choices or [_PLAIN_ROLES])
    for other in candidates:
        fits = (
            other.roles["id"] != best.roles["id"] and other.score > 1 and not other.error_fraction
        )
        if fits and (other.score == best.score or scorer.is_row_counter(best.roles["id"])):
            raise _build_ambiguity_error(table, cause, [best.roles, other.roles])
    return best.roles
