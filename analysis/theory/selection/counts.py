"""The distribution of one deme's genotype counts, from the allele's origin onwards.

A distribution is a float64 vector over the rows of `enumerate_genotype_counts`, from the allele's
loss to its fixation. Every probability is a sum of positive terms, so a rare condition keeps its
relative precision.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from popsim.analysis.theory.selection.generation import (
    MatingProbabilities,
    ReproductionParameters,
    build_reproduction_parameters,
)
from popsim.io.model_loading import Model
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches, report_progress
from popsim.utils.resources import require_memory

# The time and memory for a generation's matrix grow as the fourth power of the size.
MAX_SIZE, MAX_AGE = 120, 20_000
# A product of two numbers above this is not a subnormal float, with which arithmetic is slow.
_FLUSH_THRESHOLD = 1e-150
_MIN_CONDITION_PROBABILITY = 1e-100
NEGLIGIBLE_PROBABILITY = 1e-16
# The linear solve loses as many digits as the expected number of generations has.
_MAX_EXPECTED_GENERATIONS = 1e6
# Indices into a distribution.
LOST, FIXED = 0, -1


def find_summation_obstacle(model: Model) -> str:
    """Return why the sum over all genotype counts is not feasible for `model`, or "" if it is."""
    history, selection = model.history, model.natural_selection
    age = selection.sites[0].origin or selection.since or 0
    if selection.since is not None and not history.is_constant:
        return "with --since, the sum over genotype counts needs one deme that never changes"
    if (
        deme_count := max(len(phase.selfing) for phase in history.phases if phase.start <= age)
    ) > 1:
        return (
            f"the sum over genotype counts is for one deme, and the allele's time has {deme_count}"
        )
    if (size := build_size_table(history).get_max_total_size(age)) > MAX_SIZE:
        return (
            f"the sum over genotype counts grows as N⁴, so its limit is N = {MAX_SIZE} since the "
            f"allele's origin, and the model has {size:,}"
        )
    if age > MAX_AGE:
        return f"the sum over genotype counts is for up to {MAX_AGE:,} generations, not {age:,}"
    return ""


@functools.cache
def enumerate_genotype_counts(size: int) -> Integers:
    """Return all counts of (aa, Aa, AA) that sum to `size`, as int64 [row, copies].

    Rows are sorted by the allele's frequency.
    """
    rows = [
        (size - heterozygotes - homozygotes, heterozygotes, homozygotes)
        for homozygotes in range(size + 1)
        for heterozygotes in range(size - homozygotes + 1)
    ]
    return np.array(sorted(rows, key=lambda row: row[1] + 2 * row[2]))


def _count_allele_copies(size: int) -> Integers:
    return enumerate_genotype_counts(size) @ (0, 1, 2)


def _compute_log_multinomials(size: int) -> Floats:
    """Return the logarithm of each row's multinomial coefficient."""
    counts = enumerate_genotype_counts(size)
    return special.gammaln(size + 1) - special.gammaln(counts + 1).sum(axis=1)


def flush_to_zero(weights: Floats) -> Floats:
    weights[weights < _FLUSH_THRESHOLD] = 0
    return weights


class CountTransition(NamedTuple):
    """The parameters of one generation of one deme."""

    parent_count: int
    child_count: int
    selfing: float
    cloning: float
    fitnesses: tuple[float, ...]

    def build_mating_probabilities(self, counts: Array) -> MatingProbabilities:
        rates = (np.array([value]) for value in (self.selfing, self.cloning, self.fitnesses))
        parameters = ReproductionParameters(np.ones((1, 1)), *rates)
        return MatingProbabilities(parameters, counts[..., None, :])

    def build_matrix(self) -> Floats:
        """Return float64 [parents' counts, children's counts].

        A row sums to 1 minus the probability of extinction.
        """
        parents = self.build_mating_probabilities(enumerate_genotype_counts(self.parent_count))
        probabilities = parents.compute_genotype_probabilities()[:, 0]
        log_probabilities = np.log(np.maximum(probabilities, 1e-300))
        children = enumerate_genotype_counts(self.child_count)
        shape = len(probabilities), len(children)
        require_memory(24 * math.prod(shape), "the sum over genotype counts", "Use a smaller N.")
        matrix, log_coefficients = np.empty(shape), _compute_log_multinomials(self.child_count)
        for rows in iter_batches(len(matrix), 32):
            log_block = log_probabilities[rows.start : rows.stop] @ children.T + log_coefficients
            matrix[rows.start : rows.stop] = flush_to_zero(np.exp(np.maximum(log_block, -400)))
        return matrix


