"""Selection in plain Python, written from the manual. It shares no code with popsim.

It breeds every generation from the oldest origin on, whether or not anything segregates. A
chromosome's mutations from a DFE are a plain list, from which fixed mutations are never removed.
"""

import collections
import copy
import functools
import itertools
import math
from fractions import Fraction
from typing import NamedTuple

from tests.reference import MODULUS, get_random_word, get_second_word
from tests.reference_genealogy import build_tables, draw_neutral_births
from tests.reference_mutations import exp, fitness_to_load, sum_mutation_loads

LETHAL = 2**44


class ReferenceAllele(NamedTuple):
    # A position with the chromosomes concatenated, or a locus index.
    position: int
    # The selection coefficient and the dominance: one for all demes, or a list with one for each.
    a: float | list
    h: float | list = 0.5
    origin: int = 0
    origin_frequency: str | None = None
    deme: int | None = None

    def get_fitness(self, copies, deme):
        a, h = (value[deme] if isinstance(value, list) else value for value in (self.a, self.h))
        return max(0, [1, 1 + h * a, 1 + a][copies])


class ExtinctionError(Exception):
    pass


def compute_weight(load, min_load):
    return exp((min_load - load) / 2**32) if load < LETHAL else 0


def to_uniform_draw(random_word):
    return random_word // 2**11 / 2**53


