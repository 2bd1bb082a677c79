"""The result of `condition`, and its summary."""

import itertools
import math
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from popsim.analysis.gene_drops.results import Drops
from popsim.analysis.kinship.results import Distribution, Everyone
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.plottable import PlottableResult
from popsim.model.inheritance import AUTOSOME, InheritanceMode
from popsim.model.pedigrees.ids import format_ids
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Limits of the summary, in individuals.
_MAX_SUMMARY_ROWS, _MAX_MATRIX_SIZE = 20, 12


@dataclass(frozen=True, kw_only=True)
class Conditioned(PlottableResult):
    """Coalescence given one pedigree. A part that was not asked for, or is too large, is None.

    Its picture has one panel, or two for whole genomes, and there is none with `all`.

    Attributes:
        state: The sampling configuration, or None with `all`.
        seed: The seed of the drops, or else of the population, if there is one.
        mean_is_conditional: Whether means are over only the pairs that are IBD.
        exact: The exact `Distribution` of T at locus i.
        drops: The gene `Drops`.
        everyone: With `all`, the exact values of `Everyone`.
        notes: What the figures rest on, and why any are missing.
    """

    state: str | None
    seed: int | None
    mean_is_conditional: bool
    exact: Distribution | None
    drops: Drops | None
    everyone: Everyone | None
    notes: tuple[str, ...]
    _title: str = private_field("")
    _has_named_individuals: bool = private_field(False)
    # The mode of locus i.
    _inheritance_mode: InheritanceMode = private_field(AUTOSOME)

    def to_dict(self) -> dict[str, Array]:
        """The table of `everyone`, or else of `drops`, or else of `exact`.

        With `all`, any matrices follow, as `pair_p_coalesce:ID` and `pair_mean:ID`. Otherwise
        `p_coalesce`, `p_both`, `kinship_mean` and `kinship_sd` do, the same in every row, as far as
        they were computed. The first two are exact, unless they have a `_stderr` column.
        """
        table = self.everyone or self.drops or self.exact
        assert table
        columns = table.to_dict()
        for name in ("pair_p_coalesce", "pair_mean") if self.everyone else ():
            if (matrix := getattr(table, name)) is not None:
                rows = zip(format_ids(columns["id"]), matrix, strict=True)
                columns |= {f"{name}:{other_id}": values for other_id, values in rows}
        row_count, scalars = len(next(iter(columns.values()))), self._get_scalar_statistics()
        return columns | {name: np.full(row_count, value) for name, value in scalars.items()}

    def _get_scalar_statistics(self) -> dict[str, float]:
        """Return the statistics that belong to no single row of the table."""
        exact, drops, scalars = self.exact, self.drops, {}
        if exact:
            scalars["p_coalesce"] = exact.p_coalesce
        elif drops:
            scalars["p_coalesce"] = drops.p_coalesce
            scalars["p_coalesce_stderr"] = drops.p_coalesce_stderr
        if exact and not math.isnan(exact.p_both):
            scalars["p_both"] = exact.p_both
        elif drops and drops.t_j is not None:
            variance = drops.p_both * (1 - drops.p_both) / (drops.count - 1 or math.nan)
            scalars |= {"p_both": drops.p_both, "p_both_stderr": math.sqrt(variance)}
        if drops and drops.kinships is not None:
            scalars |= {"kinship_mean": drops.kinship_mean, "kinship_sd": drops.kinship_sd}
        return scalars

    def summary(self) -> str:
        return self._format_summary(_MAX_SUMMARY_ROWS)

    def _format_summary(self, max_rows: int) -> str:
        """Return the summary, with at most `max_rows` individuals in its table."""
        mean_label = "mean T if coalesced" if self.mean_is_conditional else "mean T"
        if self.everyone:
            paragraphs = _summarize_all(
                self.everyone, mean_label, max_rows, self._has_named_individuals
            )
        else:
            paragraphs = _summarize_pair(self.exact, self.drops, mean_label)
        seed_note = () if self.seed is None else (f"The seed is {self.seed}.",)
        return join_paragraphs(*paragraphs, wrap_text(" ".join(self.notes + seed_note)))

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.conditional import draw_pair_figure
        from popsim.analysis.plots.segments import draw_genome_figure

        if self.everyone:
            raise PopsimError("there is no picture of --all. Name one or two individuals.")
        exact, drops = self.exact, self.drops
        if drops and drops._typical_drop and drops.kinships is not None:
            is_comparable = drops._counted_mode in (None, self._inheritance_mode)
            mean = exact.p_coalesce if exact and is_comparable else None
            label = drops._describe_kinships()
            return draw_genome_figure(
                figure_options, self._title, label, drops.kinships, mean, *drops._typical_drop
            )
        # Drops continue into an ancestral population, and the exact curve does not.
        is_truncated = exact and drops and math.isnan(exact.mean) and not math.isnan(drops.mean)
        curve = (exact.times, exact.probabilities) if exact and not is_truncated else None
        return draw_pair_figure(figure_options, self._title, curve, drops.t_i if drops else None)


