"""Exact coalescence probabilities and times in a user's pedigree, which ends at its founders."""

import functools
from collections.abc import Sequence

import numpy as np

from popsim.analysis.kinship import tabular
from popsim.analysis.kinship.inbreeding import WORK_PER_CALL, KinshipSolver, run_batches
from popsim.analysis.kinship.ploidy import build_locus_table, get_copy_counts
from popsim.analysis.kinship.results import Distribution, Everyone, mask_undefined_values
from popsim.analysis.states import CONFIGURATIONS, Sample, get_locus_states
from popsim.analysis.tracing.named_individuals import DemeMember
from popsim.model.demography import Location
from popsim.model.inheritance import AUTOSOME, FEMALE, MALE, InheritanceMode
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.model.pedigrees.sexes import require_known_sexes
from popsim.sources.maternity import require_parent_sexes
from popsim.sources.parent_table import ParentTable, build_parent_table
from popsim.utils.arrays import Array, Integers
from popsim.utils.parallel import iter_batches, run_interruptibly
from popsim.utils.resources import MemoryLimit

MAX_PAIR_MATRIX = 5000


class PedigreeKinship:
    """The exact calculations for a `Pedigree`. `PopulationKinship` has the same methods.

    Arguments identify individuals by their row in the pedigree, and not in its `ParentTable`. If
    inheritance differs between the sexes, the pedigree must have each mother in slot 0.
    """

    mean_is_conditional = True
    default_memory_limit = 4000
    max_two_locus_work = 1e9

    def __init__(self, pedigree: Pedigree) -> None:
        self.pedigree, self.size = pedigree, len(pedigree.ids)
        self.notes = [
            "The probability of IBD, p_coalesce in files and in Python, is the inbreeding "
            "coefficient of one individual, or the kinship of two.",
            "Lineages that reach the founders stay uncoalesced, so each mean is conditional on "
            "coalescing.",
        ]

    @functools.cached_property
    def _table(self) -> ParentTable:
        table = run_interruptibly(lambda: build_parent_table(self.pedigree))
        return table._replace(times=table.times - table.times.min())

    @functools.cached_property
    def _sexes(self) -> Array:
        """int8 [individual]. An unknown sex is FEMALE. `require_sexes` raises if it matters."""
        if self.pedigree.sexes is None:
            return np.full(self.size, FEMALE, np.int8)
        return np.where(self.pedigree.sexes == "M", np.int8(MALE), np.int8(FEMALE))

    def require_sexes(self, modes: Sequence[InheritanceMode], chosen: Integers) -> None:
        """Raise unless the sexes that `modes` need are known for `chosen` and their ancestors."""
        sexes = np.full(self.size, "") if self.pedigree.sexes is None else self.pedigree.sexes
        for mode in filter(lambda mode: mode.is_sex_linked, modes):
            require_known_sexes(
                mode, sexes[chosen], lambda index: self.pedigree._id_strings[chosen[index]]
            )
        require_parent_sexes(self.pedigree, self._table.select_ancestors(chosen), modes)

    def find_member(self, name: object) -> DemeMember:
        return DemeMember(Location(0, 0), self.pedigree._find_row(name))

    def _select_pair_ancestors(
        self, sample: Sample, chosen: Sequence[int]
    ) -> tuple[ParentTable, Integers]:
        """Return the table of the pair's ancestors, and the pair's rows in it."""
        pair = np.array([chosen[index // 2] for index in CONFIGURATIONS[sample.state][:2]])
        table = build_locus_table(sample.modes[0], self._table, self._sexes).select_ancestors(pair)
        return table, table.rows[pair]

    def find_ancestors(self, sample: Sample, chosen: Sequence[int]) -> ParentTable | None:
        """Return the table of the ancestors of `chosen`, with `chosen` as its `rows`."""
        table = self._table.select_ancestors(np.array(chosen))
        return table._replace(rows=table.rows[list(chosen)])

    def estimate_distribution_bytes(self, sample: Sample, chosen: Sequence[int]) -> int:
        table, pair = self._select_pair_ancestors(sample, chosen)
        return 8 * tabular.assign_matrix_rows(table.parents, pair).width ** 2

    def compute_distribution(
        self, sample: Sample, chosen: Sequence[int], tolerance: float
    ) -> Distribution:
        (parents, copied_homologs, times, *_), pair = self._select_pair_ancestors(sample, chosen)
        row_indices, width = tabular.assign_matrix_rows(parents, pair)
        matrix, (distinct, coalesced) = np.zeros((width, width)), np.zeros((2, len(parents)))
        if get_locus_states(sample.state)[0] == "same":
            distinct[pair[0]] = 1
        else:
            matrix[*row_indices[pair]] = matrix[*row_indices[pair[::-1]]] = 1 / 2
        propagate = functools.partial(
            tabular.propagate_backward,
            parents,
            copied_homologs,
            row_indices,
            matrix,
            distinct,
            coalesced,
        )
        batches = list(iter_batches(len(parents), max(1, WORK_PER_CALL // width)))
        run_batches(lambda batch: propagate(batch.start, batch.stop), batches[::-1], len(parents))
        coalescence_times, time_indices = np.unique(
            times[coalesced > 0] - times[pair].min(), return_inverse=True
        )
        probabilities = np.bincount(time_indices, coalesced[coalesced > 0]).astype(float)
        total = min(1.0, float(probabilities.sum()))
        return Distribution(
            mean=float(np.sum(coalescence_times * probabilities)) / total if total else np.nan,
            p_coalesce=total,
            remaining=1 - total,
            times=coalescence_times,
            probabilities=probabilities,
        )

    def compute_all_individuals(
        self,
        mode: InheritanceMode,
        members: Sequence[DemeMember],
        tolerance: float,
        limit: MemoryLimit,
        with_pairs: bool,
    ) -> Everyone:
        """Return the exact values for `members` or, if that is empty, for all individuals."""
        chosen = np.array([member.index_in_deme for member in members] or np.arange(self.size))
        if mode != AUTOSOME:
            self.require_sexes([mode], chosen)
        table = build_locus_table(mode, self._table, self._sexes)
        table = table.select_ancestors(chosen) if members else table
        kinship, rows = KinshipSolver(table, limit), table.rows[chosen]
        p_pairs = mean_pairs = None
        excess = limit.describe_excess(48 * len(rows) ** 2)
        if with_pairs and not excess and (members or self.size <= MAX_PAIR_MATRIX):
            p_pairs, mean_pairs = kinship.compute_pairs(rows)
        elif with_pairs and members:
            self.notes.append(f"There are no matrices, as their work {excess}")
        elif with_pairs:
            self.notes.append(
                f"There are no all-pairs matrices past {MAX_PAIR_MATRIX:,} individuals or the "
                "memory limit. Choose some with --individuals."
            )
        p_coalesce, mean = kinship.get_inbreeding(rows)
        result = Everyone(
            id=self.pedigree.ids[chosen],
            p_coalesce=p_coalesce,
            mean=mean,
            pair_p_coalesce=p_pairs,
            pair_mean=mean_pairs,
        )
        return mask_undefined_values(result, get_copy_counts(mode, self._sexes[chosen]))
