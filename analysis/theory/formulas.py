"""The theory's public functions, which check their input and return floats."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from popsim.analysis.states import Demes, Sample, parse_sample
from popsim.analysis.theory import (
    disequilibrium,
    distributions,
    limits,
    matrices,
    paper_matrices,
    tajima,
)
from popsim.analysis.theory.inputs import (
    build_chain,
    build_neutral_chain,
    require_neutral,
    require_paper_parameters,
)
from popsim.analysis.theory.moments import compute_mean_and_variance
from popsim.analysis.theory.timeline import Chain
from popsim.io.model_loading import Model, resolve_model
from popsim.model.demography import MAX_POPULATION_SIZE
from popsim.model.model import is_paper_model
from popsim.model.options import ModelOptions
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches, map_batches
from popsim.utils.parsing import (
    MAX_GENERATIONS,
    parse_choice,
    parse_float,
    parse_integer,
    parse_probability,
    to_list,
)
from popsim.utils.progress import track_progress, track_subtask, track_task, warn_unused
from popsim.utils.results import Result

_SAMPLING_STATES = {"same": "q12", "diff": "q11"}
_MATRIX_BUILDERS = {
    "3": paper_matrices.build_single_locus_matrix,
    "13": paper_matrices.build_two_locus_matrix,
    "17": paper_matrices.build_extended_matrix,
}


@dataclass(frozen=True, kw_only=True)
class TransitionMatrix(Result):
    """One generation of the chain, backwards in time.

    Attributes:
        states: The names of the states that the rows stand for.
        probabilities: `[a, b]` is the probability of the step from `states[a]` to `next_states[b]`.
        next_states: The states a generation back. They differ from `states` only where a deme
            begins or ends, or is too small for some state.
    """

    states: tuple[str, ...]
    probabilities: Floats
    next_states: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Array]:
        """A row for each `state`, and a column for each next state."""
        steps = zip(self.next_states or self.states, self.probabilities.T, strict=True)
        return {"state": np.array(self.states, object), **dict(steps)}


class LocusMoments(NamedTuple):
    mean: float
    mean_square: float
    variance: float


def sigma_d_squared(
    r: ArrayLike,
    model: Model | None = None,
    *,
    demes: Demes = None,
    **options: Unpack[ModelOptions],
) -> Floats:
    """The expected linkage disequilibrium σ_d² within one deme, between loci at each `r`.

    It is E[D²] / E[p(1 − p)q(1 − q)] for neutral mutations at a low rate. On X or Z it is
    among the individuals that have two, and `r` is in their meioses.
    """
    if options.get("recombination") is not None:
        warn_unused("recombination", "σ_d² is for the rates in its first argument.")
    model = resolve_model(model, options)
    return compute_disequilibrium(r, model, model.genome.resolve_locus_pair(), demes)


def compute_disequilibrium(
    r: ArrayLike, model: Model, loci: tuple[int, int], demes: Demes
) -> Floats:
    """Return σ_d² at each `r`, for loci with the inheritance mode of `loci`."""
    raw_rates, (mode, other_mode) = (
        np.asarray(r, object),
        map(model.genome.get_inheritance_mode, loci),
    )
    if mode != other_mode or mode.is_haploid:
        mode_names = " and ".join(dict.fromkeys((mode.name, other_mode.name)))
        raise PopsimError(
            f"σ_d² at a rate r is for loci that can recombine on one chromosome, and these have "
            f"{mode_names} inheritance"
        )
    if len(names := {str(name).strip() for name in to_list("" if demes is None else demes)}) > 1:
        raise PopsimError("linkage disequilibrium is within one deme, so name just one")
    deme = None if demes is None else names.pop()
    rates = [parse_probability("r", rate, model.population_size) for rate in raw_rates.flat]
    samples = (
        parse_sample(model, state, deme, loci) for state in disequilibrium.DISEQUILIBRIUM_STATES
    )
    chains = [build_neutral_chain(model, sample) for sample in samples]
    _require_two_loci(chains[0])

    def compute_at_rate(batch: range) -> float:
        return disequilibrium.compute_sigma_d_squared(chains, rates[batch.start])

    return np.reshape(
        map_batches(compute_at_rate, iter_batches(len(rates), 1), 1, len(rates), "rates"),
        raw_rates.shape,
    )


def transition_matrix(
    model: Model | None = None,
    *,
    locus_i: int = 0,
    locus_j: int | None = None,
    state_count: int = 17,
    generation: int = 0,
    **options: Unpack[ModelOptions],
) -> TransitionMatrix:
    """The matrix with a `state_count` of 3 for one locus, or with 13 or 17 for two.

    It leads from `generation` to the one before. With several demes each state comes once for
    each way to place its individuals, as in "q11 A,B".
    """
    model, matrix_key = (
        resolve_model(model, options),
        parse_choice("state_count", state_count, _MATRIX_BUILDERS),
    )
    require_neutral(model)
    generation = parse_integer("generation", generation, 0, MAX_GENERATIONS)
    model.genome.warn_of_unused_rates(loci := model.genome.resolve_locus_pair(locus_i, locus_j))
    if is_paper_model(model):
        chain = build_neutral_chain(model, parse_sample(model, loci=loci), loci)
        printed = _MATRIX_BUILDERS[matrix_key](
            require_paper_parameters(chain, "the printed matrix")
        )
        states = next_states = tuple(printed)
        rows = np.array([list(row.values()) for row in printed.values()], float)
    else:
        states, next_states, rows = matrices.build_labelled_matrix(
            model, loci, generation, int(matrix_key)
        )
    return TransitionMatrix(states=states, next_states=next_states, probabilities=rows)


def single_locus_moments(
    model: Model | None = None,
    *,
    state: str = "same",
    demes: Demes = None,
    locus: int = 0,
    **options: Unpack[ModelOptions],
) -> LocusMoments:
    """E[T], E[T²] and Var[T] for copies in the "same" or in "diff" individuals: Lemma 1.

    Loci differ by their inheritance mode, and under selection by their distance from the site.
    """
    chain = _build_locus_chain(resolve_model(model, options), state, demes, locus)
    if chain.parameters:
        return LocusMoments(
            *map(float, limits.evaluate_lemma_1(chain.parameters, _parse_locus_state(state)))
        )
    mean, variance = compute_mean_and_variance(chain)
    return LocusMoments(mean, variance + mean**2, variance)


def survival(
    generations: ArrayLike,
    model: Model | None = None,
    *,
    state: str = "same",
    demes: Demes = None,
    locus: int = 0,
    **options: Unpack[ModelOptions],
) -> Floats:
    """P(T > generations) at one `locus`, exactly."""
    times = _parse_generations(generations)
    return distributions.compute_survival(
        _build_locus_chain(resolve_model(model, options), state, demes, locus), "i", times
    )


def mean_time_near_site(
    r: ArrayLike,
    model: Model | None = None,
    *,
    state: str = "diff",
    **options: Unpack[ModelOptions],
) -> Floats:
    """E[T] at loci that recombine with the one selected site at each of the rates `r`.

    The copies are in the "same" or in "diff" individuals. Diversity is 2μ times this. The
    genotype counts are solved once for all rates, and the model's own loci are not used.
    """
    from popsim.analysis.theory.selection.marginal import (
        build_count_distribution,
        compute_time_distributions,
    )

    if options.get("recombination") is not None:
        warn_unused("recombination", "the means are for the rates in the first argument.")
    model, raw_rates, state = (
        resolve_model(model, options),
        np.asarray(r, object),
        _parse_locus_state(state),
    )
    if not model.natural_selection:
        raise PopsimError("the model has no selected site. Give a selection and an origin.")
    rates = (float(parse_probability("r", rate, model.population_size)) for rate in raw_rates.flat)
    loci = [(state, (rate,)) for rate in rates]
    sample = _parse_locus_sample(model, state, None, 0)
    with track_progress(1, "chain") as advance, track_task(advance, 1):
        with track_subtask(1 / (1 + len(loci))):
            count_distribution = build_count_distribution(model, sample)
        time_distributions = compute_time_distributions(model, count_distribution, loci)
    return np.reshape(
        [distribution.compute_moments(1)[1] for distribution in time_distributions], raw_rates.shape
    )


def joint_survival(
    a: ArrayLike,
    b: ArrayLike,
    model: Model | None = None,
    *,
    locus_i: int = 0,
    locus_j: int | None = None,
    state: str = "q12",
    demes: Demes = None,
    **options: Unpack[ModelOptions],
) -> Floats:
    """P(T_i > a, T_j > b), exactly. `a` and `b` broadcast together."""
    chain = _require_two_loci(
        build_two_locus_chain(resolve_model(model, options), locus_i, locus_j, state, demes)
    )
    return distributions.compute_joint_survival(chain, _parse_generations(a), _parse_generations(b))


def limit_survival(
    scaled_time: ArrayLike,
    model: Model | None = None,
    *,
    state: str = "same",
    **options: Unpack[ModelOptions],
) -> Floats:
    """The limit of P(T > N·scaled_time) as N grows: Lemma 2. Use selfing 0 for s = σ̃/N.

    From "same" its value at time 0 falls short of 1 by the atom s/(2 − s). `population_size`
    may be left out: it serves only to read a rate such as 3/N.
    """
    if model is None and options.get("population_size") is options.get("demography") is None:
        parse_probability("selfing", options.get("selfing", 0), None)
        options["population_size"] = MAX_POPULATION_SIZE
    parameters = require_paper_parameters(
        _build_first_locus_chain(resolve_model(model, options), state), "Lemma 2"
    )
    atom, mean = limits.evaluate_lemma_2(parameters.selfing, _parse_locus_state(state))
    if not (np.asarray(scaled_time, float) >= 0).all():
        raise PopsimError("scaled_time must not be negative or NaN")
    return float(1 - atom) * np.exp(-np.asarray(scaled_time, float) / float(mean))


def effective_size(model: Model | None = None, **options: Unpack[ModelOptions]) -> float:
    """The effective size of N individuals that self at the rate s: N(2 − s)/2."""
    size, s, _ = require_paper_parameters(
        _build_first_locus_chain(resolve_model(model, options), "same"), "N(2 − s)/2"
    )
    return float(size * limits.compute_effective_size_ratio(s))


def tajima_variance(  # type: ignore[misc]  # A named parameter replaces a model's option.
    model: Model | None = None,
    *,
    theta: float = 1,
    loci: float = math.inf,
    state: str = "q12",
    demes: Demes = None,
    **options: Unpack[ModelOptions],
) -> float:
    """The variance of Tajima's estimator over unlinked `loci` of one individual, or with
    state "q11" of a haplotype from each of two. All are inherited as the model's first locus."""
    loci = loci if loci == math.inf else parse_integer("loci", loci, 1, 10**15)
    model = resolve_model(model, options)
    if set(model.genome.rates) - {0.5} and not model.genome.get_inheritance_mode(0).is_haploid:
        warn_unused("recombination", "this variance is for unlinked loci.")
    chain = build_neutral_chain(
        model, parse_sample(model, parse_whole_genome_state(state), demes, [0])
    )
    return tajima.compute_tajima_variance(_require_two_loci(chain), parse_theta(theta), loci)


