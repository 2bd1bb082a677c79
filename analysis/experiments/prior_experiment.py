"""An experiment of genealogies with priors. Its file is fully validated before any work starts."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from popsim.analysis.experiments.directory import RESULTS_FILE, ExperimentDirectory
from popsim.analysis.experiments.experiment import Experiment
from popsim.analysis.experiments.parsing import (
    parse_common_fields,
    prefix_errors,
    read_input_files,
)
from popsim.analysis.experiments.point import PointKey
from popsim.analysis.experiments.prior_distributions import (
    DISTRIBUTIONS,
    Prior,
    find_placeholders,
    parse_prior,
)
from popsim.analysis.experiments.prior_point import DRAWABLE_OPTIONS, PriorPoint
from popsim.analysis.experiments.prior_result import Replicates
from popsim.analysis.experiments.prior_statistics import (
    MAX_COLUMNS,
    STATISTICS,
    compute_hudson_columns,
    name_hudson_columns,
)
from popsim.analysis.experiments.values import InputFile, parse_axis, require_known_keys
from popsim.io.demes_graphs import read_unresolved_graph
from popsim.io.storage.tables import write_csv
from popsim.model.options import OPTIONS
from popsim.utils.arrays import Array, Floats
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches, map_in_order, run_interruptibly
from popsim.utils.parsing import (
    MAX_REPLICATES,
    find_closest_name,
    parse_choice,
    parse_integer,
    to_list,
)
from popsim.utils.progress import log, track_progress
from popsim.utils.resources import require_memory

# The arguments of `genealogy` other than the model's options.
_GENEALOGY_ARGUMENTS = ("samples", "mutation_rate", "chromosome", "generations")
_FILE_KEYS = (
    *("engine", "title", "seed", "replicates", "priors", "statistics", "windows"),
    *(*_GENEALOGY_ARGUMENTS, *OPTIONS, "figure_size", "dpi"),
)
_DRY_RUN_SECONDS = 2


@dataclass(frozen=True, kw_only=True)
class PriorExperiment(Experiment[PriorPoint]):
    """Collects each replicate's draws and statistics. All replicates belong to one point."""

    point: PriorPoint

    key_mismatch_cause = (
        "it has other options, priors, statistics, input files, source rule or seed"
    )
    size_hint = "Use fewer replicates, statistics or windows."

    @property
    def points(self) -> list[PriorPoint]:
        return [self.point]

    def replace_seed(self, seed: int | None) -> Self:
        return replace(self, seed=seed, point=replace(self.point, seed=seed))

    def to_toml(self) -> dict[str, Any]:
        table: dict[str, Any] = {"title": self.title, "replicates": self.point.replicate_count}
        table["dpi"] = self.figure_options.dpi
        if self.figure_size:
            table["figure_size"] = self.figure_size
        return table | self.point.to_toml()

    def parse_stored_keys(
        self, index: Mapping[str, Any], directory: ExperimentDirectory
    ) -> list[PointKey]:
        """A key without a source rule is valid unless a stored replicate depends on that rule."""
        keys, point = super().parse_stored_keys(index, directory), self.point
        if len(keys) != 1 or keys[0] == point.key:
            return keys
        digest, *source_rule = keys[0]
        is_equivalent = digest in point.compute_legacy_digests() and (
            tuple(source_rule) == point.key[1:]
            or not any(map(point.depends_on_source_rule, directory.list_batches(1)))
        )
        return [point.key] if is_equivalent else keys

    def run_dry(self, output_directory: Path, threads: int) -> Replicates:
        table = self._build_parameter_table(
            self.point.draw_parameters(range(self.point.replicate_count))
        )
        return self._build_result(table, output_directory, self._estimate_duration(threads))

    def write_outputs(self, directory: ExperimentDirectory, threads: int) -> Replicates:
        point = self.point
        columns = directory.read_point(point).columns
        draws, values = np.hsplit(columns["values"], [len(point.priors)])
        statistics = dict(zip(point.statistic_columns, values.T, strict=True))
        table = self._build_parameter_table(draws) | statistics
        table |= compute_hudson_columns(statistics) | {"note": columns["notes"]}
        result = self._build_result(table, directory.path, None)
        write_csv(directory.path / RESULTS_FILE, table, force=True)
        directory.write_figure(result._draw_figure(self.figure_options))
        _report_failed_replicates(columns["notes"])
        return result

    def _estimate_duration(self, threads: int) -> float:
        """Extrapolate the seconds of all replicates from the first few, on `threads`."""
        total, finished_count, seconds = self.point.replicate_count, 0, 0.0
        with track_progress(None, "replicates, to time them"):
            # Loading the kernels is not timed.
            run_interruptibly(lambda: self.point.compute_batch(range(1)))
            start = time.perf_counter()
            batches = map_in_order(self.point.compute_batch, iter_batches(total, 1), threads)
            with contextlib.closing(batches):
                for _ in batches:
                    finished_count, seconds = finished_count + 1, time.perf_counter() - start
                    if finished_count >= threads and seconds >= _DRY_RUN_SECONDS:
                        break
        return seconds * total / finished_count

    def _build_parameter_table(self, draws: Floats) -> dict[str, Array]:
        """Return the first columns of results.csv, from float64 [replicate, prior] `draws`."""
        pairs = zip(self.point.priors, draws.T, strict=True)
        columns = {prior.name: prior.decode_column(column) for prior, column in pairs}
        return {"replicate": np.arange(len(draws)), **columns}

    def _build_result(
        self, table: dict[str, Array], output_directory: Path, estimated_seconds: float | None
    ) -> Replicates:
        point = self.point
        return Replicates(
            replicates=point.replicate_count,
            failed=int((table["note"] != "").sum()) if "note" in table else 0,
            parameters=tuple(prior.name for prior in point.priors),
            statistics=(*point.statistic_columns, *name_hudson_columns(point.statistic_columns)),
            seed=self.seed,
            output=output_directory,
            estimated_seconds=estimated_seconds,
            estimated_bytes=point.estimated_bytes,
            table=table,
            _title=self.title,
            _priors=point.priors,
        )


