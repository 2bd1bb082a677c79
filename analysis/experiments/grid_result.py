"""What `run` returns for a grid experiment."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from popsim.analysis.experiments.grid_panel import GridPanel
from popsim.analysis.experiments.grid_tables import INCONCLUSIVE, NO_VERDICT, PASSED
from popsim.analysis.experiments.values import AXES
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.plottable import PlottableResult
from popsim.analysis.validation.verdict import (
    NEUTRAL_ONLY,
    ONE_LOCUS_ONLY,
    PassFailResult,
    format_verdict,
)
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.progress import format_bytes
from popsim.utils.results import private_field
from popsim.utils.summaries import format_rows, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SUMMARY_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class Sweep(PassFailResult, PlottableResult):
    """The result of an experiment over a grid of models. It is true only if it passed.

    Its picture has the experiment's panels.

    Attributes:
        passed: One verdict on all points, or None after a dry run, with too few replicates, or
            if a point with selection has no exact value.
        p_value: The family-wise p-value over all points.
        false_alarm_rate: The probability that a correct experiment fails.
        points: The number of distinct points.
        seed: The experiment's seed, or None in a dry run that was given none.
        output: The directory of results.
        estimated_seconds: After a dry run, the time that a real run would take here; else None.
        estimated_bytes: The approximate disk space of the stored times.
        table: The columns of results.csv. After a dry run it has only the points.
    """

    passed: bool | None
    p_value: float
    false_alarm_rate: float
    points: int
    seed: int | None
    output: Path
    estimated_seconds: float | None
    estimated_bytes: float
    table: dict[str, Array] = field(repr=False)
    _title: str = private_field()
    _engine: str = private_field()
    _panels: list[GridPanel] = private_field()

    def to_dict(self) -> dict[str, Array]:
        """A row for each point of each panel, as in `table`."""
        return dict(self.table)

    def summary(self) -> str:
        if self.estimated_seconds is not None:
            return self._format_dry_run(self.estimated_seconds / 60)
        paragraphs = list(self._iter_problem_paragraphs())
        overview = f"{self.points:,} points, seed {self.seed}. The results are in {self.output}."
        if count := self._count_points(self.table["forward_checked"] > 0):
            overview += f"\nAt {count:,} of them, the first replicates were also bred forward."
        verdict = format_verdict(self.passed, self.p_value, self.false_alarm_rate)
        if (lacks_verdict := self.table["verdict"] == NO_VERDICT).any():
            paragraphs.append(
                wrap_text(
                    f"{self._count_points(lacks_verdict):,} of the points have estimates but no "
                    f"verdict. At the first, {self.table['note'][lacks_verdict][0]}. popsim "
                    "validate tests one site in hermaphrodites at any size."
                )
            )
            if self.passed is None and INCONCLUSIVE not in self.table["verdict"]:
                verdict = "NO VERDICT: points without an exact value were not tested."
                if not lacks_verdict.all():
                    verdict += " The others passed."
        return join_paragraphs(*paragraphs, overview, verdict)

    def _get_parameter_columns(self) -> dict[str, Array]:
        names = ["panel", "point", *(name for name in self.table if name in AXES), "replicates"]
        return {name: self.table[name] for name in names}

    def _count_points(self, row_mask: Array) -> int:
        return len(set(self.table["point"][row_mask]))

    def _format_dry_run(self, minutes: float) -> str:
        duration = (
            f"{minutes / 60:,.1f} hours" if minutes > 90 else f"{max(minutes, 0.1):.1f} minutes"
        )
        size = format_bytes(self.estimated_bytes)
        return join_paragraphs(
            format_rows(self._get_parameter_columns(), range(len(self.table["point"]))),
            wrap_text(
                f"{self.points:,} points: about {duration} here, and {size} in {self.output}."
            ),
        )

    def _iter_problem_paragraphs(self) -> Iterator[str]:
        """Yield a table of the points that failed, and of those that were not fully tested."""
        table = self.table
        is_decided = ~np.isin(table["verdict"], (INCONCLUSIVE, NO_VERDICT))
        is_single_locus = np.isin(table["note"], (ONE_LOCUS_ONLY, NEUTRAL_ONLY))
        is_untested = is_decided & ~is_single_locus & ~table["tested"]
        for row_mask, column, description in (
            (is_decided & (table["verdict"] != PASSED), "verdict", "failed"),
            (table["verdict"] == INCONCLUSIVE, "note", "had too few replicates to tell"),
            (is_untested, "note", "had too few replicates to test what is plotted"),
            (is_single_locus, "note", "were tested at each locus alone"),
        ):
            if row_mask.any():
                columns = self._get_parameter_columns() | {column: table[column]}
                text = format_rows(columns, row_mask.nonzero()[0][:_MAX_SUMMARY_ROWS])
                yield f"{text}\n{self._count_points(row_mask):,} of the points {description}."

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.experiments.grid_figure import draw_grid_figure

        if self.estimated_seconds is not None:
            raise PopsimError("a dry run has no results to plot")
        return draw_grid_figure(figure_options, self._title, self._engine, self._panels, self.table)
