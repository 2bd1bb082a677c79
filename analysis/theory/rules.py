"""The model's rules for one generation backwards in time. Every chain is enumerated from them.

`outcomes.py` defines states and outcomes, and `inheritance.py` has the rules of meiosis.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from popsim.analysis.theory.inheritance import ContributingParent, Contribution, LocusInheritance
from popsim.analysis.theory.outcomes import (
    EITHER_SEX,
    Individual,
    Outcome,
    State,
    combine_ordered,
    combine_unordered,
    drop_coalesced_loci,
    group_by_first_field,
    iter_partitions,
    merge_sorted,
)
from popsim.analysis.theory.probabilities import (
    compute_cloning_probability,
    compute_distinct_parents_probability,
    compute_gene_flow_probability,
    compute_hermaphrodite_parents_probability,
    compute_in_family_probability,
    compute_member_sexes_probability,
    compute_outcrossing_probability,
    compute_sample_overlap_probability,
    compute_selfing_probability,
    compute_sexual_birth_probability,
)
from popsim.model.inheritance import FEMALE, MALE
from popsim.model.mating import MONOGAMY, SELFING

Contributions = tuple[Contribution, ...]
# A state has four sampled copies, so it has at most four individuals and four sibships.
_MAX_SIBSHIP_COUNT = 4


class Sibship(NamedTuple):
    """The children of one mating that carry sampled copies."""

    # The parents' deme if `has_source` is true, and otherwise still the children's deme.
    deme: int
    has_source: bool
    # For each distinct parent, its contributions to these children.
    parents: tuple[Contributions, ...]


class BackwardRules(NamedTuple):
    """The events that are possible in a generation. It holds no sizes or rates."""

    system: str
    has_families: bool
    # For each living deme, the demes that its parents may be from.
    sources: tuple[tuple[int, tuple[int, ...]], ...]
    # (placeholder deme, actual deme) of each individual sampled from the parents' generation.
    older_samples: tuple[tuple[int, int], ...] = ()
    # The demes in which some children are clones.
    cloning_demes: tuple[int, ...] = ()
    inheritance: LocusInheritance = LocusInheritance()

    def list_stages(self) -> list[Callable[[Any], Iterator[Outcome]]]:
        """Return the generation's stages in order. Each takes an outcome of the previous one."""
        stages: list[Callable[[Any], Iterator[Outcome]]] = []
        if self.inheritance.tracks_sexes:
            stages.append(self._assign_sexes)
        stages.append(self._form_sibships)
        if any(sources != (deme,) for deme, sources in self.sources):
            stages += [self._choose_source_deme] * _MAX_SIBSHIP_COUNT
        stages += [self._choose_parents, self.inheritance.iter_meioses]
        if self.older_samples:
            if self.inheritance.tracks_sexes:
                stages.append(self._assign_older_sample_sexes)
            stages.append(self._add_older_samples)
        return stages

    def _assign_sexes(self, state: State) -> Iterator[Outcome]:
        """Draw the sexes of sampled individuals that may be of either, before their first step."""
        demes = {deme: deme for deme, _ in self.sources}
        return _assign_missing_sexes(state, demes, among_parents=False)

    def _assign_older_sample_sexes(self, state: State) -> Iterator[Outcome]:
        return _assign_missing_sexes(state, dict(self.older_samples), among_parents=True)

    def _form_sibships(self, state: State) -> Iterator[Outcome]:
        """Make one sibship of a big family's members, and one of each other child."""
        return combine_unordered(
            self._form_sibships_in_deme(*group) for group in group_by_first_field(state)
        )

    def _iter_births(self, child: Individual, is_only_child: bool) -> Iterator[Outcome]:
        """Yield outcomes that hold one pair: the first parent's contributions and the second's."""
        deme, chromosomes, sex = child
        has_cloning = deme in self.cloning_demes
        factors = ((compute_sexual_birth_probability, deme),) if has_cloning else ()
        needs_parent_sex = self.inheritance.needs_parent_sex(chromosomes)
        assignments = self.inheritance.list_slot_assignments(chromosomes, sex)
        if is_only_child and not needs_parent_sex:
            # The two parents are exchangeable, so one assignment represents both.
            assignments = assignments[:1]
        for assignment in assignments:
            pair = tuple(
                (Contribution((loci,), slot if needs_parent_sex else EITHER_SEX),) if loci else ()
                for slot, loci in enumerate(assignment)
            )
            yield (pair,), 1 / len(assignments), factors
        if has_cloning:
            genome = (self.inheritance.build_clone_contribution(chromosomes, sex),)
            clone_pair = ((), genome) if sex == MALE else (genome, ())
            yield (clone_pair,), 1, ((compute_cloning_probability, deme),)

    def _form_sibships_in_deme(self, deme: int, children: list[Individual]) -> Iterator[Outcome]:
        has_source = dict(self.sources).get(deme, (deme,)) == (deme,)
        outcrossed = (compute_outcrossing_probability, deme)
        selfed = (compute_selfing_probability, deme)

        def build_sibship(*parents: Sequence[Contribution]) -> tuple[Sibship]:
            contributions = (tuple(sorted(parent)) for parent in parents if parent)
            return (Sibship(deme, has_source, tuple(sorted(contributions))),)

        def iter_single_births(child: Individual) -> Iterator[Outcome]:
            for ((first, second),), weight, factors in self._iter_births(child, is_only_child=True):
                if not (first and second):
                    yield build_sibship(first + second), weight, factors
                    continue
                yield build_sibship(first, second), weight, (*factors, outcrossed)
                if self.system == SELFING:
                    yield build_sibship(first + second), weight, (*factors, selfed)

        def iter_family_births(members: list[Individual]) -> Iterator[Outcome]:
            membership = (compute_in_family_probability, deme, len(members), len(children))
            births = (self._iter_births(member, is_only_child=False) for member in members)
            for pairs, weight, factors in combine_ordered(births):
                parents = map(merge_sorted, zip(*pairs, strict=True))
                yield build_sibship(*parents) if members else (), weight, (*factors, membership)

        if deme < 0:
            # An older sample stays unchanged until its generation, as a clone of itself.
            yield build_sibship([Contribution(*children[0][1:], is_clone=True)]), 1, ()
        elif not self.has_families:
            yield from combine_unordered(map(iter_single_births, children))
        else:
            for is_member in itertools.product((False, True), repeat=len(children)):
                members = list(itertools.compress(children, is_member))
                others = itertools.compress(children, (not flag for flag in is_member))
                yield from combine_unordered(
                    [iter_family_births(members), *map(iter_single_births, others)]
                )

    def _choose_source_deme(self, sibships: tuple[Sibship, ...]) -> Iterator[Outcome]:
        """Draw the parents' deme for the first sibship that has none yet."""
        for index, (deme, has_source, parents) in enumerate(sibships):
            if not has_source:
                others = (*sibships[:index], *sibships[index + 1 :])
                for source in dict(self.sources)[deme]:
                    updated = merge_sorted([others, [Sibship(source, True, parents)]])
                    yield updated, 1, ((compute_gene_flow_probability, deme, source),)
                return
        yield sibships, 1, ()

    def _choose_parents(self, sibships: tuple[Sibship, ...]) -> Iterator[Outcome]:
        """Draw which parents the sibships share. An outcome lists each `ContributingParent`."""
        return combine_unordered(
            self._choose_parents_in_deme(*group) for group in group_by_first_field(sibships)
        )

    def _choose_parents_in_deme(self, deme: int, sibships: list[Sibship]) -> Iterator[Outcome]:
        def merge_parents(
            blocks: Iterable[Iterable[Contributions]],
        ) -> tuple[ContributingParent, ...]:
            """Make one parent of each block of a partition."""
            return tuple((deme, merged) for merged in map(merge_sorted, blocks) if merged)

        def draw_from_pool(pool: str, draws: Sequence[Any]) -> Iterator[Outcome]:
            for blocks in iter_partitions([draw for draw in draws if draw]):
                counts = len(blocks), sum(map(len, blocks))
                factor = (compute_distinct_parents_probability, deme, pool, *counts)
                if pool == "couples":
                    blocks = [one_sex for block in blocks for one_sex in zip(*block, strict=True)]
                yield merge_parents(blocks), 1, (factor,)

        if deme < 0:
            yield merge_parents([sibships[0].parents]), 1, ()
        elif self.system == SELFING:
            draws = [
                (index, contributions)
                for index, sibship in enumerate(sibships)
                for contributions in sibship.parents
            ]
            for blocks in iter_partitions(draws):
                # The two parents of an outcrossed sibship are never in one block.
                if all(len(dict(block)) == len(block) for block in blocks):
                    counts = len(blocks), len(sibships), len(draws)
                    factor = (compute_hermaphrodite_parents_probability, deme, *counts)
                    yield merge_parents(dict(block).values() for block in blocks), 1, (factor,)
        else:
            for couples, weight, _ in combine_ordered(map(_list_parent_orders, sibships)):
                if self.system == MONOGAMY:
                    choices = [draw_from_pool("couples", couples)]
                else:
                    mothers, fathers = zip(*couples, strict=True)
                    choices = [draw_from_pool("females", mothers), draw_from_pool("males", fathers)]
                yield from combine_unordered([*choices, [((), weight, ())]])

    def _add_older_samples(self, state: State) -> Iterator[Outcome]:
        """Move older samples to their demes. Each may be an ancestor of the younger samples."""
        demes = dict(self.older_samples)
        entries = sorted(
            ((demes.get(deme, deme), sex), deme in demes, chromosomes)
            for deme, chromosomes, sex in state
        )
        pools = (
            self._add_samples_to_pool(deme, sex, pool_entries)
            for (deme, sex), pool_entries in group_by_first_field(entries)
        )
        for individuals, weight, factors in combine_unordered(pools):
            yield drop_coalesced_loci(individuals), weight, factors

    def _add_samples_to_pool(self, deme: int, sex: int, entries: list[Any]) -> Iterator[Outcome]:
        """Match the new samples of one deme and sex with the ancestors that are already there."""
        ancestors = [chromosomes for _, is_new, chromosomes in entries if not is_new]
        samples = [chromosomes for _, is_new, chromosomes in entries if is_new]
        per_sample = (self.inheritance.list_slot_assignments(sample, sex) for sample in samples)
        assignments = list(itertools.product(*per_sample))
        # Each new sample is the ancestor with some index or, for -1, a further individual.
        for indices in itertools.product(range(-1, len(ancestors)), repeat=len(samples)):
            shared = [index for index in indices if index >= 0]
            if len(set(shared)) < len(shared):
                continue
            counts = len(ancestors), len(samples), len(shared)
            factors = ((compute_sample_overlap_probability, deme, sex, *counts),) if samples else ()
            for assignment in assignments:
                genomes = [self.inheritance.assign_slots(ancestor, sex) for ancestor in ancestors]
                for index, (first, second) in zip(indices, assignment, strict=True):
                    if index < 0:
                        genomes.append(("", ""))
                    genomes[index] = genomes[index][0] + first, genomes[index][1] + second
                individuals = tuple((deme, genome, sex) for genome in genomes)
                yield individuals, 1 / len(assignments), factors


