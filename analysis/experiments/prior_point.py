"""The replicates of a prior experiment: one genealogy and its statistics for each draw."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popsim.analysis.experiments.parsing import GENEALOGY_ENGINE, prefix_errors
from popsim.analysis.experiments.point import BatchFormat, PointKey, ReplicateBatch
from popsim.analysis.experiments.prior_distributions import Prior, substitute_placeholders
from popsim.analysis.experiments.prior_statistics import (
    StatisticSpec,
    build_statistic_specs,
    compute_statistics,
    list_column_names,
)
from popsim.analysis.experiments.values import InputFile, build_model, serialize_value
from popsim.genealogies.assembly import assemble_tables, check_assembly_size
from popsim.genealogies.plan import GenealogyPlan, build_genealogy_plan
from popsim.genealogies.replicates import compute_present_frequencies, require_feasible_condition
from popsim.io.model_loading import Model
from popsim.model.inheritance import AUTOSOME
from popsim.model.inheritance_options import parse_inheritance
from popsim.model.options import OPTIONS
from popsim.model.source_rules import SPECIFICATION_RULE
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.population import Population
from popsim.sources.sampling import take_sample
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import report_progress
from popsim.utils.progress import deduplicate_messages

# The options that a prior of the same name sets directly.
DRAWABLE_OPTIONS = (*OPTIONS, "samples", "mutation_rate", "generations")
# In a batch file and in results.csv together.
_BYTES_PER_CELL = 28
_BATCH_FORMAT = BatchFormat(
    "popsim-draws",
    {"values": "Each prior's draw, and then the statistics.", "notes": "Why there are none."},
)
# The order of a graph's top-level keys in the Demes specification, which most files follow.
_GRAPH_KEY_ORDER = (
    *("time_units", "generation_time", "metadata", "defaults"),
    *("demes", "migrations", "pulses"),
)


class _ReplicatePlan(NamedTuple):
    genealogy: GenealogyPlan
    mutation_rate: float | None
    specs: list[StatisticSpec]

    @property
    def model(self) -> Model:
        return self.genealogy.sample.ancestry.model

    def list_columns(self) -> list[str]:
        sites = self.model.natural_selection.sites
        frequencies = [f"frequency.{x.label}" if len(sites) > 1 else "frequency" for x in sites]
        return [*frequencies, *list_column_names(self.specs)]

    def require_columns(self, expected: list[str]) -> None:
        if self.list_columns() != expected:
            raise PopsimError("the table's columns would not be those of the other replicates")

    def compute_row(self) -> Floats:
        """Simulate the genealogy, and return a value for each of `list_columns`."""
        plan = self.genealogy
        trees = assemble_tables(
            plan, self.mutation_rate, False, str, lambda tables: tables.tree_sequence()
        )
        frequencies = np.empty(0)
        if self.model.natural_selection.sites:
            frequencies = compute_present_frequencies(plan.sample.ancestry)
        return np.r_[frequencies, compute_statistics(trees, plan, self.specs)]


def _hash_content(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _replace_graph(content: dict[str, Any], graph: dict[str, Any]) -> dict[str, Any]:
    return content | {"demography": content["demography"] | {"content": graph}}


@dataclass(frozen=True, kw_only=True, eq=False)
class PriorPoint:
    """An `ExperimentPoint` whose replicate k is `genealogy` with `replicate=k` and its own draws.

    The key omits `replicate_count`, so a later run can add replicates.
    """

    seed: int | None
    replicate_count: int
    priors: tuple[Prior, ...]
    # Options without placeholders, parsed like the values of a grid's axes.
    fixed_options: dict[str, Any]
    # The graph, and the raw values of options with placeholders.
    template_options: dict[str, Any]
    statistics: tuple[str, ...] | None
    window_count: int

    # The cost depends on the draws, so the runner measures it.
    replicate_cost = 1.0
    batch_size = None
    batch_format = _BATCH_FORMAT

    @functools.cached_property
    def model(self) -> Model:
        """The model with each prior at its median."""
        return self._plan_replicate(self._median_draws, 0).model

    @functools.cached_property
    def statistic_columns(self) -> list[str]:
        """The columns after the priors'. Computing them validates each prior at its extremes."""
        medians = self._median_draws
        columns = self._plan_replicate(medians, 0).list_columns()
        for index, prior in enumerate(self.priors):
            if prior.name in ("replicate", "note", *columns):
                raise PopsimError(f"the table has a column {prior.name}, so rename that prior")
            for draw in prior.compute_extreme_draws().tolist():
                with prefix_errors(f"with {prior.name} = {prior.decode_draw(draw)}"):
                    draws = [*medians[:index], draw, *medians[index + 1 :]]
                    self._plan_replicate(draws, 0).require_columns(columns)
        return columns

    @property
    def estimated_bytes(self) -> int:
        column_count = 1 + len(self.priors) + len(self.statistic_columns)
        return _BYTES_PER_CELL * self.replicate_count * column_count

    @functools.cached_property
    def key(self) -> PointKey:
        """A digest of `to_toml` and of any inferred inheritance. A graph adds the source rule."""
        content = self._build_key_content()
        if "demography" not in content:
            return (_hash_content(content),)
        # The graph's keys are sorted, because writing resolved.toml changes their order.
        graph = json.loads(json.dumps(content["demography"]["content"], sort_keys=True))
        return _hash_content(_replace_graph(content, graph)), SPECIFICATION_RULE

    def compute_legacy_digests(self) -> set[str]:
        """Return the digests that earlier versions may have stored for the same content.

        They hashed a graph in the order of its file, and took chromosomes without `inheritance` to
        be autosomes.
        """
        contents = [self._build_key_content()]
        if set(self.model.genome.inheritance_modes) == {AUTOSOME}:
            contents.append({key: x for key, x in contents[0].items() if key != "inheritance"})
        if "demography" in contents[0]:
            graph = contents[0]["demography"]["content"]
            reordered = {key: graph[key] for key in _GRAPH_KEY_ORDER if key in graph} | graph
            contents += [_replace_graph(content, reordered) for content in contents]
        return set(map(_hash_content, contents))

    def to_toml(self) -> dict[str, Any]:
        """Return the keys of the experiment file that a replicate's row depends on."""
        table: dict[str, Any] = {"engine": GENEALOGY_ENGINE, "seed": self.seed}
        for name, value in (self.fixed_options | self.template_options).items():
            is_parsed = name in self.fixed_options or isinstance(value, InputFile)
            table[name] = serialize_value(name, value) if is_parsed else value
        table["windows"] = self.window_count
        if self.statistics:
            table["statistics"] = list(self.statistics)
        return table | {"priors": {prior.name: prior.to_toml() for prior in self.priors}}

    def draw_parameters(self, indices: range) -> Floats:
        """Return the draws of the replicates `indices`, as float64 [replicate, prior]."""
        draws = [prior.draw_replicates(self.seed or 0, indices) for prior in self.priors]
        return np.reshape(draws, (len(draws), len(indices))).T

    @deduplicate_messages()
    def compute_batch(self, indices: range) -> ReplicateBatch:
        """A replicate that fails has NaN for its statistics, and the error as its note."""
        draws = self.draw_parameters(indices)
        statistics = np.full((len(indices), len(self.statistic_columns)), np.nan)
        notes = np.full(len(indices), "", object)
        for row, replicate in enumerate(indices):
            report_progress(row / len(indices))
            try:
                plan = self._plan_replicate(draws[row].tolist(), replicate)
                plan.require_columns(self.statistic_columns)
                statistics[row] = plan.compute_row()
            except PopsimError as error:
                notes[row] = str(error.args[0])
        return ReplicateBatch({"values": np.hstack([draws, statistics]), "notes": notes}, {})

    def depends_on_source_rule(self, indices: range) -> bool:
        """Whether the graph of any of the replicates `indices` differs between the source rules."""
        for draws in self.draw_parameters(indices).tolist():
            # A replicate with an invalid model has no statistics under either rule.
            with contextlib.suppress(PopsimError):
                if build_model(self._fill_options(draws)).history.depends_on_source_rule:
                    return True
        return False

    @property
    def _median_draws(self) -> list[float]:
        return [float(prior.compute_quantiles(np.array([0.5]))[0]) for prior in self.priors]

    def _build_key_content(self) -> dict[str, Any]:
        content, genome = self.to_toml(), self.model.genome
        is_default = parse_inheritance(self.fixed_options.get("inheritance"))[0] is None
        if is_default and genome.inferred_modes and set(genome.inheritance_modes) != {AUTOSOME}:
            content["kinds"] = self.model.inheritance
        return content

    def _fill_options(self, draws: Sequence[float]) -> dict[str, Any]:
        parameters = {
            prior.name: prior.decode_draw(draw)
            for prior, draw in zip(self.priors, draws, strict=True)
        }
        options = self.fixed_options | {
            name: value for name, value in parameters.items() if name in DRAWABLE_OPTIONS
        }
        for name, value in self.template_options.items():
            template = value.content if isinstance(value, InputFile) else value
            options[name] = substitute_placeholders(template, parameters)
        return options

    def _plan_replicate(self, draws: Sequence[float], replicate: int) -> _ReplicatePlan:
        options = self._fill_options(draws)
        model, samples = build_model(options), options["samples"]
        population = Population(model, self.seed or 0, replicate, _is_interactive=False)
        sample = take_sample(
            PopulationAncestry(population), options.get("generations"), None, samples, None
        )
        plan = build_genealogy_plan(sample, options.get("chromosome"), 1, options)
        require_feasible_condition(model)
        mutation_rate, _ = check_assembly_size(plan, options["mutation_rate"])
        specs = build_statistic_specs(plan, samples, self.statistics, self.window_count)
        return _ReplicatePlan(plan, mutation_rate, specs)
