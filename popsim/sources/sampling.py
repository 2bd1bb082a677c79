"""Which individuals of a source are sampled, and how far back their lineages are followed."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from popsim.engine.rng import derive_key
from popsim.io.individuals import IndividualNames, is_individual, parse_individual_names
from popsim.io.model_loading import Model
from popsim.model.size_table import build_size_table
from popsim.sources.ancestry import Ancestry, PopulationAncestry
from popsim.sources.births import BirthBatch
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches
from popsim.utils.parsing import parse_integer, to_list
from popsim.utils.progress import log
from popsim.utils.resources import require_memory

if TYPE_CHECKING:
    from popsim.sources.pedigree_ancestry import PedigreeAncestry

Samples = int | str | Mapping[str, int] | None
Individuals = IndividualNames | None

_DRAWS_PER_BATCH = 2**15
_BYTES_PER_INDIVIDUAL = 50
_GROUP_SEPARATOR = re.compile(r",|(?<=\d)\s+(?=[^\s=,]+=)")
# Such as 25,25 or [25, 25], but not 1,000.
_SEVERAL_COUNTS = re.compile(r"(?!\d+(,000)+$)[\[(]?\d+([, ]+\d+)+[\])]?")


class SampleSet(NamedTuple):
    """The sampled individuals of a source, by ascending step and then number."""

    ancestry: Ancestry
    # The generation at which tracers stop, from `Ancestry.resolve_generations`.
    generations: int | None
    # int64 [individual]: the step and the number of each.
    steps: Integers
    individuals: Integers
    # The seed of what is drawn from the source, such as this sample and its mutations.
    seed: int

    @property
    def founder_generation(self) -> int | None:
        """The generation of a population in which the lineages end, or None if there is none."""
        return self.ancestry.get_founder_generation(self.generations)

    @property
    def population_depth(self) -> float:
        """The number of a population's generations through which the lineages are followed.

        It is 0 for a standalone pedigree, and infinite if they go on until they coalesce.
        """
        return math.inf if self.generations is None else self.founder_generation or 0

    @property
    def depth(self) -> int:
        """`generations`, or else the population's default depth, which may take a search."""
        return self.generations or self.ancestry.compute_generations()

    @property
    def is_whole_present(self) -> bool:
        """Whether the sample includes all of a population's generation 0."""
        if not isinstance(self.ancestry, PopulationAncestry):
            return False
        present_size = build_size_table(self.ancestry.model.history).get_total_size(0)
        return 0 < present_size == np.count_nonzero(self.steps == 0)

    @property
    def oldest_entry_generation(self) -> int:
        """The oldest generation in which a lineage may enter the population."""
        locations = self.ancestry.get_entry_locations(self.steps[-1:], self.individuals[-1:])
        return max((location.generation for location in locations), default=0)

    def get_individuals_at(self, step: int) -> Integers:
        return self.individuals[slice(*np.searchsorted(self.steps, [step, step + 1]))]

    def get_carried_mask(self, chromosome_index: int) -> Array:
        """Return bool [2·individual + slot]: whether the haplotype has this chromosome."""
        mode = self.ancestry.model.genome.inheritance_modes[chromosome_index]
        return self.ancestry.get_carried_mask(mode, self.steps, self.individuals).ravel()

    def iter_births(self) -> Iterator[BirthBatch]:
        """Yield the births of the sample and its ancestors, back to the founders.

        If the sample `is_whole_present`, every individual of each generation is included.
        """
        ancestry, last_step = self.ancestry, self.ancestry.pedigree_steps + self.depth
        return ancestry.iter_ancestors(
            self.steps, self.individuals, last_step, self.is_whole_present
        )

    def with_replicate(self, replicate: int, samples: Samples) -> SampleSet:
        """Return the sample that the call with these `samples` would have in `replicate`."""
        ancestry = self.ancestry.with_replicate(replicate)
        if samples is None and ancestry.has_stable_numbering:
            return self._replace(ancestry=ancestry)
        ids = self.ancestry.get_ids(self.steps, self.individuals) if samples is None else None
        return take_sample(ancestry, self.founder_generation, ids, samples, self.seed)

    def describe_origin(self) -> dict[str, Any]:
        """Return the parameters of a provenance record that identify the source."""
        return {
            "source": self.ancestry.path,
            **self.ancestry.get_model_options(),
            "population_seed": self.ancestry.seed,
            "replicate": self.ancestry.replicate,
            "generations": self.founder_generation,
            "seed": self.seed,
        }


