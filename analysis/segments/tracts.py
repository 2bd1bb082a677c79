"""`tracts`: the founder or the deme that each interval of a sample's genomes comes from."""

import contextlib
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Unpack, cast

import numpy as np

from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.analysis.plots.plottable import PICTURE_OR_CSV, PlottableResult, write_output
from popsim.analysis.segments import request
from popsim.analysis.segments.mosaics import Mosaics, build_mosaics
from popsim.genealogies.lineages import GENEALOGY_SIZE_HINT
from popsim.genealogies.plan import GenealogyPlan
from popsim.io.model_loading import Model
from popsim.io.pedigrees.columns import Columns, Marks
from popsim.io.storage.long_tables import SCALE, LongTable, convert_to_fixed_point
from popsim.model import shared_options as shared
from popsim.model.options import ReplicateOptions
from popsim.sources.resolution import AnySource, FounderDemes, PedigreeArguments
from popsim.sources.sampling import Individuals, Samples
from popsim.sources.standalone_pedigree import StandalonePedigreeAncestry
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parallel import iter_batches, map_in_order, run_interruptibly
from popsim.utils.parsing import PathLike, parse_choice
from popsim.utils.progress import warn_unused
from popsim.utils.resources import require_memory
from popsim.utils.results import private_field
from popsim.utils.summaries import format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SUMMARY_SOURCES, _ROWS_PER_BATCH, _BYTES_PER_ROW = 10, 2**17, 160


