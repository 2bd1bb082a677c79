"""`draw`: a small pedigree with the lineages of one sample."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Unpack

import numpy as np

from popsim.analysis.one_population import format_site_name
from popsim.analysis.pedigree_effects.big_families import find_big_families
from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.analysis.plots.layouts import (
    PedigreeLayout,
    add_inheritance_marks,
    build_deme_layout,
    build_family_layout,
)
from popsim.analysis.plots.plottable import PlottableResult, write_output
from popsim.analysis.states import Demes
from popsim.analysis.tracing.api import trace_source, warn_of_unused_options
from popsim.analysis.tracing.copy_requests import CopyRequest, choose_copies
from popsim.analysis.tracing.named_individuals import IndividualNames
from popsim.analysis.tracing.results import Times
from popsim.io.model_loading import Model
from popsim.io.pedigrees.columns import Columns, Marks
from popsim.io.storage.outputs import check_output
from popsim.model import shared_options as shared
from popsim.model.options import PopulationOptions
from popsim.model.size_table import build_size_table
from popsim.sources.ancestors import AncestorTable, build_ancestor_table, label_families
from popsim.sources.ancestry import Ancestry, PopulationAncestry
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.sources.population import Population, get_known_generations
from popsim.sources.resolution import AnySource, PedigreeArguments, resolve_source
from popsim.sources.standalone_pedigree import StandalonePedigreeAncestry
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, parse_integer, resolve_threads
from popsim.utils.progress import log, warn_unused
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SIZE, MAX_FAMILY_SIZE, MAX_ROWS, MAX_SITES = 30, 50, 60, 4
# Lineages that coalesce within _MAX_EXTRA_GENERATIONS above a pedigree are drawn until they do.
# Otherwise _MIN_EXTRA_GENERATIONS are drawn.
_MAX_EXTRA_GENERATIONS, _MIN_EXTRA_GENERATIONS = 20, 3

# (step, index), where the index is that of a haplotype or of an individual within the step.
Node = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Drawing(Times, PlottableResult):
    """The `Times` of the one sample that is drawn. Its picture has one panel.

    A whole pedigree with no lineages still has the times of the first sample that `trace` takes.

    Attributes:
        t_i: The sample's time at locus i, in an array of one, with NaN if it did not coalesce.
        t_j: The same at locus j.
        chromosomes: `[0]` holds the sample's copies (i0, i1, j0, j1), as 2·individual + c.
        t: Always None.
        state: The sampling configuration, such as "q12", or None if the haplotypes were named.
        seed: The seed that chose the sample.
        population_seed: The seed of the population, or of a pedigree's meioses and ancestors.
    """

    _layout: PedigreeLayout = private_field()
    _paths: list[Integers] = private_field()
    _carriers: dict[str, Array] = private_field()

    def summary(self) -> str:
        if not self._paths:
            return f"{self._title}: the whole pedigree. --individuals adds a sample's lineages."
        t_i, t_j = (
            "uncoalesced" if np.isnan(t[0]) else format_number(t[0]) for t in (self.t_i, self.t_j)
        )
        return f"{self._title}: T_i = {t_i}, T_j = {t_j}."

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.pedigree import draw_pedigree_figure

        times = self.t_i[0], self.t_j[0]
        return draw_pedigree_figure(
            figure_options, self._title, self._layout, self._paths, times, self._carriers
        )


def draw(
    source: Annotated[AnySource, shared.POPULATION_OR_PEDIGREE] = None,
    *,
    output: Annotated[
        PathLike | None,
        shared.describe_output("PICTURE", "the picture, as .png, .pdf or .svg", is_required=True),
    ] = None,
    state: Annotated[str | None, shared.STATE] = None,
    demes: Annotated[Demes, shared.SAMPLE_OR_FOUNDER_DEMES] = None,
    individuals: Annotated[IndividualNames | None, shared.INDIVIDUAL_PAIR] = None,
    chromosomes: Annotated[Sequence[int] | None, shared.SAMPLED_HAPLOTYPES] = None,
    locus_i: shared.LocusI = 0,
    locus_j: shared.LocusJ = None,
    whole_family: Annotated[
        bool,
        Option(
            "", "of your own pedigree, draw all of the sample's family, or with no sample everyone"
        ),
    ] = False,
    inbred_founders: shared.InbredFounders = False,
    past: Model | None = None,
    columns: Annotated[Columns | None, shared.COLUMNS] = None,
    missing: Annotated[Marks | None, shared.MISSING] = None,
    seed: shared.SourceSeed = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[PopulationOptions],
) -> Drawing:
    """Draw the pedigree back to both common ancestors, or for at most 60 generations.

    The sample is the first that `trace` takes with the same arguments.
    A population may have at most 30 individuals in a generation. Of your own pedigree, the drawing
    has the sample's ancestors, or if they are too many, those on its lineages. With
    `whole_family` it has everyone who is linked to the sample through parents and children. If no
    sample is named, that is the whole pedigree, with no lineages. `inbred_founders` makes each of
    its founders a doubled haploid.
    Haplotypes with a selected allele are coloured, back to its origin if that fits in the drawing.
    `output` is the picture, whose `figure_size` and `dpi` are as for the result's `plot`.
    """
    arguments = PedigreeArguments(past, demes, columns, missing, inbred_founders)
    ancestry = resolve_source(source, seed, arguments, options, samples_from_demes=True)
    threads = resolve_threads(threads)
    model, is_pedigree = ancestry.model, isinstance(ancestry, PedigreeAncestry)
    check_output(output, PICTURE_EXTENSIONS, force, ancestry.path)
    figure_options = parse_figure_options(figure_size, dpi, output is not None)
    loci = model.genome.resolve_locus_pair(locus_i, locus_j)
    known_generations = ancestry.known_generations
    warn_of_unused_options(source, model, loci, chromosomes, seed)
    request = CopyRequest(state, demes, individuals, chromosomes, loci)
    if whole_family and not is_pedigree:
        warn_unused("--whole-family", "the drawing of a population has everyone anyway.")
    is_named = any(argument is not None for argument in (state, individuals, chromosomes))
    omits_lineages = whole_family and is_pedigree and not is_named
    if omits_lineages and (locus_i, locus_j) != (0, None):
        warn_unused("--locus-i and --locus-j", "no sample is named, so no lineages are drawn.")
    seed, key = ancestry.resolve_analysis_keys(seed)
    copies, state, *_ = choose_copies(ancestry, request, 1, key.sampling, known_generations is None)
    if copies.chromosomes.shape[1] > 1:
        raise PopsimError("a drawing shows one sample, so give four haplotypes")
    rows = range(0)
    if isinstance(ancestry, PopulationAncestry):
        rows = _find_drawable_generations(ancestry.population, copies.generations)
    t_i, t_j = trace_source(ancestry, copies, loci, False, threads)
    sampled, coalescence_times = copies.compute_haplotype_indices(model)[0], np.r_[t_i, t_j]
    steps, numbers = ancestry.locate_individuals(sampled // 2).T + np.array(
        [copies.generations, [0] * 4]
    )
    starts = list(zip(steps.tolist(), (2 * numbers + sampled % 2).tolist(), strict=True))
    if isinstance(ancestry, PedigreeAncestry):
        coalescence_generation = np.max(
            coalescence_times + ancestry.get_times(steps, numbers).reshape(2, 2).min(axis=1)
        )
        last_step = _find_last_step(ancestry, coalescence_generation)
        paths = [] if omits_lineages else _trace_paths(ancestry, starts, loci, last_step)
        table = _build_table(
            ancestry, (_select_family if whole_family else _select_ancestors)(ancestry, paths)
        )
        layout = build_family_layout(ancestry, table, untangle=whole_family)
        table_paths = _index_paths(table, paths)
    else:
        origins = ancestry.selected.origins if model.natural_selection else ()
        depths = [origin - rows.start for origin in origins if origin <= rows.stop]
        rows = _truncate_generations(rows, np.max([*coalescence_times, *depths]), known_generations)
        ancestry.verify_births(rows.stop, threads)
        paths = _trace_paths(ancestry, starts, loci, rows.stop)
        table = build_ancestor_table(
            ancestry.iter_ancestors(steps, numbers, rows.stop, all_individuals=True)
        )
        table_paths = _index_paths(table, paths)
        layout = build_deme_layout(
            ancestry, table, find_big_families(ancestry.descent, rows), table_paths
        )
    title = f"{ancestry}, seed {ancestry.seed}"
    if omits_lineages and isinstance(ancestry, StandalonePedigreeAncestry):
        title = ancestry.name
    elif (model.genome.locus_count, loci) != (2, (0, 1)) and not omits_lineages:
        title += " (i = {}, j = {})".format(*loci)
    result = Drawing(
        t_i=t_i,
        t_j=t_j,
        chromosomes=sampled[None],
        state=state,
        seed=seed,
        population_seed=ancestry.seed,
        _title=title if seed == ancestry.seed else f"{title}; sample from seed {seed}",
        _ids=ancestry.get_user_ids(sampled[None] // 2),
        _layout=add_inheritance_marks(layout, ancestry, table, loci),
        _paths=table_paths,
        _carriers=_find_carriers(ancestry, table),
    )
    if output is not None:
        write_output(result, output, figure_options, force)
    return result


def _find_carriers(ancestry: Ancestry, table: AncestorTable) -> dict[str, Array]:
    """Return bool [row of `table`, slot] for each selected site: the carrier haplotypes."""
    if not (sites := ancestry.model.natural_selection.sites):
        return {}
    if len(sites) > MAX_SITES:
        log.warning("The drawing shows the first %d of the %d alleles.", MAX_SITES, len(sites))
    alleles = ancestry.get_selected_alleles(table.steps, table.numbers)
    return {
        format_site_name(site): alleles[..., index] > 0
        for index, site in enumerate(sites[:MAX_SITES])
    }


def _index_paths(table: AncestorTable, paths: list[list[Node]]) -> list[Integers]:
    """Convert each haplotype of `paths` to 2 · its individual's row in `table` + slot."""
    return [
        2 * table.find_rows(steps, haplotypes // 2) + haplotypes % 2
        for steps, haplotypes in map(np.transpose, paths)
    ]


def _find_drawable_generations(population: Population, sampled: Sequence[int]) -> range:
    """Return the generations of children that fit in a drawing, from the youngest sampled one."""
    model, youngest, oldest = population.model, min(sampled), max(sampled)
    if oldest - youngest > MAX_ROWS:
        raise PopsimError(
            f"a drawing shows at most {MAX_ROWS} generations, and the sample spans "
            f"{oldest - youngest:,}"
        )
    stop = min(youngest + MAX_ROWS, get_known_generations(population) or youngest + MAX_ROWS)
    if stop == youngest:
        raise PopsimError("the sample is among the founders, so there is no pedigree to draw")
    sizes = build_size_table(model.history).get_sizes(np.arange(youngest, stop + 1)).sum(axis=1)
    size_name = "population size N" if model.population_size else "the size of a generation"
    parse_integer(
        f"{size_name} for a drawing", sizes[: max(1, oldest - youngest) + 1].max(), 1, MAX_SIZE
    )
    return range(
        youngest, youngest + np.count_nonzero(np.maximum.accumulate(sizes) <= MAX_SIZE) - 1
    )


def _truncate_generations(rows: range, max_depth: float, founder_generation: int | None) -> range:
    """Truncate `rows` at `max_depth`, or warn if they end before it and before the founders."""
    if max_depth <= len(rows):
        return rows[: int(max_depth)]
    if rows.stop != founder_generation:
        reason = "" if len(rows) == MAX_ROWS else f" The next has over {MAX_SIZE} individuals."
        log.warning(
            "The drawing stops at %d generations, before both pairs have met.%s", rows.stop, reason
        )
    return rows


def _find_last_step(ancestry: PedigreeAncestry, coalescence_generation: float) -> int:
    oldest_entry = max((location.generation for location in ancestry.entry_locations), default=0)
    last_generation = (
        int(coalescence_generation)
        if coalescence_generation <= oldest_entry + _MAX_EXTRA_GENERATIONS
        else oldest_entry + _MIN_EXTRA_GENERATIONS
    )
    return ancestry.pedigree_steps + min(
        last_generation, ancestry.known_generations or last_generation
    )


def _trace_paths(
    ancestry: Ancestry, starts: list[Node], loci: tuple[int, int], last_step: int
) -> list[list[Node]]:
    """Return the haplotypes on each copy's lineage, until the two of its locus coalesce."""
    paths = []
    for index, locus in enumerate(loci):
        first_path, second_path = (
            _trace_lineage(ancestry, start, locus, last_step)
            for start in starts[2 * index : 2 * index + 2]
        )
        if common := set(first_path) & set(second_path):
            first_path, second_path = (
                path[: path.index(min(common)) + 1] for path in (first_path, second_path)
            )
        paths += [first_path, second_path]
    return paths


def _trace_lineage(ancestry: Ancestry, start: Node, locus: int, last_step: int) -> list[Node]:
    path = [start]
    while path[-1][0] < last_step and len(path) <= MAX_ROWS:
        number, slot = divmod(path[-1][1], 2)
        births = ancestry.compute_births(path[-1][0], np.array([number]))
        if births.parent_steps[0, slot] < 0:
            break
        homolog = int(ancestry.compute_transmission(births)[0, slot, locus // 8]) >> locus % 8 & 1
        path.append((int(births.parent_steps[0, slot]), 2 * int(births.parents[0, slot]) + homolog))
    return path


def _select_ancestors(ancestry: PedigreeAncestry, paths: list[list[Node]]) -> set[Node]:
    """Return the individuals on `paths` and, if few enough, the sample's other ancestors."""
    on_lineages = {(step, haplotype // 2) for path in paths for step, haplotype in path}
    steps, haplotypes = np.transpose([path[0] for path in paths])
    ancestors: set[Node] = set()
    for index, births in enumerate(
        ancestry.iter_ancestors(steps, haplotypes // 2, ancestry.pedigree_steps)
    ):
        if len(births.individuals) > MAX_SIZE or index > MAX_ROWS:
            log.warning(
                "The sample has too many ancestors to draw, so only its lineages are shown."
            )
            return on_lineages
        ancestors |= {(births.step, number) for number in births.individuals.tolist()}
    return on_lineages | ancestors


def _select_family(ancestry: PedigreeAncestry, paths: list[list[Node]]) -> set[Node]:
    """Return the individuals on `paths` and their whole family, or all if `paths` is empty."""
    family = label_families(ancestry.table.parents)
    nodes = list(zip(ancestry.row_steps.tolist(), ancestry.row_numbers.tolist(), strict=True))
    sampled_families = {
        family[nodes.index((step, haplotype // 2))] for (step, haplotype), *_ in paths
    }
    rows = np.flatnonzero(np.isin(family, [*sampled_families])) if paths else np.arange(len(family))
    _, sizes = np.unique(
        ancestry.get_times(ancestry.row_steps[rows], ancestry.row_numbers[rows]), return_counts=True
    )
    if len(sizes) > MAX_ROWS or sizes.max() > MAX_FAMILY_SIZE:
        hint = "Leave out --whole-family" if paths else "Name --individuals for their family alone"
        raise PopsimError(
            f"a whole family may have {MAX_ROWS} generations of {MAX_FAMILY_SIZE} individuals in a "
            f"drawing, and this has {len(sizes):,} of up to {sizes.max():,}. {hint}."
        )
    return {nodes[row] for row in rows} | {
        (step, haplotype // 2) for path in paths for step, haplotype in path
    }


def _build_table(ancestry: Ancestry, individuals: Iterable[Node]) -> AncestorTable:
    groups = itertools.groupby(sorted(individuals), key=lambda node: node[0])
    return build_ancestor_table(
        ancestry.compute_births(step, np.array([k for _, k in group])) for step, group in groups
    )
