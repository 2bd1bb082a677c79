"""The frequency of every variant of real founders, in chosen generations of their population."""

import contextlib
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.plottable import PlottableResult
from popsim.genealogies.founders.allele_counts import BatchCounts, iter_allele_counts
from popsim.genealogies.founders.haplotypes import RealFounders, SiteBatch
from popsim.genealogies.plan import build_genealogy_plan
from popsim.io.storage.tables import create_text_file, write_csv_batches
from popsim.model.size_table import build_size_table
from popsim.sources.sampling import SampleSet
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import get_call_thread_count
from popsim.utils.parsing import PathLike, parse_integer, to_list
from popsim.utils.progress import log
from popsim.utils.resources import require_memory
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SYNC_EXTENSIONS = (".sync", ".sync.gz")
_DEFAULT_STEP_COUNT, _ROWS_SHOWN = 10, 30
_SITE_COLUMNS = ("chromosome", "position", "id", "ref", "alt")
# The order of a sync file's counts. N is for missing calls, and the last for deletions.
_SYNC_INDICES = {"A": 0, "T": 1, "C": 2, "G": 3, "*": 5}
_SYNC_MISSING_INDEX = 4


@dataclass(frozen=True, kw_only=True)
class FounderFrequencies(PlottableResult):
    """The variants of real founders through time, with an entry for each ALT allele.

    If the table went to a file, it is not kept in memory, and the fields from `chromosome` to
    `frequency` are None.

    Attributes:
        generations: Those that were counted, oldest first. The present is 0.
        demes: The demes' names.
        chromosome: Each allele's CHROM.
        position: Its POS, which counts from 1.
        id: Its ID.
        ref: Its REF.
        alt: The allele itself.
        frequency: `[generation, deme, allele]` is its frequency among the deme's haplotypes that
            have a call, or NaN if none has.
        site_count: How many sites were counted.
        segregating: `[generation, deme]` is how many of them have several alleles.
        heterozygosity: `[generation, deme]` is the mean of 1 − Σp² over the sites with calls.
        founders: The sample that each founder got.
        seed: The seed of the population.
    """

    generations: Integers
    demes: tuple[str, ...]
    chromosome: Array | None = None
    position: Integers | None = None
    id: Array | None = None
    ref: Array | None = None
    alt: Array | None = None
    frequency: Floats | None = None
    site_count: int
    segregating: Integers
    heterozygosity: Floats
    founders: dict[str, str]
    seed: int
    _title: str = private_field("")
    # int [generation, deme]: the sizes of the demes.
    _sizes: Integers = private_field()
    # Each selected site's CHROM and POS.
    _selected: tuple[tuple[str, int], ...] = private_field(())

    def _require_frequency(self) -> Floats:
        if self.frequency is None:
            raise PopsimError("the table went to a file. To have it here, give no output.")
        return self.frequency

    def to_dict(self) -> dict[str, Array]:
        """A row for each allele, and a column such as g60, or A_g60, for each living deme."""
        frequency = self._require_frequency()
        names = _format_column_names(self.generations, self.demes, self._sizes)
        sites = {name: getattr(self, name) for name in _SITE_COLUMNS}
        return sites | dict(zip(names, frequency[self._sizes > 0], strict=True))

    def summary(self) -> str:
        living_cells = np.argwhere(self._sizes > 0).tolist()
        shown_indices = np.unique(
            np.linspace(0, len(living_cells) - 1, _ROWS_SHOWN).round().astype(int)
        )
        rows = [("generation", "deme", "segregating sites", "heterozygosity")] + [
            (
                f"{self.generations[g]:,}",
                self.demes[d],
                f"{self.segregating[g, d]:,}",
                format_number(self.heterozygosity[g, d], ".4g"),
            )
            for g, d in map(living_cells.__getitem__, shown_indices)
        ]
        shown_rows = rows if len(self.demes) > 1 else [(row[0], *row[2:]) for row in rows]
        sample_count = len(set(self.founders.values()))
        founder_count = len(self.founders)
        text = (
            f"{founder_count:,} founders from {sample_count:,} samples, "
            f"at {self.site_count:,} sites."
        )
        return join_paragraphs(
            self._title, wrap_text(text), format_table(shown_rows, left_aligned=())
        )

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.frequencies import draw_variants_figure

        frequency = self._require_frequency()
        weights = self._sizes[..., None] * ~np.isnan(frequency)
        pooled = _divide_or_nan(np.nansum(weights * frequency, axis=1), weights.sum(axis=1))
        title = f"{self._title}, all demes together" if len(self.demes) > 1 else self._title
        table = self.to_dict()
        site_columns = table["chromosome"], table["position"]
        return draw_variants_figure(
            figure_options, title, self.generations, *site_columns, pooled, self._selected
        )


