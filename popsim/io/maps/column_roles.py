"""The role, unit and sex that a map column's name states, and the syntax of --map-columns."""

import itertools
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from popsim.io.tables.columns import ColumnMatcher, normalize_column_name, parse_column_option
from popsim.utils.errors import PopsimError

FEMALE, MALE, BOTH_SEXES = "female", "male", ""
# The roles that can define the map. A distance is a genetic position.
MEASURES = ("distance", "rate")
# How a column got its role, by descending priority: from --map-columns, from either rank of
# `_MATCHER`, or from only some of its name's words.
EXPLICIT, COMMON, UNCOMMON, PARTIAL = range(-1, 3)

_POSITION_UNIT = r"(in)?(bp|[km]bp?|(kilo|mega)?bases?)"
_RATE_UNIT = r"((cm|morgans?)(per)?|mper)(mbp?|kbp?|bp|base)"
_RATE = r"(r|combined|rec(omb?(ination)?)?)?rate"
_CHROMOSOME = r"chr(om(osome)?)?"
_ANCHORS = {
    "start": r"(start|begin|left)",
    "midpoint": r"(mid(dle|point)?|cent(er|re))",
    "end": r"(end|stop|right)",
}
_EDGE = f"({_ANCHORS['start']}|{_ANCHORS['end']})"
_MATCHER = ColumnMatcher(
    {
        "chromosome": rf"{_CHROMOSOME}(name|id|no|num(ber)?)?",
        "position": r"(p|phys(ical)?)?(pos(ition)?|bp)(bp)?|basepairs?(position)?",
        "rate": rf"{_RATE}(cm(per)?mb|perbp)?|cm(per)?mb",
        "distance": r"(g(en(etic)?)?(map|pos(ition)?|dist(ance)?)|map(pos(ition)?)?)"
        r"(cm|m|morgans?)?|(pos(ition)?|cumulative)?(cm|centimorgans?|morgans?)",
    },
    {
        "rate": rf"({_RATE}|rec(omb(ination)?)?|r)({_RATE_UNIT}|per(bp|base))?|{_RATE_UNIT}",
        "distance": r"gen(etic)?(cm|m|morgans?)?|(dist(ance)?|loc(ation)?|cum)cm"
        rf"|cm(pos(ition)?|map)|{_EDGE}(cm|morgans?)|(cm|morgans?){_EDGE}",
        **{
            anchor: rf"({_CHROMOSOME}|win(dow)?|bin|pos)?{word}(pos(ition)?)?({_POSITION_UNIT})?"
            for anchor, word in _ANCHORS.items()
        },
        "position": rf"(({_CHROMOSOME}|phys(ical)?)?(pos(ition)?|loc(ation)?|coord(inate)?)"
        rf"|phys(ical)?(map|dist(ance)?)?)({_POSITION_UNIT})?|{_POSITION_UNIT}(pos(ition)?)?",
        "chromosome": r"contig|scaffold|lg|linkagegroup|seq(names?|id)",
        "valid": r"vld|(is)?valid",
        "sex": r"sex|gender",
    },
)
_SEX_WORDS = {
    FEMALE: r"fem(ales?)?|mat(ernal)?|mother|dam",
    MALE: r"mal(es?)?|pat(ernal)?|father|sire",
    BOTH_SEXES: r"(sex)?(av[eg]?|averaged?)|mean|both",
}
# Beside one of these words, cM or bp is not a coordinate.
_OTHER_QUANTITY = re.compile(
    r"diff(erence)?|delta|interval|gap|len(gth)?|width|size|next|prev(ious)?|per|rho|std|[sn]|"
    r"count|ci\d*|s[de]|err(or)?|lo(w(er)?)?|hi(gh)?|upper|min|max"
)
# Among a name's words the later role wins, so that chr1_pos is a position.
_ROLE_PRECEDENCE = ("chromosome", "midpoint", "position", "start", "end", "distance", "rate")
_MAX_WORD_COUNT = 6
_USAGE = (
    "--map-columns takes CHR,POSITION,CM, or ROLE=COLUMN, by name or by number from 1. The roles "
    "are chr; position, bp, kb or Mb; start, midpoint or end; cM, Morgans, rate or cM/Mb, each "
    "also as in female_cM and male_cM; start_cM or end_cM; sex; and valid."
)


