"""The roles of a pedigree's columns, and the --columns option that assigns them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from popsim.io.tables.columns import parse_column_option
from popsim.utils.errors import PopsimError

Columns = str | Sequence[str | int] | Mapping[str, str | int]
# The value of --missing: the cells that mark an unknown parent.
Marks = str | int | Sequence[str | int]
# Each role's column index.
Roles = dict[str, int]

PARENT_ROLES = ("parent0", "parent1")
WIDE_ROLES = ("id", *PARENT_ROLES)
# The roles of a table with one row for each parent.
LONG_ROLES = ("id", "parent")
TIME_ROLES = ("time", "generation", "years", "born")
RECORD_ROLES = ("doubled_haploid", "selfed", "selfed_total", "clone_of", "twin", "cross_type")
OPTIONAL_ROLES = ("family", *TIME_ROLES, *RECORD_ROLES, "deme", "sex", "mother_is")
COLUMNS_HINT = "Give the columns with --columns ID,PARENT,PARENT, by name or by number from 1."
_PARENT_ALIASES = {"father": "parent0", "mother": "parent1"}
_SETTINGS = {"ids": ("exact", "loose"), "dates": ("dmy", "mdy")}


@dataclass(frozen=True)
class ColumnOptions:
    """The parsed value of --columns. A specifier is a column's name, or its number from 1.

    Attributes:
        specifiers: The specifier of each role.
        ignored: The specifiers given as `ignore=`.
        has_parent_sexes: Whether the parents were given as `father=` and `mother=`.
        id_matching: The value of `ids=`, or empty.
        date_order: The value of `dates=`, or empty.
    """

    specifiers: dict[str, str]
    ignored: list[str]
    has_parent_sexes: bool
    id_matching: str
    date_order: str

    @property
    def is_complete(self) -> bool:
        """Whether the id and parents are given, so that no column is detected."""
        return "id" in self.specifiers


def parse_column_options(columns: Columns | None) -> ColumnOptions:
    positional, pairs = parse_column_option("--columns", [] if columns is None else columns)
    if len(positional) > len(WIDE_ROLES):
        raise PopsimError("--columns takes the id and two parents, and then only ROLE=COLUMN")
    ignored = [specifier for role, specifier in pairs if role == "ignore"]
    settings = {name: value for name, value in pairs if name in _SETTINGS}
    for name, value in settings.items():
        if value not in _SETTINGS[name]:
            choices = " or ".join(_SETTINGS[name])
            raise PopsimError(f"in --columns, {name}= must be {choices}, not {value!r}")
    pairs = [
        *zip(WIDE_ROLES, positional, strict=False),
        *(pair for pair in pairs if pair[0] not in ("ignore", *_SETTINGS)),
    ]
    specifiers = {_PARENT_ALIASES.get(role, role): specifier for role, specifier in pairs}
    if (
        specifiers.keys() - OPTIONAL_ROLES not in (set(), set(WIDE_ROLES), set(LONG_ROLES))
        or len(specifiers) < len(pairs)
        or len(specifiers.keys() & TIME_ROLES) > 1
        or not all([*specifiers.values(), *ignored])
    ):
        raise PopsimError(
            "--columns needs id, parent0 and parent1, or none of them, and may add ROLE=COLUMN "
            f"for {', '.join(OPTIONAL_ROLES)} or ignore, with at most one role for times: for "
            "example animal,sire,dam,born=year. To say which parent is which, give "
            "ID,father=COLUMN,mother=COLUMN. With a row for each parent, give ID,parent=COLUMN."
        )
    return ColumnOptions(
        specifiers,
        ignored,
        has_parent_sexes=any(role in _PARENT_ALIASES for role, _ in pairs),
        id_matching=settings.get("ids", ""),
        date_order=settings.get("dates", ""),
    )


def get_parent_indices(roles: Roles) -> list[int]:
    return [roles[role] for role in (*PARENT_ROLES, "parent") if role in roles]


def format_column_option(roles: Roles) -> str:
    """Return the --columns option that assigns `roles`."""
    parts = [
        str(roles[role] + 1) if role in WIDE_ROLES else f"{role}={roles[role] + 1}"
        for role in (*WIDE_ROLES, "parent", *OPTIONAL_ROLES)
        if role in roles
    ]
    return f"--columns {','.join(parts)}"


def suggest_ignoring(column_index: int) -> str:
    return f"To leave the column out, add ignore={column_index + 1} to --columns."