class ReferenceSelection:
    """One population. Births and alleles are indexed by generation, individual and slot."""

    def __init__(
        self,
        demography,
        genome,
        sites,
        seed,
        replicate=0,
        start=None,
        condition=None,
        since=None,
        dfe=None,
    ):
        self.demography = copy.copy(demography)
        self.genome = (genome[0], _cache_intervals(genome[1]))
        self.demography.get_sizes = functools.cache(self.demography.get_sizes)
        self.demography.compute_source_probabilities = functools.cache(
            self.demography.compute_source_probabilities
        )
        self.sites, self.seed, self.replicate = sites, seed, replicate
        self.start = math.inf if start is None else start
        self.since = since
        self.dfe = dfe
        self.mutation_start = (start or self.compute_default_start()) if dfe else 0
        self.min_frequency, self.max_frequency = map(Fraction, condition or (0, 1))
        root = get_random_word(get_random_word(seed, 0), replicate)
        self.meiosis_key, self.selection_key = get_random_word(root, 1), get_random_word(root, 4)
        # Counts the parents found by a further trial or by inversion, and the extinctions.
        self.event_counts = collections.Counter()
        for self.attempt_count in itertools.count(1):
            key = (
                get_random_word(self.selection_key, self.attempt_count - 1)
                if condition
                else get_random_word(root, 0)
            )
            try:
                if self.run_attempt(key):
                    break
            except ExtinctionError:
                self.event_counts["extinctions"] += 1
                if not condition:
                    raise

    def compute_default_start(self):
        """Return the default start of mutation, for a history without events."""
        oldest = max([0, *(site.origin for site in self.sites)])
        return oldest + 10 * sum(self.demography.get_sizes(oldest))

    def run_attempt(self, attempt_key):
        oldest = max([self.mutation_start, *(site.origin for site in self.sites)])
        present = 0 if self.since is None else None
        sites = range(len(self.sites))
        births, alleles, haplotypes = {}, {}, {}
        for time in itertools.count(oldest, -1):
            key = get_random_word(attempt_key, time)
            model_generation = time if self.since is None else 0
            if time == oldest:
                all_individuals = range(sum(self.demography.get_sizes(model_generation)))
                alleles[time] = [[[0 for _ in sites] for _ in (0, 1)] for _ in all_individuals]
                haplotypes[time] = [[[], []] for _ in all_individuals]
            else:
                births[time] = self.breed_generation(
                    key, model_generation, alleles[time + 1], haplotypes[time + 1]
                )
                haplotypes[time] = self.transmit_and_mutate(
                    key, time, model_generation, births[time], haplotypes[time + 1]
                )
                alleles[time] = self.transmit_alleles(
                    model_generation, births[time], alleles[time + 1]
                )
            for site_index in sites:
                if self.sites[site_index].origin == time:
                    self.introduce_allele(site_index, key, model_generation, alleles[time])
            copies = [
                self.list_existing_copies(site_index, model_generation, enumerate(alleles[time]))
                for site_index in sites
            ]
            frequencies = [
                Fraction(
                    sum(value[site_index] for value in copies[site_index]), len(copies[site_index])
                )
                for site_index in sites
            ]
            if self.min_frequency and any(
                not frequencies[site_index] and self.sites[site_index].origin >= time
                for site_index in sites
            ):
                return False
            if present is None and min(frequencies) >= self.min_frequency:
                present = time - self.since
            if time == present:
                break
        self.origins = [site.origin - present for site in self.sites]
        self._births = {generation - present: value for generation, value in births.items()}
        self._alleles = {generation - present: value for generation, value in alleles.items()}
        self._haplotypes = {generation - present: value for generation, value in haplotypes.items()}
        self.generation_shift = -present
        self.oldest_generation = oldest - present
        return all(self.min_frequency <= value <= self.max_frequency for value in frequencies)

    def introduce_allele(self, site_index, key, generation, alleles):
        site = self.sites[site_index]
        sizes = self.demography.get_sizes(generation)
        owners = list(enumerate(alleles))
        if site.deme is not None:
            owners = owners[sum(sizes[: site.deme]) : sum(sizes[: site.deme + 1])]
        chromosomes = self.list_existing_copies(site_index, generation, owners)
        carriers = set()
        copy_count = (
            int(Fraction(site.origin_frequency) * len(chromosomes) + Fraction(1, 2))
            if site.origin_frequency
            else 1
        )
        stream = get_random_word(key + self.selection_key, 2**63 + site_index)
        for n in itertools.count():
            if len(carriers) == copy_count:
                break
            carriers.add(len(chromosomes) * get_random_word(stream, n) // MODULUS)
        for carrier in carriers:
            chromosomes[carrier][site_index] = 1

    def list_existing_copies(self, site_index, generation, owners):
        """Return the chromosomes that `owners`, pairs of index and genotype, have at the site."""
        return [chromosome for _, pair in owners for chromosome in pair]

    def transmit_alleles(self, generation, births, parent_generation):
        return [
            [
                self.draw_gamete(parent_generation[parent], word)
                for parent, word in zip(*birth, strict=True)
            ]
            for birth in births
        ]

    def fill_empty_slots(self, generation, alleles, haplotypes):
        """Return the genotypes from which fitness is computed."""
        return alleles, haplotypes

    def draw_gamete(self, parent, word):
        if parent[0] == parent[1]:
            return list(parent[0])
        return [
            parent[self.get_homolog(word, site.position)][site_index]
            for site_index, site in enumerate(self.sites)
        ]

    def get_homolog(self, word, position):
        return next(
            homolog for left, right, homolog in self.genome[1](word) if left <= position < right
        )

    def transmit_and_mutate(self, key, time, generation, births, parent_generation):
        if not self.dfe or time >= self.mutation_start:
            return [[[], []] for _ in births]
        sizes = self.demography.get_sizes(generation)
        individual_ids = [
            (deme << 32) + member for deme, size in enumerate(sizes) for member in range(size)
        ]
        return [
            [
                self.list_inherited_mutations(parent_generation[parents[slot]], words[slot])
                + self.dfe.draw_mutations(
                    get_random_word(key + self.selection_key, 2**61 + 2 * individual + slot), time
                )
                for slot in (0, 1)
            ]
            for individual, (parents, words) in zip(individual_ids, births, strict=True)
        ]

    def list_inherited_mutations(self, parent, word):
        intervals = self.genome[1](word)
        return [
            mutation
            for left, right, homolog in intervals
            for mutation in parent[homolog]
            if left <= mutation.position < right
        ]

    def breed_generation(self, key, generation, parent_generation, haplotypes):
        demography = self.demography
        parent_generation, haplotypes = self.fill_empty_slots(
            generation + 1, parent_generation, haplotypes
        )
        parent_demes = [
            deme_index
            for deme_index, size in enumerate(demography.get_sizes(generation + 1))
            for _ in range(size)
        ]
        loads = [
            sum(
                fitness_to_load(site.get_fitness(a + b, parent_deme))
                for site, a, b in zip(self.sites, *pair, strict=True)
                if generation + 1 <= self.start
            )
            + sum_mutation_loads(*mutations)
            for parent_deme, pair, mutations in zip(
                parent_demes, parent_generation, haplotypes, strict=True
            )
        ]
        births = []
        for deme, size in enumerate(demography.get_sizes(generation)):
            for member in range(size):
                individual = (deme << 32) + member
                neutral = demography.draw_parents(key, generation, deme, member)
                in_family = demography.is_in_family(key, generation, deme, member)
                draw_source = (
                    key + self.selection_key,
                    (deme + 1 << 32) - 1 if in_family else individual,
                )
                candidates = [
                    parent
                    for parent, parent_deme in enumerate(parent_demes)
                    if parent_deme == parent_demes[neutral[0]]
                ]
                word = get_random_word(key + self.meiosis_key, individual)
                births.append(
                    (
                        self.choose_parents(neutral, candidates, loads, draw_source),
                        [word, get_second_word(word)],
                    )
                )
        return births

    def choose_parents(self, neutral, candidates, loads, draw_source):
        a, b = neutral
        if self.demography.mating == "selfing":
            pool = {candidate: loads[candidate] for candidate in candidates}
            first = self.choose_from_pool(pool, a, *draw_source, 0)
            if a == b:
                return [first, first]
            return [
                first,
                self.choose_from_pool(
                    pool, a if b == first else b, *draw_source, 1, excluded=first
                ),
            ]
        female_count = len(candidates) - math.floor(
            len(candidates) * self.demography.male_share + 0.5
        )
        sexes = candidates[:female_count], candidates[female_count:]
        if self.demography.mating == "monogamy":
            couples = {pair: loads[pair[0]] + loads[pair[1]] for pair in zip(*sexes, strict=False)}
            return list(self.choose_from_pool(couples, (a, b), *draw_source, 0))
        return [
            self.choose_from_pool(
                {candidate: loads[candidate] for candidate in sexes[slot]},
                neutral[slot],
                *draw_source,
                slot,
            )
            for slot in (0, 1)
        ]

    def choose_from_pool(self, pool, member, stream_key, individual, slot, excluded=None):
        """Choose from `pool`, which maps candidates to loads, trying `member` first."""
        others = {
            candidate: candidate_load
            for candidate, candidate_load in pool.items()
            if candidate != excluded
        }
        chromosome = 2 * individual + slot
        if min(others.values()) >= LETHAL:
            raise ExtinctionError
        stream = get_random_word(stream_key, chromosome)
        top_byte = get_random_word(stream_key, 2**62 + chromosome // 8).to_bytes(8, "little")[
            chromosome % 8
        ]
        random_word = top_byte * 2**56 + stream // 2**8
        members = list(pool)
        min_load = min(pool.values())
        for trial in range(len(pool) + 64):
            x = (pool[member] - min_load) / 2**32
            uniform_draw = to_uniform_draw(random_word)
            is_accepted = uniform_draw < 1 - x or uniform_draw < min(
                1 - x + x * x / 2, compute_weight(pool[member], min_load)
            )
            if member != excluded and is_accepted:
                self.event_counts["retries"] += trial > 0
                return member
            trial_word = get_random_word(stream, trial)
            member = members[trial_word * len(pool) // MODULUS]
            random_word = get_second_word(trial_word)
        self.event_counts["inversions"] += 1
        weights = [
            compute_weight(candidate_load, min(others.values()))
            for candidate_load in others.values()
        ]
        remaining_weight = to_uniform_draw(random_word) * list(itertools.accumulate(weights))[-1]
        for candidate, weight in zip(others, weights, strict=True):
            if weight and remaining_weight >= 0:
                chosen = candidate
                remaining_weight -= weight
        return chosen

    def get_births(self, generation):
        """Return each individual's two parents, and its two gametes' words."""
        if generation not in self._births:
            neutral = draw_neutral_births(self.demography, self.seed, generation, self.replicate)
            self._births[generation] = neutral
        return self._births[generation]

    def get_alleles(self, generation):
        """Return the alleles as [individual][slot][site]."""
        ancestral = [[[0] * len(self.sites)] * 2] * sum(self.demography.get_sizes(generation))
        return self._alleles.get(generation, ancestral)

    def get_mutations(self, generation):
        """Return lists as [individual][slot]. With --since, origins are relative to the sites'."""
        return self._haplotypes.get(
            generation, [[[], []]] * sum(self.demography.get_sizes(generation))
        )

    def compute_frequencies(self, generation):
        """Return the frequencies as [deme][site]."""
        alleles = self.get_alleles(generation)
        bounds = self.demography.get_sizes(generation)
        return [
            [
                sum(a[site_index] + b[site_index] for a, b in alleles[low:high])
                / (2 * (high - low) or math.nan)
                for site_index in range(len(self.sites))
            ]
            for low, high in itertools.pairwise([0, *itertools.accumulate(bounds)])
        ]

    def build_full_tables(self, generations):
        births = list(map(self.get_births, range(generations)))
        return build_tables(births, sum(self.demography.get_sizes(generations)), self.genome)


def _cache_intervals(iter_intervals):
    return functools.cache(lambda gamete: list(iter_intervals(gamete)))