def _list_parent_orders(sibship: Sibship) -> list[Outcome]:
    """Return the equally likely (mother, father) orders that agree with every `parent_sex`."""
    pair = (*sibship.parents, ())[:2]
    orders = [
        order
        for order in (pair, pair[::-1])
        if all(
            contribution.parent_sex in (sex, EITHER_SEX)
            for sex in (FEMALE, MALE)
            for contribution in order[sex]
        )
    ]
    return [((order,), 1 / len(orders), ()) for order in orders]


def _assign_missing_sexes(
    state: State, demes: dict[int, int], among_parents: bool
) -> Iterator[Outcome]:
    """Draw a sex for each individual that has none and whose deme is a key of `demes`.

    The key's value is the deme whose sex ratio applies.
    """

    def iter_sexes(deme: int, entries: list[tuple[int, Individual]]) -> Iterator[Outcome]:
        for sexes in itertools.product((FEMALE, MALE), repeat=len(entries)):
            counts = sexes.count(FEMALE), sexes.count(MALE)
            factor = (compute_member_sexes_probability, deme, among_parents, *counts)
            pairs = zip(entries, sexes, strict=True)
            yield tuple((*individual[:2], sex) for (_, individual), sex in pairs), 1, (factor,)

    unassigned = [
        (deme, chromosomes, sex)
        for deme, chromosomes, sex in state
        if deme in demes and sex == EITHER_SEX
    ]
    others = tuple(individual for individual in state if individual not in unassigned)
    entries = sorted((demes[individual[0]], individual) for individual in unassigned)
    groups = group_by_first_field(entries)
    return combine_unordered([[(others, 1, ())], *itertools.starmap(iter_sexes, groups)])
