"""Builds a `Chain` from a model and a sample."""

from fractions import Fraction

from popsim.analysis.states import Sample, count_individuals, require_coalescence
from popsim.analysis.theory.paper_matrices import PaperParameters
from popsim.analysis.theory.timeline import Chain
from popsim.io.model_loading import Model
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.demography import Location, build_constant_demography
from popsim.model.genome import LocusGenome
from popsim.model.inheritance import AUTOSOME, FEMALE, MALE
from popsim.model.mating import Mating
from popsim.utils.errors import PopsimError


def require_neutral(model: Model, subject: str = "this result") -> None:
    if model.natural_selection:
        raise PopsimError(f"{subject} is for neutral models, and the model has selection")


def build_chain(model: Model, sample: Sample, loci: tuple[int, int]) -> Chain:
    """Return the chain of any model. Under selection it has marginal distributions only."""
    if not model.natural_selection:
        return build_neutral_chain(model, sample, loci)
    # This import loads SciPy, which a neutral model does not need.
    from popsim.analysis.theory.selection.marginal import solve_selected_site

    return solve_selected_site(model, sample, loci).chain


def compute_recombination_rates(
    genome: LocusGenome | ChromosomalGenome, loci: tuple[int, int]
) -> tuple[Fraction, tuple[Fraction, ...]]:
    """Return a chain's `recombination` and `sex_specific_rates`."""
    has_two_maps = genome.sexes_differ and genome.get_inheritance_mode(loci[0]) == AUTOSOME
    rates = tuple(genome.compute_recombination(loci, sex) for sex in (FEMALE, MALE) if has_two_maps)
    return genome.compute_recombination(loci), rates if len(set(rates)) > 1 else ()


def build_neutral_chain(model: Model, sample: Sample, loci: tuple[int, int] | None = None) -> Chain:
    """Return the chain for `loci`, which must be the sample's, or for unlinked loci if None."""
    require_neutral(model)
    require_coalescence(model, sample)
    if loci is None:
        return Chain(model.history, model.mating_system, sample)
    assert sample.modes == tuple(map(model.genome.get_inheritance_mode, loci))
    return Chain(
        model.history, model.mating_system, sample, *compute_recombination_rates(model.genome, loci)
    )


def build_paper_chain(parameters: PaperParameters, state: str) -> Chain:
    """Return the chain of the paper's model. It skips `Model`'s checks, so N has no upper limit."""
    (size, selfing, recombination), individual_count = parameters, count_individuals(state)
    sample = Sample(state, (Location(0, 0),) * individual_count, (size,) * individual_count)
    return Chain(build_constant_demography(size, selfing), Mating(), sample, recombination)


def require_paper_parameters(chain: Chain, subject: str) -> PaperParameters:
    if chain.parameters is None:
        raise PopsimError(
            f"{subject} is for the paper's model: autosomes with one map in one population of "
            "constant size, with selfing and no big families or clones, sampled in one generation"
        )
    return chain.parameters
