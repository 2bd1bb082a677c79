"""`frequencies`: each selected allele's frequency through time, by deme."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Unpack

import numpy as np

from popsim.analysis.founder_frequencies import (
    SYNC_EXTENSIONS,
    FounderFrequencies,
    compute_founder_frequencies,
)
from popsim.analysis.one_population import (
    format_population_title,
    format_site_name,
    resolve_population_and_figure,
    warn_unused_positions,
)
from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize
from popsim.analysis.plots.plottable import PlottableResult, write_output
from popsim.genealogies.founders.options import Files, parse_founder_options
from popsim.genealogies.founders.selected_variants import attach_founders
from popsim.io.founders.samples import SampleTable
from popsim.model import shared_options as shared
from popsim.model.options import (
    PopulationOptions,
    list_file_arguments,
)
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.population import Population, Source, get_selected_history, has_default_depth
from popsim.sources.resolution import PedigreeArguments
from popsim.sources.sampling import take_sample
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parallel import run_interruptibly
from popsim.utils.resources import require_memory
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_SHOWN, _BYTES_PER_VALUE = 6, 80


@dataclass(frozen=True, kw_only=True)
class Frequencies(PlottableResult):
    """The selected alleles of one population, through time. Its picture has a panel for each site.

    Attributes:
        generations: From the present, which is 0, back to the oldest origin, or to the founders if
            they are younger.
        demes: The demes' names.
        sites: The selected sites, as `selected_site` takes them.
        frequency: `[generation, deme, site]` is the fraction of the deme's haplotypes that have
            the allele, or NaN where the deme is not alive.
        seed: The seed of the population.
    """

    generations: Integers
    demes: tuple[str, ...]
    sites: tuple[str, ...]
    frequency: Floats
    seed: int
    _title: str = private_field("")
    _site_names: tuple[str, ...] = private_field(())
    _ends_at_founders: bool = private_field(False)

    def to_dict(self) -> dict[str, Array]:
        """A row for each `generation`, living `deme` and `site`, with the `frequency`."""
        indices = generation, deme, site = np.nonzero(~np.isnan(self.frequency))
        return {
            "generation": self.generations[generation],
            "deme": np.array(self.demes, object)[deme],
            "site": np.array(self.sites, object)[site],
            "frequency": self.frequency[indices],
        }

    def summary(self) -> str:
        paragraphs, living_demes = [self._title], self._find_living_demes()
        names = (
            [self.demes[deme] for deme in living_demes] if len(self.demes) > 1 else ["frequency"]
        )
        for site, name in enumerate(self._site_names):
            trajectory = self.frequency[:, living_demes, site]
            fate, shown_generations = _describe_fate(trajectory, self._ends_at_founders)
            rows = [
                (f"{g:,}", *(format_number(frequency, ".4g") for frequency in trajectory[g]))
                for g in shown_generations
            ]
            table = format_table([("generation", *names), *rows], left_aligned=())
            paragraphs += [wrap_text(f"The allele at {name} {fate}."), table]
        return join_paragraphs(*paragraphs)

    def _find_living_demes(self) -> Integers:
        """Return the indices of the demes that are alive in at least one of the generations."""
        return np.flatnonzero(~np.isnan(self.frequency[..., 0]).all(axis=0))

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.frequencies import draw_frequencies_figure

        alive = self._find_living_demes()
        demes = [self.demes[deme] for deme in alive]
        return draw_frequencies_figure(
            figure_options, self._title, demes, self._site_names, self.frequency[:, alive]
        )


def is_segregating(frequency: Floats) -> Array:
    """Return whether both alleles are in the population, from `frequency` [generation, deme, …]."""
    return np.logical_and((frequency > 0).any(axis=1), (frequency < 1).any(axis=1))


def _describe_fate(trajectory: Floats, ends_at_founders: bool) -> tuple[str, list[int]]:
    """Describe one allele's `trajectory` [generation, deme], and choose generations to print."""
    present_in = np.flatnonzero((trajectory > 0).any(axis=1))
    segregating_in = np.flatnonzero(is_segregating(trajectory))
    if not len(present_in):
        return "is in no generation since the founders", [0]
    origin, is_fixed = int(present_in[-1]), present_in[0] == 0
    end_generation = max(0, int(segregating_in[0]) - 1) if len(segregating_in) else origin
    if ends_at_founders and origin == len(trajectory) - 1:
        text = f"is among the founders, in generation {origin:,}"
    else:
        text = f"arose in generation {origin:,}"
    if not len(segregating_in):
        text += ", on every haplotype"
    elif not segregating_in[0]:
        text += ", and still segregates"
    else:
        text += f", and was {'fixed' if is_fixed else 'lost'} in generation {end_generation:,}"
    shown_generations = np.linspace(origin, end_generation, _ROWS_SHOWN).round().astype(int)
    return text, sorted({0, *shown_generations.tolist()}, reverse=True)