def _summarize_all(
    everyone: Everyone, mean_label: str, max_rows: int, with_pairs: bool
) -> list[str]:
    paragraphs, count = [], len(everyone.id)
    if max_rows:
        values = zip(everyone.id, everyone.p_coalesce, everyone.mean, strict=True)
        rows = (
            (str(name), format_number(inbreeding), format_number(mean))
            for name, inbreeding, mean in itertools.islice(values, max_rows)
        )
        table = format_table([("id", "inbreeding", mean_label), *rows])
        if count > max_rows:
            table += "\n-o keeps the other rows too, and to_frame() has them."
        paragraphs.append(table)
        if with_pairs:
            paragraphs += _format_matrices(everyone, mean_label)
    defined = everyone.p_coalesce[~np.isnan(everyone.p_coalesce)]
    if not len(defined):
        return [*paragraphs, f"{count:,} individuals, none with two copies."]
    diploids = f"{len(defined):,} with two copies, " if len(defined) < count else ""
    return [
        *paragraphs,
        f"{count:,} individuals, {diploids}{int((defined > 0).sum()):,} inbred. The mean "
        f"inbreeding coefficient is {defined.mean():.6g}.",
    ]


def _format_matrices(everyone: Everyone, mean_label: str) -> list[str]:
    kinships, means = everyone.pair_p_coalesce, everyone.pair_mean
    if kinships is None or means is None:
        return []
    if len(everyone.id) > _MAX_MATRIX_SIZE:
        return ["-o keeps the matrices for all pairs."]
    names, tables = list(map(str, everyone.id)), []
    for label, matrix in (("kinship", kinships), (mean_label, means)):
        rows = ((name, *map(format_number, row)) for name, row in zip(names, matrix, strict=True))
        tables.append(format_table([(label, *names), *rows]))
    return tables


def _summarize_pair(exact: Distribution | None, drops: Drops | None, mean_label: str) -> list[str]:
    rows, notes = [("", mean_label, "stderr", "P(IBD)", "stderr")], []
    if exact:
        mean, p_coalesce = format_number(exact.mean, ".8g"), format_number(exact.p_coalesce, ".8g")
        rows.append(("exact", mean, "", p_coalesce, ""))
    if drops:
        cells = (
            format_number(drops.mean),
            format_number(drops.mean_stderr, ".2g"),
            format_number(drops.p_coalesce),
            format_number(drops.p_coalesce_stderr, ".2g"),
        )
        rows.append((f"{drops.count:,} gene drops", *cells))
    if drops and drops.t_j is not None:
        note = f"Those are for locus i. Both loci are IBD in {drops.p_both:.6g} of the drops."
        if not math.isnan(drops.corr):
            note += f" Corr(T_i, T_j) = {drops.corr:.4f} ± {drops.corr_stderr:.2g}."
        notes.append(note)
    if exact and not math.isnan(exact.p_both):
        notes.append(f"Both loci are IBD with probability {exact.p_both:.8g}.")
    if not (drops and drops.segments):
        return [format_table(rows), *map(wrap_text, notes)]
    notes.append(_summarize_segments(drops))
    return [wrap_text(_summarize_kinships(drops)), format_table(rows), *map(wrap_text, notes)]


def _summarize_kinships(drops: Drops) -> str:
    """Return the sentences on the realised kinship or inbreeding of whole-genome drops."""
    assert drops._typical_drop and drops.kinships is not None
    if drops._typical_drop.pair_count > 1:
        scope = ", over all four pairs of haplotypes"
    else:
        scope = ", over the whole genome" if drops._counted_mode is None else ""
    text = f"R{drops._describe_kinships()[1:]}{scope}: {drops.kinship_mean:.6g}"
    if drops.count > 1:
        low, high = np.quantile(drops.kinships, [0.05, 0.95])
        text += (
            f" on average, with standard deviation {drops.kinship_sd:.3g}. The middle 90% of the "
            f"drops have {low:.3g} to {high:.3g}"
        )
    return f"{text}."


def _summarize_segments(drops: Drops) -> str:
    """Return the sentences on the segments of whole-genome drops."""
    typical = drops._typical_drop
    assert typical and drops.segments
    segments = f"{len(drops.segments['drop']) / drops.count:.3g} segments a drop"
    if uncounted := [name for name in typical.lengths if name not in typical.counted_chromosomes]:
        names = textwrap.shorten(", ".join(uncounted), 40, placeholder=" …")
        segments += f", counting those on {names}"
    if typical.pair_count == 1:
        return f"The part of the genome that is identical by descent has {segments}."
    text = (
        f"One random haplotype from each is identical by descent in {drops.share_mean:.6g} of "
        f"{drops._describe_counted_genome()} on average, in {segments}."
    )
    if drops.count > 1:
        text += f" Its standard deviation, {drops.share_sd:.3g}, includes the choice of haplotypes."
    return text
