"""`diversity`: diversity along the genome, as a fraction of the exact neutral value."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Unpack

import numpy as np

from popsim.analysis.neutral_diversity import compute_neutral_times
from popsim.analysis.one_population import format_population_title, resolve_population_and_figure
from popsim.analysis.pedigree_effects.unlinked import remove_selection
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize
from popsim.analysis.plots.plottable import PlottableResult, write_output
from popsim.genealogies.plan import (
    GenealogyPlan,
    build_genealogy_plan,
    require_genealogy_memory,
    trace_forests,
)
from popsim.genealogies.tables import build_topology_tables
from popsim.io.model_loading import Model
from popsim.model import shared_options as shared
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.inheritance import AUTOSOME
from popsim.model.options import PopulationOptions
from popsim.model.size_table import build_size_table
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.population import Source, is_model
from popsim.sources.sampling import Individuals, Samples, SampleSet, take_sample
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parallel import iter_batches, map_batches, run_interruptibly
from popsim.utils.parsing import parse_integer, resolve_threads
from popsim.utils.progress import log, track_subtask, warn_unused
from popsim.utils.resources import require_memory
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text
from popsim.utils.text import pluralize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_SAMPLE_SIZE, _MAX_WINDOWS, _MAX_REPLICATES = 50, 10**6, 10**7
# The approximate fraction of the run time that breeding takes under selection, for the progress
# bar.
_BREEDING_FRACTION = 0.7


@dataclass(frozen=True, kw_only=True)
class Diversity(PlottableResult):
    """The map of B: a sample's diversity in windows, over its exact mean without selection.

    Diversity is the branch length between two copies, so it has no noise from neutral mutations.
    Errors are standard errors over replicates, and NaN for one population.

    Attributes:
        chromosome: Each window's chromosome.
        left: Its first base, counted from 0.
        right: The base after its last.
        b: Its B, for pairs of copies from two individuals.
        b_stderr: The standard error of that.
        b_within: Its B for the two copies within an individual, which is heterozygosity. It is
            NaN where nobody has two.
        b_within_stderr: The standard error of that.
        mean_b: `b` over all bases of the windows.
        mean_b_stderr: The standard error of that.
        mean_b_within: `b_within` over all bases of the windows.
        mean_b_within_stderr: The standard error of that.
        neutral_time: Half the exact mean branch length between copies from two of the sampled
            individuals, with the same history and mating and no selection. In one generation that
            is E[T]. Nucleotide diversity is 2μ × `b` × this. It is NaN where the chromosomes are of
            several kinds.
        neutral_time_within: The same within an individual.
        neutral_time_by_kind: Those two for each kind of chromosome, such as "autosome" and "X".
        samples: The individuals that were taken from each population.
        replicates: The number of populations.
        seed: Their seed.
    """

    chromosome: Array
    left: Integers
    right: Integers
    b: Floats
    b_stderr: Floats
    b_within: Floats
    b_within_stderr: Floats
    mean_b: float
    mean_b_stderr: float
    mean_b_within: float
    mean_b_within_stderr: float
    neutral_time: float
    neutral_time_within: float
    neutral_time_by_kind: dict[str, tuple[float, ...]]
    samples: int
    replicates: int
    seed: int
    _title: str = private_field("")
    _model: Model = private_field()

    def to_dict(self) -> dict[str, Array]:
        """A row for each window, with the first seven fields."""
        names = ("chromosome", "left", "right", "b", "b_stderr", "b_within", "b_within_stderr")
        return {name: getattr(self, name) for name in names}

    def summary(self) -> str:
        def format_estimate(value: float, error: float) -> str:
            if math.isnan(value):
                return ""
            return f"{value:.3f} ± {error:.3f}" if self.replicates > 1 else f"{value:.3f}"

        def build_neutral_row(mode: str) -> tuple[str, ...]:
            times = (format_number(time, ",.1f") for time in self.neutral_time_by_kind[mode])
            return "neutral mean T", "exact" if mode == AUTOSOME.name else f"exact, {mode}", *times

        def build_window_row(index: Any) -> tuple[str, str, str]:
            return (
                f"{self.chromosome[index]}:{self.left[index]}-{self.right[index]}",
                format_estimate(self.b[index], self.b_stderr[index]),
                format_estimate(self.b_within[index], self.b_within_stderr[index]),
            )

        means = (
            format_estimate(self.mean_b, self.mean_b_stderr),
            format_estimate(self.mean_b_within, self.mean_b_within_stderr),
        )
        rows = [
            ("", "", "between individuals", "within"),
            *map(build_neutral_row, self.neutral_time_by_kind),
            ("mean B", pluralize(len(self.b), "window"), *means),
            ("lowest B", *build_window_row(self.b.argmin())),
            ("highest B", *build_window_row(self.b.argmax())),
        ]
        text = "One population's B varies by chance, even without selection. --replicates averages."
        return join_paragraphs(
            self._title,
            format_table(rows, left_aligned=(0, 1)),
            wrap_text(text) if self.replicates == 1 else "",
        )

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.diversity import draw_diversity_figure

        return draw_diversity_figure(figure_options, self._title, self.to_dict(), self._model)


class _ReplicateDiversity(NamedTuple):
    """The values of one population. Axis 0 of each array is (between, within) individuals."""

    # float64 [2, window]
    b: Floats
    has_lost_allele: bool


def _compute_window_edges(plan: GenealogyPlan, window_count: int) -> list[Integers]:
    """Return each chromosome's window edges, with at least one window and otherwise by length."""
    total_length = sum(lengths := plan.chromosome_lengths.values())
    counts = (
        min(length, max(1, round(window_count * length / total_length))) for length in lengths
    )
    return [
        np.linspace(0, length, count + 1).round().astype(np.int64)
        for length, count in zip(lengths, counts, strict=True)
    ]


