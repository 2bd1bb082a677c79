"""The one matcher of columns: assigns roles by header name, or as an option specifies.

Each kind of file declares a `ColumnMatcher`, and resolves competing columns by its own rules.
Column indices start at 0 here, and column numbers start at 1 in options and messages.
"""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from popsim.utils.errors import PopsimError
from popsim.utils.parsing import to_list

_PUNCTUATION = re.compile(r"[\W_]")
_MAX_LISTED_COLUMNS = 20


def normalize_column_name(name: str) -> str:
    """Return `name` without letter case, whitespace and punctuation."""
    return _PUNCTUATION.sub("", name.casefold())


class ColumnMatcher:
    """The accepted header names of each role, in ranks of descending priority.

    A rank maps each of its roles to a set of normalized names, or to a regular expression.
    """

    def __init__(self, *ranks: Mapping[str, set[str] | str]) -> None:
        self._predicates = [
            (
                role,
                rank,
                functools.partial(re.fullmatch, names)
                if isinstance(names, str)
                else names.__contains__,
            )
            for rank, roles in enumerate(ranks)
            for role, names in roles.items()
        ]

    def match_name(self, name: str) -> tuple[str, int] | None:
        """Return the role with the highest priority for `name`, and its rank from 0."""
        name = normalize_column_name(name)
        return next(
            ((role, rank) for role, rank, matches in self._predicates if matches(name)), None
        )

    def find_columns(self, names: Iterable[str]) -> dict[str, list[list[int]]]:
        """Return each role's matching column indices, grouped by rank. Empty ranks are omitted."""
        keys = list(map(normalize_column_name, names))
        indices_by_role: dict[str, list[list[int]]] = {}
        for role, _, matches in self._predicates:
            groups = indices_by_role.setdefault(role, [])
            higher_ranked = {keys[index] for group in groups for index in group}
            if matching := set(filter(matches, keys)) - higher_ranked:
                groups.append([index for index, key in enumerate(keys) if key in matching])
        return indices_by_role


def find_column_pair(names: Iterable[str], pairs: Iterable[tuple[str, str]]) -> list[list[int]]:
    """Return the indices of each name in the first of `pairs`, such as t1 and t2, in `names`."""
    keys = list(map(normalize_column_name, names))
    pair = next(filter(set(keys).issuperset, pairs), ())
    return [[index for index, key in enumerate(keys) if key == name] for name in pair]


def parse_column_option(option: str, value: Any) -> tuple[list[str], list[tuple[str, str]]]:
    """Split "A,B,ROLE=C", a list or a mapping into positional columns and (role, column) pairs."""
    if isinstance(value, Mapping):
        value = [f"{role}={'' if name is None else name}" for role, name in value.items()]
    parts = [str(part).partition("=") for part in to_list(value)]
    positional = [name.strip() for name, equals, _ in parts if not equals]
    if isinstance(value, set | frozenset) and len(positional) > 1:
        raise PopsimError(f"{option} cannot be a set, which has no order. Give a list.")
    return positional, [(role.strip(), name.strip()) for role, equals, name in parts if equals]


def has_column_names(cells: Iterable[str], specifiers: Iterable[str]) -> bool | None:
    """Return whether `cells` has every name in `specifiers`, or None if those are all numbers."""
    keys = {normalize_column_name(name) for name in specifiers if not name.isdecimal()}
    return keys <= set(map(normalize_column_name, cells)) if keys else None


def resolve_columns(
    option: str, specifiers: Iterable[str], names: Sequence[str], source: object, listing: str
) -> list[int]:
    """Return the index of each column that `option` specifies by name or by number.

    `listing` describes the columns of `source` in the error message.
    """
    indices, keys = [], list(map(normalize_column_name, names))
    for name in specifiers:
        if name.isdecimal() and 1 <= int(name[:9]) <= len(names):
            indices.append(int(name) - 1)
        elif keys.count(key := normalize_column_name(name)) == 1:
            indices.append(keys.index(key))
        else:
            raise PopsimError(
                f"{option} names {name!r}, which is no single column of {source}. {listing}"
            )
    if len(set(indices)) < len(indices):
        raise PopsimError(f"{option} gives one column two roles")
    return indices


def describe_columns(cells: Sequence[str]) -> str:
    """Return a sentence that lists the columns by their names, or by the cells of one row."""
    if not any(cells):
        return f"It has {len(cells)} columns, and no header."
    labels = [f"{number} {cell[:30]!r}" for number, cell in enumerate(cells, start=1)]
    if len(labels) > _MAX_LISTED_COLUMNS:
        labels[_MAX_LISTED_COLUMNS:] = ["…"]
    return f"Its columns are {', '.join(labels)}."
