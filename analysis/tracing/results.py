"""Coalescence times as a result and as a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from popsim.analysis.tracing import locus_times
from popsim.io.storage.tables import write_table
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.parsing import PathLike
from popsim.utils.results import Result, private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

TIMES_FORMAT = "popsim-times"
COPY_COLUMNS = ("chrom_i0", "chrom_i1", "chrom_j0", "chrom_j1")
_ID_COLUMNS = ("id_i0", "id_i1", "id_j0", "id_j1")
_MAX_SUMMARY_LOCI = 40
TIME_COLUMN_DESCRIPTIONS = {
    "t_i": "Generations back to the coalescence at locus i. NaN: the founders came first.",
    "t_j": "Generations back to the coalescence at locus j. NaN: the founders came first.",
    **dict.fromkeys(COPY_COLUMNS, "The sampled haplotype of this copy, as 2 * individual + c."),
    **dict.fromkeys(_ID_COLUMNS, "The id of this copy's individual."),
}


@dataclass(frozen=True, kw_only=True)
class Times(Result):
    """Coalescence times of samples from one population, which share one genealogy.

    Times count from the youngest sampled individual, and in your own pedigree from the younger of
    each locus's two. A pair that reached the founders uncoalesced is NaN, so a plain mean cannot
    hide it.

    Attributes:
        t_i: Each sample's time at locus i.
        t_j: The same at locus j.
        chromosomes: `[k]` holds the copies (i0, i1, j0, j1) of sample k, as 2·individual + c. An
            individual is numbered within its generation, or by its index in a pedigree's `ids`.
        t: With `all_loci`, `[k, l]` is the time of sample k at locus l; otherwise None.
        state: The sampling configuration, such as "q12", or None if the haplotypes were named.
        seed: The seed that chose the samples.
        population_seed: The seed of the population, or of a pedigree's meioses and ancestors.
    """

    t_i: Floats
    t_j: Floats
    chromosomes: Integers
    t: Floats | None = None
    state: str | None = None
    seed: int | None = None
    population_seed: int | None = None
    _title: str = private_field("")
    _notes: tuple[str, ...] = private_field(())
    # Columns that describe the loci of `t`, and in a pedigree, the id of each copy's individual.
    _loci: dict[str, Array] = private_field()
    _ids: Array | None = private_field()

    def to_dict(self) -> dict[str, Array]:
        """A row for each sample, with its times and copies. With `all_loci`, for each locus too."""
        if self.t is not None:
            return locus_times.build_locus_time_columns(
                self._loci, self.t, self.chromosomes, self._ids
            )
        ids = {} if self._ids is None else dict(zip(_ID_COLUMNS, self._ids.T, strict=True))
        return build_time_columns(self.t_i, self.t_j, self.chromosomes) | ids

    def summary(self) -> str:
        times_by_locus = [("i", self.t_i), ("j", self.t_j)]
        if self.t is not None:
            times_by_locus = list(
                zip(
                    locus_times.iter_locus_labels(self._loci),
                    self.t.T[:_MAX_SUMMARY_LOCI],
                    strict=False,
                )
            )
        rows = [("locus", "coalesced", "uncoalesced", "mean T")]
        for locus, values in times_by_locus:
            censored_count = int(np.isnan(values).sum())
            mean = "unknown" if censored_count else format_number(values.mean())
            rows.append((locus, f"{len(values) - censored_count:,}", f"{censored_count:,}", mean))
        table = format_table(rows)
        if self.t is not None and (omitted_count := self.t.shape[1] - _MAX_SUMMARY_LOCI) > 0:
            table += f"\n… and {omitted_count:,} more, which -o, --json and to_frame() give."
        return join_paragraphs(self._title, table, *map(wrap_text, self._notes))


def write_times(
    path: PathLike, columns: Mapping[str, Array], attributes: Mapping[str, Any], force: bool
) -> None:
    """Write `columns`, which have a row per sample, or per sample and locus."""
    if "locus" in columns:
        write_table(
            path,
            columns,
            locus_times.LOCUS_COLUMN_DESCRIPTIONS,
            locus_times.LOCUS_TIMES_FORMAT,
            attributes,
            force,
        )
    else:
        write_table(path, columns, TIME_COLUMN_DESCRIPTIONS, TIMES_FORMAT, attributes, force)


def build_time_columns(
    t_i: Array, t_j: Array | None, chromosomes: Array | None
) -> dict[str, Array]:
    """Return the columns of the times, and of `chromosomes` as [sample, copy] if they are given."""
    columns = {"t_i": t_i} if t_j is None else {"t_i": t_i, "t_j": t_j}
    if chromosomes is not None:
        columns |= zip(COPY_COLUMNS, np.transpose(chromosomes), strict=False)
    return columns
