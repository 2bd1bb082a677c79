"""An experiment over a grid of models. Its file is fully validated before any work starts."""

import contextlib
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popsim.analysis.experiments import grid_tables
from popsim.analysis.experiments.directory import (
    RESULTS_FILE,
    STATISTICS_FILE,
    ExperimentDirectory,
)
from popsim.analysis.experiments.experiment import Experiment
from popsim.analysis.experiments.grid_duration import estimate_duration
from popsim.analysis.experiments.grid_panel import PANEL_KEYS, GridPanel, parse_panel
from popsim.analysis.experiments.grid_point import PEDIGREE_ENGINE, GridPoint
from popsim.analysis.experiments.grid_result import Sweep
from popsim.analysis.experiments.grid_setting import LIMIT_FIELDS
from popsim.analysis.experiments.grid_tables import GridRow
from popsim.analysis.experiments.parsing import (
    GENEALOGY_ENGINE,
    parse_common_fields,
    prefix_errors,
)
from popsim.analysis.experiments.point import PointKey
from popsim.analysis.experiments.values import MAX_POINTS, require_known_keys
from popsim.analysis.states import require_coalescence
from popsim.analysis.theory.limits import SCENARIOS
from popsim.analysis.validation.simulated_times import ENGINES
from popsim.analysis.validation.verdict import (
    FALSE_ALARM_RATE,
    parse_false_alarm_rate,
    require_variance,
)
from popsim.io.storage.hdf5 import build_model_attributes
from popsim.io.storage.tables import write_csv
from popsim.model.options import list_part_options
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_choice, parse_integer
from popsim.utils.progress import warn_unused
from popsim.utils.provenance import build_provenance

MAX_PANELS = 24
_FIELD_KEYS = ("title", "seed", "engine", "false_alarm_rate", "figure_size", "dpi")
_FILE_KEYS = list(dict.fromkeys([*_FIELD_KEYS, "panel", *PANEL_KEYS]))
_GENEALOGY_KEYS = ("priors", "samples", "mutation_rate", "statistics", "windows")


@dataclass(frozen=True, kw_only=True)
class GridExperiment(Experiment[GridPoint]):
    """Tests every point against the exact chain, and plots the estimates in panels."""

    engine: str
    false_alarm_rate: float
    panels: list[GridPanel]

    merges_batches = True
    key_mismatch_cause = (
        "none of its points has the same parameters, input files, source rule, seed, engine and "
        "replicates"
    )
    size_hint = "Use fewer points or replicates."

    @functools.cached_property
    def rows(self) -> list[GridRow]:
        return [
            GridRow(number, panel, setting, panel.build_point(setting, self.engine, self.seed or 0))
            for number, panel in enumerate(self.panels, 1)
            for setting in panel.settings
        ]

    @functools.cached_property
    def points(self) -> list[GridPoint]:
        return list(dict.fromkeys(row.point for row in self.rows))

    def to_toml(self) -> dict[str, Any]:
        table = {key: value for key in _FIELD_KEYS if (value := getattr(self, key)) is not None}
        return table | {"panel": [panel.to_toml() for panel in self.panels]}

    def parse_stored_keys(
        self, index: Mapping[str, Any], directory: ExperimentDirectory
    ) -> list[PointKey]:
        if index and "points" not in index:
            # The index of version 1.0 is the resolved experiment itself.
            with contextlib.suppress(PopsimError):
                return [point.key for point in parse_grid_experiment(index).points]
        return super().parse_stored_keys(index, directory)

    def require_local_memory(self, threads: int) -> None:
        max(self.points, key=lambda point: point.replicate_cost).simulator.check_memory(threads)

    def build_point_attributes(self, point: GridPoint) -> dict[str, Any]:
        return build_model_attributes(point.model) | {
            "state": point.sample.state,
            "sampled_demes": point.sample.format_demes(point.model) or None,
            "engine": point.engine,
            "seed": np.uint64(point.seed),
            "generations": point.generations,
            "provenance": build_provenance("run", title=self.title, seed=self.seed),
        }

    def run_dry(self, output_directory: Path, threads: int) -> Sweep:
        point_numbers = {point: number for number, point in enumerate(self.points, 1)}
        table = grid_tables.build_parameter_table(self.rows, point_numbers)
        return self._build_result(table, output_directory, estimate_duration(self.points, threads))

    def write_outputs(self, directory: ExperimentDirectory, threads: int) -> Sweep:
        numbers = {point: directory.point_numbers[point] for point in self.points}
        verdicts = grid_tables.compute_verdicts(
            self.points, directory, self.false_alarm_rate, threads
        )
        table = grid_tables.build_result_table(self.rows, numbers, verdicts)
        write_csv(directory.path / RESULTS_FILE, table, force=True)
        statistics_table = grid_tables.build_statistics_table(numbers, verdicts)
        write_csv(directory.path / STATISTICS_FILE, statistics_table, force=True)
        result = self._build_result(table, directory.path, None)
        directory.write_figure(result._draw_figure(self.figure_options))
        return result

    def warn_of_unused_keys(self) -> None:
        scenario_rows = [row for row in self.rows if row.panel.scenario in SCENARIOS]
        for y in {row.panel.y for row in scenario_rows} - set(LIMIT_FIELDS):
            warn_unused(f"the scenario where y is {y}", "the paper has no limit for that.")
        if not all(row.setting.paper_parameters for row in scenario_rows):
            warn_unused("the scenario at some points", "the limits are for the paper's model only.")
        models = [point.model for point in self.points]
        if any(model.genome.locus_count > 2 and not model.natural_selection for model in models):
            warn_unused("loci after the second", "an experiment follows the first two.")
        settings = (row.setting for row in self.rows)
        if any("recombination" in x.values and x.model.loci == 1 for x in settings):
            warn_unused("recombination at some points", "there is one locus.")

    def _build_result(
        self, table: dict[str, Array], output_directory: Path, estimated_seconds: float | None
    ) -> Sweep:
        is_dry_run = estimated_seconds is not None
        passed, p_value = (None, math.nan) if is_dry_run else grid_tables.combine_verdicts(table)
        return Sweep(
            passed=passed,
            p_value=p_value,
            false_alarm_rate=self.false_alarm_rate,
            points=len(self.points),
            seed=self.seed,
            output=output_directory,
            estimated_seconds=estimated_seconds,
            estimated_bytes=sum(point.estimated_bytes for point in self.points),
            table=table,
            _title=self.title,
            _engine=self.engine,
            _panels=self.panels,
        )


