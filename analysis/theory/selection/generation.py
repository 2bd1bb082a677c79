"""One generation, given how many parents in each deme have 0, 1 and 2 copies of the allele.

Children are independent, and individuals of one genotype are exchangeable. So a lineage at a linked
locus is described by its class 2x + y, where x is the allele on its chromosome and y the allele on
the homolog. The classes are aa, Aa on a, Aa on A, and AA.

Probabilities are float64, `counts` is [..., deme, copies], and leading axes broadcast.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popsim.analysis.states import Sample
from popsim.io.model_loading import Model
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.genome import LocusGenome
from popsim.model.inheritance import AUTOSOME, FEMALE, MALE
from popsim.utils.arrays import Array, Floats

CLASS_GENOTYPES = np.array([0, 1, 1, 2])
# For each class, how many of an individual's two chromosomes belong to it.
_CLASS_CHROMOSOME_COUNTS = np.array([2, 1, 1, 2])
_IS_SAME_GENOTYPE = CLASS_GENOTYPES[:, None] == CLASS_GENOTYPES
# The recombination probability between a locus and the selected site. There are two if the seed
# parent's and the other parent's differ.
SwitchRates = tuple[float, ...]
# [genotype, allele]: the probability that a gamete has the allele.
_SEGREGATION = np.array([[1, 0], [0.5, 0.5], [0, 1]])


class ReproductionParameters(NamedTuple):
    """The parameters for one generation of children."""

    # [child's deme, parents' deme]
    sources: Floats
    # [child's deme]
    selfing: Floats
    cloning: Floats
    # [parents' deme, copies]
    fitnesses: Floats


class LineagePair(NamedTuple):
    """The distribution of two uncoalesced lineages over demes and classes."""

    # [..., 4·deme + class, 4·deme + class], in two individuals
    apart: Floats
    # [..., deme, the first one's class], on the two chromosomes of one
    together: Floats

    def sum_over_classes(self) -> tuple[Floats, Floats]:
        """Return `apart` as [..., deme, deme] and `together` as [..., deme]."""
        return _view_blocks(self.apart).sum(axis=(-3, -1)), self.together.sum(axis=-1)


def find_chain_obstacle(model: Model, sample: Sample) -> str:
    """Return why one site's genotype counts do not determine the chain, or "" if they do."""
    if model.natural_selection.dfe:
        return "the chain is for one selected site, and the model has mutations from a DFE"
    if (site_count := len(model.natural_selection.sites)) > 1:
        return f"the chain is for one selected site, and the model has {site_count}"
    if any(site.carriers for site in model.natural_selection.sites):
        return "the chain gives the allele to random haplotypes, and the model says who has it"
    if model.mating_system.has_sexes:
        return "the chain for a selected site is for hermaphrodites, and the model has two sexes"
    genome, (_, site) = _add_site_to_genome(model, 0)
    for subject, mode in (
        ("the site", genome.get_inheritance_mode(site)),
        *(("a locus", locus_mode) for locus_mode in sample.modes),
    ):
        if mode != AUTOSOME:
            return f"the chain for a selected site is for autosomes, and {subject} is {mode}"
    if model.mating_system.family_fraction:
        return "the chain for a selected site needs independent births, which big families lack"
    return ""


def _add_site_to_genome(
    model: Model, locus: int
) -> tuple[LocusGenome | ChromosomalGenome, tuple[int, int]]:
    """Return a genome whose loci include `locus` and the selected site, and their indices."""
    genome, position = model.genome, model.natural_selection.sites[0].position
    if isinstance(position, int):
        return genome, (locus, position)
    assert not isinstance(genome, LocusGenome)
    return replace(genome, positions=(genome.positions[locus], position)), (0, 1)


def compute_rates_to_site(model: Model, locus: int) -> SwitchRates:
    genome, pair = _add_site_to_genome(model, locus)
    return tuple(
        dict.fromkeys(float(genome.compute_recombination(pair, sex)) for sex in (FEMALE, MALE))
    )


def build_reproduction_parameters(model: Model, generation: int) -> ReproductionParameters:
    (site,), start = model.natural_selection[:2]
    phase, demes = model.history.get_phase(generation), range(len(model.history.demes))
    is_selected = start is None or generation + 1 <= start
    sources = np.array(
        [[phase.sources.get(deme, {}).get(source, 0.0) for source in demes] for deme in demes]
    )
    return ReproductionParameters(
        divide_or_zero(sources, sources.sum(axis=1, keepdims=True)),
        np.array([float(phase.selfing.get(deme, 0)) for deme in demes]),
        np.array([float(phase.cloning.get(deme, 0)) for deme in demes]),
        np.array(
            [site.compute_fitnesses(deme) if is_selected else (1.0, 1.0, 1.0) for deme in demes]
        ),
    )