def _format_column_names(
    generations: Integers, demes: tuple[str, ...], sizes: Integers
) -> list[str]:
    prefixes = [f"{deme}_" if len(demes) > 1 else "" for deme in demes]
    return [f"{prefixes[d]}g{generations[g]}" for g, d in np.argwhere(sizes > 0).tolist()]


def _divide_or_nan(numerator: Array, denominator: Array) -> Floats:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _parse_generations(at_generations: Any, founder_generation: int) -> Integers:
    if at_generations is None:
        return np.r_[founder_generation : 0 : -founder_generation // _DEFAULT_STEP_COUNT, 0]
    description = "a generation of --at-generations, counted back from the present,"
    chosen = {
        parse_integer(description, value, 0, founder_generation)
        for value in to_list(at_generations)
    }
    if not chosen:
        raise PopsimError("--at-generations names no generation")
    return np.array(sorted(chosen, reverse=True))


class _FrequencyCounter:
    """Counts the alleles of all individuals in the chosen generations, and sums over sites."""

    def __init__(self, founders: RealFounders, present: SampleSet, at_generations: Any) -> None:
        self.founders, history = founders, present.ancestry.model.history
        self.generations = _parse_generations(at_generations, present.depth)
        self.sizes = build_size_table(history).get_sizes(self.generations)
        totals = self.sizes.sum(axis=1)[::-1]
        require_memory(200 * int(totals.sum()), "counting everyone", "Give fewer --at-generations.")
        numbers = np.concatenate([np.arange(total) for total in totals])
        self.sample = present._replace(
            steps=self.generations[::-1].repeat(totals), individuals=numbers
        )
        self.names = _format_column_names(self.generations, history.names, self.sizes)
        # The sample is ordered from the present back, and the columns from the oldest generation
        # on.
        columns = np.cumsum(self.sizes > 0).reshape(self.sizes.shape) - 1
        self._groups = columns[::-1].repeat(2 * self.sizes[::-1].ravel())
        self.site_count, self._sums = 0, np.zeros((3, len(self.names)))
        self.contigs: dict[int, str] = {}

    def iter_counts(self, chromosome: Any, options: Mapping[str, Any]) -> Generator[BatchCounts]:
        plan = build_genealogy_plan(self.sample, chromosome, get_call_thread_count(), options)
        for site_batch, counts in iter_allele_counts(
            self.founders, plan, self._groups, len(self.names)
        ):
            self.contigs[site_batch.chromosome_index] = site_batch.contig
            call_counts = counts[:, 1:].sum(axis=1)
            heterozygosity = 1 - np.square(_divide_or_nan(counts[:, 1:], call_counts[:, None])).sum(
                axis=1
            )
            is_segregating = counts[:, 1:].max(axis=1) < call_counts
            self._sums += np.nansum([is_segregating, heterozygosity, call_counts > 0], axis=1)
            self.site_count += len(counts)
            yield BatchCounts(site_batch, counts)

    def reshape_by_deme(self, columns: Array) -> Floats:
        """Reshape [column, …] to [generation, deme, …], with NaN for absent demes."""
        values = np.full((*self.sizes.shape, *columns.shape[1:]), np.nan)
        values[self.sizes > 0] = columns
        return values

    def build_summary_fields(self) -> dict[str, Any]:
        varying, total, called = self._sums
        segregating = np.nan_to_num(self.reshape_by_deme(varying)).astype(np.int64)
        return {
            "segregating": segregating,
            "heterozygosity": self.reshape_by_deme(_divide_or_nan(total, called)),
        }


def _build_table(names: list[str], site_batch: SiteBatch, counts: Array) -> dict[str, Array]:
    """Return the table's rows for one batch. A site with no ALT has one row, with frequency 0."""
    rows = [
        (site, allele, variant.position, variant.id, variant.ref, alt)
        for site, variant in enumerate(site_batch.variants)
        for allele, alt in enumerate(variant.alts or ".", start=1)
    ]
    sites, alleles, positions, *texts = map(list, zip(*rows, strict=True))
    site_columns = (
        np.full(len(rows), site_batch.contig, object),
        np.array(positions),
        *np.array(texts, object),
    )
    frequencies = _divide_or_nan(
        counts[sites, 1 + np.array(alleles)], counts[:, 1:].sum(axis=1)[sites]
    )
    return dict(zip((*_SITE_COLUMNS, *names), (*site_columns, *frequencies.T), strict=True))


def _write_sync(
    path: PathLike, names: list[str], batches: Iterator[BatchCounts], force: bool
) -> None:
    """Write PoPoolation2's format: CHROM, POS, REF, then A:T:C:G:N:deletions for each column."""
    skipped_count, line_format = 0, "%s\t%d\t%s" + "\t%d:%d:%d:%d:%d:%d" * len(names) + "\n"
    with create_text_file(path, force) as file:
        for site_batch, counts in batches:
            for variant, site_counts in zip(site_batch.variants, counts, strict=True):
                bases = [
                    _SYNC_INDICES.get(allele.upper(), -1) for allele in (variant.ref, *variant.alts)
                ]
                if -1 in bases or len(set(bases)) < len(bases):
                    skipped_count += 1
                    continue
                cells = np.zeros((len(names), 6), np.int64)
                cells[:, [_SYNC_MISSING_INDEX, *bases]] = site_counts[: 1 + len(bases)].T
                file.write(
                    line_format
                    % (site_batch.contig, variant.position, variant.ref, *cells.ravel().tolist())
                )
    log.info("The sync file's columns are %s.", ", ".join(names))
    if skipped_count:
        log.warning(
            "A sync file holds only SNPs, so %s other sites were left out.", f"{skipped_count:,}"
        )


def _collect_tables(
    frequency_counter: _FrequencyCounter, tables: Iterator[dict[str, Array]]
) -> dict[str, Any]:
    kept_tables = []
    for table in tables:
        kept_tables.append(table)
        byte_count = frequency_counter.site_count * (50 + 24 * frequency_counter.sizes.size)
        require_memory(
            byte_count, "holding all these frequencies", "Write them to a .csv or .sync."
        )
    columns = {
        name: np.concatenate([kept_table.pop(name) for kept_table in kept_tables])
        for name in list(kept_tables[0])
    }
    frequency = frequency_counter.reshape_by_deme(
        np.array([columns.pop(name) for name in frequency_counter.names])
    )
    return columns | {"frequency": frequency}


def compute_founder_frequencies(
    founders: RealFounders,
    present: SampleSet,
    at_generations: Any,
    chromosome: Any,
    table_path: PathLike | None,
    force: bool,
    options: Mapping[str, Any],
) -> FounderFrequencies:
    """Count the alleles. The table is streamed to `table_path` or, if that is None, returned."""
    frequency_counter = _FrequencyCounter(founders, present, at_generations)
    ancestry = present.ancestry
    table_fields = {}
    with contextlib.closing(frequency_counter.iter_counts(chromosome, options)) as batches:
        tables = (_build_table(frequency_counter.names, *batch) for batch in batches)
        if table_path is None:
            table_fields = _collect_tables(frequency_counter, tables)
        elif str(table_path).lower().endswith(SYNC_EXTENSIONS):
            _write_sync(table_path, frequency_counter.names, batches, force)
        else:
            write_csv_batches(table_path, tables, force)
    positions: list[Any] = [site.position for site in ancestry.model.natural_selection.sites]
    return FounderFrequencies(
        generations=frequency_counter.generations,
        demes=ancestry.deme_names,
        **table_fields,
        site_count=frequency_counter.site_count,
        **frequency_counter.build_summary_fields(),
        founders=founders.assignment.get_samples_by_founder(),
        seed=ancestry.seed,
        _title=ancestry.format_title(),
        _sizes=frequency_counter.sizes,
        _selected=tuple(
            (frequency_counter.contigs[index], position + 1)
            for index, position in positions
            if index in frequency_counter.contigs
        ),
    )