def take_sample(
    ancestry: Ancestry,
    generations: int | None,
    individuals: Individuals,
    samples: Samples,
    seed: int | None,
) -> SampleSet:
    """Return the named `individuals` or random `samples`.

    The default is a population's whole present, or a pedigree's individuals with no children.
    """
    seed, keys = ancestry.resolve_analysis_keys(seed)
    generations = ancestry.resolve_generations(generations)
    if individuals is not None and samples is not None:
        raise PopsimError("give either individuals or a number of samples, not both")
    if _is_request_for_all(ancestry, individuals):
        addresses = _locate_all(ancestry)
    elif individuals is not None:
        addresses = _locate_named(ancestry, individuals)
    elif not isinstance(ancestry, PopulationAncestry):
        addresses = _draw_from_childless(cast("PedigreeAncestry", ancestry), samples, keys.sampling)
    elif samples is not None:
        addresses = _draw_from_demes(ancestry.model, samples, keys.sampling)
    else:
        addresses = _locate_all(ancestry)
    steps, numbers = np.ascontiguousarray(addresses.T)
    sample = SampleSet(ancestry, generations, steps, numbers, seed)
    ancestry.require_sexes(steps, numbers)
    if generations:
        require_sample_within(sample, generations)
    return sample


def warn_of_unsampled_parents(sample: SampleSet) -> None:
    """Warn if a default sample omits a pedigree's parents, for outputs of the sample alone."""
    sample_size, total = len(sample.individuals), sample.ancestry.individual_count
    if sample_size < total:
        log.warning(
            "The sample is those with no children: %s of the pedigree's %s individuals. For the "
            "others too, give --individuals all.",
            f"{sample_size:,}",
            f"{total:,}",
        )


def require_sample_within(sample: SampleSet, generations: int) -> None:
    """Raise if a lineage of `sample` enters the population beyond `generations`."""
    if (oldest := sample.oldest_entry_generation) > generations:
        subject = "pedigree" if sample.ancestry.pedigree_steps else "sample"
        raise PopsimError(
            f"the {subject} reaches generation {oldest:,}, and the founders lie in generation "
            f"{generations:,}. Give more --generations."
        )


def find_sample_groups(sample: SampleSet, samples: Samples) -> dict[str, Integers]:
    """Return the indices into `sample` of each nonempty group of `samples`, such as "A@100"."""
    groups, model, numbers = {}, sample.ancestry.model, sample.individuals
    for label, _ in _parse_groups(model, samples):
        generation, pool = _parse_pool(model, label)
        is_member = (sample.steps == generation) & (numbers >= pool.start) & (numbers < pool.stop)
        if is_member.any():
            groups["".join(label.split())] = np.flatnonzero(is_member)
    return groups


# The functions below that return addresses give int64 [individual, 2]: sorted steps and numbers.


def _sort_addresses(addresses: Integers) -> Integers:
    return addresses[np.lexsort(addresses.T[::-1])]


def _is_request_for_all(ancestry: Ancestry, individuals: Individuals) -> bool:
    names = individuals if isinstance(individuals, list | tuple) else [individuals]
    if len(names) != 1 or not isinstance(names[0], str) or names[0] != "all":
        return False
    if is_id := is_individual("all", ancestry.find_individual):
        log.warning("'all' is an id here, and is taken alone. For everyone, give a file of ids.")
    return not is_id


def _locate_all(ancestry: Ancestry) -> Integers:
    count = ancestry.individual_count
    require_memory(
        _BYTES_PER_INDIVIDUAL * count, "taking the whole population", "Choose some with --samples."
    )
    addresses = ancestry.locate_individuals(np.arange(count))
    # A population's present is already sorted.
    return _sort_addresses(addresses) if ancestry.pedigree_steps else addresses


def _locate_named(ancestry: Ancestry, individuals: Individuals) -> Integers:
    names = parse_individual_names(individuals, ancestry.find_individual)
    if not ancestry.user_ids:
        # Only a user's id may contain a comma, so here text is a list.
        is_text = isinstance(individuals, str) and names == [individuals]
        names = np.ravel(np.array(to_list(individuals) if is_text else names, object)).tolist()
    addresses: set[tuple[int, int]] = set()
    for name in names:
        if (address := ancestry.find_individual(name)) in addresses:
            raise PopsimError(f"name each individual only once, and {name} is named twice")
        addresses.add(address)
    if not addresses:
        raise PopsimError("--individuals names no one")
    return np.array(sorted(addresses))


