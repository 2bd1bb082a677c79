"""One panel of a grid experiment: its axes, and what it plots."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from popsim.analysis.experiments.grid_point import PEDIGREE_ENGINE, GridPoint
from popsim.analysis.experiments.grid_setting import AUTO_SCENARIO, NO_SCENARIO, GridSetting
from popsim.analysis.experiments.parsing import parse_title, read_input_files
from popsim.analysis.experiments.values import (
    AXES,
    compute_magnitude,
    is_number,
    parse_axis,
    serialize_value,
)
from popsim.analysis.pedigree_effects.averages import resolve_generation_count
from popsim.analysis.pedigree_effects.partition import MAX_PEDIGREES
from popsim.analysis.pedigree_effects.unlinked import require_two_meioses
from popsim.analysis.theory.formulas import parse_whole_genome_state
from popsim.analysis.theory.inputs import require_neutral
from popsim.analysis.theory.limits import SCENARIOS
from popsim.analysis.theory.moments import Moments
from popsim.model.options import list_part_options
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import MAX_GENERATIONS, parse_choice, parse_integer
from popsim.utils.resources import parse_count

_PEDIGREE_STATISTICS = ("mean", "total", "between", "within", "corr")
_SCALES = ("linear", "log")


@dataclass(frozen=True, kw_only=True)
class GridPanel:
    """Each field other than `axes` is named after its key in the experiment file."""

    title: str
    axes: dict[str, list[Any]]
    # None selects the pedigree engine's default, which differs between points.
    replicates: int | None
    generations: int | None
    x: str
    y: str
    x_scale: str
    y_scale: str
    scenario: str

    @property
    def setting_count(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @functools.cached_property
    def settings(self) -> list[GridSetting]:
        combinations = itertools.product(*self.axes.values())
        return [GridSetting(dict(zip(self.axes, values, strict=True))) for values in combinations]

    @property
    def x_values(self) -> list[Any]:
        return self.axes[self.x]

    @functools.cached_property
    def x_distances(self) -> list[float]:
        """The distance of each pair of positions, if x is positions and these distinguish them."""
        if self.x != "positions":
            return []
        settings = [self.settings[0].replace_value(self.x, value) for value in self.x_values]
        distances = [setting.locus_distance for setting in settings]
        first_chromosomes = {setting.locus_positions[0].chromosome_index for setting in settings}
        has_pairs = all(setting.model.loci > 1 for setting in settings)
        is_distinct = len(set(distances)) == len(settings)
        return distances if len(first_chromosomes) == 1 and has_pairs and is_distinct else []

    @property
    def has_numeric_x(self) -> bool:
        if self.x_distances:
            return math.inf not in self.x_distances
        return all(map(is_number, self.x_values))

    def build_point(self, setting: GridSetting, engine: str, experiment_seed: int) -> GridPoint:
        model, sample, generations = setting.model, setting.sample, None
        if engine == PEDIGREE_ENGINE:
            _require_unlinked_autosomal_loci(setting)
            generations = resolve_generation_count(model, sample, self.generations)
        replicate_count = self.replicates or setting.default_pedigree_count
        return GridPoint(model, sample, engine, replicate_count, generations, experiment_seed)

    def require_valid_scale(self) -> None:
        if self.x_scale != "log":
            return
        magnitudes = self.x_distances or map(compute_magnitude, self.x_values)
        if not (self.has_numeric_x and min(magnitudes) > 0):
            expected = "numbers"
            if self.x == "positions":
                expected = "pairs on one chromosome, at different distances"
            raise PopsimError(f"x_scale cannot be log, as {self.x} is not all {expected} above 0")

    def to_toml(self) -> dict[str, Any]:
        axes = {
            name: [serialize_value(name, value) for value in values]
            for name, values in self.axes.items()
        }
        table = {"title": self.title} | axes | {key: getattr(self, key) for key in _FIELD_KEYS}
        return {key: value for key, value in table.items() if value is not None}


_FIELD_KEYS = [field.name for field in fields(GridPanel) if field.name != "axes"]
PANEL_KEYS = [*AXES, *_FIELD_KEYS]


def _require_unlinked_autosomal_loci(setting: GridSetting) -> None:
    require_neutral(setting.model, "the pedigree engine")
    require_two_meioses(setting.model, "the pedigree engine")
    if (
        setting.recombination != 0.5
        or setting.chain.sex_specific_rates
        or len({*setting.sample.modes}) > 1
    ):
        raise PopsimError(
            "the pedigree engine is for unlinked loci: recombination must be 1/2 in both sexes, "
            "and the loci on autosomes"
        )
    parse_whole_genome_state(setting.sample.state)


def _get_default_axes(table: Mapping[str, Any]) -> dict[str, Any]:
    """A graph has its own selfing rates, and chromosomes have their own recombination."""
    defaults: dict[str, Any] = {"state": "q12"}
    if "population_size" in table:
        defaults["selfing"] = 0
    if not table.keys() & list_part_options("genome"):
        defaults["recombination"] = "1/2"
    return defaults


def parse_panel(table: Mapping[str, Any], engine: str, base_directory: Path) -> GridPanel:
    if not table.keys() & list_part_options("demography"):
        raise PopsimError("population_size is missing. Give that, or a demography.")
    table = _get_default_axes(table) | dict(table)
    axes = {name: parse_axis(name, table[name], base_directory) for name in AXES if name in table}
    x = parse_choice("x", table.get("x", max(axes, key=lambda name: len(axes[name]))), axes)
    spacing = table[x].get("spacing", "linear") if isinstance(table[x], dict) else "linear"
    replicates, generations = table.get("replicates"), table.get("generations")
    if engine == PEDIGREE_ENGINE:
        statistics, default_y = list(_PEDIGREE_STATISTICS), "corr"
        if replicates is not None:
            replicates = parse_integer("replicates", replicates, 2, MAX_PEDIGREES)
        if generations is not None:
            generations = parse_integer("generations", generations, 1, MAX_GENERATIONS)
    elif generations is not None:
        raise PopsimError("generations is only for the pedigree engine")
    else:
        statistics = [field.name for field in fields(Moments)]
        default_y = "mean_j" if "selection" in axes else "corr"
        replicates = parse_count("replicates", table.get("replicates", 10_000))
    scenarios = [AUTO_SCENARIO, NO_SCENARIO, *SCENARIOS]
    return GridPanel(
        title=parse_title(table),
        axes=read_input_files(axes),
        replicates=replicates,
        generations=generations,
        x=x,
        y=parse_choice("y", table.get("y", default_y), statistics),
        x_scale=parse_choice("x_scale", table.get("x_scale", spacing), _SCALES),
        y_scale=parse_choice("y_scale", table.get("y_scale", "linear"), _SCALES),
        scenario=parse_choice("scenario", table.get("scenario", AUTO_SCENARIO), scenarios),
    )