def _compute_mean_times(trees: Any, is_carried: Array, bounds: Integers) -> Floats:
    """Return half the mean branch length between two copies, as [(between, within), window].

    `is_carried` is bool [2 · individual + slot], and marks the sampled copies that exist.
    """
    statistic_options: dict[str, Any] = {"windows": bounds, "mode": "branch"}
    nodes, diploids = np.flatnonzero(is_carried), np.flatnonzero(is_carried[::2] & is_carried[1::2])
    overall = trees.diversity(nodes, **statistic_options)
    if not len(diploids):
        return np.array([overall, overall * np.nan]) / 2
    diploid_nodes = (2 * diploids[:, None] + (0, 1)).reshape(-1, 1)
    within = trees.divergence(
        diploid_nodes, np.arange(len(diploid_nodes)).reshape(-1, 2), **statistic_options
    ).mean(axis=1)
    # The mean number of a copy's partners that are in the same individual.
    within_partners = len(diploid_nodes) / len(nodes)
    between = ((len(nodes) - 1) * overall - within_partners * within) / (
        len(nodes) - 1 - within_partners
    )
    return np.array([between, within]) / 2


def _measure_diversity(
    plan: GenealogyPlan, bounds: list[Integers], neutral_times: list[Floats]
) -> _ReplicateDiversity:
    """`neutral_times` has a float64 [2] for each chromosome of `plan`."""
    with track_subtask(0):
        selected_history = plan.sample.ancestry.descent.selected_history
    breeding_fraction = _BREEDING_FRACTION if selected_history else 0
    with track_subtask(breeding_fraction):
        is_lost = bool(
            selected_history and not selected_history.compute_alleles(0).any(axis=(0, 1)).all()
        )
    b_by_chromosome = []
    with track_subtask(1 - breeding_fraction), trace_forests(plan) as forests:
        for forest, neutral, edges, is_carried in zip(
            forests, neutral_times, bounds, plan.carried_mask, strict=True
        ):
            trees = build_topology_tables(forest, is_carried, plan.sample.ancestry).tree_sequence()
            b_by_chromosome.append(_compute_mean_times(trees, is_carried, edges) / neutral[:, None])
    return _ReplicateDiversity(np.hstack(b_by_chromosome), is_lost)


def _average_over_windows(values: Floats, widths: Integers) -> Floats:
    """Average along the last axis, ignoring the NaN of haploid chromosomes within individuals."""
    return np.ma.filled(np.ma.average(np.ma.masked_invalid(values), -1, widths), np.nan)