def divide_or_zero(numerator: Array, denominator: Array) -> Floats:
    """Divide elementwise, with a result of 0 where `denominator` is 0."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _view_blocks(apart: Floats) -> Floats:
    """Return a view of `apart` as [..., deme, class, deme, class]."""
    deme_count = apart.shape[-1] // 4
    return apart.reshape(*apart.shape[:-2], deme_count, 4, deme_count, 4)


def _view_diagonal_blocks(apart: Floats) -> Floats:
    """Return a writable view of the pairs within each deme, as [..., deme, class, class]."""
    return np.einsum("...dadb->...dab", _view_blocks(apart))


def _count_chromosomes(counts: Array) -> Floats:
    return counts[..., CLASS_GENOTYPES] * _CLASS_CHROMOSOME_COUNTS


def sample_one_lineage(counts: Array, deme: int) -> Floats:
    """Return the distribution of a uniform chromosome of `deme`, as [..., 4·deme + class]."""
    weights = _count_chromosomes(counts) * (np.arange(counts.shape[-2]) == deme)[:, None]
    weights = weights.reshape(*counts.shape[:-2], -1)
    return weights / weights.sum(axis=-1, keepdims=True)


def sample_two_lineages(
    counts: Array, demes: tuple[int, int], in_one_individual: bool
) -> LineagePair:
    """Return the distribution of two uniform chromosomes, of one individual or of two."""
    first, second = (sample_one_lineage(counts, deme) for deme in demes)
    apart, together = first[..., None] * second[..., None, :], first.reshape(*counts.shape[:-1], 4)
    if in_one_individual:
        return LineagePair(0 * apart, together)
    _view_diagonal_blocks(apart)[...] *= 1 - divide_or_zero(
        _IS_SAME_GENOTYPE, counts[..., CLASS_GENOTYPES, None]
    )
    return LineagePair(apart / apart.sum(axis=(-2, -1), keepdims=True), 0 * together)


def _split_same_individual(classes: Floats) -> tuple[Floats, Floats]:
    """Split two draws from one individual into `LineagePair.together` and P(coalescence).

    `classes` is the joint distribution of the draws, as [..., deme, class, class].
    """
    coalesced = np.einsum("...aa->...a", classes) / _CLASS_CHROMOSOME_COUNTS
    together = coalesced.copy()
    together[..., 1], together[..., 2] = classes[..., 1, 2], classes[..., 2, 1]
    return together, coalesced.sum(axis=(-2, -1))


def assign_individuals(independent: Floats, counts: Array) -> tuple[LineagePair, Floats]:
    """Give two lineages uniform individuals of their classes, and also return P(coalescence).

    `independent` is the joint distribution of their classes, shaped like `LineagePair.apart`.
    """
    apart = independent.copy()
    same_individual = _view_diagonal_blocks(apart) * divide_or_zero(
        _IS_SAME_GENOTYPE, counts[..., CLASS_GENOTYPES, None]
    )
    _view_diagonal_blocks(apart)[...] -= same_individual
    together, coalesced = _split_same_individual(same_individual)
    return LineagePair(apart, together), coalesced


class MatingProbabilities:
    """The distribution of a child's parents and genotype, given the parents' genotype `counts`."""

    def __init__(self, parameters: ReproductionParameters, counts: Array) -> None:
        self._counts, weights = counts, counts * parameters.fitnesses
        mate_weights = (
            np.maximum(counts[..., None, :] - np.identity(3), 0) * parameters.fitnesses[:, None]
        )
        # The genotype distribution of a selfing parent, [..., deme, copies], and that of two
        # distinct parents in order, [..., deme, copies, copies].
        self._single_parent = divide_or_zero(weights, weights.sum(axis=-1, keepdims=True))
        self._ordered_parents = self._single_parent[..., None] * divide_or_zero(
            mate_weights, mate_weights.sum(axis=-1, keepdims=True)
        )
        self._unordered_parents = (
            self._ordered_parents + self._ordered_parents.swapaxes(-1, -2)
        ) / 2
        selfed, cloning = (
            parameters.sources * parameters.selfing[:, None],
            parameters.cloning[:, None],
        )
        outcrossed = parameters.sources - selfed
        self._selfed, self._outcrossed = selfed * (1 - cloning), outcrossed * (1 - cloning)
        self._parent_and_allele = self._compute_parent_and_allele(self._unordered_parents)
        # [..., child's deme, x, y]: the distribution of the child's two alleles.
        self._alleles = _SEGREGATION.T @ self._parent_and_allele.sum(axis=-3)
        # [..., child's deme, source, class]. A clone copies the first of the parents that it drew.
        self._cloned = None
        if cloning.any():
            clone_parent = (
                selfed[..., None] * self._single_parent[..., None, :, :]
                + outcrossed[..., None] * self._ordered_parents.sum(axis=-1)[..., None, :, :]
            )
            self._cloned = (
                cloning[..., None]
                * clone_parent[..., CLASS_GENOTYPES]
                * _CLASS_CHROMOSOME_COUNTS
                / 2
            )
            self._alleles += self._cloned.sum(axis=-2).reshape(self._alleles.shape)

    def _compute_parent_and_allele(self, parent_pairs: Floats) -> Floats:
        """Return the joint distribution of one gamete's parent and the other gamete's allele.

        Its shape is [..., child's deme, source, parent's genotype, allele].
        """
        return (
            self._outcrossed[..., None, None] * (parent_pairs @ _SEGREGATION)[..., None, :, :, :]
            + self._selfed[..., None, None]
            * (self._single_parent[..., None] * _SEGREGATION)[..., None, :, :, :]
        )

    def _list_parent_orders(self, rates: SwitchRates) -> list[tuple[Floats, Floats, Floats]]:
        """Return the equally likely orders in which two parents supply a child's chromosomes.

        Each order has the parents' genotype distribution, and the gamete matrix of each parent.
        """
        gametes = [_build_gamete_matrix(rate) for rate in rates]
        if len(rates) == 1:
            return [(self._unordered_parents, gametes[0], gametes[0])]
        first, second = gametes
        return [
            (self._ordered_parents, first, second),
            (self._ordered_parents.swapaxes(-1, -2), second, first),
        ]

    def compute_genotype_probabilities(self) -> Floats:
        """Return [..., child's deme, copies]. A row sums to the probability that parents exist."""
        alleles = self._alleles
        return np.stack([alleles[..., 0, 0], 2 * alleles[..., 0, 1], alleles[..., 1, 1]], axis=-1)

    def build_lineage_matrix(self, rates: SwitchRates) -> Floats:
        """Return one lineage's step back, as [..., child's 4·deme + class, parent's]."""
        terms = []
        for parent_pairs, gametes, _ in self._list_parent_orders(rates):
            parent_and_allele = (
                self._parent_and_allele
                if parent_pairs is self._unordered_parents
                else self._compute_parent_and_allele(parent_pairs)
            )
            parent_and_allele = np.moveaxis(parent_and_allele[..., CLASS_GENOTYPES, :], -1, -3)[
                ..., None, :, :, :
            ]
            terms.append(parent_and_allele * (gametes / len(rates))[:, None, None, :])
        if self._cloned is not None:
            terms.append(self._cloned[..., None, None, :, :] * np.identity(4).reshape(2, 2, 1, 4))
        step = divide_or_zero(sum(terms[1:], terms[0]), self._alleles[..., None, None])
        return step.reshape(*step.shape[:-5], *2 * [4 * len(self._selfed)])

    def step_two_lineages(
        self, children: LineagePair, rates: SwitchRates
    ) -> tuple[LineagePair, Floats]:
        """Return the lineages among the parents, and the probability that they coalesce there."""
        step = self.build_lineage_matrix(rates)
        (apart, together), coalesced = assign_individuals(
            step.swapaxes(-1, -2) @ children.apart @ step, self._counts
        )
        together_given_alleles = divide_or_zero(
            children.together, self._alleles.reshape(*self._alleles.shape[:-2], 4)
        )

        def trace_classes(births: Floats, first_gametes: Floats, second_gametes: Floats) -> Floats:
            alleles = births.T @ together_given_alleles / len(rates)
            return first_gametes.T @ alleles.reshape(*alleles.shape[:-1], 2, 2) @ second_gametes

        for parent_pairs, *gametes in self._list_parent_orders(rates):
            outcrossed, selfed = (
                trace_classes(birth_weights, *gametes)
                for birth_weights in (self._outcrossed, self._selfed)
            )
            _view_diagonal_blocks(apart)[...] += (
                outcrossed * parent_pairs[..., CLASS_GENOTYPES[:, None], CLASS_GENOTYPES]
            )
            selfed_together, selfed_coalesced = _split_same_individual(
                selfed * self._single_parent[..., CLASS_GENOTYPES, None]
            )
            together, coalesced = together + selfed_together, coalesced + selfed_coalesced
        if self._cloned is not None:
            together = together + (together_given_alleles[..., None, :] * self._cloned).sum(axis=-3)
        return LineagePair(apart, together), coalesced


def _build_gamete_matrix(rate: float) -> Floats:
    """Return [allele, class]: P(a gamete has the allele, and its locus from that class)."""
    nonrecombinant = np.array([[1, 0.5, 0, 0], [0, 0, 0.5, 1]])
    recombinant = np.array([[1, 0, 0.5, 0], [0, 0.5, 0, 1]])
    return nonrecombinant + rate * (recombinant - nonrecombinant)
