"""`genetic_load`: the effects of a DFE's mutations on a population, through time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Unpack

import numpy as np

from popsim.analysis.one_population import (
    format_population_title,
    resolve_population_and_figure,
    warn_unused_positions,
)
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize
from popsim.analysis.plots.plottable import PlottableResult, write_output
from popsim.engine.load_history import (
    LOAD_HISTORY_COLUMNS,
    LoadHistory,
    collect_load_history,
    compute_recent_load_history,
)
from popsim.engine.selection.deme_statistics import DEME_COLUMNS
from popsim.io.storage.fitness import DEME_LOAD
from popsim.model import shared_options as shared
from popsim.model.options import PopulationOptions
from popsim.sources.population import Population, Source, get_descent, reopen_file
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parsing import MAX_GENERATIONS, parse_integer, resolve_threads
from popsim.utils.progress import warn_unused
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_SHOWN = 6
_PER_DEME_COLUMNS = ("mean_fitness", "inbreeding_depression")
_INTEGER_COLUMNS = ("segregating", "fixed", "deme_segregating", "deme_fixed")


@dataclass(frozen=True, kw_only=True)
class GeneticLoad(PlottableResult):
    """Censuses of one population's mutations from a DFE. Its picture has four panels.

    Each is of the newborn, before selection. Alleles at named sites count in none of the values.

    Attributes:
        generations: Those of the censuses, from the present, which is 0, into the past.
        demes: The demes' names.
        total_fitness: `[census, deme]`, the mean fitness from all mutations, fixed ones included.
            A genome without any has 1. It is NaN where the deme is not alive.
        mean_fitness: The same from only the mutations that segregate in the whole population.
        inbreeding_depression: `[census, deme]` is 1 − the mean fitness of selfed offspring over
            that of outcrossed ones. Up to 1,000 members, whatever their fitness or sex, each have
            one simulated offspring of each type, without new mutations. So it has sampling error.
        carried: The mean number of segregating mutations in a haploid genome, over all demes.
        segregating: The mutations that some haplotypes of the whole population have, but not all.
        fixed: The mutations that all have, counted since mutation began.
        fixed_fitness: The product of 1 + a over those. Times `mean_fitness`, it is `total_fitness`.
        deme_carried: `[census, deme]`, like `carried`, for the mutations that segregate within
            the deme. It is NaN where the deme is not alive.
        deme_segregating: `[census, deme]`, the number of those, or 0 where the deme is not alive.
        deme_fixed: Likewise, the mutations that all haplotypes of the deme have.
        deme_fixed_fitness: `[census, deme]`, the product of 1 + a over those.
        seed: The seed of the population.
    """

    generations: Integers
    demes: tuple[str, ...]
    total_fitness: Floats
    mean_fitness: Floats
    inbreeding_depression: Floats
    carried: Floats
    segregating: Integers
    fixed: Integers
    fixed_fitness: Floats
    deme_carried: Floats
    deme_segregating: Integers
    deme_fixed: Integers
    deme_fixed_fitness: Floats
    seed: int
    _title: str = private_field("")
    _has_sites: bool = private_field(False)

    def _get_deme_columns(self) -> dict[str, Array]:
        """Each column as [census, deme], with fixation judged within the deme."""
        local_fixed_fitness = np.divide(
            self.deme_fixed_fitness,
            self.fixed_fitness[:, None],
            out=np.ones_like(self.deme_fixed_fitness),
            where=self.deme_fixed_fitness > 0,
        )
        return {
            "total_fitness": self.total_fitness,
            "mean_fitness": self.mean_fitness / local_fixed_fitness,
            "inbreeding_depression": self.inbreeding_depression,
            **{name.removeprefix("deme_"): getattr(self, name) for name in DEME_COLUMNS},
        }

    def to_dict(self) -> dict[str, Array]:
        """A row for each `generation` and living `deme`, with that deme's own values.

        So `segregating` is `deme_segregating`, and `mean_fitness` is from those mutations alone.
        """
        indices = census, deme = np.nonzero(~np.isnan(self.mean_fitness))
        return {
            "generation": self.generations[census],
            "deme": np.array(self.demes, object)[deme],
            **{name: column[indices] for name, column in self._get_deme_columns().items()},
        }

    def summary(self) -> str:
        table = self.to_dict()
        census_indices = np.linspace(0, len(self.generations) - 1, _ROWS_SHOWN)
        is_shown = np.isin(
            table["generation"], self.generations[census_indices.round().astype(int)]
        )
        order = np.argsort(-table["generation"][is_shown], kind="stable")
        if len(self.demes) == 1:
            del table["deme"]
        columns = (
            [name, *map(_format_cell, column[is_shown][order].tolist())]
            for name, column in table.items()
        )
        text = (
            f"These are {len(set(table['generation'][is_shown]))} of {len(self.generations)} "
            "censuses. total_fitness is relative to a genome without mutations. It is "
            "mean_fitness, from the segregating mutations, times fixed_fitness, from the fixed "
            "ones. carried is the mean number of segregating mutations in a haploid genome."
        )
        if len(self.demes) > 1:
            text += " Each row counts what segregates or is fixed within its deme."
        if self._has_sites:
            text += " The alleles at named sites are left out."
        return join_paragraphs(
            self._title, format_table(zip(*columns, strict=True), left_aligned=()), wrap_text(text)
        )

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.load import draw_load_figure

        columns = self._get_deme_columns()
        return draw_load_figure(figure_options, self._title, self.generations, self.demes, columns)


def _format_cell(value: float | str) -> str:
    if isinstance(value, float):
        return format_number(value, ".4f" if 1e-4 <= abs(value) < 1000 else ".4g")
    return f"{value:,}" if isinstance(value, int) else value


def _read_or_compute_history(
    population: Population, recent: int | None, threads: int | None
) -> LoadHistory:
    if recent is not None:
        oldest = parse_integer("--recent", recent, 1, MAX_GENERATIONS)
        return compute_recent_load_history(
            get_descent(population), oldest, resolve_threads(threads)
        )
    if population.path is None:
        return collect_load_history(get_descent(population))
    with reopen_file(population, population.path) as file:
        generations, table = file.read("load_generations"), file.read("genetic_load")
        deme_table = file.read(DEME_LOAD) if DEME_LOAD in file else table[..., :0]
    if len(population.demes) > 1 and not deme_table.size:
        return collect_load_history(get_descent(population))
    if threads is not None:
        warn_unused("--threads", "the file has the table.")
    return LoadHistory(generations, table, deme_table)


def genetic_load(
    source: Annotated[Source, shared.POPULATION] = None,
    *,
    recent: Annotated[
        int | None,
        Option(
            "G", "measure only the last G generations, in about 100 steps, by breeding them again"
        ),
    ] = None,
    seed: shared.SourceSeed = None,
    output: shared.TableOrPlotOutput = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[PopulationOptions],
) -> GeneticLoad:
    """Total fitness, inbreeding depression, and the mutations from a DFE, through time.

    The source is a population, its file, or a model with a `seed`. There are 100 to 200 censuses,
    evenly from the start of mutation to the present, and a file has them without breeding.

    Args:
        recent: Take about 100 censuses in only the last `recent` generations, by breeding those
            again. That shows quick changes, such as purging.
    """
    if options.pop("generations", None) is not None:
        warn_unused(
            "--generations", "the load is followed from the start of mutation. See --recent."
        )
    warn_unused_positions(options)
    population, figure_options = resolve_population_and_figure(
        source, seed, options, output, force, figure_size, dpi, threads
    )
    if not (selection := population.model.natural_selection).dfe:
        hint = (
            "frequencies follows the alleles at its named sites."
            if selection.sites
            else "Give it one, as in --dfe fixed:-0.01 --dfe-rate 1e-8."
        )
        raise PopsimError(f"genetic load is from a DFE, and this model has none. {hint}")
    generations, table, deme_table = _read_or_compute_history(population, recent, threads)
    if not deme_table.size:
        deme_table = table[..., LOAD_HISTORY_COLUMNS.index("carried") :]
    values = np.moveaxis(np.dstack([table, deme_table])[::-1], -1, 0)
    columns = dict(zip((*LOAD_HISTORY_COLUMNS, *DEME_COLUMNS), values, strict=True))
    columns["total_fitness"] = columns["mean_fitness"] * columns["fixed_fitness"]
    for name in set(LOAD_HISTORY_COLUMNS).difference(_PER_DEME_COLUMNS):
        columns[name] = np.nanmax(columns[name], axis=1)
    for name in _INTEGER_COLUMNS:
        columns[name] = np.nan_to_num(columns[name]).astype(int)
    result = GeneticLoad(
        generations=generations[::-1],
        demes=population.demes,
        **columns,
        seed=population.seed,
        _title=format_population_title(population),
        _has_sites=bool(selection.sites),
    )
    if output is not None:
        write_output(result, output, figure_options, force)
    return result
