"""`partition`: how much of Var(T) the pedigree explains.

Given the pedigree and the sample, unlinked loci are independent. So their covariance is the
variance of E[T | pedigree, sample], which averages.py measures without sampling any T.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated, Unpack

import numpy as np

from popsim.analysis.pedigree_effects.averages import (
    FOUNDER_TOLERANCE,
    compute_burn_in,
    compute_pedigree_averages,
    is_stationary,
    resolve_generation_count,
)
from popsim.analysis.pedigree_effects.skewness import (
    compute_corrected_p_value,
    compute_min_pedigree_count,
    estimate_model_skewness,
    estimate_sample_skewness,
)
from popsim.analysis.pedigree_effects.unlinked import (
    build_whole_genome_sample,
    format_unlinked_title,
    require_two_meioses,
    resolve_neutral_unlinked_model,
)
from popsim.analysis.states import Demes, Sample
from popsim.analysis.theory.inputs import build_neutral_chain
from popsim.analysis.theory.moments import Moments, compute_moments
from popsim.analysis.validation.estimation import Estimate
from popsim.analysis.validation.significance import compute_family_p_value
from popsim.analysis.validation.verdict import (
    FALSE_ALARM_RATE,
    ONE_LOCUS_ONLY,
    PassFailResult,
    Statistic,
    build_statistics_columns,
    format_statistics,
    format_verdict,
    parse_false_alarm_rate,
)
from popsim.io.model_loading import Model
from popsim.io.storage.outputs import check_output
from popsim.io.storage.tables import CSV_EXTENSIONS, write_csv
from popsim.model import shared_options as shared
from popsim.model.options import ModelOptions
from popsim.utils.arrays import Array, Floats
from popsim.utils.option import Option
from popsim.utils.parallel import iter_batches, map_batches
from popsim.utils.parsing import PathLike, parse_integer, resolve_seed, resolve_threads
from popsim.utils.results import Result, private_field
from popsim.utils.summaries import join_paragraphs
from popsim.utils.text import pluralize

MAX_PEDIGREES = 100_000
DEFAULT_PEDIGREES = 32
_STATISTIC_COUNT = 5


@dataclass(frozen=True, kw_only=True)
class Partition(PassFailResult, Result):
    """Var(T), split between and within pedigrees. It is true only if it passed.

    Attributes:
        passed: Whether the parts agree with the chain, or None if the pedigrees are too few.
        p_value: The family-wise p-value.
        false_alarm_rate: The probability that a correct model fails.
        statistics: A `Statistic` for mean, total, between, within and corr, which is between /
            total. For unlinked loci, between is also Cov(T_i, T_j).
        generations: The generations that were measured in each pedigree.
        burn_in: The generations above those, which make the founders negligible.
        seed: The seed of the pedigrees.
        averages: `[m]` holds pedigree m's averages of E[T | pedigree, sample], of its square,
            and of E[T² | pedigree, sample].
    """

    passed: bool | None
    p_value: float
    false_alarm_rate: float
    statistics: dict[str, Statistic]
    generations: int
    burn_in: int
    seed: int
    averages: Floats = field(repr=False)
    _title: str = private_field("")

    def to_dict(self) -> dict[str, Array]:
        """A row for each `statistic`, with the fields of a `Statistic`."""
        return build_statistics_columns(self.statistics)

    def summary(self) -> str:
        return join_paragraphs(
            f"{self._title}\n{len(self.averages):,} pedigrees of "
            f"{pluralize(self.generations, 'generation')}, after {self.burn_in:,} of burn-in, "
            f"seed {self.seed}",
            format_statistics(self.statistics),
            "For unlinked loci, between is Cov(T_i, T_j) and corr is their correlation.",
            format_verdict(self.passed, self.p_value, self.false_alarm_rate),
        )


def get_default_pedigree_count(model: Model, sample: Sample, false_alarm_rate: float) -> int:
    if is_stationary(model, sample):
        return DEFAULT_PEDIGREES
    min_count = compute_min_pedigree_count(
        estimate_model_skewness(model, sample, 1), false_alarm_rate / _STATISTIC_COUNT
    )
    return min(MAX_PEDIGREES, 1000 * math.ceil(min_count / 1000))


def compute_variance_components(
    mean: Floats, squared_mean: Floats, mean_square: Floats
) -> dict[str, Floats]:
    total, between = mean_square - mean**2, squared_mean - mean**2
    return {
        "mean": mean,
        "total": total,
        "between": between,
        "within": total - between,
        "corr": between / total,
    }


def get_exact_components(unlinked: Moments) -> dict[str, float]:
    return {
        "mean": unlinked.mean_i,
        "total": unlinked.var_i,
        "between": unlinked.cov,
        "within": unlinked.var_i - unlinked.cov,
        "corr": unlinked.corr,
    }


def build_partition(
    model: Model,
    sample: Sample,
    seed: int,
    generations: int,
    averages: Floats,
    false_alarm_rate: float,
) -> Partition:
    """Test `averages` [pedigree, 3] against the chain.

    A jackknife over the independent pedigrees gives the standard errors and removes the bias.
    """
    pedigree_count = len(averages)
    expected = get_exact_components(compute_moments(build_neutral_chain(model, sample)))
    estimates = compute_variance_components(*averages.mean(axis=0))
    jackknife = compute_variance_components(
        *((averages.sum(axis=0) - averages) / (pedigree_count - 1)).T
    )
    # With s = 1 all pedigrees can give the same value, and the error is then the founders'
    # influence.
    min_stderrs = {
        name: 100 * FOUNDER_TOLERANCE * (value or 1e-3) for name, value in expected.items()
    }
    stderrs = {
        name: float(left_out.std()) * math.sqrt(pedigree_count - 1)
        for name, left_out in jackknife.items()
    }
    sample_skews = (
        estimate_sample_skewness(jackknife[name])
        for name in stderrs
        if stderrs[name] > min_stderrs[name]
    )
    skew = max([estimate_model_skewness(model, sample, generations), *sample_skews])
    min_count = compute_min_pedigree_count(skew, false_alarm_rate / _STATISTIC_COUNT)
    hint = f"to test, needs {min_count:,} pedigrees" if pedigree_count < min_count else ""
    hint += ", or longer ones" if hint and is_stationary(model, sample) else ""
    statistics = {}
    for name, left_out in jackknife.items():
        value = float(pedigree_count * estimates[name] - (pedigree_count - 1) * left_out.mean())
        estimate = Estimate(value, float(np.fmax(stderrs[name], min_stderrs[name])))
        z = estimate.compute_z(expected[name])
        note = ONE_LOCUS_ONLY if math.isnan(expected[name]) else hint
        statistics[name] = Statistic(
            estimate=estimate.value,
            stderr=estimate.stderr,
            exact=expected[name],
            z=z,
            p_value=math.nan if note else float(compute_corrected_p_value(z, skew, pedigree_count)),
            note=note,
        )
    p_values = [statistic.p_value for statistic in statistics.values() if not statistic.note]
    p_value = compute_family_p_value(p_values) if p_values else math.nan
    return Partition(
        passed=p_value >= false_alarm_rate if p_values else None,
        p_value=p_value,
        false_alarm_rate=false_alarm_rate,
        statistics=statistics,
        generations=generations,
        burn_in=compute_burn_in(model, sample),
        seed=seed,
        averages=averages,
        _title=format_unlinked_title(model, sample),
    )


def partition(
    model: Model | None = None,
    *,
    state: shared.PairState = "q12",
    demes: Annotated[Demes, shared.SAMPLE_DEMES] = None,
    replicates: Annotated[
        int | None,
        Option(
            "M",
            "independent pedigrees (default 32; if the model changes with time, enough for a "
            "verdict)",
        ),
    ] = None,
    generations: Annotated[
        int | None,
        Option(
            "G",
            "generations measured in each (default 50N, at least 4,000; only 1 if the model "
            "changes with time)",
        ),
    ] = None,
    false_alarm_rate: shared.FalseAlarmRate = FALSE_ALARM_RATE,
    seed: shared.Seed = None,
    output: Annotated[
        PathLike | None, shared.describe_output("CSV", "write the table as .csv")
    ] = None,
    force: shared.Force = False,
    threads: shared.Threads = None,
    **options: Unpack[ModelOptions],
) -> Partition:
    """Split Var(T) into the parts between and within pedigrees, and test both against the chain.

    Each of `replicates` (32) independent pedigrees is measured over `generations` (50N, and at
    least 4,000), after a burn-in that a pair outlasts with probability 10⁻⁷. If the model changes
    with time, only the sample's own generation is measured, by default in the thousands of
    pedigrees that a verdict needs. `output` is a CSV file for the result's table.
    """
    model = resolve_neutral_unlinked_model(model, options, "partition")
    require_two_meioses(model, "partition")
    sample = build_whole_genome_sample(model, state, demes)
    generation_count = resolve_generation_count(model, sample, generations)
    rate = parse_false_alarm_rate(false_alarm_rate)
    replicates = (
        get_default_pedigree_count(model, sample, rate) if replicates is None else replicates
    )
    pedigree_count = parse_integer("--replicates", replicates, 2, MAX_PEDIGREES)
    threads, resolved_seed = resolve_threads(threads), resolve_seed(seed)
    check_output(output, CSV_EXTENSIONS, force)
    # This raises if the model has no exact chain, so call it before the simulation.
    compute_burn_in(model, sample)

    def measure_pedigree(batch: range) -> Floats:
        return compute_pedigree_averages(
            model, sample, resolved_seed, batch.start, generation_count
        )

    averages = map_batches(
        measure_pedigree, iter_batches(pedigree_count, 1), threads, pedigree_count, "pedigrees"
    )
    result = build_partition(
        model, sample, resolved_seed, generation_count, np.array(averages), rate
    )
    if output is not None:
        write_csv(output, result.to_dict(), force)
    return result