def _draw_from_childless(ancestry: PedigreeAncestry, samples: Samples, key: Word) -> Integers:
    if isinstance(samples, Mapping) or "=" in str(samples) or _SEVERAL_COUNTS.match(str(samples)):
        raise PopsimError("in a pedigree --samples is one number. Or else name the --individuals.")
    childless = ancestry.find_childless()
    count = len(childless)
    if samples is not None:
        count = parse_integer("--samples, drawn from those with no children,", samples, 1, count)
    drawn = childless[_draw_without_replacement(key, range(len(childless)), count)]
    return _sort_addresses(ancestry.locate_individuals(drawn))


def _draw_from_demes(model: Model, samples: Samples, key: Word) -> Integers:
    groups = _parse_groups(model, samples)
    min_count = 1 if len(groups) == 1 else 0
    used_pools: list[tuple[int, range]] = []
    addresses = []
    for label, raw_count in groups:
        generation, pool = _parse_pool(model, label)
        if any(
            other_generation == generation and (pool[0] in other or other[0] in pool)
            for other_generation, other in used_pools
        ):
            raise PopsimError(f"--samples draws twice from {label or 'the present'}. Add them up.")
        used_pools.append((generation, pool))
        subject = f"the samples from {label}" if label else "--samples"
        if count := parse_integer(subject, raw_count, min_count, len(pool)):
            generation_key = derive_key(key, 2**63 + generation) if generation else key
            numbers = _draw_without_replacement(generation_key, pool, count)
            addresses.append(np.column_stack([np.full(count, generation), numbers]))
    if not addresses:
        raise PopsimError("--samples must ask for at least one individual")
    return _sort_addresses(np.concatenate(addresses))


def _draw_without_replacement(key: Word, pool: range, count: int) -> Integers:
    """Return the `count` members with the lowest random words, so that samples are nested."""
    kept = np.empty(0, np.int64)
    for batch in iter_batches(len(pool), max(_DRAWS_PER_BATCH, count)):
        members = np.r_[kept, pool.start + batch.start : pool.start + batch.stop]
        kept = members[np.argpartition(derive_key(key, members), count - 1)[:count]]
    return kept


def _parse_groups(model: Model, samples: Samples) -> list[tuple[str, Any]]:
    """Return the label and the raw count of each group. A bare count has the label ""."""
    if isinstance(samples, Mapping):
        return [(str(label), count) for label, count in samples.items()]
    if isinstance(samples, str) and "=" in samples:
        return [group.rpartition("=")[::2] for group in _GROUP_SEPARATOR.split(samples.strip())]
    _reject_unlabeled_counts(model, samples)
    return [("", samples)]


def _parse_pool(model: Model, label: str) -> tuple[int, range]:
    """Return the generation and the numbers of "A" or "A@100". With no deme, all demes count."""
    size_table = build_size_table(model.history)
    if label.partition("@")[0].strip():
        deme, generation = model.history.parse_location(label)
        offset = int(size_table.get_deme_offset(deme, generation))
        return generation, range(offset, offset + size_table.get_sizes(generation)[deme])
    generation = model.history.parse_generation(label)
    return generation, range(size_table.get_total_size(generation))


def _reject_unlabeled_counts(model: Model, samples: Samples) -> None:
    """Raise for several counts without demes, and show the value that would name them."""
    if not _SEVERAL_COUNTS.fullmatch(text := str(samples).strip()):
        return
    counts = re.findall(r"\d+", text)
    is_alive = build_size_table(model.history).get_sizes(0) > 0
    demes = np.array(model.history.names)[is_alive].tolist()
    if len(demes) == 1:
        raise PopsimError(
            "the present has one deme, so --samples is one number without commas, such as "
            f"--samples {counts[0]}, and not {text}"
        )
    example = ",".join(map("=".join, zip(demes, counts, strict=False)))
    raise PopsimError(
        f"--samples {text} does not say which deme each number is for. Give --samples {example}. "
        f"The present has {', '.join(demes)}."
    )
