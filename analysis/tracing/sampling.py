"""Uniform random samples in a given configuration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popsim.analysis.states import CONFIGURATIONS, Sample
from popsim.analysis.tracing.lineage_pairs import LineagePairs, align_generations
from popsim.engine.births import DEME_SHIFT
from popsim.engine.descent import Descent
from popsim.engine.numbering import to_generation_numbering
from popsim.engine.rng import ONE, TWO, derive_key, draw_index_pair
from popsim.model.inheritance import InheritanceMode
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Array, Integers, Word


class SampledCopies(NamedTuple):
    """The gene copies (i0, i1, j0, j1) of many samples."""

    # uint64 [copy, sample], in the engine's numbering by deme.
    chromosomes: Array
    # The generation of each copy.
    generations: tuple[int, ...] = (0, 0, 0, 0)

    @property
    def origin(self) -> int:
        """The generation from which times are measured."""
        return min(self.generations)

    def compute_haplotype_indices(self, model: ParsedModel) -> Integers:
        """Return int64 [sample, copy] as users number them: 2·(index in generation) + slot."""
        return to_generation_numbering(
            model, self.chromosomes.T, np.array(self.generations)
        ).astype(np.int64)

    def select_sample(self, sample_index: int) -> SampledCopies:
        return self._replace(chromosomes=self.chromosomes[:, sample_index : sample_index + 1])

    def repeat_for_loci(self, locus_count: int) -> SampledCopies:
        """Return the first two copies, repeated for each of `locus_count` loci."""
        return SampledCopies(
            np.tile(self.chromosomes[:2], (locus_count, 1)), self.generations[:2] * locus_count
        )

    def move_to_occupied_slots(
        self, sample: Sample, modes: Sequence[InheritanceMode]
    ) -> SampledCopies:
        """Move each copy to its individual's only occupied slot, at loci where it has just one."""
        chromosomes = self.chromosomes.copy()
        for copy, copy_row in enumerate(chromosomes):
            slots = sample.get_slots(modes[copy // 2], CONFIGURATIONS[sample.state][copy % 4])
            if len(slots) == 1:
                copy_row[:] = copy_row & ~ONE | np.uint64(slots[0])
        return self._replace(chromosomes=chromosomes)

    def build_pair_table(self, descent: Descent, loci: Sequence[int]) -> Array:
        """Return `LineagePairs` as uint64 [field, locus, sample], aligned to the older copy."""
        table = np.zeros((3, len(loci), self.chromosomes.shape[1]), np.uint64)
        for locus_row, locus in enumerate(loci):
            copy_rows = slice(2 * locus_row, 2 * locus_row + 2)
            table[:2, locus_row], pairs = (
                self.chromosomes[copy_rows],
                LineagePairs(*table[:, locus_row]),
            )
            align_generations(descent, locus, pairs, self.generations[copy_rows])
        return table

    def build_pairs(self, descent: Descent, loci: Sequence[int]) -> list[LineagePairs]:
        """Return each locus's pairs, aligned to the generation of the older copy."""
        table = self.build_pair_table(descent, loci)
        return [LineagePairs(*table[:, locus_row]) for locus_row in range(len(loci))]


def draw_samples(
    sample: Sample, sampling_key: Word, sample_indices: Word, fixed_members: Sequence[int] = ()
) -> SampledCopies:
    """Draw the samples with `sample_indices`.

    A sample depends only on `sampling_key` and its index, so drawing more samples keeps the first
    ones. With `fixed_members`, as indices in their demes, only the slots are random.
    """
    keys = np.atleast_1d(derive_key(sampling_key, sample_indices))
    drawn_by_location: dict[object, list[Array]] = {location: [] for location in sample.locations}
    first_chromosomes = []
    for rank, (location, size) in enumerate(zip(sample.locations, sample.sizes, strict=True)):
        members = drawn_by_location[location]
        candidates = sample.candidates[rank] if sample.candidates else range(size)
        member, slot = draw_index_pair(
            derive_key(keys, rank), np.uint64(len(candidates) - len(members)), TWO
        )
        # Skipping the members already drawn, in ascending order, keeps the draw uniform.
        for drawn_member in np.sort(members, axis=0) if len(members) > 1 else members:
            member += member >= drawn_member
        members.append(member)
        individual = np.uint64(location.deme << DEME_SHIFT) + (
            np.uint64(fixed_members[rank])
            if fixed_members
            else member + np.uint64(candidates.start)
        )
        first_chromosomes.append(TWO * individual + slot)
    chromosomes = [
        first_chromosomes[haplotype // 2] ^ np.uint64(haplotype % 2)
        for haplotype in CONFIGURATIONS[sample.state]
    ]
    drawn = SampledCopies(
        np.array(chromosomes), tuple(location.generation for location in sample.copy_locations)
    )
    return drawn.move_to_occupied_slots(sample, sample.modes)
