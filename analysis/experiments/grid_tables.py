"""The verdicts and tables of a grid experiment."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from popsim.analysis.experiments.directory import ExperimentDirectory, format_point_file_name
from popsim.analysis.experiments.grid_panel import GridPanel
from popsim.analysis.experiments.grid_point import GridPoint
from popsim.analysis.experiments.grid_setting import AUTO_SCENARIO, GridSetting, try_build_chain
from popsim.analysis.experiments.point import ReplicateBatch
from popsim.analysis.experiments.values import AXES, PAPER_AXES, format_value, is_number
from popsim.analysis.pedigree_effects.partition import build_partition
from popsim.analysis.validation.estimation import estimate_moments
from popsim.analysis.validation.verdict import (
    Statistic,
    build_partial_statistic,
    compute_verdict,
    is_untested,
)
from popsim.model.inheritance import SEXES
from popsim.utils.arrays import Array
from popsim.utils.parallel import iter_batches, map_batches
from popsim.utils.progress import log
from popsim.utils.results import rows_to_columns

# The values of the column `verdict`.
PASSED, FAILED, INCONCLUSIVE = "passed", "failed", "inconclusive"
NO_VERDICT, ENGINES_DIFFER = "none", "engines differ"
_ESTIMATE_COLUMNS = ("estimate", "stderr", "exact", "z")


class GridRow(NamedTuple):
    """A row of results.csv. Rows of different panels may share a point."""

    panel_number: int
    panel: GridPanel
    setting: GridSetting
    point: GridPoint


class PointVerdict(NamedTuple):
    status: str
    p_value: float
    statistics: dict[str, Statistic]
    # The number of replicates that were compared with the forward engine.
    checked_count: int


def _compute_point_verdict(
    point: GridPoint, batch: ReplicateBatch, false_alarm_rate: float
) -> PointVerdict:
    # [column, replicate]: T_i and T_j, or the three averages of each pedigree.
    values = np.array(list(batch.columns.values()))
    if isinstance(chain := try_build_chain(point.model, point.sample), str):
        status, p_value = NO_VERDICT, math.nan
        statistics = {
            name: build_partial_statistic(chain, estimate=estimate.value, stderr=estimate.stderr)
            for name, estimate in estimate_moments(values[0], values[1]).items()
        }
    else:
        result = (
            compute_verdict(chain, values[0], values[1], false_alarm_rate)
            if point.generations is None
            else build_partition(
                point.model, point.sample, point.seed, point.generations, values.T, false_alarm_rate
            )
        )
        status = {True: PASSED, False: FAILED, None: INCONCLUSIVE}[result.passed]
        p_value, statistics = result.p_value, result.statistics
    if not batch.attributes["forward_agreed"]:
        status = ENGINES_DIFFER
    return PointVerdict(status, p_value, statistics, int(batch.attributes["forward_checked"]))


def compute_verdicts(
    points: Sequence[GridPoint],
    directory: ExperimentDirectory,
    false_alarm_rate: float,
    threads: int,
) -> dict[GridPoint, PointVerdict]:
    """Test all `points`. Verdicts are not stored, as each point's rate depends on their number."""

    def test_point(indices: range) -> PointVerdict:
        point = points[indices.start]
        point_rate = false_alarm_rate / len(points)
        return _compute_point_verdict(point, directory.read_point(point), point_rate)

    batches = iter_batches(len(points), 1)
    verdicts = map_batches(test_point, batches, threads, len(points), "verdicts")
    return dict(zip(points, verdicts, strict=True))


def combine_verdicts(table: dict[str, Array]) -> tuple[bool | None, float]:
    """Return the overall verdict, and the family-wise p-value over the distinct points."""
    p_values = table["p_value"][~np.isnan(table["p_value"])]
    point_count = len(set(table["point"]))
    p_value = min(1.0, float(p_values.min() * point_count)) if len(p_values) else math.nan
    statuses = set(table["verdict"])
    if statuses & {FAILED, ENGINES_DIFFER}:
        return False, p_value
    return (None if statuses & {INCONCLUSIVE, NO_VERDICT} else True), p_value


def build_parameter_table(
    rows: Sequence[GridRow], point_numbers: Mapping[GridPoint, int]
) -> dict[str, Array]:
    """Return the paper's parameters for each row, and any other axes that are in use."""
    panels = {row.panel_number: row.panel for row in rows}.values()
    is_numeric = {
        axis: all(is_number(value) for panel in panels for value in panel.axes.get(axis, ()))
        for axis in AXES
        if axis not in PAPER_AXES and any(axis in panel.axes for panel in panels)
    }
    has_sex_rates = any(len({*row.setting.recombination_by_sex}) > 1 for row in rows)
    sex_columns = [f"{sex}_recombination" for sex in SEXES] if has_sex_rates else []

    def get_cell(setting: GridSetting, axis: str) -> float | str:
        if is_numeric[axis]:
            return setting.evaluate_axis(axis)
        return format_value(setting.values.get(axis, ""))

    return rows_to_columns(
        [
            {
                "panel": panel_number,
                "title": panel.title,
                "point": point_numbers[point],
                "population_size": setting.evaluate_axis("population_size"),
                "selfing": setting.evaluate_axis("selfing"),
                "recombination": float(setting.recombination),
                **dict(zip(sex_columns, setting.recombination_by_sex, strict=False)),
                "state": point.sample.state,
                **{axis: get_cell(setting, axis) for axis in is_numeric},
                "replicates": point.replicate_count,
                "statistic": panel.y,
            }
            for panel_number, panel, setting, point in rows
        ]
    )


def build_result_table(
    rows: Sequence[GridRow],
    point_numbers: Mapping[GridPoint, int],
    verdicts: Mapping[GridPoint, PointVerdict],
) -> dict[str, Array]:
    """Return the columns of results.csv, which has each panel's plotted statistic."""
    records, outside_regime_count = [], 0
    for _, panel, setting, point in rows:
        verdict, limit = verdicts[point], setting.compute_limit(panel.y, panel.scenario)
        statistic = verdict.statistics[panel.y]
        if limit.is_outside_regime and panel.scenario != AUTO_SCENARIO:
            outside_regime_count += 1
        records.append(
            {name: getattr(statistic, name) for name in _ESTIMATE_COLUMNS}
            | {
                "limit": limit.value,
                "scenario": limit.scenario,
                "p_value": verdict.p_value,
                "verdict": verdict.status,
                "forward_checked": verdict.checked_count,
                "seed": point.seed,
                "times": format_point_file_name(point_numbers[point]),
                "tested": not is_untested(statistic),
                "note": statistic.note,
                "limit_note": limit.note,
            }
        )
    if outside_regime_count:
        log.warning(
            "At %d of the points the paper's limit is far outside its regime: see limit_note in "
            'results.csv. The key scenario chooses another limit, and "none" hides it.',
            outside_regime_count,
        )
    return build_parameter_table(rows, point_numbers) | rows_to_columns(records)


def build_statistics_table(
    point_numbers: Mapping[GridPoint, int], verdicts: Mapping[GridPoint, PointVerdict]
) -> dict[str, Array]:
    """Return the columns of statistics.csv, which has every statistic of every point."""
    records = [
        {"point": number, "statistic": name}
        | {column: getattr(statistic, column) for column in (*_ESTIMATE_COLUMNS, "p_value", "note")}
        for point, number in point_numbers.items()
        for name, statistic in verdicts[point].statistics.items()
    ]
    return rows_to_columns(records)
