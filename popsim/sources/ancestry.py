"""`Ancestry`: the interface through which every command reads its source.

There are three implementations:

- `PopulationAncestry`: a population in memory, on disk or on demand.
- `StandalonePedigreeAncestry`: a user's pedigree, whose lineages end at its founders.
- `EmbeddedPedigreeAncestry`: a user's pedigree whose founders belong to an ancestral population.

An individual is addressed by a step and a number, and parents have larger steps than their
children. In a population these are its generation and its index in that generation. Most methods
take `steps` and `numbers`, both int64 [individual]. A haplotype is 2·number + slot.
"""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from popsim.engine.numbering import to_deme_numbering, to_generation_numbering
from popsim.engine.parentage import BirthEra
from popsim.engine.rng import RngKeys
from popsim.io.model_loading import Model
from popsim.model.coalescence import estimate_coalescence_time
from popsim.model.copies import build_slot_mask
from popsim.model.demography import Location
from popsim.model.inheritance import FEMALE, MALE, InheritanceMode
from popsim.model.model import serialize_options
from popsim.model.pedigrees.sexes import require_known_sexes
from popsim.model.size_table import build_size_table
from popsim.sources.births import BirthBatch, compute_births, compute_transmission
from popsim.sources.population import (
    Population,
    build_population_attributes,
    get_descent,
    get_known_generations,
    get_selected_history,
    read_explicit_generations,
    require_file_matches,
    resolve_analysis_keys,
)
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches
from popsim.utils.parsing import MAX_GENERATIONS, parse_integer

if TYPE_CHECKING:
    from popsim.engine.selection.history import SelectedHistory

_ID_PATTERN = re.compile(r"g(\d+)i(\d+)")
# For up to 64 loci. A batch of more loci has proportionally fewer births.
_BIRTHS_PER_BATCH = 20_000


def format_individual_id(generation: int, individual: int) -> str:
    """Return an id like g20i1. It has no underscore, which PLINK interprets, and is no number."""
    return f"g{generation}i{individual}"


def find_individual(model: Model, name: object) -> tuple[int, int]:
    """Return the generation and number of `name`: a number in the present, or an id like g20i1."""
    generation, label = 0, "an individual"
    if match := _ID_PATTERN.fullmatch(str(name).strip()):
        generation = parse_integer("an individual's generation", match[1], 0, MAX_GENERATIONS)
        name, label = match[2], f"an individual of generation {generation:,}"
    elif str(name)[:1].isalpha():
        raise PopsimError(
            f"there is no individual {name!r}. Give a number for the present, or an id like "
            "g20i1 for individual 1 of generation 20."
        )
    model.history.require_living(generation)
    size = build_size_table(model.history).get_total_size(generation)
    return generation, parse_integer(label, name, 0, size - 1)


