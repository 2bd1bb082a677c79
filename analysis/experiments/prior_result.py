"""What `run` returns for an experiment of genealogies."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from popsim.analysis.experiments.prior_distributions import Prior
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.plottable import PlottableResult
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.progress import format_bytes, format_duration
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SUMMARY_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class Replicates(PlottableResult):
    """The result of an experiment of genealogies: each replicate's parameters and statistics.

    Its picture has a column of each statistic against each of the first four priors.

    Attributes:
        replicates: The number of replicates.
        failed: The number of replicates that have no statistics, but a `note` that says why.
        parameters: The names of the priors' columns.
        statistics: The names of the statistics' columns.
        seed: The experiment's seed, or None in a dry run that was given none.
        output: The directory of results.
        estimated_seconds: After a dry run, the time that a real run would take here; else None.
        estimated_bytes: The approximate disk space of the results.
        table: The columns of results.csv. After a dry run it has only the parameters.
    """

    replicates: int
    failed: int
    parameters: tuple[str, ...]
    statistics: tuple[str, ...]
    seed: int | None
    output: Path
    estimated_seconds: float | None
    estimated_bytes: float
    table: dict[str, Array] = field(repr=False)
    _title: str = private_field()
    _priors: tuple[Prior, ...] = private_field()

    def to_dict(self) -> dict[str, Array]:
        """A row for each replicate, as in `table`."""
        return dict(self.table)

    def summary(self) -> str:
        count = f"{self.replicates:,} replicates"
        if self.estimated_seconds is None:
            overview = f"{count}, seed {self.seed}. The results are in {self.output}."
        else:
            overview = wrap_text(
                f"{count} of {len(self.statistics):,} statistics: about "
                f"{format_duration(self.estimated_seconds)} here, and "
                f"{format_bytes(self.estimated_bytes)} in {self.output}."
            )
        return join_paragraphs(self._format_quantile_table(), overview)

    def _format_quantile_table(self) -> str:
        names = [name for name in (*self.parameters, *self.statistics) if name in self.table]
        if not (names := [name for name in names if self.table[name].dtype != object]):
            return ""
        rows = [["", "2.5%", "median", "97.5%"]]
        for name in names[:_MAX_SUMMARY_ROWS]:
            values = self.table[name][~np.isnan(self.table[name])]
            quantiles = np.quantile(values, [0.025, 0.5, 0.975]) if len(values) else [np.nan] * 3
            rows.append([name, *(format_number(quantile, ".4g") for quantile in quantiles)])
        text = format_table(rows)
        if len(names) > _MAX_SUMMARY_ROWS:
            text += f"\n… and {len(names) - _MAX_SUMMARY_ROWS:,} more columns."
        return text

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.experiments.prior_figure import draw_prior_figure

        if self.estimated_seconds is not None:
            raise PopsimError("a dry run has no results to plot")
        return draw_prior_figure(
            figure_options, self._title, self._priors, self.statistics, self.table
        )