class MapColumn(NamedTuple):
    """A table's column and its meaning. `anchor` is the point in a window of its values."""

    role: str
    column_index: int
    unit: str = ""
    sex: str = BOTH_SEXES
    rank: int = COMMON
    anchor: str = ""

    def format_role(self) -> str:
        """Return the ROLE by which --map-columns specifies this column."""
        if self.role == "end" or (self.role == "position" and self.anchor):
            return "_".join(filter(None, [self.anchor, self.unit]))
        name = self.unit or {"chromosome": "chr", "distance": "cM"}.get(self.role, self.role)
        return "_".join(filter(None, [self.sex, self.anchor, name]))


@dataclass(frozen=True)
class MapColumns:
    """The columns that a map is read from: at most one for each role and sex.

    `excluded_roles` are those that --map-columns gives no column, as in `sex=`.
    """

    columns: tuple[MapColumn, ...]
    excluded_roles: tuple[str, ...] = ()

    def get(self, role: str, sex: str | None = None) -> MapColumn | None:
        """Return the column with `role` for `sex`, or by default for any sex."""
        matches = (c for c in self.columns if c.role == role and sex in (None, c.sex))
        return next(matches, None)

    def __getitem__(self, role: str) -> MapColumn:
        return next(column for column in self.columns if column.role == role)

    @property
    def sexes(self) -> list[str]:
        return list(dict.fromkeys(c.sex for c in self.columns if c.role in MEASURES))

    @property
    def is_plink(self) -> bool:
        layout = {(column.role, column.column_index) for column in self.columns}
        return layout == {("chromosome", 0), ("distance", 2), ("position", 3)}

    def drop(self, *roles: str) -> MapColumns:
        columns = tuple(column for column in self.columns if column.role not in roles)
        return MapColumns(columns, self.excluded_roles)

    def exclude(self, role: str) -> MapColumns:
        return MapColumns(self.drop(role).columns, (*self.excluded_roles, role))

    def assign(self, new: MapColumn) -> MapColumns:
        """Return a copy in which `new` replaces any column with its index, or its role and sex."""
        others = (
            column
            for column in self.columns
            if column.column_index != new.column_index
            and (column.role, column.sex) != (new.role, new.sex)
        )
        return MapColumns((*others, new), self.excluded_roles)

    def update(self, role: str, /, **changes: Any) -> MapColumns:
        """Return a copy with `changes` to the fields of every column that has `role`."""
        columns = (c._replace(**changes) if c.role == role else c for c in self.columns)
        return MapColumns(tuple(columns), self.excluded_roles)

    def format_option(self, *extra_items: str) -> str:
        """Return the --map-columns that specifies these columns."""
        columns = sorted(self.columns, key=lambda column: column.column_index)
        items = [f"{column.format_role()}={column.column_index + 1}" for column in columns]
        items += [f"{role}=" for role in self.excluded_roles]
        return f"--map-columns {','.join([*items, *extra_items])}"


# Each role in --map-columns, with its column's name or number. An empty name excludes the role.
ColumnSpec = list[tuple[MapColumn, str]]


def split_words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"((fe)?males?)", r" \1 ", name.casefold()))


def _parse_sex_word(word: str) -> str | None:
    return next((sex for sex, pattern in _SEX_WORDS.items() if re.fullmatch(pattern, word)), None)


def detect_sex(name: str) -> str | None:
    """Return the one sex, or `BOTH_SEXES`, that the words of `name` state."""
    sexes = set(map(_parse_sex_word, split_words(name))) - {None}
    return sexes.pop() if len(sexes) == 1 else None


def _parse_physical_unit(key: str) -> str:
    match = re.search(r"^(in)?(bp|[km]b|kilo|mega|base)|(bp|[km]bp?|(kilo|mega)?bases?)$", key)
    return {"k": "kb", "m": "Mb", "b": "bp"}[match[0].removeprefix("in")[0]] if match else ""


