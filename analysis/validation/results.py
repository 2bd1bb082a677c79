"""The result of `validate`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.plottable import PlottableResult
from popsim.analysis.states import Sample, format_heading
from popsim.analysis.theory.inputs import build_neutral_chain
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation.diagnostics import NOT_INDEPENDENT
from popsim.analysis.validation.simulated_times import ENGINES
from popsim.analysis.validation.verdict import (
    NEUTRAL_ONLY,
    Statistic,
    Verdict,
    build_partial_statistic,
    build_statistics_columns,
    format_statistics,
    format_verdict,
    is_untested,
)
from popsim.io.model_loading import Model
from popsim.utils.arrays import Array, Integers
from popsim.utils.results import private_field
from popsim.utils.summaries import join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONDITIONAL_NOTE = (
    "The exact values are given these replicates' own genotype counts. A step row sums the counts' "
    "departures from the model's law, over every generation of every attempt."
)


@dataclass(frozen=True, kw_only=True)
class Validation(Verdict, PlottableResult):
    """A verdict on pairs of times against the exact chain. It is true only if it passed.

    Its picture has four panels.

    Attributes:
        passed: True, False, or None if the pairs are too few to tell, or not independent.
        p_value: The family-wise p-value of all the tests.
        false_alarm_rate: The probability that a correct model fails.
        replicates: The number of pairs.
        statistics: A `Statistic` for mean_i, mean_j, var_i, var_j, cov, corr and p_equal.
            Simulated selection adds step_copies, step_dominance, step_heterozygotes and
            step_spread, each with ":DEME" where there are several.
        distributions: A `Fit` for t_i, t_j and joint. Selection has no joint, and where it was
            simulated has "t_i given counts" and "t_j given counts".
        model: The model that was tested.
        state: The sampling configuration, such as "q12".
        demes: Where the sample was taken, or None for the present of the only deme.
        engine: What simulated the times, or None if they were given.
        seed: The seed of the simulation, or None if the times were given.
        hints: Likely causes of a failure of given times.
        t_i: Each pair's coalescence time at locus i, in generations.
        t_j: The same at locus j.
    """

    model: Model
    state: str
    demes: str | None
    engine: str | None
    seed: int | None
    hints: tuple[str, ...]
    t_i: Integers = field(repr=False)
    t_j: Integers = field(repr=False)
    _sample: Sample = private_field()
    _loci: tuple[int, int] = private_field()
    _file: str = private_field("")
    # Under selection, the chain that the times were tested against.
    _chain: Chain | None = private_field()

    def _collect_tests(self) -> dict[str, Statistic]:
        return self.statistics | {
            f"{name} distribution": build_partial_statistic(
                f"largest gap {fit.distance:.2g}", p_value=fit.p_value
            )
            for name, fit in self.distributions.items()
        }

    def _describe_source(self) -> str:
        external = f"pairs from {self._file}" if self._file else "given pairs"
        return f"{self.replicates:,} {ENGINES[self.engine] if self.engine else external}"

    def to_dict(self) -> dict[str, Array]:
        """A row for each test: `statistic`, and the fields of a `Statistic`."""
        return build_statistics_columns(self._collect_tests())

    def summary(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        heading = format_heading(self.model, self._loci, self._sample)
        is_independent = NOT_INDEPENDENT not in self.hints
        return join_paragraphs(
            f"{heading}{seed}\n{self._describe_source()}",
            format_statistics(self._collect_tests()),
            wrap_text(_CONDITIONAL_NOTE) if self._chain and self.engine else "",
            format_verdict(self.passed, self.p_value, self.false_alarm_rate, is_independent),
            *(wrap_text(f"Hint: {hint}") for hint in self.hints),
        )

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.validation.figure import draw_validation_figure

        outcome = {True: "passed", False: "FAILED", None: "too few to tell"}[self.passed]
        untested = [
            name
            for name, statistic in self.statistics.items()
            if is_untested(statistic) and statistic.note != NEUTRAL_ONLY
        ]
        if NOT_INDEPENDENT in self.hints:
            outcome = "no verdict, as the rows are not independent"
        elif self.passed and untested:
            outcome += f", with {', '.join(untested)} untested"
        heading = format_heading(self.model, self._loci, self._sample)
        title = f"{heading}: {outcome}\n{self._describe_source()}"
        chain = self._chain or build_neutral_chain(self.model, self._sample, self._loci)
        steps = {
            name: statistic
            for name, statistic in self.statistics.items()
            if name.startswith("step_")
        }
        return draw_validation_figure(figure_options, title, chain, self.t_i, self.t_j, steps)
