"""Candidate causes of a failure in inheritance modes, genetic maps, interference and cloning."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from popsim.analysis.states import require_copies
from popsim.analysis.theory.inputs import compute_recombination_rates
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation import history_variants as variants
from popsim.analysis.validation.screening import CandidateCause
from popsim.io.model_loading import Model
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.genetic_map import NO_INTERFERENCE
from popsim.model.inheritance import INHERITANCE_MODES, SEXES, choose_sampled_sex
from popsim.utils.errors import PopsimError


def iter_inheritance_causes(
    model: Model, chain: Chain, loci: tuple[int, int]
) -> Iterator[CandidateCause]:
    if chain.sample.modes[0] == chain.sample.modes[1]:
        yield from _iter_mode_causes(chain)
    yield from _iter_map_causes(model, chain, loci)
    if chain.history.has_cloning:
        yield CandidateCause(
            "no clones: the times fit the model without cloning.",
            replace(chain, history=variants.remove_cloning(chain.history)),
        )
        yield CandidateCause(
            "selfing as a share of all births: the times fit s/(1 − c). Here, as in Demes, s is a "
            "share of the births that are not clones, so give SLiM's setSelfingRate s(1 − c).",
            replace(chain, history=variants.rescale_selfing_for_clones(chain.history)),
        )


def _iter_mode_causes(chain: Chain) -> Iterator[CandidateCause]:
    sample = chain.sample
    for mode in INHERITANCE_MODES.values():
        if mode == sample.modes[0] or (mode.is_sex_linked and not chain.mating.has_sexes):
            continue
        sex = choose_sampled_sex([mode])
        sexes = () if sex is None else (sex,) * len(sample.locations)
        variant = sample._replace(modes=(mode, mode), sexes=sexes)
        rate = Fraction(0) if mode.is_haploid else chain.recombination
        with contextlib.suppress(PopsimError):
            require_copies(variant, [mode])
            yield CandidateCause(
                f"another kind of chromosome: the times fit --inheritance {mode}.",
                replace(chain, sample=variant, recombination=rate, sex_specific_rates=()),
            )
    if sample.sexes and sample.state == "q11" and not sample.modes[0].is_haploid:
        sex = sample.sexes[0]
        yield CandidateCause(
            f"the sample's sex: the times fit two {SEXES[1 - sex]}s. Here a sample of "
            f"{sample.modes[0]} is of {SEXES[sex]}s, who have two copies.",
            replace(chain, sample=sample._replace(sexes=(1 - sex,) * 2)),
        )


def _iter_map_causes(model: Model, chain: Chain, loci: tuple[int, int]) -> Iterator[CandidateCause]:
    if chain.sex_specific_rates:
        names = ("the mean of the two", *(f"the {sex}s'" for sex in SEXES))
        for name, rate in zip(names, (chain.recombination, *chain.sex_specific_rates), strict=True):
            yield CandidateCause(
                f"one map for both sexes: the times fit r = {float(rate):.6g}, {name}.",
                replace(chain, recombination=rate, sex_specific_rates=()),
            )
    if isinstance(genome := model.genome, ChromosomalGenome) and model.interference is not None:
        poisson = (
            replace(chromosome, interference=(NO_INTERFERENCE,) * 2)
            for chromosome in genome.chromosomes
        )
        rate, sex_specific_rates = compute_recombination_rates(
            replace(genome, chromosomes=tuple(poisson)), loci
        )
        yield CandidateCause(
            f"no interference: the times fit Haldane's map function, with r = {float(rate):.6g}.",
            replace(chain, recombination=rate, sex_specific_rates=sex_specific_rates),
        )