def _inherit_keys(file_table: Mapping[str, Any], panel_table: dict[str, Any]) -> dict[str, Any]:
    """Complete `panel_table`. Its demography or population_size replaces both in the file."""
    excluded_keys = ["title"]
    if panel_table.keys() & (demography_keys := list_part_options("demography")):
        excluded_keys += demography_keys
    keys = [key for key in PANEL_KEYS if key in file_table and key not in excluded_keys]
    return {key: file_table[key] for key in keys} | panel_table


def _validate_panel(panel: GridPanel, engine: str) -> None:
    """Reject, before any work, lineages that never coalesce and chains with too many demes."""
    panel.require_valid_scale()
    for setting in panel.settings:
        point = panel.build_point(setting, engine, 0)
        if point.model.natural_selection:
            require_coalescence(point.model, point.simulator.replicates.sample)
            continue
        require_variance(setting.chain)
        if setting.chain.one_locus_reason:
            _ = point.simulator.chain.eras


def parse_grid_experiment(
    table: Mapping[str, Any], base_directory: Path = Path(), replicates: int | None = None
) -> GridExperiment:
    """Parse a file's `table`. `replicates` overrides that of every panel."""
    if genealogy_keys := [key for key in _GENEALOGY_KEYS if key in table]:
        raise PopsimError(
            f'{genealogy_keys[0]} is for experiments with engine = "{GENEALOGY_ENGINE}"'
        )
    require_known_keys(table, _FILE_KEYS)
    panel_tables = table.get("panel", [{}])
    if not isinstance(panel_tables, list) or not all(isinstance(x, dict) for x in panel_tables):
        raise PopsimError("start each panel with [[panel]]")
    parse_integer("the number of panels", len(panel_tables), 1, MAX_PANELS)
    engines = [*ENGINES, PEDIGREE_ENGINE, GENEALOGY_ENGINE]
    engine = parse_choice("engine", table.get("engine", "on-demand"), engines)
    overrides = {} if replicates is None else {"replicates": replicates}

    def prefix_panel_errors(number: int) -> contextlib.AbstractContextManager[None]:
        return prefix_errors(f"panel {number}") if "panel" in table else contextlib.nullcontext()

    panels = []
    for number, panel_table in enumerate(panel_tables, 1):
        with prefix_panel_errors(number):
            require_known_keys(panel_table, PANEL_KEYS)
            full_table = _inherit_keys(table, panel_table) | overrides
            panels.append(parse_panel(full_table, engine, base_directory))
    if (count := sum(panel.setting_count for panel in panels)) > MAX_POINTS:
        raise PopsimError(f"the grid has {count:,} points, and the limit is {MAX_POINTS:,}")
    experiment = GridExperiment(
        **parse_common_fields(table),
        engine=engine,
        false_alarm_rate=parse_false_alarm_rate(table.get("false_alarm_rate", FALSE_ALARM_RATE)),
        panels=panels,
    )
    for number, panel in enumerate(panels, 1):
        with prefix_panel_errors(number):
            _validate_panel(panel, engine)
    return experiment