def build_two_locus_chain(
    model: Model, locus_i: int, locus_j: int | None, state: str, demes: Demes
) -> Chain:
    model.genome.warn_of_unused_rates(loci := model.genome.resolve_locus_pair(locus_i, locus_j))
    return build_neutral_chain(model, parse_sample(model, state, demes, loci), loci)


def _parse_locus_sample(model: Model, state: str, demes: Demes, locus: int) -> Sample:
    if (
        _parse_locus_state(state) == "same"
        and (mode := model.genome.get_inheritance_mode(locus)).is_haploid
    ):
        raise PopsimError(
            f'with {mode} inheritance nobody has two copies, so they are never in the "same" '
            'individual, and always in "diff" ones'
        )
    return parse_sample(model, _SAMPLING_STATES[state], demes, [locus])


def _build_first_locus_chain(model: Model, state: str) -> Chain:
    return build_neutral_chain(model, _parse_locus_sample(model, state, None, 0))


def _build_locus_chain(model: Model, state: str, demes: Demes, locus: int) -> Chain:
    locus = parse_integer("locus", locus, 0, model.genome.locus_count - 1)
    sample = _parse_locus_sample(model, state, demes, locus)
    if not model.natural_selection:
        return build_neutral_chain(model, sample)
    return build_chain(model, sample, (locus, locus))


def _require_two_loci(chain: Chain) -> Chain:
    if chain.one_locus_reason:
        raise PopsimError(f"this needs two loci, and {chain.one_locus_reason}")
    return chain


def parse_whole_genome_state(state: object) -> str:
    """Accept only the states in which every locus is sampled on the same two haplotypes."""
    return parse_choice("state", state, ("q11", "q12"))


def parse_theta(theta: object) -> float:
    return parse_float("theta", theta, 1e-9, 1e9)


def _parse_locus_state(state: object) -> str:
    return parse_choice("state", state, _SAMPLING_STATES)


def _parse_generations(values: ArrayLike) -> Integers:
    times = np.asarray(values, float)
    if not ((times >= 0) & (times <= MAX_GENERATIONS)).all():
        raise PopsimError(f"generations must be from 0 to {MAX_GENERATIONS:,}")
    return times.astype(np.int64)
