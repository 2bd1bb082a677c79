"""Sex chromosomes, organelles, sex-specific maps, interference and clones, in plain Python.

It is written from the manual and shares no code with popsim. Unlike the engine, it stores only the
slots that are occupied.
"""

import bisect
import itertools
import math
from dataclasses import dataclass

from scipy import stats

from tests import reference, reference_chromosomes
from tests.reference import get_random_word, get_second_word
from tests.reference_genealogy import draw_neutral_births
from tests.reference_selection import ReferenceSelection

NO_INTERFERENCE = (1, 0)


def list_occupied_slots(mode, is_male):
    """Return the slots that hold a copy: 0 is from the mother, and 1 from the father."""
    from_mother = {"Y": False, "Z": is_male, "W": not is_male, "paternal": False}.get(mode, True)
    from_father = {"X": not is_male, "Y": is_male, "W": False, "maternal": False}.get(mode, True)
    return [slot for slot, is_occupied in enumerate((from_mother, from_father)) if is_occupied]


def get_third_word(word):
    return (word ^ word >> 32) * 0xBF58476D1CE4E5B9 % 2**64


def draw_gamma(shape, word):
    tail = (word % 2**63 // 2**32 + 0.5) / 2**32
    return stats.gamma.isf(tail, shape) if word >> 63 else stats.gamma.ppf(tail, shape)


def iter_interfering_units(word, morgans, shape, escape_fraction):
    rate = 2 * shape * (1 - escape_fraction) * morgans
    random_word = get_random_word(word, 2**32 - 1)
    map_fraction = (
        (get_second_word(random_word) >> 12) / 2**52 * draw_gamma(shape + 1, random_word) / rate
    )
    for n in itertools.count():
        if map_fraction >= 1:
            return
        if (random_word := get_random_word(word, 2**32 + n)) % 2:
            yield int(map_fraction * 2**63)
        map_fraction += draw_gamma(shape, random_word) / rate


@dataclass
class ReferenceChromosome:
    """`maps` and `interference` have an entry for each sex. A map is (knots, rates)."""

    mode: str
    maps: tuple
    interference: tuple = (NO_INTERFERENCE, NO_INTERFERENCE)

    @property
    def length(self):
        return self.maps[0][0][-1]

    def draw_homologs(self, chromosome_index, gamete_word, sex):
        """Return the parent's homolog at each position, after a meiosis."""
        sexes_differ = self.mode != "autosome" or any(
            x[0] != x[1] for x in (self.maps, self.interference)
        )
        word = get_random_word(gamete_word, chromosome_index)
        shape, escape_fraction = self.interference[sex]
        word = word - word % 2 + sex if sexes_differ else word
        morgans = reference_chromosomes.sum_morgans(self.maps[sex])
        units = reference_chromosomes.draw_poisson_units(
            word, morgans * (1 if shape == 1 else escape_fraction)
        )
        if shape != 1:
            units += iter_interfering_units(word, morgans, shape, escape_fraction)
        crossovers = reference_chromosomes.units_to_positions(self.maps[sex], units)
        return [
            ((word >> 63) + sum(x <= position for x in crossovers)) % 2
            for position in range(self.length)
        ]


@dataclass
class ReferenceLoci:
    mode: str
    rates: tuple

    @property
    def length(self):
        return len(self.rates[0]) + 1

    def draw_homologs(self, chromosome_index, gamete_word, sex):
        return reference.draw_homologs(self.rates[sex], gamete_word)


def list_male_flags(demography, generation):
    return [
        demography.mating != "selfing"
        and member >= size - math.floor(size * demography.male_share + 0.5)
        for size in demography.get_sizes(generation)
        for member in range(size)
    ]


def list_clone_flags(demography, key, generation):
    def get_cloning_rate(deme):
        epochs = demography.graph.demes[deme].epochs
        return next(
            epoch.cloning_rate
            for epoch in epochs
            if epoch.start_time > generation >= epoch.end_time
        )

    return [
        get_third_word(get_random_word(key, (deme << 32) + member)) // 2
        < int(get_cloning_rate(deme) * 2**63)
        for deme, size in enumerate(demography.get_sizes(generation))
        for member in range(size)
    ]


def draw_births(demography, seed, generation):
    """Return each individual's parents, its gametes' words, and whether it is a clone."""
    key = get_random_word(
        get_random_word(get_random_word(get_random_word(seed, 0), 0), 0), generation
    )
    neutral = draw_neutral_births(demography, seed, generation)
    flags = zip(
        list_clone_flags(demography, key, generation),
        list_male_flags(demography, generation),
        strict=True,
    )
    return [
        ([parents[is_male]] * 2 if is_clone else parents, gametes, is_clone)
        for (parents, gametes), (is_clone, is_male) in zip(neutral, flags, strict=True)
    ]


def map_copies_to_parents(demography, chromosome, chromosome_index, births, generation):
    """Map each copy (individual, slot) to its source (parent, homolog) at each position."""
    sources = {}
    parent_is_male = list_male_flags(demography, generation + 1)
    for individual, is_male in enumerate(list_male_flags(demography, generation)):
        parents, gametes, is_clone = births[individual]
        for slot in list_occupied_slots(chromosome.mode, is_male):
            parent_slots = list_occupied_slots(chromosome.mode, parent_is_male[parents[slot]])
            if is_clone or len(parent_slots) == 1:
                homologs = [slot if is_clone else parent_slots[0]] * chromosome.length
            else:
                homologs = chromosome.draw_homologs(chromosome_index, gametes[slot], slot)
            sources[individual, slot] = [(parents[slot], homolog) for homolog in homologs]
    return sources


def trace_lineages(demography, chromosome, chromosome_index, record):
    """Map each copy of the present to its lineage at each position, with a copy per generation."""
    steps = [
        map_copies_to_parents(demography, chromosome, chromosome_index, births, generation)
        for generation, births in enumerate(record)
    ]
    return {
        copy: [
            list(
                itertools.accumulate(
                    steps, lambda current, step, x=position: step[current][x], initial=copy
                )
            )
            for position in range(chromosome.length)
        ]
        for copy in steps[0]
    }


def find_coalescence_generation(lineage, other_lineage):
    """Return the first generation in which two lineages are on the same copy, or NaN."""
    return next(
        (
            generation
            for generation, (x, y) in enumerate(zip(lineage, other_lineage, strict=True))
            if x == y
        ),
        math.nan,
    )


class ReferenceSelectedInheritance(ReferenceSelection):
    """The genome is a list of `ReferenceChromosome`. An empty slot has no allele or mutation."""

    def __init__(self, demography, chromosomes, *arguments, **options):
        self.chromosomes = chromosomes
        self.starts = list(
            itertools.accumulate((chromosome.length for chromosome in chromosomes), initial=0)
        )
        super().__init__(demography, (self.starts[-1], None), *arguments, **options)

    def get_occupied_slots(self, position, generation, individual):
        mode = self.chromosomes[bisect.bisect(self.starts, position) - 1].mode
        return list_occupied_slots(mode, list_male_flags(self.demography, generation)[individual])

    def list_existing_copies(self, site_index, generation, owners):
        position = self.sites[site_index].position
        return [
            pair[slot]
            for individual, pair in owners
            for slot in self.get_occupied_slots(position, generation, individual)
        ]

    def fill_empty_slots(self, generation, alleles, haplotypes):
        """Return the genotypes with a hemizygote's one copy in both slots."""

        def get_allele(individual, slot, site_index):
            position = self.sites[site_index].position
            slots = self.get_occupied_slots(position, generation, individual) or [0]
            return alleles[individual][slots[-slot]][site_index]

        sites = range(len(self.sites))
        doubled = [
            [[get_allele(individual, slot, site_index) for site_index in sites] for slot in (0, 1)]
            for individual in range(len(alleles))
        ]
        return doubled, [
            [
                mutations
                + [
                    mutation
                    for mutation in other_mutations
                    if len(self.get_occupied_slots(mutation.position, generation, individual)) == 1
                ]
                for mutations, other_mutations in (pair, pair[::-1])
            ]
            for individual, pair in enumerate(haplotypes)
        ]

    def breed_generation(self, key, generation, parent_generation, haplotypes):
        drawn = super().breed_generation(key, generation, parent_generation, haplotypes)
        clones = list_clone_flags(self.demography, key, generation)
        births = [
            ([parents[is_male]] * 2 if is_clone else parents, gametes, is_clone)
            for (parents, gametes), is_clone, is_male in zip(
                drawn, clones, list_male_flags(self.demography, generation), strict=True
            )
        ]
        # Maps each existing (individual, slot, position) to its (parent, homolog).
        self.sources = {
            (individual, slot, start + position): source
            for chromosome_index, (chromosome, start) in enumerate(
                zip(self.chromosomes, self.starts, strict=False)
            )
            for (individual, slot), sources in map_copies_to_parents(
                self.demography, chromosome, chromosome_index, births, generation
            ).items()
            for position, source in enumerate(sources)
        }
        return [birth[:2] for birth in births]

    def transmit_alleles(self, generation, births, parent_generation):
        def get_allele(individual, slot, site_index):
            source = self.sources.get((individual, slot, self.sites[site_index].position))
            return parent_generation[source[0]][source[1]][site_index] if source else 0

        sites = range(len(self.sites))
        return [
            [[get_allele(individual, slot, site_index) for site_index in sites] for slot in (0, 1)]
            for individual in range(len(births))
        ]

    def transmit_and_mutate(self, key, time, generation, births, parent_generation):
        def list_inherited(individual, slot, parent):
            candidates = (
                (homolog, mutation)
                for homolog in (0, 1)
                for mutation in parent_generation[parent][homolog]
            )
            return [
                mutation
                for homolog, mutation in candidates
                if self.sources.get((individual, slot, mutation.position)) == (parent, homolog)
            ]

        new_mutations = super().transmit_and_mutate(
            key, time, generation, births, parent_generation
        )
        return [
            [
                list_inherited(individual, slot, parents[slot])
                + [
                    mutation
                    for mutation in new_mutations[individual][slot]
                    if (individual, slot, mutation.position) in self.sources
                ]
                for slot in (0, 1)
            ]
            for individual, (parents, _) in enumerate(births)
        ]

    def list_inherited_mutations(self, parent, word):
        """Return none, as `transmit_and_mutate` adds the inherited mutations to the new ones."""
        return []
