"""Reads the columns that mark doubled haploids, selfed lines, clones and identical twins."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from popsim.io.pedigrees.columns import ColumnOptions, Roles, suggest_ignoring
from popsim.io.pedigrees.report import PedigreeReport, format_examples
from popsim.io.pedigrees.sex_codes import normalize_sex
from popsim.io.pedigrees.text_columns import describe_column, get_text, map_cells
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.io.tables.cells import FLAG_VALUES
from popsim.io.tables.columns import normalize_column_name
from popsim.io.tables.table import Table
from popsim.model.pedigrees.ids import normalize_id, normalize_integer
from popsim.model.pedigrees.records import (
    MAX_SELFINGS,
    BreedingRecords,
    build_empty_records,
    has_single_parent,
)
from popsim.utils.arrays import Array, Integers

# Column names that do not say whether twins are identical, and names of yes-or-no clone columns.
ANY_TWIN_NAME, CLONE_FLAG_NAME = r"twins?(id|of|group|pair)?", r"isclone|cloned|clonal"
_FLAGS = FLAG_VALUES | {"x": True, "dh": True, "mz": True, "dz": False}
_CROSS_TYPES = {
    "doubled_haploid": r"dh|doubled?haploid",
    "selfed": r"self(ed|ing)?",
    "clone": r"clon(e|al)",
    "unsupported": r"ssd|ril|mz(twin)?",
}


def parse_count(cell: str) -> int:
    """Return a number of selfings, 1 or 0 for yes or no, and -1 for anything else."""
    cell = normalize_integer(cell).lower()
    if is_unknown(cell) or cell in _FLAGS:
        return int(_FLAGS.get(cell, False))
    return int(cell) if re.fullmatch(r"\d{1,3}", cell) and int(cell) <= MAX_SELFINGS else -1


def are_flags(cells: Iterable[str]) -> bool:
    return all(parse_count(cell) in (0, 1) for cell in cells)


def get_cross_type(cell: str) -> str:
    """Return a key of `_CROSS_TYPES`, or "" for an ordinary cross."""
    word = normalize_column_name(cell)
    return next((key for key, pattern in _CROSS_TYPES.items() if re.fullmatch(pattern, word)), "")


class RecordReader:
    """The table's rows are the first of the individuals in `ids` and `parents`."""

    def __init__(
        self,
        table: Table,
        roles: Roles,
        ids: Array,
        parents: Integers,
        missing: list[str],
        report: PedigreeReport,
    ) -> None:
        self._table, self._roles, self._ids, self._report = table, roles, ids, report
        self._missing = set(missing)
        # The larger index is last, so column 1 has the known parent if there is only one.
        self._parents, self._has_one_parent = np.sort(parents, axis=1), has_single_parent(parents)
        self._records = build_empty_records(len(parents))

    def read_records(self, options: ColumnOptions) -> BreedingRecords:
        roles, records = self._roles, self._records
        if "doubled_haploid" in roles:
            records.doubled_haploid[:] = self._read_counts("doubled_haploid", 1)
        for role in roles.keys() & {"selfed", "selfed_total"}:
            self._read_selfings(role, role in options.specifiers)
        if "twin" in roles:
            self._read_twins("twin" in options.specifiers)
        if "clone_of" in roles:
            self._read_clones(options.id_matching)
        if "cross_type" in roles:
            self._read_cross_types()
        self._report.add_note(
            f"doubled haploids: {records.doubled_haploid.sum():,}; with generations of selfing: "
            f"{np.sum(records.selfed > 0):,}; clones: {np.sum(records.clone_of >= 0):,}; identical "
            f"twins: {np.sum(records.twin >= 0):,}"
        )
        return records

    def _get_column_name(self, role: str) -> str:
        return normalize_column_name(self._table.names[self._roles[role]])

    def _get_cells(self, role: str) -> list[str]:
        if role not in self._roles:
            return [""] * self._table.row_count
        return list(get_text(self._table, self._roles[role]).to_pylist())

    def _report_rows(self, role: str, rows: Iterable[int], cause: str) -> None:
        table, index = self._table, self._roles[role]
        self._report.add_errors(
            (
                table.line_numbers[row],
                f"{self._ids[row]!r} has {str(table.columns[index][row].as_py())!r} in column "
                f"{describe_column(table, index)}, {cause} {suggest_ignoring(index)}",
            )
            for row in rows
        )

    def _read_counts(self, role: str, max_count: int) -> Integers:
        counts = np.zeros(len(self._parents), np.int64)
        counts[: self._table.row_count] = map_cells(
            self._table,
            self._roles[role],
            lambda cell: 0 if cell in self._missing else parse_count(cell),
            int,
        )
        is_invalid = (counts < 0) | (counts > max_count)
        expected = "yes or no, or 1 or 0" if max_count == 1 else f"an integer from 0 to {max_count}"
        self._report_rows(role, np.flatnonzero(is_invalid), f"which must be {expected}.")
        return np.where(is_invalid, 0, counts)

    def _read_selfings(self, role: str, is_specified: bool) -> None:
        counts, name = self._read_counts(role, MAX_SELFINGS), self._get_column_name(role)
        index, parents = self._roles[role], self._parents[:, 1]
        is_flag = name.startswith("is") | map_cells(self._table, index, str.isalpha, bool)
        self._report_rows(
            role,
            np.flatnonzero(is_flag & (~self._has_one_parent & (counts > 0))[: len(is_flag)]),
            "so it is selfed, but has two parents. Give the generations since their cross.",
        )
        # These rows continue a selfed line that has a row, and may count from its cross.
        rows = np.flatnonzero(
            self._has_one_parent & (parents >= 0) & (counts > 0) & (counts[parents] > 0)
        )
        increments = counts[rows] - counts[parents[rows]]
        if role == "selfed_total":
            self._report_rows(role, rows[increments <= 0], "which is not more than its parent's.")
            counts[rows] = np.maximum(increments, 0)
        elif (increments > 0).all() and not (is_specified or name == "selfed"):
            self._report_rows(
                role,
                rows[:1],
                f"which may count from its parent or from the line's cross. Add selfed={index + 1} "
                f"to --columns for the parent, or selfed_total={index + 1} for the cross.",
            )
        self._records.selfed[:] = counts

    def _read_cross_types(self) -> None:
        types = np.full(len(self._parents), "", object)
        types[: self._table.row_count] = map_cells(
            self._table, self._roles["cross_type"], get_cross_type, object
        )
        records = self._records
        records.doubled_haploid[types == "doubled_haploid"] = True
        is_selfed = (types == "selfed") & self._has_one_parent
        records.selfed[is_selfed] = np.maximum(records.selfed[is_selfed], 1)
        is_clone = (types == "clone") & (records.clone_of < 0) & (records.twin < 0)
        self._set_clones_of_parent("cross_type", is_clone)
        is_described = records.doubled_haploid | (records.selfed > 0) | (records.twin >= 0)
        self._report_rows(
            "cross_type",
            np.flatnonzero(np.isin(types, ["selfed", "unsupported"]) & ~is_described),
            "which needs a column for selfed, with the number of generations, or one for twin.",
        )

    @functools.cached_property
    def _index_by_id(self) -> dict[str, int]:
        exact = dict(zip(self._ids.tolist(), range(len(self._ids)), strict=True))
        return {normalize_integer(name): index for name, index in exact.items()} | exact

    @functools.cached_property
    def _families(self) -> list[str]:
        return self._get_cells("family")

    def _find_individual(self, row: int, cell: str) -> int:
        """Return the index of the individual that a cell of `row` names, or -1."""
        family, digits = self._families[row], normalize_integer(cell)
        names = (f"{family}:{cell}", f"{family}:{digits}", cell, digits)
        return next((self._index_by_id[name] for name in names if name in self._index_by_id), -1)

    def _read_labels(self, role: str) -> dict[int, str]:
        """Return the non-blank cells by row. 0 can be an id, and F a label for twins."""
        cells = self._get_cells(role)
        distinct = set(cells)
        blank = {cell for cell in distinct if is_unknown(cell) or cell in self._missing}
        blank = blank - self._index_by_id.keys() or blank
        is_flag_column = are_flags(distinct)
        for cell in distinct - self._index_by_id.keys():
            if _FLAGS.get(cell.lower()) is False and (len(cell) > 1 or is_flag_column):
                blank.add(cell)
        return {row: cell for row, cell in enumerate(cells) if cell not in blank}

    def _group_by_reference(self, labels: dict[int, str]) -> list[list[int]]:
        """Return the sets of twins if the labels are co-twins' ids, which 1 and 2 are by chance."""
        from scipy.sparse import coo_array, csgraph

        rows = np.array(list(labels), np.int32)
        targets = np.array([self._find_individual(*item) for item in labels.items()], np.int32)
        if not len(rows) or targets.min() < 0:
            return []
        parents = self._parents
        are_siblings = (parents[rows] == parents[targets]).all() and parents[rows].max() >= 0
        if not are_siblings and max(Counter(targets.tolist()).values()) > 1:
            return []
        graph = coo_array((np.ones(len(rows)), (rows, targets)), shape=(len(parents),) * 2)
        components, groups = (
            csgraph.connected_components(graph, directed=False)[1],
            defaultdict(list),
        )
        for row in np.union1d(rows, targets).tolist():
            groups[components[row]].append(row)
        return list(groups.values())

    def _group_by_label(self, role: str, labels: dict[int, str]) -> list[list[int]]:
        """One label may serve several sets of twins, which then differ in family or parents."""
        sibships: dict[object, dict[object, list[int]]] = defaultdict(lambda: defaultdict(list))
        for row, label in labels.items():
            sibships[self._families[row], normalize_integer(label)][*self._parents[row]].append(row)
        groups: list[list[int]] = []
        is_flag_column = are_flags(set(labels.values()))
        for rows_by_parents in sibships.values():
            sizes = list(map(len, rows_by_parents.values()))
            if (max(sizes) if is_flag_column else min(sizes)) > 1:
                groups.extend(rows_by_parents.values())
            else:
                groups.append(sorted(row for rows in rows_by_parents.values() for row in rows))
        for first, *others in groups if is_flag_column else ():
            are_founders = len(others) > 1 and self._parents[first].max() < 0
            if are_founders and self._find_individual(first, labels[first]) not in (first, *others):
                self._report_rows(role, [first], "so it is a twin, but of whom? Label each set.")
        return groups

    def _set_twins(self, groups: list[list[int]]) -> None:
        for group in groups:
            if len(group) > 1:
                self._records.twin[group] = group[0]

    def _read_twins(self, is_specified: bool) -> None:
        labels = self._read_labels("twin")
        groups = self._group_by_reference(labels) or self._group_by_label("twin", labels)
        sexes = self._get_cells("sex")
        mixed_sex_rows = [
            next(row for row in reversed(group) if row in labels)
            for group in groups
            if len({normalize_sex(sexes[row]) for row in group if row < len(sexes)} - {""}) > 1
        ]
        if is_specified or not re.fullmatch(ANY_TWIN_NAME, self._get_column_name("twin")):
            self._report_rows("twin", mixed_sex_rows, "but its identical twin is of another sex.")
            self._set_twins(groups)
        elif mixed_sex_rows or any(np.ptp(self._parents[group], axis=0).any() for group in groups):
            self._report.add_note(
                "some twins differ in sex or parents, so none are read as identical"
            )
        elif any(len(group) > 1 for group in groups):
            self._report_rows(
                "twin",
                [min(labels)],
                "which does not say whether twins are identical. If they are, add "
                f"twin={self._roles['twin'] + 1} to --columns.",
            )

    def _set_clones_of_parent(self, role: str, is_clone: Array) -> None:
        sources = np.where(self._has_one_parent, self._parents[:, 1], -1)
        self._records.clone_of[is_clone] = sources[is_clone]
        self._report_rows(
            role,
            np.flatnonzero(is_clone & (sources < 0)),
            "so it is a clone, and its one parent must be the source.",
        )

    def _read_clones(self, id_matching: str) -> None:
        if re.fullmatch(CLONE_FLAG_NAME, self._get_column_name("clone_of")):
            self._set_clones_of_parent("clone_of", self._read_counts("clone_of", 1) > 0)
            return
        labels = self._read_labels("clone_of")
        sources = {row: self._find_individual(row, cell) for row, cell in labels.items()}
        if id_matching != "exact" and -1 in sources.values():
            similar = {normalize_id(name): index for index, name in enumerate(self._ids)}
            matches = {
                row: similar[key]
                for row, source in sources.items()
                if source < 0 and (key := normalize_id(labels[row])) in similar
            }
            sources |= matches
            self._report_rows(
                "clone_of",
                () if id_matching == "loose" else matches,
                "which differs from an id only in case or punctuation. Add ids=loose to --columns "
                "if they are one individual, or ids=exact if not.",
            )
        for row, source in sources.items():
            self._records.clone_of[row] = -1 if source == row else source
        if rowless := {row: labels[row] for row, source in sources.items() if source < 0}:
            self._report.add_note(
                "the clones of a source without a row are identical twins: "
                + format_examples(dict.fromkeys(rowless.values()))
            )
            self._set_twins(self._group_by_label("clone_of", rowless))