class Ancestry(ABC):
    """The individuals of a source, their parents and their meioses.

    Attributes:
        model: The model that kernels take. For a standalone pedigree, only its genome has meaning.
        seed: With `replicate`, determines the births of a population and the meioses of a pedigree.
        path: The source's file, or None.
        descent: The births and meioses of `model`, in the form that kernels take.
        keys: The random keys of `seed` and `replicate`.
    """

    # The number of steps that a user's pedigree occupies. Generation g is step pedigree_steps + g.
    pedigree_steps = 0
    # Whether the values of `get_times` are generations, and what a figure calls them.
    has_generation_times = True
    time_label = "generations"
    # Whether a larger step always has a larger time.
    has_chronological_steps = True
    # Whether an id has the same step and number in every replicate.
    has_stable_numbering = True
    # The ids that a user chose. Unlike popsim's own, they may contain any character.
    user_ids: Sequence[str] = ()
    # Whether a user's pedigree gives any individual's sex, and any individual's mother.
    has_user_sexes = has_user_mothers = False

    def __init__(self, population: Population) -> None:
        self._population, self.model, self.path = population, population.model, population.path
        self.seed, self.replicate = population.seed, population.replicate
        self.descent = get_descent(population)
        self.keys = self.descent.keys

    # The source as a whole.

    @abstractmethod
    def _with_population(self, population: Population) -> Self:
        """Return this source with the random keys and the births of `population`."""

    def with_replicate(self, replicate: int) -> Self:
        """Return the source that the same call would have with this `replicate`."""
        population = replace(self._population, replicate=replicate, _is_interactive=False)
        return self._with_population(population)

    @property
    def deme_names(self) -> tuple[str, ...]:
        """The names that `get_demes` indexes."""
        return self.model.history.names

    @property
    def selected(self) -> SelectedHistory:
        """The generations that were bred under selection."""
        return get_selected_history(self._population)

    def format_title(self) -> str:
        """Return the source, its seed, and its replicate if that is not 0."""
        replicate = f", replicate {self.replicate}" if self.replicate else ""
        return f"{self}, seed {self.seed}{replicate}"

    def get_model_options(self) -> dict[str, Any]:
        """Return the model's options for a provenance record, with any DFE regions summarized."""
        options, regions = serialize_options(self.model), self.model.dfe_regions
        return options if regions is None else options | {"dfe_regions": regions.format_summary()}

    def build_file_attributes(self) -> dict[str, Any]:
        """Return the HDF5 attributes that describe the source in a file of results."""
        return build_population_attributes(self._population)

    def resolve_analysis_keys(self, seed: int | None) -> tuple[int, RngKeys]:
        """Return the seed and keys for a command's own draws. The default is the source's seed."""
        return resolve_analysis_keys(self._population, seed)

    def verify_births(self, generations: int, threads: int) -> None:
        """Raise if the source is a population's file that differs from the births of its seed."""
        require_file_matches(self._population, generations, threads)

    # How far back lineages go.

    @property
    def time_span(self) -> float:
        """The time from the youngest to the oldest individual of a user's pedigree, or else 0."""
        return 0

    @property
    def known_generations(self) -> int | None:
        """The generation of the population's founders, or None if finding it takes a search."""
        return get_known_generations(self._population)

    def compute_generations(self) -> int:
        """Return the generation of the population's founders, searching for it if necessary."""
        return self._population.generations

    def resolve_generations(self, generations: int | None) -> int | None:
        """Return the generation at which lineages stop, or None if they go on until they coalesce.

        `generations` is the command's argument. The default is the population's explicit depth.
        """
        limit = read_explicit_generations(self._population)
        if generations is None:
            return limit
        return parse_integer("--generations", generations, 1, limit or MAX_GENERATIONS)

    def get_founder_generation(self, generations: int | None) -> int | None:
        """Return the resolved `generations`, or None if lineages never enter a population."""
        return generations

    @abstractmethod
    def compute_founder_step(self) -> int:
        """Return the step from which on no individual has parents within the source itself.

        A pedigree's ancestral population does not count as the source here.
        """

    def estimate_step_count(self) -> float:
        """Return roughly how many steps a pair of lineages takes until it coalesces or ends."""
        return self.pedigree_steps + estimate_coalescence_time(self.model)

    @abstractmethod
    def get_entry_locations(self, steps: Integers, numbers: Integers) -> set[Location]:
        """Return where the lineages of these individuals may enter the population."""

    # Finding individuals.

    @property
    @abstractmethod
    def individual_count(self) -> int:
        """The number of individuals in a user's pedigree, or in a population's present."""

    @abstractmethod
    def locate_individuals(self, indices: Integers) -> Integers:
        """Return int64 [..., 2]: the step and number for `indices` below `individual_count`."""

    @abstractmethod
    def find_individual(self, name: object) -> tuple[int, int]:
        """Return the step and number of the individual that a user calls `name`."""

    def get_user_ids(self, indices: Integers) -> Array | None:
        """Return the id that the user gave to each of `indices`, or None in a population."""
        return None

    # The attributes of individuals.

    @abstractmethod
    def get_ids(self, steps: Integers, numbers: Integers) -> list[str]:
        """Return each individual's id."""

    @abstractmethod
    def get_times(self, steps: Integers, numbers: Integers) -> Integers | Floats:
        """Return each individual's time before the present."""

    @abstractmethod
    def get_demes(self, steps: Integers, numbers: Integers) -> Integers:
        """Return each individual's index into `deme_names`."""

    def get_deme_labels(self, steps: Integers, numbers: Integers) -> Array:
        """Return object [individual]: the deme that a table shows for each individual."""
        return np.array(self.deme_names, object)[self.get_demes(steps, numbers)]

    @abstractmethod
    def get_sexes(self, steps: Integers, numbers: Integers) -> Array:
        """Return U1 [individual]: "F", "M", or "" if there is none or it is unknown."""

    def get_known_sexes(
        self, mode: InheritanceMode, steps: Integers, numbers: Integers
    ) -> Integers:
        """Return FEMALE or MALE for each individual. An unknown sex is an error about `mode`."""
        sexes = self.get_sexes(steps, numbers)
        require_known_sexes(
            mode, sexes, lambda index: self.get_ids(steps[[index]], numbers[[index]])[0]
        )
        return np.where(sexes == "M", MALE, FEMALE)

    @abstractmethod
    def require_sexes(self, steps: Integers, numbers: Integers) -> None:
        """Raise unless the ancestors of these individuals have the sexes that the genome needs."""

    def get_carried_mask(self, mode: InheritanceMode, steps: Integers, numbers: Integers) -> Array:
        """Return bool [individual, slot]: whether the slot holds a chromosome of `mode`."""
        if not mode.is_sex_linked:
            return np.tile(build_slot_mask(mode)[:2], (len(numbers), 1))
        return build_slot_mask(mode).reshape(2, 2)[self.get_known_sexes(mode, steps, numbers)]

    def get_absent_mask(self, mode: InheritanceMode, steps: Integers, numbers: Integers) -> Array:
        """Return bool [individual, slot]: whether the slot is known to be empty under `mode`."""
        sexes = self.get_sexes(steps, numbers)[:, None]
        is_absent = ~build_slot_mask(mode).reshape(2, 2)
        return np.select([sexes == "F", sexes == "M"], list(is_absent), is_absent.all(axis=0))

    @abstractmethod
    def get_selected_alleles(self, steps: Integers, numbers: Integers) -> Array:
        """Return uint8 [individual, slot, site]: 1 where the haplotype has the selected allele."""

    def is_unknown_parent(self, founder_haplotypes: Integers) -> Array:
        """Return which founder haplotypes stand for the one unknown parent of an individual."""
        return np.zeros(len(founder_haplotypes), bool)

    # Births.

    def has_copies(self) -> bool:
        """Return whether a user's pedigree has a doubled haploid, a clone or a twin."""
        return False

    @abstractmethod
    def compute_births(self, step: int, numbers: Integers) -> BirthBatch:
        """Return the parents and meiosis keys of the individuals `numbers` of `step`."""

    @abstractmethod
    def get_mother_slots(self, births: BirthBatch) -> Array:
        """Return int8 [individual]: which parent is the mother, 0 or 1, or -1 if it is unknown."""

    def compute_transmission(self, births: BirthBatch) -> Array:
        """Return uint8 [individual, slot, locus // 8]. Bit `locus % 8` is the parent's homolog."""
        return compute_transmission(self.descent, births)

    def iter_ancestors(
        self, steps: Integers, numbers: Integers, last_step: int, all_individuals: bool = False
    ) -> Iterator[BirthBatch]:
        """Yield the births of these individuals and their ancestors, by ascending step and number.

        From `last_step` on, the parents are -1. With `all_individuals`, in a population, each
        generation is yielded whole.
        """
        pending: dict[int, list[Integers]] = defaultdict(list)

        def enqueue(steps: Integers, numbers: Integers) -> None:
            for step in np.unique(steps[steps >= 0]).tolist():
                pending[step].append(numbers[steps == step])

        enqueue(steps, numbers)
        batch_size = max(1, _BIRTHS_PER_BATCH // -(-self.model.genome.locus_count // 64))
        while pending:
            queued = pending.pop(step := min(pending))
            if all_individuals:
                individuals = np.arange(build_size_table(self.model.history).get_total_size(step))
            else:
                individuals = np.unique(np.concatenate(queued))
            for batch in iter_batches(len(individuals), batch_size):
                births = self.compute_births(step, individuals[batch.start : batch.stop])
                if step >= last_step:
                    births.parent_steps[:] = births.parents[:] = -1
                enqueue(births.parent_steps, births.parents)
                yield births

    # The forms that kernels take.

    @abstractmethod
    def pack_haplotypes(self, steps: Any, haplotypes: Integers) -> Integers:
        """Return `haplotypes` in the kernels' numbering. `steps` is an array or one step."""

    @abstractmethod
    def unpack_haplotypes(self, steps: Any, packed: Integers) -> Integers:
        """Invert `pack_haplotypes`."""

    def get_arrival_steps(self, steps: Integers, packed: Integers) -> Integers:
        """Return the steps of `packed` haplotypes at which lineages have waited until `steps`."""
        return steps

    @abstractmethod
    def get_era(self, step: int) -> BirthEra:
        """Return the rule by which kernels find the births of `step`."""


class PopulationAncestry(Ancestry):
    """A population. Its births are computed from its seed, however it is held."""

    def __str__(self) -> str:
        return str(self.model)

    @property
    def population(self) -> Population:
        return self._population

    def _with_population(self, population: Population) -> Self:
        return type(self)(population)

    def compute_founder_step(self) -> int:
        return self.compute_generations()

    def get_entry_locations(self, steps: Integers, numbers: Integers) -> set[Location]:
        demes = self.get_demes(steps, numbers)
        return set(map(Location, demes.tolist(), steps.tolist(), strict=True))

    @property
    def individual_count(self) -> int:
        self.model.history.require_living(0)
        return build_size_table(self.model.history).get_total_size(0)

    def locate_individuals(self, indices: Integers) -> Integers:
        return np.stack([np.zeros_like(indices), indices], axis=-1)

    def find_individual(self, name: object) -> tuple[int, int]:
        return find_individual(self.model, name)

    def get_ids(self, steps: Integers, numbers: Integers) -> list[str]:
        return list(map(format_individual_id, steps.tolist(), numbers.tolist(), strict=True))

    def get_times(self, steps: Integers, numbers: Integers) -> Integers:
        return steps

    def get_demes(self, steps: Integers, numbers: Integers) -> Integers:
        if len(self.model.history.demes) == 1:
            return np.zeros(len(numbers), np.int64)
        return build_size_table(self.model.history).find_deme(numbers, steps)

    def get_sexes(self, steps: Integers, numbers: Integers) -> Array:
        mating = self.model.mating_system
        if not mating.has_sexes:
            return np.full(len(numbers), "", "U1")
        size_table = build_size_table(self.model.history)
        demes = size_table.find_deme(numbers, steps)
        female_counts = mating.count_females(size_table.sizes[size_table.find_rows(steps), demes])
        indices_in_deme = numbers - size_table.get_deme_offset(demes, steps)
        return np.where(indices_in_deme < female_counts, "F", "M")

    def require_sexes(self, steps: Integers, numbers: Integers) -> None:
        """A model's mating system always suits its genome."""

    def get_selected_alleles(self, steps: Integers, numbers: Integers) -> Array:
        alleles = np.empty((len(steps), 2, len(self.model.natural_selection.sites)), np.uint8)
        for step in np.unique(steps).tolist():
            alleles[steps == step] = self.selected.compute_alleles(step)[numbers[steps == step]]
        return alleles

    def compute_births(self, step: int, numbers: Integers) -> BirthBatch:
        return compute_births(self.descent, step, numbers)

    def get_mother_slots(self, births: BirthBatch) -> Array:
        is_known = self.model.mating_system.has_sexes or self.model.genome.sexes_differ
        return np.full(len(births.keys), 0 if is_known else -1, np.int8)

    def pack_haplotypes(self, steps: Any, haplotypes: Integers) -> Integers:
        return to_deme_numbering(self.model, haplotypes, steps)

    def unpack_haplotypes(self, steps: Any, packed: Integers) -> Integers:
        return to_generation_numbering(self.model, packed, steps)

    def get_era(self, step: int) -> BirthEra:
        return self.descent.get_era(step)