def _compute_frequencies(population: Population) -> Floats:
    """Return the frequencies back to the oldest origin, as float64 [generation, deme, site].

    A file has them without breeding. For a model, this avoids computing its default depth.
    """
    if population.path is not None:
        stored = population.allele_frequencies
        return stored[: 1 + np.flatnonzero((stored > 0).any(axis=(1, 2))).max(initial=0)]
    selected_history = get_selected_history(population)
    oldest_origin = max(run_interruptibly(lambda: selected_history.origins))
    row_count = 1 + (
        oldest_origin
        if has_default_depth(population)
        else min(oldest_origin, population.generations)
    )
    byte_count = (
        _BYTES_PER_VALUE * row_count * len(population.demes) * len(selected_history.origins)
    )
    require_memory(
        byte_count, f"frequencies in {row_count:,} generations", "Give fewer --generations."
    )
    return selected_history.compute_frequencies(range(row_count))


def frequencies(
    source: Annotated[Source, shared.POPULATION] = None,
    *,
    founders: Annotated[Files | None, shared.FOUNDERS] = None,
    founder_samples: Annotated[SampleTable | None, shared.FOUNDER_SAMPLES] = None,
    assign: shared.Assign = None,
    unphased: shared.Unphased = None,
    inbred_founders: shared.InbredFounders = False,
    founder_sheet: shared.FounderSheet = None,
    selected_variant: shared.SelectedVariant = None,
    at_generations: Annotated[
        int | str | Sequence[int] | None,
        Option(
            "G1,G2",
            "with --founders, the generations to count, back from the present at 0 (default: "
            "about ten steps); -o may then be a .sync",
        ),
    ] = None,
    chromosome: shared.Chromosome = None,
    seed: shared.SourceSeed = None,
    output: shared.TableOrPlotOutput = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[PopulationOptions],
) -> Frequencies | FounderFrequencies:
    """The frequency of each selected allele in each deme, from its origin to the present.

    The source is a population, its file, or a model with a `seed`. `output` is a CSV file, or a
    picture, whose `figure_size` and `dpi` are as for the result's `plot`.

    With `founders`, whose options `export` explains, it is the frequency of each of their
    variants. They are counted `at_generations`, by default in about ten steps from the
    founders to the present, and on any `chromosome`. `output` may then be PoPoolation2's .sync.
    """
    founder_options = parse_founder_options(
        founders,
        founder_samples,
        assign,
        unphased,
        inbred_founders,
        founder_sheet,
        selected_variant,
    )
    if founder_options:
        model_options = founder_options.add_contig_lengths(source, None, options)
        inputs = founder_options.inputs
        output_arguments = (output, force, figure_size, dpi, threads)
        population, figure_options = resolve_population_and_figure(
            source,
            seed,
            founder_options.get_neutral_options(model_options),
            *output_arguments,
            SYNC_EXTENSIONS,
            inputs,
        )
        founder_options.check_sheet(
            force, [output], population.path, *list_file_arguments(model_options)
        )
        present_sample = take_sample(PopulationAncestry(population), None, None, 1, None)
        present_sample, real_founders = attach_founders(
            founder_options, present_sample, model_options, source, PedigreeArguments()
        )
        table_path = None if str(output).lower().endswith(PICTURE_EXTENSIONS) else output
        founder_result = compute_founder_frequencies(
            real_founders,
            present_sample,
            at_generations,
            chromosome,
            table_path,
            force,
            model_options,
        )
        if output is not None and table_path is None:
            write_output(founder_result, output, figure_options, force)
        real_founders.write_sheet(force)
        return founder_result
    if at_generations is not None or chromosome is not None or inbred_founders:
        raise PopsimError(
            "--at-generations, --chromosome and --inbred-founders are for the variants of "
            "--founders"
        )
    warn_unused_positions(options)
    population, figure_options = resolve_population_and_figure(
        source, seed, options, output, force, figure_size, dpi, threads
    )
    if not (sites := population.model.natural_selection.sites):
        hint = (
            "genetic-load follows the mutations from its DFE."
            if population.model.natural_selection.dfe
            else "Give it one, as in --selection 0.02 --since 0. A coefficient of 0 gives a "
            "neutral allele. For the variants of a VCF, give --founders."
        )
        raise PopsimError(
            f"frequencies are of the alleles at named sites, and this model has none. {hint}"
        )
    frequency = _compute_frequencies(population)
    has_fixed_depth = population.path is not None or not has_default_depth(population)
    result = Frequencies(
        generations=np.arange(len(frequency)),
        demes=population.demes,
        sites=tuple(site.label for site in sites),
        frequency=frequency,
        seed=population.seed,
        _title=format_population_title(population),
        _site_names=tuple(map(format_site_name, sites)),
        _ends_at_founders=has_fixed_depth and len(frequency) > population.generations,
    )
    if output is not None:
        write_output(result, output, figure_options, force)
    return result