def _compute_mean_and_stderr(values: Floats) -> tuple[Floats, Floats]:
    if len(values) == 1:
        return values[0], np.full_like(values[0], np.nan)
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def diversity(
    source: Annotated[Source, shared.POPULATION] = None,
    *,
    samples: Annotated[
        Samples,
        Option(
            "K",
            "K random individuals (default 50, or all if fewer); A=10,B=5 by deme, and A@100=5 "
            "from generation 100",
        ),
    ] = None,
    individuals: Annotated[
        Individuals,
        Option(
            "ID",
            "in place of --samples: 3 of the present, g20i1 of generation 20, a file with one on "
            "each line, or all",
            is_variadic=True,
        ),
    ] = None,
    windows: Annotated[
        int, Option("K", "the approximate number of windows in all (default 50)")
    ] = 50,
    chromosome: shared.Chromosome = None,
    replicates: Annotated[
        int, Option("M", "average this many of a model's populations (default 1)")
    ] = 1,
    seed: shared.SourceSeed = None,
    output: shared.TableOrPlotOutput = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[PopulationOptions],
) -> Diversity:
    """Diversity along the chromosomes, as a fraction B of its exact mean without selection.

    The source is a population, its file, or a model with a `seed`. Every tree is followed to its
    common ancestor, even beyond the founders of a file.

    Args:
        samples: Random individuals, such as 20 or `{"A": 10, "B@100": 5}`, whose pairs are all
            pooled. The default is 50 of the present, or all if there are fewer.
        individuals: Named individuals in place of `samples`, as for `genealogy`.
        windows: The approximate total number of windows. Those of a chromosome have equal lengths.
        chromosome: Restrict the map to this chromosome, or to these.
        replicates: Average this many of a model's populations, from its `replicate` on.
        output: A CSV file, or a picture, whose `figure_size` and `dpi` are as for `plot`.
    """
    if options.pop("generations", None) is not None:
        warn_unused("--generations", "every tree is followed to its common ancestor.")
    population, figure_options = resolve_population_and_figure(
        source,
        seed,
        options,
        output,
        force,
        figure_size,
        dpi,
        threads,
        more_inputs=[individuals],
        draws_sample=individuals is None,
    )
    model, threads = population.model, resolve_threads(threads)
    if not isinstance(model.genome, ChromosomalGenome):
        raise PopsimError(
            "diversity is a map of chromosomes: give a --sequence-length with a "
            "--recombination-rate, or a --genetic-map. For loci, trace --all-loci has the times."
        )
    replicate_count = parse_integer("--replicates", replicates, 1, _MAX_REPLICATES)
    if replicate_count > 1 and not is_model(source):
        raise PopsimError("--replicates needs a model, and a file or a population is just one")
    if samples is None and individuals is None:
        model.history.require_living(0)
        samples = min(_DEFAULT_SAMPLE_SIZE, build_size_table(model.history).get_total_size(0))

    def take_replicate_sample(index: int) -> SampleSet:
        # Only the first replicate reports whether a DFE's load has reached equilibrium.
        is_interactive = index == 0 and bool(model.natural_selection.dfe)
        replicate_population = replace(
            population, replicate=population.replicate + index, _is_interactive=is_interactive
        )
        ancestry = PopulationAncestry(replicate_population if replicate_count > 1 else population)
        return take_sample(ancestry, None, individuals, samples, seed)

    def build_plan(index: int, raw_options: Mapping[str, Any]) -> GenealogyPlan:
        return build_genealogy_plan(
            take_replicate_sample(index)._replace(generations=None),
            chromosome,
            -(-threads // replicate_count),
            raw_options,
        )

    first_plan = build_plan(0, options)
    if (sample_size := len(first_plan.sample.individuals)) < 2:
        raise PopsimError("diversity needs a sample of at least 2 individuals")
    require_genealogy_memory(first_plan, all_chromosomes=False)
    bounds = _compute_window_edges(first_plan, parse_integer("--windows", windows, 1, _MAX_WINDOWS))
    require_memory(
        sum(map(len, bounds)) * (48 * replicate_count + 8 * sample_size * threads),
        "these windows",
        "Ask for fewer --windows or --replicates.",
    )
    modes = [model.genome.inheritance_modes[index] for index in first_plan.chromosome_indices]
    neutral_times = run_interruptibly(
        lambda: compute_neutral_times(
            remove_selection(model),
            map(take_replicate_sample, range(replicate_count)),
            list(dict.fromkeys(modes)),
        )
    )

    def measure_replicate(batch: range) -> _ReplicateDiversity:
        times = [neutral_times[mode][batch.start] for mode in modes]
        return _measure_diversity(build_plan(batch.start, {}), bounds, times)

    if replicate_count == 1:
        measurements = [run_interruptibly(lambda: measure_replicate(range(1)))]
    else:
        measurements = map_batches(
            measure_replicate,
            iter_batches(replicate_count, 1),
            threads,
            replicate_count,
            "populations",
        )
    if replicate_count > 1 and (
        lost_count := sum(measurement.has_lost_allele for measurement in measurements)
    ):
        log.warning("A selected allele was lost in %s of the populations.", f"{lost_count:,}")
    left, right = np.array([pair for edges in bounds for pair in itertools.pairwise(edges)]).T
    values = np.array([measurement.b for measurement in measurements])
    b, error = _compute_mean_and_stderr(values)
    mean, mean_error = _compute_mean_and_stderr(_average_over_windows(values, right - left))
    times_by_mode = {
        mode.name: tuple(times.mean(axis=0).tolist()) for mode, times in neutral_times.items()
    }
    neutral = (math.nan, math.nan) if len(times_by_mode) > 1 else next(iter(times_by_mode.values()))
    title_suffix = f" from each of {replicate_count:,} populations" if replicate_count > 1 else ""
    result = Diversity(
        chromosome=np.array([*first_plan.chromosome_lengths], object).repeat(
            [len(edges) - 1 for edges in bounds]
        ),
        left=left,
        right=right,
        b=b[0],
        b_stderr=error[0],
        b_within=b[1],
        b_within_stderr=error[1],
        mean_b=float(mean[0]),
        mean_b_stderr=float(mean_error[0]),
        mean_b_within=float(mean[1]),
        mean_b_within_stderr=float(mean_error[1]),
        neutral_time=float(neutral[0]),
        neutral_time_within=float(neutral[1]),
        neutral_time_by_kind=times_by_mode,
        samples=sample_size,
        replicates=replicate_count,
        seed=population.seed,
        _title=f"{format_population_title(population)}: {sample_size:,} individuals{title_suffix}",
        _model=model,
    )
    if output is not None:
        write_output(result, output, figure_options, force)
    return result