class SparseDistribution(NamedTuple):
    """A distribution's `values` on its `rows`, which are only two once it is lost or fixed."""

    rows: slice | Integers
    values: Floats


def _compress_distribution(distribution: Floats) -> SparseDistribution:
    if distribution[1:-1].any():
        return SparseDistribution(slice(None), distribution)
    return SparseDistribution(np.array([LOST, FIXED]), distribution[[LOST, FIXED]])


class Fixation(NamedTuple):
    probability: float
    mean_time: float


class CountDistribution:
    """The distribution of the genotype counts in every generation since the allele's origin.

    Attributes:
        size: The present number of individuals.
        generations: The unconditional distribution in each generation, from the present back. With
            `since`, the oldest is the first generation that has enough copies.
        at_origin: The distribution in the generation of the allele's origin.
        below_threshold: With `since`, the rows in which the allele segregates with too few copies.
        expected_visits: With `since`, the expected number of earlier generations in each row.
        condition_weights: Weights on the present's rows that make every sum conditional.
        p_condition: The probability that the population survives and meets the condition.
        mean_frequency: The allele's mean present frequency, given the condition.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._size_table = model, build_size_table(model.history)
        selection = model.natural_selection
        (site,), self.size = selection.sites, self._size_table.get_total_size(0)
        self.get_matrix = functools.lru_cache(maxsize=1)(CountTransition.build_matrix)
        allowed, copies = (
            selection.get_allowed_copy_counts(2 * self.size),
            _count_allele_copies(self.size),
        )
        self._is_allowed = (allowed.start <= copies) & (copies < allowed.stop)
        origin_size = self._size_table.get_total_size(site.origin or 0)
        self.at_origin = _build_origin_distribution(
            origin_size, site.count_origin_copies(2 * origin_size)
        )
        oldest, self.expected_visits = self.at_origin, np.zeros_like(self.at_origin)
        if selection.since is not None:
            self.below_threshold = rows = slice(1, int(np.searchsorted(copies, allowed.start)))
            self.expected_visits[rows] = self._build_visit_solver(rows)(self.at_origin[rows])
            if not 0 <= self.expected_visits.sum() < _MAX_EXPECTED_GENERATIONS:
                raise _build_slow_sweep_error()
            matrix = self.get_matrix(self.build_transition(0))
            oldest = self.at_origin + self.expected_visits @ matrix
            oldest[: rows.stop] = 0
        self._propagate_to_present(oldest, site.origin or selection.since or 0)
        accepted = self._present * self._is_allowed
        if (probability := float(accepted.sum())) < _MIN_CONDITION_PROBABILITY:
            event = "meets the condition" if selection.condition else "survives"
            raise PopsimError(
                f"the chance that a population {event} is 0, or below "
                f"{_MIN_CONDITION_PROBABILITY:g}"
            )
        self.p_condition = 1.0 if probability > 1 - 1e-11 else probability
        self.mean_frequency = float((accepted / probability) @ copies / (2 * self.size))
        self.condition_weights = self._is_allowed / probability

    def build_transition(self, generation: int) -> CountTransition:
        """Return the transition to the children of `generation`, in the only living deme."""
        parameters = build_reproduction_parameters(self._model, generation)
        child_deme = int(self._size_table.get_sizes(generation).argmax())
        parent_deme = int(self._size_table.get_sizes(generation + 1).argmax())
        return CountTransition(
            self._size_table.get_total_size(generation + 1),
            self._size_table.get_total_size(generation),
            float(parameters.selfing[child_deme]),
            float(parameters.cloning[child_deme]),
            tuple(parameters.fitnesses[parent_deme].tolist()),
        )

    def _propagate_to_present(self, current: Floats, age: int) -> None:
        """Fill `generations` from `current`, the distribution of generation `age`."""
        # `_fixation_pmf[t]` is the probability of fixing t generations after generation `age`.
        self.generations, self._fixation_pmf = [_compress_distribution(current)], [current[FIXED]]
        p_fixed = current[FIXED]
        for generation in reversed(range(age)):
            report_progress(1 - generation / age)
            rows, values = self.generations[-1]
            matrix = self.get_matrix(self.build_transition(generation))
            p_fixing = current[:FIXED] @ matrix[:FIXED, FIXED] if len(values) > 2 else 0.0
            self._fixation_pmf.append(p_fixing)
            current, p_fixed = flush_to_zero(values @ matrix[rows]), p_fixed + p_fixing
            p_accepted = current[[LOST, FIXED]] @ self._is_allowed[[LOST, FIXED]]
            if current[1:-1].sum() < NEGLIGIBLE_PROBABILITY * min(p_fixed, p_accepted):
                current[1:-1] = 0
            self.generations.append(_compress_distribution(current))
        self.generations.reverse()
        self._present = current

    def _build_visit_solver(self, rows: slice) -> Callable[[Floats], Floats]:
        """Return a map from a distribution on `rows` to the expected visits before leaving them."""
        system = -self.get_matrix(self.build_transition(0))[rows, rows]
        system[np.diag_indices_from(system)] += 1
        if not system.size:
            return np.copy
        factors = linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
        return functools.partial(linalg.lu_solve, factors, check_finite=False)

    def compute_fixation(self) -> Fixation:
        """Return the unconditional fixation values, if the present's parameters hold forever.

        They are NaN if the allele segregates for too long for an accurate solution.
        """
        current, pmf, segregating = self._present, np.array(self._fixation_pmf), slice(1, -1)
        if self._model.natural_selection.since is not None:
            current, pmf = self.at_origin, self.at_origin[FIXED:]
        probability, weighted_time = pmf.sum(), pmf @ np.arange(len(pmf))
        if current[segregating].any():
            solve_visits = self._build_visit_solver(segregating)
            p_fixing = self.get_matrix(self.build_transition(0))[segregating, FIXED]
            visits = solve_visits(current[segregating])
            if not 0 <= visits.sum() < _MAX_EXPECTED_GENERATIONS * current[segregating].sum():
                return Fixation(math.nan, math.nan)
            probability += visits @ p_fixing
            weighted_time += (solve_visits(visits) + (len(pmf) - 1) * visits) @ p_fixing
        if probability < _MIN_CONDITION_PROBABILITY:
            return Fixation(0.0, math.nan)
        return Fixation(float(probability), float(weighted_time / probability))


def _build_origin_distribution(size: int, copies: int) -> Floats:
    """Return the distribution of counts after placing `copies` on distinct uniform chromosomes."""
    # A heterozygote can have its copy on either chromosome.
    log_weights = (
        _compute_log_multinomials(size) + math.log(2) * enumerate_genotype_counts(size)[:, 1]
    )
    weights = np.where(_count_allele_copies(size) == copies, np.exp(log_weights), 0)
    return weights / weights.sum()


def _build_slow_sweep_error() -> PopsimError:
    return PopsimError(
        "the allele can segregate below --final-frequency for too long for an exact value under "
        "--since. Give an --origin."
    )


def require_not_too_old(generation: int) -> None:
    if generation > 2 * MAX_AGE:
        raise _build_slow_sweep_error()
