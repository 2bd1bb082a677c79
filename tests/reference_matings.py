"""Demography and mating in plain Python, written from the manual. It shares no code with popsim.

Graphs must have integer times in generations.
"""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import demes
import numpy as np

from tests.reference import MODULUS, draw_homologs, get_random_word, get_second_word


def draw_index_pair(word, first, second):
    return divmod(word * first * second // MODULUS, second) if second else (word * first >> 64, 0)


@dataclass
class ReferenceDemography:
    graph: demes.Graph
    mating: str = "selfing"
    male_share: float = 0.5
    family_share: float = 0
    family_chance: float = 0
    family_generations: tuple = ()

    def get_sizes(self, generation):
        return [math.floor(deme.size_at(generation) + 0.5) for deme in self.graph.demes]

    def get_selfing_rate(self, deme, generation):
        epochs = self.graph.demes[deme].epochs
        return next(
            epoch.selfing_rate
            for epoch in epochs
            if epoch.start_time > generation >= epoch.end_time
        )

    def compute_source_probabilities(self, deme, generation):
        """Return the probability of each deme as the source of a child's parents."""
        graph = self.graph
        names = [graph_deme.name for graph_deme in self.graph.demes]
        # Forward in time, as in the specification: row d is the ancestry of deme d after the
        # pulses so far. The last column is the fraction that no pulse has replaced.
        ancestry = {name: np.identity(len(names) + 1)[-1] for name in names}
        unit_vectors = dict(zip(names, np.identity(len(names) + 1), strict=False))

        def get_parent_vector(name):
            if graph[name].start_time > generation + 1:
                return unit_vectors[name]
            pairs = zip(graph[name].ancestors, graph[name].proportions, strict=True)
            return sum(proportion * get_parent_vector(ancestor) for ancestor, proportion in pairs)

        for pulse in graph.pulses:
            if pulse.time == generation + 1:
                updated = (1 - sum(pulse.proportions)) * ancestry[pulse.dest]
                for source, proportion in zip(pulse.sources, pulse.proportions, strict=True):
                    updated += proportion * ancestry[source][-1] * get_parent_vector(source)
                    updated[:-1] += proportion * ancestry[source][:-1]
                ancestry[pulse.dest] = updated
        rates = {
            migration.source: migration.rate
            for migration in graph.migrations
            if migration.dest == names[deme]
            and migration.start_time > generation >= migration.end_time
        }
        rates[names[deme]] = 1 - sum(rates.values())
        unpulsed = sum(rate * get_parent_vector(name) for name, rate in rates.items())
        row = ancestry[names[deme]]
        return (row + row[-1] * unpulsed)[:-1].tolist()

    def is_in_family(self, key, generation, deme, member):
        probability = 1 if generation in self.family_generations else self.family_chance
        random_word = get_random_word(key, (deme + 1 << 32) - 2) if deme else key
        if random_word // 2 >= int(probability * 2**63):
            return False
        size = self.get_sizes(generation)[deme]
        permutation_key = get_random_word(key, (deme + 1 << 32) - 3)
        grid_width = max(8, math.isqrt(size - 1) + 1)
        round_count = 2 + math.ceil(60 / math.floor(math.log2(grid_width)))
        while True:
            row, column = divmod(member, grid_width)
            for round_index in range(round_count):
                step = (
                    get_random_word((permutation_key + column * 2**32) % MODULUS, round_index) >> 32
                ) * grid_width >> 32
                row, column = column, (row + step) % grid_width
            if (member := row * grid_width + column) < size:
                return member < math.floor(Fraction(str(self.family_share)) * size)

    def draw_parents(self, key, generation, deme, member):
        """Return both parents, as indices within their generation."""
        in_family = self.is_in_family(key, generation, deme, member)
        word = get_random_word(key, (deme + 1 << 32) - 1 if in_family else (deme << 32) + member)
        uniform_draw = get_second_word(word) / MODULUS
        probabilities = self.compute_source_probabilities(deme, generation)
        for source in sorted(
            range(len(probabilities)), key=lambda source: (source != deme, source)
        ):
            if uniform_draw < probabilities[source]:
                break
            uniform_draw -= probabilities[source]
        sizes = self.get_sizes(generation + 1)
        size = sizes[source]
        male_count = math.floor(sizes[source] * self.male_share + 0.5)
        if self.mating == "selfing":
            first, other = draw_index_pair(word, size, size - 1)
            selfing_rate = self.get_selfing_rate(deme, generation)
            is_selfed = not in_family and uniform_draw < probabilities[source] * selfing_rate
            second = first if is_selfed else other + (other >= first)
        else:
            first, male = draw_index_pair(word, size - male_count, male_count)
            second = size - male_count + (first if self.mating == "monogamy" else male)
        return [sum(sizes[:source]) + parent for parent in (first, second)]

    def iter_births(self, rates, seed, replicate, generation):
        """Yield each individual's parents, and each of its gametes' homolog at every locus."""
        root = get_random_word(get_random_word(seed, 0), replicate)
        key = get_random_word(get_random_word(root, 0), generation)
        for deme, size in enumerate(self.get_sizes(generation)):
            for member in range(size):
                word = get_random_word(
                    (key + get_random_word(root, 1)) % MODULUS, (deme << 32) + member
                )
                homologs = [draw_homologs(rates, word), draw_homologs(rates, get_second_word(word))]
                yield self.draw_parents(key, generation, deme, member), homologs

    def simulate(self, rates, seed, replicate, generations):
        """Return the datasets of format 2, with the transmissions unpacked."""
        loci = range(len(rates) + 1)
        founders = range(sum(self.get_sizes(generations)))
        alleles = [[[2 * founder + slot for _ in loci] for slot in (0, 1)] for founder in founders]
        record = []
        heterozygosity = [self.compute_heterozygosity(alleles, generations)]
        for generation in reversed(range(generations)):
            births = list(self.iter_births(rates, seed, replicate, generation))
            alleles = [
                [
                    [alleles[parents[slot]][gametes[slot][locus]][locus] for locus in loci]
                    for slot in (0, 1)
                ]
                for parents, gametes in births
            ]
            record = births + record
            heterozygosity.insert(0, self.compute_heterozygosity(alleles, generation))
        return (
            [parents for parents, _ in record],
            [gametes for _, gametes in record],
            alleles,
            heterozygosity,
        )

    def compute_heterozygosity(self, alleles, generation):
        loci = range(len(alleles[0][0]))
        bounds = itertools.accumulate(self.get_sizes(generation))
        return [
            [
                sum(a[locus] != b[locus] for a, b in alleles[low:high]) / (high - low or math.nan)
                for locus in loci
            ]
            for low, high in itertools.pairwise([0, *bounds])
        ]


class LegacyReferenceDemography(ReferenceDemography):
    """Source rule 1, of file formats 1 to 3: ancestors, then migrations, then pulses."""

    def compute_source_probabilities(self, deme, generation):
        graph = self.graph
        names = [graph_deme.name for graph_deme in graph.demes]
        weights = dict.fromkeys(names, 0.0) | {names[deme]: 1.0}

        def move_weight(dest, sources, fractions):
            moving = weights[dest]
            for source, fraction in zip(sources, fractions, strict=True):
                weights[source] += moving * fraction
                weights[dest] -= moving * fraction

        def move_to_ancestors():
            for graph_deme in graph.demes:
                if graph_deme.start_time == generation + 1:
                    move_weight(graph_deme.name, graph_deme.ancestors, graph_deme.proportions)

        move_to_ancestors()
        before = dict(weights)
        for migration in graph.migrations:
            if migration.start_time > generation >= migration.end_time:
                weights[migration.source] += before[migration.dest] * migration.rate
                weights[migration.dest] -= before[migration.dest] * migration.rate
        move_to_ancestors()
        for pulse in reversed(graph.pulses):
            if pulse.time == generation + 1:
                move_weight(pulse.dest, pulse.sources, pulse.proportions)
        return list(weights.values())