def _report_failed_replicates(notes: Array) -> None:
    failed_indices = np.flatnonzero(notes != "")
    if len(failed_indices) == len(notes):
        raise PopsimError(f"no replicate has statistics. In the first, {notes[0]}")
    if len(failed_indices):
        log.warning(
            "%s of the replicates have no statistics, so the others do not follow the priors. The "
            "column note says why. In replicate %d, %s",
            f"{len(failed_indices):,}",
            failed_indices[0],
            notes[failed_indices[0]],
        )


def _parse_single_value(name: str, raw_value: Any, base_directory: Path) -> Any:
    if isinstance(raw_value, dict) and raw_value.keys() & {*DISTRIBUTIONS}:
        raise PopsimError(f"put the prior of {name} below a line [priors], at the file's end")
    if name in _GENEALOGY_ARGUMENTS:
        return raw_value
    value, *extra_values = parse_axis(name, raw_value, base_directory)
    if extra_values:
        raise PopsimError(
            f"{name} takes one value here, as there is no grid. To vary it, give it a prior, such "
            f"as {name} = {{ choice = […] }} below a line [priors]."
        )
    if name == "demography" and not value.is_read:
        return replace(value, content=read_unresolved_graph(value.content), is_read=True)
    return value


def _validate_prior_names(
    priors: Sequence[Prior], options: Mapping[str, Any], placeholders: set[str]
) -> None:
    """Require that every placeholder has a prior, and that every prior is used exactly one way."""
    names = [prior.name for prior in priors]
    if undefined := sorted(placeholders - set(names)):
        raise PopsimError(f"${undefined[0]} has no prior. Give it one below a line [priors].")
    for name in names:
        if name in DRAWABLE_OPTIONS and name in options:
            raise PopsimError(f"{name} has both a value and a prior. Give one of them.")
        if name in OPTIONS and OPTIONS[name].is_file and name not in ("interference", "dfe"):
            raise PopsimError(f"{name} is a file, and cannot be drawn. Write $name for a number.")
        if name not in (*DRAWABLE_OPTIONS, *placeholders):
            closest = find_closest_name(name, DRAWABLE_OPTIONS)
            hint = f" Did you mean {closest}?" if closest else ""
            raise PopsimError(
                f"the prior {name} is for no option, and no value or graph has ${name}.{hint}"
            )
    for name, example in (("samples", "10"), ("mutation_rate", "1e-8")):
        if name not in (*options, *names):
            raise PopsimError(f"{name} is missing. Give it as in {name} = {example}.")


def _parse_priors(table: Any) -> tuple[Prior, ...]:
    if not isinstance(table, dict):
        raise PopsimError("start the priors with a line [priors], and then give one on each line")
    priors = []
    for name, raw_value in table.items():
        if name in _FILE_KEYS and not isinstance(raw_value, dict):
            raise PopsimError(
                f"{name} is below [priors], and is no prior. Move it above that line."
            )
        with prefix_errors(f"the prior of {name}"):
            priors.append(parse_prior(name, raw_value))
    return tuple(priors)


def _parse_statistics(raw_value: Any) -> tuple[str, ...] | None:
    if raw_value is None:
        return None
    # An empty list gets the error of an unknown name, which lists the statistics.
    names = to_list(raw_value) or [""]
    return tuple(dict.fromkeys(parse_choice("a statistic", name, STATISTICS) for name in names))


def parse_prior_experiment(
    table: Mapping[str, Any], base_directory: Path, replicates: int | None = None
) -> PriorExperiment:
    """Parse a file's `table`. `replicates` overrides its key."""
    require_known_keys(table, _FILE_KEYS)
    priors = _parse_priors(table.get("priors", {}))
    fixed_options: dict[str, Any] = {}
    template_options: dict[str, Any] = {}
    for name in filter(table.__contains__, (*OPTIONS, *_GENEALOGY_ARGUMENTS)):
        if name == "demography":
            template_options[name] = _parse_single_value(name, table[name], base_directory)
        elif find_placeholders(table[name]):
            template_options[name] = table[name]
        else:
            fixed_options[name] = _parse_single_value(name, table[name], base_directory)
    templates = [x.content if isinstance(x, InputFile) else x for x in template_options.values()]
    _validate_prior_names(priors, fixed_options | template_options, find_placeholders(templates))
    common_fields = parse_common_fields(table)
    if replicates is None:
        replicates = table.get("replicates", 1000)
    axes = read_input_files({name: [value] for name, value in fixed_options.items()})
    point = PriorPoint(
        seed=common_fields["seed"],
        replicate_count=parse_integer("replicates", replicates, 1, MAX_REPLICATES),
        priors=priors,
        fixed_options={name: value for name, (value,) in axes.items()},
        template_options=template_options,
        statistics=_parse_statistics(table.get("statistics")),
        window_count=parse_integer("windows", table.get("windows", 1), 1, MAX_COLUMNS),
    )
    if not point.statistic_columns:
        raise PopsimError("the sample is too small for these statistics")
    require_memory(point.estimated_bytes / 2, "the table of results", PriorExperiment.size_hint)
    return PriorExperiment(**common_fields, point=point)
