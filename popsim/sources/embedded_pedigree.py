"""A user's pedigree whose founders are members of an ancestral population.

Generation g of that population is step `pedigree_steps` + g, after all of the pedigree's levels,
since no lineage returns from it. A founder has the step and number of the member that it is.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from popsim.engine.parentage import TABLE_ID_BASE
from popsim.engine.rng import derive_key
from popsim.io.model_loading import Model
from popsim.model.demography import FOREVER, Location
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.sources.ancestry import PopulationAncestry, format_individual_id
from popsim.sources.births import BirthBatch
from popsim.sources.founders import (
    FounderDemes,
    draw_founder_members,
    parse_founder_demes,
    resolve_founder_demes,
)
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.sources.population import Population
from popsim.sources.standalone_pedigree import PLACEHOLDER_GENERATIONS, StandalonePedigreeAncestry
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError

# The index in the sampling stream that places founders, apart from those of samples and mutations.
_PLACEMENT_STREAM = 2**62 + 2**61


class EmbeddedPedigreeAncestry(PedigreeAncestry):
    """`pedigree` has its times in generations, and `demes` are those of its founders."""

    # The founders are other members in each replicate.
    has_stable_numbering = False

    def __init__(self, pedigree: Pedigree, population: Population, demes: FounderDemes) -> None:
        super().__init__(pedigree, population)
        self._ancestral, self._requested_demes = PopulationAncestry(population), demes
        explicit_demes = parse_founder_demes(self.model, self.pedigree, demes)
        # The row of each founder, by its step and number.
        self._founder_rows: dict[tuple[int, int], int] = {}
        self._place_founders(explicit_demes[self.table.owners])
        # The other members of the population have ids like past.g20i1.
        self._id_prefix = "past."
        while any(name.startswith(self._id_prefix) for name in self.user_ids):
            self._id_prefix = "past." + self._id_prefix

    def __str__(self) -> str:
        return f"{self.name} under {self.model}"

    def _with_population(self, population: Population) -> Self:
        return type(self)(self.pedigree, population, self._requested_demes)

    def to_standalone(self, neutral_model: Model) -> StandalonePedigreeAncestry:
        """Return the pedigree alone, with the same meioses. `neutral_model` has the same genome."""
        population = replace(
            self._population,
            model=neutral_model,
            _explicit_generations=PLACEHOLDER_GENERATIONS,
            _checkpoints=None,
        )
        return StandalonePedigreeAncestry(self.pedigree, population)

    def _place_founders(self, demes: Integers) -> None:
        """Make each founder and unknown parent a distinct member of the population.

        `demes` is int64 [row], with -1 where the user gave none.
        """
        founder_rows, child_rows, child_slots, sexes = self.find_founders()
        rows, founder_count = np.r_[founder_rows, child_rows], len(founder_rows)
        generations = np.r_[np.ceil(self._times[founder_rows]), self._times[child_rows] // 1 + 1]
        generations = generations.astype(np.int64)

        def describe_founder(index: int) -> str:
            role = "the founder" if index < founder_count else "the unknown parent of"
            return f"{role} {self.user_ids[rows[index]]!r}"

        if generations.max() > (limit := self.known_generations or FOREVER):
            raise PopsimError(
                f"{describe_founder(int(generations.argmax()))} is of generation "
                f"{generations.max():,}, beyond the population's {limit:,}. Give more "
                "--generations."
            )
        founder_demes = resolve_founder_demes(
            self.model, generations, demes[rows], describe_founder
        )
        key = derive_key(self.keys.sampling, _PLACEMENT_STREAM)
        numbers = draw_founder_members(
            self.model, key, generations, founder_demes, sexes, self._keys[rows]
        )
        steps = self.pedigree_steps + generations
        self.entry_locations = set(
            map(Location, founder_demes.tolist(), generations.tolist(), strict=True)
        )
        addresses = zip(steps.tolist(), numbers.tolist(), strict=True)
        self._founder_rows = dict(zip(addresses, founder_rows.tolist(), strict=False))
        self._times[founder_rows] = generations[:founder_count]
        demes[founder_rows] = founder_demes[:founder_count]
        self._demes = self._inherit_demes(demes)

        parents = self.table.parents
        self.row_steps[founder_rows] = steps[:founder_count]
        self.row_numbers[founder_rows] = numbers[:founder_count]
        self._parent_steps, self._parent_numbers = (
            self.row_steps[parents],
            self.row_numbers[parents],
        )
        for column, values in ((self._parent_steps, steps), (self._parent_numbers, numbers)):
            # No lineage reaches a founder's own row, which points to its member.
            column[founder_rows] = values[:founder_count, None]
            column[child_rows, child_slots] = values[founder_count:]

    def _inherit_demes(self, demes: Integers) -> Integers:
        """Return `demes` with each -1 replaced by the deme of a parent, by pointer jumping."""
        sources = np.where(demes < 0, self.table.parents.max(axis=1), np.arange(len(demes)))
        for _ in range(self.pedigree_steps.bit_length()):
            sources = sources[sources]
        return demes[sources]

    def _gather_values(
        self,
        steps: Integers,
        numbers: Integers,
        row_values: Array,
        get_member_values: Callable[[Integers, Integers], Array],
    ) -> Array:
        """Return `row_values` for the pedigree's rows, and ask the population for the others."""
        is_row = steps < self.pedigree_steps
        values = np.empty((len(steps), *row_values.shape[1:]), row_values.dtype)
        values[is_row] = row_values[numbers[is_row]]
        values[~is_row] = get_member_values(steps[~is_row] - self.pedigree_steps, numbers[~is_row])
        return values

    def get_ids(self, steps: Integers, numbers: Integers) -> list[str]:
        ids = []
        for step, number in zip(steps.tolist(), numbers.tolist(), strict=True):
            generation = step - self.pedigree_steps
            row = number if generation < 0 else self._founder_rows.get((step, number))
            if row is None:
                ids.append(self._id_prefix + format_individual_id(generation, number))
            else:
                ids.append(self.user_ids[row])
        return ids

    def get_times(self, steps: Integers, numbers: Integers) -> Floats:
        return self._gather_values(steps, numbers, self._times, self._ancestral.get_times)

    def get_demes(self, steps: Integers, numbers: Integers) -> Integers:
        return self._gather_values(steps, numbers, self._demes, self._ancestral.get_demes)

    def get_sexes(self, steps: Integers, numbers: Integers) -> Array:
        """A founder has the pedigree's value, even if that is "" and its member has a sex."""
        sexes = self._gather_values(steps, numbers, self._sexes, self._ancestral.get_sexes)
        for index in np.flatnonzero(steps >= self.pedigree_steps).tolist():
            row = self._founder_rows.get((int(steps[index]), int(numbers[index])))
            if row is not None:
                sexes[index] = self._sexes[row]
        return sexes

    def get_selected_alleles(self, steps: Integers, numbers: Integers) -> Array:
        """The alleles descend from the population. Within the pedigree there is no selection."""
        alleles = self._gather_values(
            steps, numbers, self._row_alleles, self._ancestral.get_selected_alleles
        )
        for site, mode in enumerate(self.model.natural_selection.inheritance_modes):
            alleles[self.get_absent_mask(mode, steps, numbers), site] = 0
        return alleles

    @functools.cached_property
    def _row_alleles(self) -> Array:
        """uint8 [row, slot, site], transmitted from the oldest level down."""
        from popsim.engine.selection.sites import compute_site_homologs

        steps, parents = self._parent_steps, self._parent_numbers
        is_member = steps >= self.pedigree_steps
        # [row, slot, the parent's homolog, site], where the parent is in the population.
        site_count = len(self.model.natural_selection.sites)
        member_alleles = np.zeros((*steps.shape, 2, site_count), np.uint8)
        member_alleles[is_member] = self._ancestral.get_selected_alleles(
            steps[is_member] - self.pedigree_steps, parents[is_member]
        )
        copied = self.table.copied_homologs[..., None]
        drawn = compute_site_homologs(self.model, self._keys, self.keys.meiosis)
        homologs = np.where(copied < 0, drawn, copied)
        alleles = np.zeros_like(member_alleles[:, 0])
        for level in range(self.pedigree_steps - 1, -1, -1):
            rows = np.flatnonzero(self.row_steps == level)
            row_alleles = alleles[np.where(is_member[rows], 0, parents[rows])]
            parental = np.where(is_member[rows, :, None, None], member_alleles[rows], row_alleles)
            alleles[rows] = np.where(homologs[rows], parental[:, :, 1], parental[:, :, 0])
        return alleles

    def compute_births(self, step: int, numbers: Integers) -> BirthBatch:
        if step < self.pedigree_steps:
            return super().compute_births(step, numbers)
        births = self._ancestral.compute_births(step - self.pedigree_steps, numbers)
        return births._replace(step=step, parent_steps=births.parent_steps + self.pedigree_steps)

    def get_mother_slots(self, births: BirthBatch) -> Array:
        if births.step < self.pedigree_steps:
            return super().get_mother_slots(births)
        return self._ancestral.get_mother_slots(births)

    def pack_haplotypes(self, steps: Any, haplotypes: Integers) -> Integers:
        is_row, generations = steps < self.pedigree_steps, self._to_generations(steps)
        members = self._ancestral.pack_haplotypes(generations, np.where(is_row, 0, haplotypes))
        return np.where(is_row, super().pack_haplotypes(steps, haplotypes), members)

    def unpack_haplotypes(self, steps: Any, packed: Integers) -> Integers:
        is_row, generations = packed >= TABLE_ID_BASE, self._to_generations(steps)
        members = self._ancestral.unpack_haplotypes(generations, np.where(is_row, 0, packed))
        return np.where(is_row, super().unpack_haplotypes(steps, packed), members)

    def _to_generations(self, steps: Any) -> Any:
        """Return the population's generation for each step, and 0 for the pedigree's own steps."""
        return np.maximum(steps - self.pedigree_steps, 0)
