"""The rules that trace a child's chromosomes to its parents': meiosis, whole copies and clones."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from popsim.analysis.theory import probabilities
from popsim.analysis.theory.outcomes import (
    EITHER_SEX,
    Outcome,
    State,
    combine_ordered,
    drop_coalesced_loci,
    select_loci,
)
from popsim.model.inheritance import AUTOSOME, GAMETE, InheritanceMode

# The loci in an individual's slots 0 and 1.
SlotAssignment = tuple[str, str]


class Contribution(NamedTuple):
    """What one parent transmitted to one child: a chromosome, or both chromosomes to a clone."""

    chromosomes: tuple[str, ...]
    # The parent's sex, or in hermaphrodites 0 for the seed parent and 1 for the other.
    parent_sex: int
    is_clone: bool = False


# A parent's deme and its contributions.
ContributingParent = tuple[int, tuple[Contribution, ...]]


class LocusInheritance(NamedTuple):
    """How loci i and j are inherited."""

    modes: tuple[InheritanceMode, InheritanceMode] = (AUTOSOME, AUTOSOME)
    has_two_maps: bool = False
    # Whether states record each individual's sex.
    tracks_sexes: bool = False

    def get_locus_label(self, locus: str) -> str:
        """Return the one-locus chain's label for `locus`. With equal modes, both loci are "i"."""
        return "i" if self.modes[0] == self.modes[1] else locus

    def marginalize_state(self, state: State, locus: str) -> State:
        """Return the one-locus state of `locus` in the two-locus `state`."""
        return select_loci(state, {locus: self.get_locus_label(locus)})

    def needs_parent_sex(self, chromosomes: Sequence[str]) -> bool:
        """Return whether it matters which parent transmitted which of `chromosomes`."""
        is_autosomal = self.modes == (AUTOSOME, AUTOSOME) and not self.tracks_sexes
        return not is_autosomal or (self.has_two_maps and "ij" in chromosomes)

    def assign_slots(self, chromosomes: Sequence[str], sex: int) -> SlotAssignment:
        """Put `chromosomes` in slots 0 and 1. A locus that is haploid in `sex` has a fixed slot."""
        loci = [*chromosomes, ""][:2]
        for locus, mode in zip("ij", self.modes, strict=True):
            if len(slots := mode.slots[sex]) == 1 and locus in loci[empty_slot := 1 - slots[0]]:
                loci[empty_slot] = loci[empty_slot].replace(locus, "")
                loci[slots[0]] = "".join(sorted(loci[slots[0]] + locus))
        return loci[0], loci[1]

    def list_slot_assignments(self, chromosomes: Sequence[str], sex: int) -> list[SlotAssignment]:
        """Return the distinct, equally likely assignments of `chromosomes` to the two slots."""
        first, second = [*chromosomes, ""][:2]
        orders = (first, second), (second, first)
        return list(dict.fromkeys(self.assign_slots(order, sex) for order in orders))

    def build_clone_contribution(self, chromosomes: tuple[str, ...], sex: int) -> Contribution:
        """Return what a parent transmits to its clone.

        A single copy of a diploid locus descends from either homolog, just as in a gamete. It is
        not marked as a clone's, which reduces the number of distinct outcomes.
        """
        single_mode = dict(zip("ij", self.modes, strict=True)).get("".join(chromosomes))
        return Contribution(
            chromosomes, sex, is_clone=single_mode is None or single_mode.is_haploid
        )

    def iter_meioses(self, parents: tuple[ContributingParent, ...]) -> Iterator[Outcome]:
        """Trace each parent's contributions to its own homologs, which gives the next state."""
        for origins, weight, factors in combine_ordered(
            _list_origins(self, parent_index, contribution)
            for parent_index, (deme, contributions) in enumerate(parents)
            for contribution in contributions
            if deme >= 0
        ):
            individuals = [
                (deme, ["", ""] if deme >= 0 else list(first.chromosomes), self._get_sex(first))
                for deme, (first, *_) in parents
            ]
            for parent_index, homolog, loci in origins:
                individuals[parent_index][1][homolog] += loci
            yield drop_coalesced_loci(individuals), weight, factors

    def _get_sex(self, contribution: Contribution) -> int:
        return contribution.parent_sex if self.tracks_sexes else EITHER_SEX


@functools.cache
def _list_origins(
    inheritance: LocusInheritance, parent_index: int, contribution: Contribution
) -> list[Outcome]:
    """Return the origins of a contribution's loci, as outcomes of (parent_index, homolog, loci).

    A clone has its parent's chromosomes. A gamete starts on either homolog, and switches between
    the loci with probability r, unless their inheritance mode copies one homolog whole.
    """
    chromosomes, parent_sex, is_clone = contribution
    if is_clone:
        assignments = inheritance.list_slot_assignments(chromosomes, parent_sex)
        return [
            (((parent_index, 0, first), (parent_index, 1, second)), 1 / len(assignments), ())
            for first, second in assignments
        ]
    (loci,) = chromosomes
    copied = [inheritance.modes["ij".index(locus)].copied_homologs[parent_sex] for locus in loci]
    map_sex = parent_sex if inheritance.has_two_maps else EITHER_SEX
    choices = ((0, 1) if homolog == GAMETE else (homolog,) for homolog in copied)
    outcomes: list[Outcome] = []
    for homologs in itertools.product(*choices):
        switch = (probabilities.compute_switch_probability, homologs[0] != homologs[-1], map_sex)
        factors = (switch,) if copied == [GAMETE, GAMETE] else ()
        pairs = zip(homologs, loci, strict=True)
        origins = tuple((parent_index, homolog, locus) for homolog, locus in pairs)
        outcomes.append((origins, 0.5 if GAMETE in copied else 1, factors))
    return outcomes