def _build_column(role: str, key: str, column_index: int, sex: str, rank: int) -> MapColumn:
    """Return the column whose normalized name `key` matched `role`."""
    unit = anchor = ""
    if role == "rate" and (match := re.search(rf"{_RATE_UNIT}$", key)):
        unit = f"{'cM' if match[2] == 'cm' else 'M'}/{_parse_physical_unit(match[4])}"
    elif role == "distance":
        anchor = next((name for name, word in _ANCHORS.items() if re.search(word, key)), "")
        if re.search("cm|centimorgan", key):
            unit = "cM"
        elif re.search("morgan|m$", key):
            unit = "Morgans"
    elif role == "position" or role in _ANCHORS:
        unit, anchor = _parse_physical_unit(key), "" if role == "position" else role
        role = "end" if role == "end" else "position"
    return MapColumn(
        role, column_index, unit, sex if role in MEASURES else BOTH_SEXES, rank, anchor
    )


def parse_column_name(name: str, column_index: int) -> MapColumn | None:
    """Match the largest subset of the name's words. The others may be a sex or an assembly."""
    # Without its slash, M/bp would be the unit Mbp.
    name = re.sub(r"(?i)(?<![a-z])m\s*/", "m per ", name)
    if match := _MATCHER.match_name(name):
        key = normalize_column_name(name)
        return _build_column(match[0], key, column_index, BOTH_SEXES, match[1])
    words = [word for word in split_words(name) if _parse_sex_word(word) is None]
    if len(words) > _MAX_WORD_COUNT:
        return None
    for word_count in range(len(words), 0, -1):
        matches = []
        for subset in itertools.combinations(words, word_count):
            key = "".join(re.sub(r"(?<=[a-z]{2})\d+$", "", word) for word in subset)
            is_other = any(map(_OTHER_QUANTITY.fullmatch, set(words) - set(subset)))
            if not is_other and (match := _MATCHER.match_name(key)):
                matches += [(match[0], key)] if match[0] in _ROLE_PRECEDENCE else []
        if matches:
            role, key = max(matches, key=lambda match: _ROLE_PRECEDENCE.index(match[0]))
            rank = UNCOMMON if key == "".join(words) else PARTIAL
            return _build_column(role, key, column_index, detect_sex(name) or BOTH_SEXES, rank)
    return None


def parse_header(names: list[str]) -> list[MapColumn]:
    columns = [column for i, name in enumerate(names) if (column := parse_column_name(name, i))]
    keys = list(map(normalize_column_name, names))
    # In MareyMap's format, `map` is the chromosome and `set` identifies a whole map.
    if {"map", "gen"} <= set(keys):
        roles = {"map": "chromosome", "set": "sex"}
        columns = [column for column in columns if keys[column.column_index] not in roles]
        columns += [MapColumn(roles[k], i, rank=UNCOMMON) for i, k in enumerate(keys) if k in roles]
    return columns


def parse_column_spec(raw_value: Any) -> ColumnSpec:
    """Parse "chr,pos,gen", "chr=1,Mb=3,cM=4", a list or a mapping. A role is read as a header."""
    if raw_value is None:
        return []
    positional, pairs = parse_column_option("--map-columns", raw_value)
    if not (positional or pairs) or len(positional) not in (0, 2, 3):
        raise PopsimError(_USAGE)
    roles = ("chromosome", "position", "distance")[3 - len(positional) :]
    spec = [
        (MapColumn(role, 0, rank=EXPLICIT), x) for role, x in zip(roles, positional, strict=True)
    ]
    for role, name in pairs:
        column = parse_column_name(role, 0) or parse_column_name(f"{role}_cM", 0)
        if not column or column.rank == PARTIAL:
            raise PopsimError(f"{role!r} is no role of a column. {_USAGE}")
        if any((column.role, column.sex) == (other.role, other.sex) for other, _ in spec):
            raise PopsimError(f"--map-columns gives the {column.role} twice")
        spec.append((column._replace(rank=EXPLICIT), name))
    return spec
