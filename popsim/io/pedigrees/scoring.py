"""Scores how well a choice of id and parent columns forms a pedigree, from a sample of rows."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.pedigrees.columns import Roles, get_parent_indices
from popsim.io.pedigrees.text_columns import get_text
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.io.tables.table import Table
from popsim.model.pedigrees.ids import normalize_integer
from popsim.model.pedigrees.ordering import sort_children_first

# This many top rows are sampled, and about as many from the rest of the table.
_SAMPLE_ROW_COUNT = 2000
# The fraction of invalid rows that typing errors can explain.
MAX_ERROR_FRACTION = 0.1
# The factor by which a score must exceed another, without invalid rows and with them.
MARGIN, MARGIN_WITH_ERRORS = 2, 10


class Candidate(NamedTuple):
    """`match_counts` has, for each parent column, how many sampled parents are among the ids."""

    roles: Roles
    match_counts: list[int]
    error_fraction: float

    @property
    def score(self) -> int:
        """1 is no evidence. In a product, a column that two candidates share cancels out."""
        if self.error_fraction > MAX_ERROR_FRACTION:
            return 0
        return math.prod(1 + count for count in self.match_counts)

    def exceeds_score(self, score: int) -> bool:
        return self.score >= (MARGIN_WITH_ERRORS if self.error_fraction else MARGIN) * max(score, 1)


class Scorer:
    def __init__(self, table: Table) -> None:
        self.table = table
        step = max(1, table.row_count // _SAMPLE_ROW_COUNT)
        self._rows = np.union1d(
            np.arange(min(table.row_count, _SAMPLE_ROW_COUNT)), np.arange(0, table.row_count, step)
        )
        self.get_text = functools.cache(functools.partial(get_text, table))
        self.get_sample = functools.cache(self._take_sample)

    def _take_sample(self, column_index: int) -> list[str]:
        return list(self.get_text(column_index).take(self._rows).to_pylist())

    def is_unique(self, column_index: int) -> bool:
        return len(set(self.get_sample(column_index))) == len(self._rows)

    def is_row_counter(self, column_index: int) -> bool:
        sample = self.get_sample(column_index)
        return any(sample == list(map(str, self._rows + start)) for start in (0, 1))

    def get_founder_fraction(self, roles: Roles) -> float:
        """Of the rows with an unknown parent, return the fraction with two."""
        samples = map(self.get_sample, get_parent_indices(roles))
        unknown = np.array([list(map(is_unknown, sample)) for sample in samples])
        return float(unknown.all(axis=0).sum() / max(1, int(unknown.any(axis=0).sum())))

    def _get_keys(self, roles: Roles, column_index: int) -> list[tuple[str, str]]:
        """Return each sampled row's family and cell. The family is "" if ids need none."""
        is_scoped = "family" in roles and not self.is_unique(roles["id"])
        families = self.get_sample(roles["family"]) if is_scoped else [""] * len(self._rows)
        return list(zip(families, self.get_sample(column_index), strict=True))

    def _get_error_fraction(self, roles: Roles) -> float:
        """Return the fraction of rows that conflict or have no id. A cycle counts as one row."""
        ids = self._get_keys(roles, roles["id"])
        parents = [self._get_keys(roles, index) for index in get_parent_indices(roles)]
        row_by_id = {key: row for row, key in enumerate(ids) if not is_unknown(key[1])}
        links = np.array([[row_by_id.get(key, -1) for key in keys] for keys in parents]).T.copy()
        conflict_count = len(set(zip(ids, *parents, strict=True))) - len(set(ids))
        cycle_count = int((links == np.arange(len(ids))[:, None]).any(axis=1).sum())
        cycle_count = cycle_count or int(len(sort_children_first(links)) < len(ids))
        empty_count = self.get_sample(roles["id"]).count("")
        return ((0 if "parent" in roles else conflict_count) + cycle_count + empty_count) / len(ids)

    def _count_matches(self, roles: Roles, column_index: int) -> int:
        keys = {key for key in self._get_keys(roles, column_index) if not is_unknown(key[1])}
        # A column without repeats or unknown values holds ids, not parents.
        if self.is_unique(column_index) and len(keys) == len(self._rows) > 3:
            return 0
        keys |= {(family, normalize_integer(name)) for family, name in keys}
        ids = self.get_text(roles["id"])
        is_match = pc.is_in(ids, pa.array({name for _, name in keys}, pa.string()))
        if not any(family for family, _ in keys):
            return len(ids.filter(is_match).unique())
        families = self.get_text(roles["family"]).filter(is_match).to_pylist()
        members = zip(families, ids.filter(is_match).to_pylist(), strict=True)
        return len({name for _, name in keys.intersection(members)})

    def evaluate_roles(self, roles: Roles) -> Candidate:
        if (error_fraction := self._get_error_fraction(roles)) > MAX_ERROR_FRACTION:
            return Candidate(roles, [0], error_fraction)
        counts = [self._count_matches(roles, index) for index in get_parent_indices(roles)]
        return Candidate(roles, counts, error_fraction)


def select_best(candidates: list[Candidate], default: Roles | None) -> Candidate | None:
    """Return the clear winner, or else the `default` unless another candidate scores higher."""
    best, *others = sorted(candidates, key=lambda other: (-other.score, other.error_fraction))
    if best.exceeds_score(others[0].score if others else 1):
        return best
    is_supported = best.score > 1 and not best.error_fraction
    if is_supported and all(other.error_fraction or other.score == 1 for other in others):
        return best
    for candidate in candidates:
        if candidate.roles == default and (candidate.score >= best.score or not is_supported):
            return candidate
    return None
