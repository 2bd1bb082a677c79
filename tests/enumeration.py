"""Brute-force references for the chain: the paper's matrix in exact fractions, and tiny models."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np

from popsim.analysis.states import ALL_STATES, CONFIGURATIONS

# The paper's notation: brackets hold an individual, and 12 is a chromosome with both loci.
NOTATION = {
    "q1": "1 1 2 2",
    "q2": "1,1 2 2",
    "q3": "1 1 2,2",
    "q4": "1,2 1 2",
    "q5": "1,1 2,2",
    "q6": "1,2 1,2",
    "q7": "12 1 2",
    "q8": "12,1 2",
    "q9": "12,2 1",
    "q10": "12 1,2",
    "q11": "12 12",
    "q12": "12,12",
    "{1,1}": "1 1",
    "{(1,1)}": "1,1",
    "{2,2}": "2 2",
    "{(2,2)}": "2,2",
    "{}": "",
}


def canonicalize(individuals):
    return sorted(sorted(chromosomes) for chromosomes in individuals)


def classify_state(copies):
    """Return the state of the copies (i0, i1, j0, j1), each given as 2 * individual + slot."""
    individuals = {}
    for locus, pair in (("1", copies[:2]), ("2", copies[2:])):
        for chromosome in pair if pair[0] != pair[1] else ():
            chromosomes = individuals.setdefault(chromosome // 2, {})
            chromosomes[chromosome] = chromosomes.get(chromosome, "") + locus
    pattern = canonicalize(by_chromosome.values() for by_chromosome in individuals.values())
    (name,) = (
        q
        for q, text in NOTATION.items()
        if canonicalize(individual.split(",") for individual in text.split()) == pattern
    )
    return name


def iter_births(size, s, r):
    """Yield each birth as [slot][locus] → the parental chromosome, with its probability."""
    gametes = [((a, b), (r if a != b else 1 - r) / 2) for a in (0, 1) for b in (0, 1)]
    for parents in itertools.product(range(size), repeat=2):
        mating = s / size if parents[0] == parents[1] else (1 - s) / (size * (size - 1))
        for (first, p), (second, q) in itertools.product(gametes, repeat=2):
            yield (
                [
                    [2 * parents[slot] + homolog for homolog in homologs]
                    for slot, homologs in enumerate((first, second))
                ],
                mating * p * q,
            )


def enumerate_row(copies, size, s, r):
    choices = []
    for individual in sorted({chromosome // 2 for chromosome in copies}):
        moves = Counter()
        for source, probability in iter_births(size, s, r):
            moves[
                tuple(
                    (copy, source[chromosome % 2][copy // 2])
                    for copy, chromosome in enumerate(copies)
                    if chromosome // 2 == individual
                )
            ] += probability
        choices.append(moves.items())
    result = dict.fromkeys(ALL_STATES, Fraction(0))
    for outcome in itertools.product(*choices):
        probability = Fraction(1)
        for _, move_probability in outcome:
            probability *= move_probability
        result[
            classify_state(
                [target for _, target in sorted(move for moves, _ in outcome for move in moves)]
            )
        ] += probability
    return result


def enumerate_matrix(size, s, r):
    starts = CONFIGURATIONS | {
        "{1,1}": (0, 2, 0, 0),
        "{(1,1)}": (0, 1, 0, 0),
        "{2,2}": (0, 0, 0, 2),
        "{(2,2)}": (0, 0, 0, 1),
        "{}": (0, 0, 0, 0),
    }
    assert [classify_state(copies) for copies in starts.values()] == list(starts)
    return {state: enumerate_row(copies, size, s, r) for state, copies in starts.items()}


# For each inheritance mode: the homolog that a mother and a father transmit, or None for a meiosis.
TRANSMITTED_HOMOLOGS = {
    "autosome": (None, None),
    "X": (None, 0),
    "Z": (1, None),
    "Y": (None, 1),
    "W": (0, None),
    "maternal": (0, None),
    "paternal": (None, 1),
}
# For each mode and sex: the slot of an individual's only copy, or None unless it has exactly one.
ONLY_COPY = {"Y": (None, 1), "W": (0, None), "maternal": (0, 0), "paternal": (1, 1)}
ONLY_COPY |= {"autosome": (None, None), "X": (None, 0), "Z": (1, None)}


class EnumeratedPopulation:
    """Enumerates every individual of a tiny population, and every birth that it can have.

    The distribution of the copies (i0, i1, j0, j1) is an array with one axis over all chromosomes
    for each copy. The axis of a copy that has not been sampled yet has length 1.
    """

    def __init__(self, model, modes, rates):
        self.history, self.mating = model.history, model.mating_system
        self.modes, self.rates = modes, rates

    def list_individuals(self, generation):
        """Return each individual's (deme, sex). Hermaphrodites count as female."""
        individuals = []
        for deme_index, deme in enumerate(self.history.demes):
            size = deme.compute_size(generation)
            females = self.mating.count_females(size) if self.mating.has_sexes else size
            individuals += [(deme_index, int(index >= females)) for index in range(size)]
        return individuals

    def list_couples(self, generation, deme, selfing):
        """Return the possible parents of one mating in `deme`, with their probabilities."""
        probabilities, parents = Counter(), self.list_individuals(generation + 1)
        for source, fraction in self.history.get_phase(generation).sources[deme].items():
            females, males = (
                [index for index, group in enumerate(parents) if group == (source, sex)]
                for sex in (0, 1)
            )
            pairs = {
                "selfing": list(itertools.permutations(females, 2)),
                "two-sexes": list(itertools.product(females, males)),
                "monogamy": list(zip(females, males, strict=False)),
            }[self.mating.system]
            probabilities.update({pair: fraction * (1 - selfing) / len(pairs) for pair in pairs})
            probabilities.update(
                {(index, index): fraction * selfing / len(females) for index in females if selfing}
            )
        return probabilities.items()

    def iter_gametes(self, slot):
        """Yield the parent's homologs at loci i and j that fill `slot`, with their probability."""
        transmitted, r = [TRANSMITTED_HOMOLOGS[mode][slot] for mode in self.modes], self.rates[slot]
        for i, j in itertools.product(
            *((0, 1) if homolog is None else (homolog,) for homolog in transmitted)
        ):
            linked = (r if i != j else 1 - r) / 2
            yield (i, j), linked if transmitted == [None, None] else 0.5 ** transmitted.count(None)

    def trace_child(self, generation, individual, slots, couples):
        """Return the parental distribution of one child's copies. `slots` maps copy to slot."""
        deme, sex = self.list_individuals(generation)[individual]
        cloning = float(self.history.get_phase(generation).cloning[deme])
        size = 2 * len(self.list_individuals(generation + 1))
        distribution = np.zeros([size if copy in slots else 1 for copy in range(4)])
        births = [([(sex, (slot, slot)) for slot in (0, 1)], cloning)] + [
            ([(0, first), (1, second)], (1 - cloning) * p * q)
            for (first, p), (second, q) in itertools.product(
                self.iter_gametes(0), self.iter_gametes(1)
            )
        ]
        for (parents, p), (origins, q) in itertools.product(couples, births):
            sources = [0] * 4
            for copy, slot in slots.items():
                sources[copy] = 2 * parents[origins[slot][0]] + origins[slot][1][copy // 2]
            distribution[tuple(sources)] += p * q
        return distribution

    def trace_deme(self, generation, deme, children):
        """Return the parental distribution of the copies in `children`, allowing a big family."""
        selfing = float(self.history.get_phase(generation).selfing[deme])
        couples = self.list_couples(generation, deme, selfing)
        alone = {
            individual: self.trace_child(generation, individual, slots, couples)
            for individual, slots in children.items()
        }
        probability = float(self.mating.get_family_probability(generation))
        distribution = (1 - probability) * math.prod(alone.values())
        members = [
            index
            for index, (individual_deme, _) in enumerate(self.list_individuals(generation))
            if individual_deme == deme
        ]
        families = list(
            itertools.combinations(members, self.mating.compute_family_size(len(members)))
        )
        for pair, p in self.list_couples(generation, deme, 0) if probability else ():
            inside = {
                index: self.trace_child(generation, index, slots, [(pair, 1)])
                for index, slots in children.items()
            }
            for family in families:
                distributions = (
                    inside[index] if index in family else alone[index] for index in children
                )
                distribution = distribution + probability * p / len(families) * math.prod(
                    distributions
                )
        return distribution

    def step_back(self, generation, distribution):
        """Go back one generation. Individuals of one deme and sex are exchangeable."""
        individuals, classes = self.list_individuals(generation), {}
        present = [copy for copy in range(4) if distribution.shape[copy] > 1]
        for copies in np.argwhere(distribution).tolist():
            carriers = [copies[copy] // 2 for copy in present]
            pattern = (*(copies[copy] % 2 for copy in present), *map(carriers.index, carriers))
            key = pattern, tuple(individuals[individual] for individual in carriers)
            classes.setdefault(key, [copies, 0])[1] += distribution[tuple(copies)]
        total = 0
        for copies, weight in classes.values():
            demes = {}
            for copy in present:
                individual, slot = divmod(copies[copy], 2)
                demes.setdefault(individuals[individual][0], {}).setdefault(individual, {})[
                    copy
                ] = slot
            total += weight * math.prod(
                self.trace_deme(generation, *deme_children) for deme_children in demes.items()
            )
        return total

    def sample_copies(self, generation, state, locations, sexes):
        """Return the distribution of the copies whose individuals are sampled in `generation`."""
        individuals = self.list_individuals(generation)
        ranks = [
            rank for rank, location in enumerate(locations) if location.generation == generation
        ]
        entries = {
            index: chromosomes
            for index, chromosomes in enumerate(CONFIGURATIONS[state])
            if chromosomes // 2 in ranks
        }
        distribution = np.zeros(
            [2 * len(individuals) if index in entries else 1 for index in range(4)]
        )
        for chosen in itertools.permutations(range(len(individuals)), len(ranks)):
            by_rank = dict(zip(ranks, chosen, strict=True))
            if any(
                individuals[index][0] != locations[rank].deme for rank, index in by_rank.items()
            ):
                continue
            if sexes and any(
                individuals[index][1] != sexes[rank] for rank, index in by_rank.items()
            ):
                continue
            for homologs in itertools.product((0, 1), repeat=len(ranks)):
                chromosomes = [0] * 4
                for index, (rank, slot) in (
                    (index, divmod(chromosome, 2)) for index, chromosome in entries.items()
                ):
                    only_slot = ONLY_COPY[self.modes[index // 2]][individuals[by_rank[rank]][1]]
                    chromosomes[index] = 2 * by_rank[rank] + (
                        slot ^ homologs[ranks.index(rank)] if only_slot is None else only_slot
                    )
                distribution[tuple(chromosomes)] += 1
        return distribution / distribution.sum()

    def compute_survival(self, state, locations, sexes, generations):
        """Return P(T_i > t), P(T_j > t) and P(both), for each t from 1."""
        distribution, rows = self.sample_copies(0, state, locations, sexes), []
        for generation in range(generations):
            distribution = self.step_back(generation, distribution) * self.sample_copies(
                generation + 1, state, locations, sexes
            )
            indices = np.indices(distribution.shape)
            i, j = (
                (indices[copy] != indices[copy + 1]) | (1 in distribution.shape[copy : copy + 2])
                for copy in (0, 2)
            )
            rows.append([distribution[i].sum(), distribution[j].sum(), distribution[i & j].sum()])
        return np.array(rows)


def enumerate_selected_means(size, selfing, cloning, rates, fitnesses, origin, neutral):
    """Return E[T] within one hermaphrodite and between two, at a locus near a selected site.

    The recursion runs forward over every assignment of alleles to chromosomes. It keeps the
    assignment's probability, and E[T; assignment] for each pair of chromosomes. `neutral` has the
    two means before the allele's origin.
    """
    assignments = list(itertools.product((0, 1), repeat=2 * size))
    probabilities = np.array([sum(assignment) == 1 for assignment in assignments]) / (2 * size)
    together = np.kron(np.identity(size), np.ones((2, 2))) > 0
    apart = 1 - np.identity(2 * size)
    times = probabilities[:, None, None] * np.where(together, *neutral) * apart

    def tabulate_births(assignment):
        """Return P[allele in slot 0, allele in slot 1, source of slot 0, source of slot 1]."""
        distribution = np.zeros((2, 2, 2 * size, 2 * size))
        weights = np.array(
            [fitnesses[assignment[2 * k] + assignment[2 * k + 1]] for k in range(size)]
        )
        for a, b in itertools.product(range(size), repeat=2):
            p = (
                weights[a]
                / weights.sum()
                * (selfing if a == b else (1 - selfing) * weights[b] / (weights.sum() - weights[a]))
            )
            distribution[assignment[2 * a], assignment[2 * a + 1], 2 * a, 2 * a + 1] += p * cloning
            for x, i, y, j in itertools.product((0, 1), repeat=4):
                q = math.prod(r if s else 1 - r for r, s in zip(rates, (x ^ i, y ^ j), strict=True))
                distribution[
                    assignment[2 * a + x], assignment[2 * b + y], 2 * a + i, 2 * b + j
                ] += p * (1 - cloning) * q / 4
        return distribution

    for _ in range(origin):
        previous, probabilities, times = (probabilities, times), 0 * probabilities, 0 * times
        for assignment, probability, parent_times in zip(assignments, *previous, strict=True):
            distribution = tabulate_births(assignment).reshape(4, 2 * size, 2 * size)
            genotype_probabilities = distribution.sum(axis=(1, 2))
            distribution /= np.where(genotype_probabilities, genotype_probabilities, 1)[
                :, None, None
            ]
            # [genotype and slot, parental chromosome]
            sources = np.stack(
                [distribution.sum(axis=2), distribution.sum(axis=1)], axis=1
            ).reshape(8, -1)
            between, within = (
                sources @ parent_times @ sources.T,
                (distribution * parent_times).sum(axis=(1, 2)),
            )
            for index, children in enumerate(itertools.product(range(4), repeat=size)):
                rows = [2 * genotype + slot for genotype in children for slot in (0, 1)]
                within_children = within[list(children)].repeat(2)
                p = genotype_probabilities[list(children)].prod()
                probabilities[index] += p * probability
                times[index] += (
                    p
                    * (
                        probability
                        + np.where(together, within_children, between[np.ix_(rows, rows)])
                    )
                    * apart
                )
    total = times.sum(axis=0)
    return total[0, 1], total[~together].mean()
