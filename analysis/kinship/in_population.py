"""Exact coalescence probabilities and times in a simulated pedigree, also beyond its founders."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from popsim.analysis.kinship.all_pairs import (
    compute_pair_values,
    estimate_coalescence_depth,
    get_deme_indices,
)
from popsim.analysis.kinship.both_loci import MAX_CHROMOSOMES
from popsim.analysis.kinship.chosen_pairs import compute_chosen_pair_values
from popsim.analysis.kinship.in_pedigree import PedigreeKinship
from popsim.analysis.kinship.one_pair import compute_pair_probabilities, estimate_pair_bytes
from popsim.analysis.kinship.ploidy import build_sex_array, get_copy_counts
from popsim.analysis.kinship.results import Distribution, Everyone, mask_undefined_values
from popsim.analysis.states import Sample
from popsim.analysis.tracing.named_individuals import (
    DemeMember,
    find_deme_member,
    get_member_sex,
    require_recorded_generation,
)
from popsim.engine.blocks import get_max_generation_size
from popsim.exporters.to_pedigree import pedigree
from popsim.model.coalescence import can_present_coalesce, require_common_ancestor
from popsim.model.demography import Location
from popsim.model.inheritance import InheritanceMode
from popsim.model.size_table import build_size_table
from popsim.sources.ancestors import build_ancestor_table
from popsim.sources.ancestry import PopulationAncestry, format_individual_id
from popsim.sources.parent_table import ParentTable
from popsim.sources.population import get_known_generations
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import map_in_order, run_interruptibly
from popsim.utils.progress import track_progress
from popsim.utils.resources import MemoryLimit

# A smaller probability of not coalescing leaves p_coalesce at 1 in float64.
_NEGLIGIBLE_PROBABILITY = 1e-17


class PopulationKinship:
    """The exact calculations for a population. `PedigreeKinship` has the same methods."""

    mean_is_conditional = False
    # The time for an exact answer grows as N³, so the limit is set well below the memory.
    default_memory_limit = 100
    # A population has two loci by default, so `p_both` is computed only if that is fast.
    max_two_locus_work = 3e7

    def __init__(self, ancestry: PopulationAncestry, threads: int) -> None:
        self._ancestry, self._population, self._threads = ancestry, ancestry.population, threads
        self._model, self._descent = ancestry.model, ancestry.descent
        self.notes: list[str] = []
        # The oldest generation that an answer has used.
        self.oldest_generation_used = 0

    def find_member(self, name: object) -> DemeMember:
        return find_deme_member(self._model, name)

    def find_ancestors(self, sample: Sample, chosen: Sequence[int]) -> ParentTable | None:
        """Return the ancestors of `chosen`, or None if it is empty or they are too many."""
        depth, locations = self._population.generations, sample.locations
        if not chosen or 2 * (depth - sample.origin) > MAX_CHROMOSOMES:
            return None
        steps = np.array([location.generation for location in locations])
        numbers = np.array(
            [
                get_deme_indices(self._model, location)[k]
                for location, k in zip(locations, chosen, strict=True)
            ]
        )
        births_by_step, ancestor_count = [], 0
        for births in self._ancestry.iter_ancestors(steps, numbers, depth):
            births_by_step.append(births)
            ancestor_count += len(births.individuals)
            if 2 * ancestor_count * (2 * len(births.individuals)) ** 3 > self.max_two_locus_work:
                return None
        self.oldest_generation_used = max(self.oldest_generation_used, depth)
        return build_ancestor_table(births_by_step).to_parent_table(steps, numbers)

    def estimate_distribution_bytes(self, sample: Sample, chosen: Sequence[int]) -> int:
        return estimate_pair_bytes(self._model, sample)

    def compute_distribution(
        self, sample: Sample, chosen: Sequence[int], tolerance: float
    ) -> Distribution:
        model = self._model
        start = max(location.generation for location in sample.copy_locations[:2])
        depth = (
            estimate_coalescence_depth(model, tolerance, start)
            if can_present_coalesce(model)
            else None
        )
        with track_progress(depth, "generations") as advance:
            probabilities, remaining = run_interruptibly(
                lambda: compute_pair_probabilities(
                    self._descent, sample, chosen, tolerance, advance
                )
            )
        times = np.arange(1.0, len(probabilities) + 1)
        is_recorded = sample.origin + times <= self._population.generations
        self.oldest_generation_used = max(self.oldest_generation_used, sample.origin + len(times))
        self.notes.append(
            f"The exact distribution covers {len(times):,} generations, beyond which "
            f"{remaining:.1e} remains."
        )
        return Distribution(
            mean=float(np.sum(times * probabilities) + remaining * len(times)),
            p_coalesce=min(1.0, float(probabilities[is_recorded].sum())),
            remaining=remaining,
            times=times,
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
        """Return the exact values for `members` or, if that is empty, for all of generation 0."""
        model, size_table = self._model, build_size_table(self._model.history)
        birth_generations = np.array([member.location.generation for member in members], np.int64)
        numbers = np.array(
            [
                size_table.get_deme_offset(*member.location) + member.index_in_deme
                for member in members
            ]
        )
        oldest, size = int(birth_generations.max(initial=0)), get_max_generation_size(model)
        names = list(map(format_individual_id, birth_generations, numbers, strict=True))
        ids = np.array(names, object) if oldest else numbers
        if excess := limit.describe_excess(48 * max(size, len(members)) ** 2):
            if not members:
                raise PopsimError(f"the exact answer for everyone {excess}")
            return replace(
                self._compute_within_record(mode, names, excess, limit, with_pairs), id=ids
            )
        present = [Location(deme, 0) for deme in model.history.get_living_epochs(0)]
        locations = sorted({member.location for member in members}) or present
        hint = "So some means are infinite. Choose a pair with --individuals, without --all."
        require_common_ancestor(model, locations, locations, hint)
        require_recorded_generation(oldest, self._population.generations)
        recorded_depth = oldest + estimate_coalescence_depth(
            model, _NEGLIGIBLE_PROBABILITY / 10, oldest
        )
        recorded_depth = min(self._population.generations, recorded_depth)
        depth = oldest + estimate_coalescence_depth(model, tolerance, oldest)
        sexes = (
            np.array([get_member_sex(model, member) for member in members])
            if members
            else build_sex_array(model, range(1))
        )
        copy_counts = get_copy_counts(mode, sexes)
        with track_progress(recorded_depth + 2 * depth, "generations") as advance:

            def run_recursion(task: tuple[int, bool]) -> tuple[Floats, Floats]:
                if members:
                    within_values, pairs = compute_chosen_pair_values(
                        self._descent, birth_generations, numbers, *task, advance, mode
                    )
                else:
                    values = compute_pair_values(self._descent, *task, advance, mode=mode)
                    within_values, pairs = values.within_values, values.get_present_matrix()
                # Individuals with no copy must not affect the test for convergence.
                pairs[copy_counts == 0] = pairs[:, copy_counts == 0] = 0
                return within_values, pairs

            while True:
                (mean, pair_mean), (within_remaining, pair_remaining) = map_in_order(
                    run_recursion, [(depth, True), (depth, False)], self._threads
                )
                if (remaining := max(within_remaining.max(), pair_remaining.max())) <= tolerance:
                    break
                depth += 1 + depth // 4
            del pair_remaining
            while True:
                ((within_uncoalesced, pair_uncoalesced),) = map_in_order(
                    run_recursion, [(recorded_depth, False)], 1
                )
                if (
                    recorded_depth == self._population.generations
                    or pair_uncoalesced.max() < _NEGLIGIBLE_PROBABILITY
                ):
                    break
                recorded_depth = min(2 * recorded_depth, self._population.generations)
        self.oldest_generation_used = max(self.oldest_generation_used, recorded_depth, depth)
        self.notes.append(
            f"The means cover {depth:,} generations, beyond which at most {remaining:.1e} remains "
            "for any pair."
        )
        result = Everyone(
            id=ids if members else np.arange(len(mean)),
            p_coalesce=1 - within_uncoalesced,
            mean=mean,
            pair_p_coalesce=1 - pair_uncoalesced,
            pair_mean=pair_mean.copy(),
        )
        return mask_undefined_values(result, copy_counts)

    def _compute_within_record(
        self,
        mode: InheritanceMode,
        names: list[str],
        excess: str,
        limit: MemoryLimit,
        with_pairs: bool,
    ) -> Everyone:
        """Compute on the recorded ancestors of `names` alone, if the full matrix is too large."""
        if get_known_generations(self._population) is None:
            raise PopsimError(
                f"the exact answer {excess} Or give --generations, for kinship within those."
            )
        ancestors = pedigree(self._population, individuals=names, threads=self._threads)
        # Among hermaphrodites too, parent 0 is the mother.
        pedigree_kinship = PedigreeKinship(
            replace(ancestors, _explicit_mother_slots=np.zeros(len(ancestors.ids), np.int8))
        )
        result = pedigree_kinship.compute_all_individuals(
            mode, list(map(pedigree_kinship.find_member, names)), 0, limit, with_pairs
        )
        self.mean_is_conditional = True
        self.notes += [*pedigree_kinship.notes, f"Following them into the deeper past {excess}"]
        return result
