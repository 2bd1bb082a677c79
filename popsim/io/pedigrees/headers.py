"""The header names of a pedigree's columns."""

import re
from collections.abc import Mapping, Sequence

from popsim.io.pedigrees.columns import PARENT_ROLES, ColumnOptions
from popsim.io.tables.columns import (
    ColumnMatcher,
    find_column_pair,
    has_column_names,
    normalize_column_name,
)

# In descending priority. Each name may also end in "id".
_RANKED_NAMES = (
    {
        "id": "id iid",
        "parent0": "sire father dad pat paternal pid fa male maleparent pollen",
        "parent1": "dam mother mom mum mat maternal mid mo ma female femaleparent",
        "parent": "parent",
        "parent_type": "parenttype parentrole parentsex",
        "family": "family fam fid famid",
        "time": "time",
    },
    {
        "id": "animal person individual ind indiv progeny offspring child subject",
        "parent0": "pollenparent pollendonor parentmale paternalparent fath sir sid pa bull ram "
        "boar stallion",
        "parent1": "seedparent seed parentfemale maternalparent moth did ewe sow mare",
        "family": "ped pedigree kindred",
        "generation": "generation gen",
    },
    {"id": "sample name genotype line tree plant calf"},
    {
        "id": "accession germplasm variety cultivar entry clone strain gid designation ego proband "
        "patient participant member self studbook stud tag eartag ring band anim indi kid lamb "
        "foal pup chick cow horse dog bird fish mouse"
    },
)
# Suffixes or prefixes, as in "Sire name" and "ID_sire".
_AFFIXES = ("name", "no", "nr", "num", "number", "code", "tag", "id")
_NUMBERED_PARENTS = [
    (f"{stem}{first}{suffix}", f"{stem}{second}{suffix}")
    for suffix in ("", "id", "name")
    for stem in ("parent", "par", "p", "pedigreep", "parentid", "gpid")
    for first, second in ("01", "12", "ab")
]
SEX_NAME_PATTERN = r"(sex|gender)(code|id)?|sex[eo]|geschlecht"
# What R and pandas call a column of row names.
ROW_INDEX_NAMES = ("", "unnamed0", "x", "index", "row", "rownames")
_ANY_PARENT = re.compile("parent|sire|dam|father|mother")
_PARENT_SEX_PATTERNS = {
    "F": re.compile("mother|matern|female|^dam|dam$|seed|mutter|m[eè]re|madre|moeder"),
    "M": re.compile("father|patern|(?<!fe)male|sire|pollen|vater|p[eè]re|padre|vader"),
}


def _expand_names(words: str) -> set[str]:
    return {word + suffix for word in words.split() for suffix in ("", "id")}


def _build_affixed_names(role: str) -> set[str]:
    words = [word for rank in _RANKED_NAMES for word in rank.get(role, "").split() if len(word) > 2]
    return {name for affix in _AFFIXES for word in words for name in (word + affix, affix + word)}


_MATCHER = ColumnMatcher(
    *({role: _expand_names(words) for role, words in rank.items()} for rank in _RANKED_NAMES),
    {role: _build_affixed_names(role) for role in ("id", *PARENT_ROLES, "parent")},
)


def find_role_columns(header: Sequence[str]) -> dict[str, list[list[int]]]:
    """Return each role's matching column indices, in groups of descending priority."""
    names = list(map(normalize_column_name, header))
    matches = _MATCHER.find_columns(names)
    if any(_expand_names(_RANKED_NAMES[0][role]).isdisjoint(names) for role in PARENT_ROLES):
        numbered = find_column_pair(names, _NUMBERED_PARENTS)
        matches |= {role: [indices] for role, indices in zip(PARENT_ROLES, numbered, strict=False)}
    # FID is the father in LINKAGE files, and the family in PLINK's.
    if matches["parent1"] and not matches["parent0"] and "fid" in names:
        matches["parent0"] = [[names.index("fid")]]
        matches["family"] = _MATCHER.find_columns(name.replace("fid", "") for name in names)[
            "family"
        ]
    # Beside another column of fathers, PID is the person.
    if (
        "pid" in names
        and len(fathers := matches["parent0"][0]) > 1
        and names.index("pid") in fathers
    ):
        fathers.remove(names.index("pid"))
        matches["id"].insert(1, [names.index("pid")])
    if list(map(len, matches["parent"])) == [2]:
        for role, index in zip(PARENT_ROLES, matches["parent"][0], strict=True):
            matches[role] = matches[role] or [[index]]
    # "Parent" implies one row for each parent only if no other column holds parents.
    parent_count = sum(bool(_ANY_PARENT.search(name)) for name in names)
    if parent_count > 1 + sum(map(len, matches["parent_type"])) or has_parent_columns(matches):
        matches["parent"] = []
    return matches


def has_parent_columns(matches: Mapping[str, list[list[int]]]) -> bool:
    """Return whether the result of `find_role_columns` has a column for each of two parents."""
    return all(matches[role] for role in PARENT_ROLES)


def is_header(cells: Sequence[str], options: ColumnOptions) -> bool:
    if has_column_names(cells, [*options.specifiers.values(), *options.ignored]):
        return True
    matches = find_role_columns(cells)
    if has_parent_columns(matches):
        is_unnamed = normalize_column_name(cells[0]) in ROW_INDEX_NAMES[:2]
        # R's write.table omits the name of the row names.
        return bool(matches["id"]) or is_unnamed or len(cells) == 2
    return bool(matches["id"] and matches["parent"])


def get_parent_sex(name: str) -> str:
    """Return "F" for a column name that denotes mothers, "M" for fathers, and otherwise ""."""
    matches, key = _MATCHER.find_columns([name]), normalize_column_name(name)
    sexes = [sex for sex, role in zip("MF", PARENT_ROLES, strict=True) if matches[role]] or [
        sex for sex, pattern in _PARENT_SEX_PATTERNS.items() if pattern.search(key)
    ]
    return sexes[0] if len(sexes) == 1 else ""