class _LabelledMosaics(NamedTuple):
    """Mosaics whose source is 2·(index in `sources`) + slot. The slot is 0 unless `has_slots`."""

    mosaics: Mosaics
    ids: list[str]
    lengths: dict[str, int]
    by: str
    sources: list[str]
    has_slots: bool

    def build_table(self) -> LongTable:
        slot_column = {"founder_haplotype": int} if self.has_slots else {}
        coordinate_columns: dict[str, Any] = {
            "chromosome": [*self.lengths],
            "left": int,
            "right": int,
        }
        source_columns: dict[str, Any] = {self.by: self.sources} | slot_column
        return LongTable(
            id=self.ids, haplotype=int, **coordinate_columns, cm=float, **source_columns
        )

    def compute_cells(self, rows: range) -> Integers:
        """Return these `rows` of the tract table as int64 [column, row]."""
        haplotype, left, right, source = (
            column[rows.start : rows.stop] for column in self.mosaics[:4]
        )
        breakpoints = self.mosaics.breakpoints
        coordinates = (
            breakpoints.chromosome[left],
            breakpoints.position[left],
            breakpoints.position[right],
        )
        cm = breakpoints.cm[right] - breakpoints.cm[left]
        source_columns = divmod(source, 2) if self.has_slots else (source // 2,)
        return np.stack([*divmod(haplotype, 2), *coordinates, cm, *source_columns])

    def compute_autosomal_lengths(self) -> Integers:
        position = self.mosaics.breakpoints.autosomal_position
        return position[self.mosaics.right] - position[self.mosaics.left]

    def compute_fractions(self) -> tuple[LongTable, Integers]:
        """Return a table and its cells, with a row per individual and source of its autosomes."""
        mosaics = self.mosaics
        source_count = len(self.sources)
        bases = self.compute_autosomal_lengths()
        keys = (mosaics.haplotype.astype(np.int64) // 2 * source_count + mosaics.source // 2)[
            bases > 0
        ]
        keys, inverse = np.unique(keys, return_inverse=True)
        fractions = mosaics.compute_fractions(np.bincount(inverse, bases[bases > 0]), copies=2)
        table = LongTable(id=self.ids, **{self.by: self.sources}, share=float)
        return table, np.stack([*divmod(keys, source_count), convert_to_fixed_point(fractions)])


@dataclass(frozen=True, kw_only=True)
class Tracts(PlottableResult):
    """Where each interval of a sample's genomes comes from. Its picture has one panel.

    Attributes:
        ids: The sample, youngest first, in the order of the tables.
        by: "founder" or "deme".
        sources: The founders or demes from which the sample inherits any tract.
        mean_shares: Each source's fraction of the sample's autosomes, by bases.
        tract_count: The number of rows in the table.
        generations: Where the founders lie, or None if they are a pedigree's own.
        seed: The seed that chose the sample.
        population_seed: The seed of the population, or of a pedigree's meioses.
    """

    ids: Array
    by: str
    sources: Array
    mean_shares: Floats
    tract_count: int
    generations: int | None
    seed: int
    population_seed: int
    _title: str = private_field("")
    _note: str = private_field("")
    _labelled: _LabelledMosaics = private_field()

    def to_dict(self) -> dict[str, Array]:
        """A row for each tract: id, haplotype, chromosome, left, right, cm, and founder or deme.

        Founders who are not inbred also have a founder_haplotype.
        """
        description = f"a table of {self.tract_count:,} rows"
        require_memory(
            _BYTES_PER_ROW * self.tract_count,
            description,
            f"Write it to a file. {GENEALOGY_SIZE_HINT}",
        )
        return self._labelled.build_table().decode_columns(
            self._labelled.compute_cells(range(self.tract_count))
        )

    @functools.cached_property
    def shares(self) -> dict[str, Array]:
        """The table of `summary_sheet=`, as arrays by column: id, founder or deme, and its share.

        A share is a fraction of that individual's autosomal bases. A share of 0 has no row.
        """
        table, cells = self._labelled.compute_fractions()
        return table.decode_columns(cells)

    def summary(self) -> str:
        mosaics, source_count = self._labelled.mosaics, len(self.sources)
        source, cm = mosaics.source // 2, mosaics.breakpoints.cm
        tract_counts = np.bincount(source, minlength=source_count)
        mean_cm = np.bincount(source, cm[mosaics.right] - cm[mosaics.left]) / tract_counts / SCALE
        listed_sources = np.sort(
            np.argsort(-self.mean_shares, kind="stable")[:_MAX_SUMMARY_SOURCES]
        )
        rows = [(self.by, "share", "tracts", "mean cM")]
        for index in listed_sources.tolist():
            fraction = (
                "-" if np.isnan(self.mean_shares[index]) else f"{self.mean_shares[index]:.4f}"
            )
            rows.append(
                (self.sources[index], fraction, f"{tract_counts[index]:,}", f"{mean_cm[index]:.4g}")
            )
        table = format_table(rows)
        if omitted_count := source_count - len(listed_sources):
            table += f"\n… and {omitted_count:,} more, with smaller shares."
        return join_paragraphs(self._title, table, wrap_text(self._note))

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.painted import MAX_PAINTED_INDIVIDUALS, draw_painted_figure

        labelled = self._labelled
        row_count = int(labelled.mosaics.haplotype.searchsorted(2 * MAX_PAINTED_INDIVIDUALS))
        individual, slot, chromosome, left, right, _, source, *founder_slots = (
            labelled.compute_cells(range(row_count))
        )
        columns = {
            "individual": individual,
            "haplotype": slot,
            "chromosome": chromosome,
            "source": source,
        }
        columns |= {"left": left, "right": right} | dict(zip(["side"], founder_slots, strict=False))
        return draw_painted_figure(
            figure_options,
            self._title,
            labelled.ids,
            labelled.lengths,
            self.by,
            labelled.sources,
            columns,
        )


def _require_demes(plan: GenealogyPlan) -> None:
    ancestry = plan.sample.ancestry
    if not isinstance(ancestry, StandalonePedigreeAncestry):
        if len(ancestry.deme_names) == 1:
            raise PopsimError(
                "--by deme needs a --demography of several demes, and this model has one"
            )
    elif ancestry.pedigree.demes is None:
        raise PopsimError(
            "--by deme needs a deme column in the pedigree, or a --demography above it with "
            "--generations"
        )


def _label_sources(plan: GenealogyPlan, sources: Integers, by: str) -> tuple[list[str], Integers]:
    """Return the sorted founder or deme names of `sources`, and each source's index in them."""
    ancestry, individuals = plan.sample.ancestry, sources // 2
    if not isinstance(ancestry, StandalonePedigreeAncestry):
        steps = np.full(len(individuals), ancestry.pedigree_steps + plan.sample.depth)
        if by == "deme":
            demes, name_indices = np.unique(
                ancestry.get_demes(steps, individuals), return_inverse=True
            )
            return [ancestry.deme_names[deme] for deme in demes], name_indices
        names = ancestry.get_ids(steps, individuals)
    elif by == "deme":
        labels = cast(Array, ancestry.pedigree.demes)[ancestry.table.owners[individuals]]
        names = [label or "unknown" for label in labels]
    else:
        names = ancestry.get_ids(ancestry.row_steps[individuals], individuals)
        for index in np.flatnonzero(ancestry.is_unknown_parent(sources)):
            names[index] = f"unknown parent of {names[index]}"
    # Natural order puts 9 before 10, and does not depend on the order of a pedigree's rows.
    unique_names = sorted(set(names), key=_get_natural_sort_key)
    rank = {name: index for index, name in enumerate(unique_names)}
    return unique_names, np.array([rank[name] for name in names], np.int64)


def _get_natural_sort_key(name: str) -> tuple[str, int, str]:
    return name.rstrip("0123456789"), len(name), name


def _label_tracts(plan: GenealogyPlan, by: str, inbred_founders: bool) -> _LabelledMosaics:
    sample, mosaics = plan.sample, build_mosaics(plan, inbred_founders)
    sources, inverse = np.unique(mosaics.source, return_inverse=True)
    names, name_indices = _label_sources(plan, sources, by)
    has_slots = by == "founder" and not inbred_founders
    slots = np.where(sample.ancestry.is_unknown_parent(sources), 0, sources % 2) if has_slots else 0
    ids = sample.ancestry.get_ids(sample.steps, sample.individuals)
    mosaics = mosaics.relabel_sources((2 * name_indices + slots)[inverse])
    return _LabelledMosaics(mosaics, ids, plan.chromosome_lengths, by, names, has_slots)


def _write_tracts(labelled: _LabelledMosaics, path: PathLike, force: bool, threads: int) -> None:
    table = labelled.build_table()
    batches = iter_batches(len(labelled.mosaics.left), _ROWS_PER_BATCH)
    encoded_batches = map_in_order(
        lambda rows: table.encode_rows(labelled.compute_cells(rows), path), batches, threads
    )
    with table.create_csv(path, force) as file, contextlib.closing(encoded_batches):
        file.writelines(encoded_batches)


def tracts(
    source: Annotated[AnySource, shared.POPULATION_OR_PEDIGREE] = None,
    *,
    by: Annotated[
        str, Option("WHAT", "founder (default), or deme for the founder's deme")
    ] = "founder",
    samples: Annotated[Samples, shared.SAMPLES] = None,
    individuals: Annotated[Individuals, shared.INDIVIDUALS] = None,
    chromosome: shared.Chromosome = None,
    generations: shared.DescentGenerations = None,
    inbred_founders: shared.InbredFounders = False,
    past: Model | None = None,
    demes: Annotated[FounderDemes, shared.FOUNDER_DEMES] = None,
    columns: Annotated[Columns | None, shared.COLUMNS] = None,
    missing: Annotated[Marks | None, shared.MISSING] = None,
    seed: shared.SourceSeed = None,
    output: Annotated[
        PathLike | None,
        shared.describe_output(
            "OUT", "write the tracts as .csv or .csv.gz, or paint them as .png, .pdf or .svg"
        ),
    ] = None,
    summary_sheet: Annotated[
        PathLike | None, Option("CSV", "write each individual's fraction from each founder or deme")
    ] = None,
    sample_sheet: shared.SampleSheet = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[ReplicateOptions],
) -> Tracts:
    """The founder or the deme that each interval of a sample's genomes comes from.

    The source, the sample and the `seed` are as for `genealogy`, and the meioses are those of the
    same seed's VCF. A tract is a maximal run of one haplotype from one source.

    Args:
        inbred_founders: Take each founder's two haplotypes as one source.
        summary_sheet: A .csv or .csv.gz for each individual's fraction from each source.
    """
    by = parse_choice("--by", by, ("founder", "deme"))
    if by == "deme" and inbred_founders:
        warn_unused("--inbred-founders", "both haplotypes of a founder are of one deme anyway.")
        inbred_founders = False
    plan = request.build_segment_plan(
        source,
        PedigreeArguments(past, demes, columns, missing),
        samples,
        individuals,
        chromosome,
        generations,
        inbred_founders,
        seed,
        threads,
        options,
    )
    if by == "deme":
        _require_demes(plan)
    extension = request.check_outputs(
        plan, output, PICTURE_OR_CSV, summary_sheet, sample_sheet, force, individuals, options
    )
    figure_options = parse_figure_options(figure_size, dpi, extension in PICTURE_EXTENSIONS)
    labelled = run_interruptibly(lambda: _label_tracts(plan, by, inbred_founders))
    mosaics = labelled.mosaics
    bases = np.bincount(
        mosaics.source // 2, labelled.compute_autosomal_lengths(), len(labelled.sources)
    )
    result = Tracts(
        ids=np.array(labelled.ids, object),
        by=by,
        sources=np.array(labelled.sources, object),
        mean_shares=mosaics.compute_fractions(bases, copies=plan.haplotype_count),
        tract_count=len(mosaics.left),
        generations=plan.sample.founder_generation,
        seed=plan.sample.seed,
        population_seed=plan.sample.ancestry.seed,
        _title=request.format_title(plan, inbred_founders),
        _note=request.format_autosome_note(plan),
        _labelled=labelled,
    )
    if output is not None and extension in PICTURE_EXTENSIONS:
        write_output(result, output, figure_options, force)
    elif output is not None:
        _write_tracts(labelled, output, force, plan.threads)
    if summary_sheet is not None:
        table, cells = labelled.compute_fractions()
        with table.create_csv(summary_sheet, force) as file:
            file.write(table.encode_rows(cells, summary_sheet))
    request.write_sample_sheet(plan, sample_sheet, force)
    return result
