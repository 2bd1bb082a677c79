"""Code shared by the commands that produce a table or a figure of one population."""

from collections.abc import Mapping, Sequence
from typing import Any

from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.analysis.plots.plottable import PICTURE_OR_CSV
from popsim.io.storage.outputs import check_output
from popsim.model.options import list_file_arguments
from popsim.model.selection import SelectedSite
from popsim.sources.population import Population, Source, is_model, resolve_population
from popsim.utils.parsing import PathLike, resolve_threads
from popsim.utils.progress import warn_unused


def resolve_population_and_figure(
    source: Source,
    seed: int | None,
    options: Mapping[str, Any],
    output: PathLike | None,
    force: bool,
    figure_size: FigureSize,
    dpi: int | None,
    threads: int | None,
    more_formats: Sequence[str] = (),
    more_inputs: Sequence[object] = (),
    *,
    draws_sample: bool = False,
) -> tuple[Population, FigureOptions]:
    """Validate the arguments before any breeding, and return the population and figure options.

    `more_formats` are further allowed extensions of `output`, and `more_inputs` are further
    arguments that may name input files. `draws_sample` says that `seed` also chooses a sample.
    """
    population = resolve_population(source, seed, **options)
    if seed is not None and not (is_model(source) or draws_sample):
        warn_unused("--seed", "the population has its own.")
    # Only validated here. The engine gets the thread count from the context of the call.
    resolve_threads(threads)
    inputs = population.path, *list_file_arguments(options), *more_inputs
    extension = check_output(output, (*PICTURE_OR_CSV, *more_formats), force, *inputs)
    return population, parse_figure_options(figure_size, dpi, extension in PICTURE_EXTENSIONS)


def warn_unused_positions(options: Mapping[str, Any]) -> None:
    if options.get("positions") is not None:
        warn_unused("--positions", "they name loci to follow, and selection has its own sites.")


def format_population_title(population: Population) -> str:
    replicate = f", replicate {population.replicate}" if population.replicate else ""
    return f"{population.model}, seed {population.seed}{replicate}"


def format_site_name(site: SelectedSite) -> str:
    return site.display_name
