"""The two tables of `ibd`, computed one individual at a time so that neither is held whole."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from popsim.analysis.segments import sharing
from popsim.analysis.segments.mosaics import Mosaics
from popsim.analysis.segments.sharing import SharedSegments
from popsim.io.storage.long_tables import SCALE, LongTable, convert_to_fixed_point
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.parallel import map_in_order
from popsim.utils.parsing import PathLike, parse_path
from popsim.utils.progress import track_progress
from popsim.utils.resources import require_disk, require_memory

_CLOSEST_PAIR_COUNT, _PROBE_COUNT = 10, 16
# The cells, their copy during concatenation, and the decoded columns.
_BYTES_PER_CELL = 20


class PairTableSpec(NamedTuple):
    """A table, the function that computes one individual's rows, and a hint on shrinking it."""

    table: LongTable
    compute_cells: Callable[[int, SharedSegments], Integers]
    hint: str


class IbdOverview(NamedTuple):
    """Summary statistics over all pairs."""

    # One count for each of `sharing.IBD_STATES`.
    segment_counts: Integers
    related_pairs: int
    mean_kinship: float
    closest: dict[str, Array]


class PairTables:
    """Computes the segment table and the pair summary of a sample from its mosaics."""

    def __init__(
        self, mosaics: Mosaics, ids: list[str], chromosomes: list[str], min_cm: float, threads: int
    ) -> None:
        self._individual_count, self._threads, self._min_scaled_cm = (
            len(ids),
            threads,
            round(min_cm * SCALE),
        )
        self._index, self._mosaics = sharing.build_tract_index(mosaics, 2 * len(ids)), mosaics
        self.pair_count = len(ids) * (len(ids) - 1) // 2
        self.inbreeding = mosaics.compute_fractions(
            sharing.count_homozygous_bases(mosaics, len(ids))
        )
        table = LongTable(
            id1=ids,
            id2=ids,
            chromosome=chromosomes,
            left=int,
            right=int,
            cm=float,
            state=sharing.IBD_STATES,
        )
        hint = "Give a --min-cm, or take fewer --samples or --generations."
        self.segment_spec = PairTableSpec(table, self._compute_segment_cells, hint)
        float_columns = ("kinship", "ibd0", "ibd1", "ibd2", "ibd1_cm", "ibd2_cm")
        table = LongTable(
            id1=ids, id2=ids, **dict.fromkeys((*float_columns, "inbreeding1", "inbreeding2"), float)
        )
        self.summary_spec = PairTableSpec(
            table, self._compute_summary_cells, "Take fewer --samples."
        )

    def _compute_segment_cells(self, individual: int, shared: SharedSegments) -> Integers:
        """Return the segments of `individual` as int64 [column, row]."""
        breakpoints, (other, left, right, state) = self._index.breakpoints, shared.segments.T
        coordinates = (
            breakpoints.chromosome[left],
            breakpoints.position[left],
            breakpoints.position[right],
        )
        cm = breakpoints.cm[right] - breakpoints.cm[left]
        return np.stack([np.full(len(other), individual), other, *coordinates, cm, state])

    def _compute_summary_cells(
        self, individual: int, shared: SharedSegments, partner_offsets: Integers | None = None
    ) -> Integers:
        """Return int64 [column, row] for the pairs (individual, individual + offset).

        By default, `partner_offsets` covers all later individuals.
        """
        partner_offsets = (
            np.arange(1, len(shared.totals)) if partner_offsets is None else partner_offsets
        )
        (matched_bases, ibd1_bases, ibd2_bases, *cm), mosaics = (
            shared.totals[partner_offsets].T,
            self._mosaics,
        )
        ibd0_bases = mosaics.autosomal_length - ibd1_bases - ibd2_bases
        fractions: list[Floats] = [
            mosaics.compute_fractions(matched_bases, 4),
            *map(mosaics.compute_fractions, (ibd0_bases, ibd1_bases, ibd2_bases)),
        ]
        lengths = (
            np.array(cm) if mosaics.autosomal_length else np.full((2, len(partner_offsets)), -1)
        )
        pair_indices = np.stack(
            [np.full(len(partner_offsets), individual), individual + partner_offsets]
        )
        return np.vstack(
            [
                pair_indices,
                convert_to_fixed_point(np.array(fractions)),
                lengths,
                convert_to_fixed_point(self.inbreeding[pair_indices]),
            ]
        )

    def _map_individuals[Result](
        self, process: Callable[[int, SharedSegments], Result]
    ) -> Iterator[Result]:
        """Yield `process` of each individual's shared segments, in order, computed on threads."""

        def process_individual(individual: int) -> Result:
            return process(
                individual,
                sharing.find_shared_segments(self._index, individual, self._min_scaled_cm),
            )

        with (
            track_progress(
                self.pair_count + self._individual_count,
                "pairs",
                hint="Fewer --samples take less.",
            ) as advance,
            contextlib.closing(
                map_in_order(process_individual, range(self._individual_count), self._threads)
            ) as results,
        ):
            for individual, result in enumerate(results):
                yield result
                advance(self._individual_count - individual)

    def build_columns(self, spec: PairTableSpec, row_count: int) -> dict[str, Array]:
        """Return the whole table of `spec`, which has `row_count` rows, in memory."""
        byte_count = _BYTES_PER_CELL * row_count * spec.table.column_count
        require_memory(
            byte_count, f"a table of {row_count:,} rows", f"Write it to a file. {spec.hint}"
        )
        return spec.table.decode_columns(np.hstack(list(self._map_individuals(spec.compute_cells))))

    def _require_disk(self, spec: PairTableSpec, path: PathLike) -> None:
        """Check the free disk space, extrapolating from the rows of evenly spaced individuals."""
        if self._individual_count > 10 * _PROBE_COUNT:
            probes = (
                (self._individual_count * (np.arange(_PROBE_COUNT) + 0.5) / _PROBE_COUNT)
                .astype(int)
                .tolist()
            )
            cells = (
                spec.compute_cells(
                    individual,
                    sharing.find_shared_segments(self._index, individual, self._min_scaled_cm),
                )
                for individual in probes
            )
            byte_count = sum(
                len(spec.table.encode_rows(probe_cells, path)) for probe_cells in cells
            )
            require_disk(
                byte_count * self._individual_count / _PROBE_COUNT,
                parse_path("the output", path),
                spec.hint,
            )

    def summarize_and_write(
        self, outputs: list[tuple[PairTableSpec, PathLike]], force: bool
    ) -> IbdOverview:
        """Summarise all pairs and write the tables in `outputs`, in one pass."""

        def process(
            individual: int, shared: SharedSegments
        ) -> tuple[list[bytes], Integers, Integers, Integers]:
            encoded_tables = [
                spec.table.encode_rows(spec.compute_cells(individual, shared), path)
                for spec, path in outputs
            ]
            matched_bases = shared.totals[1:, sharing.MATCHED_BASES]
            related = np.flatnonzero(matched_bases)
            closest = related[
                np.argsort(-matched_bases[related], kind="stable")[:_CLOSEST_PAIR_COUNT]
            ]
            counts = np.bincount(shared.segments[:, 3], minlength=len(sharing.IBD_STATES))
            return (
                encoded_tables,
                counts,
                matched_bases[related],
                self._compute_summary_cells(individual, shared, closest + 1),
            )

        for spec, path in outputs:
            self._require_disk(spec, path)
        segment_counts = np.zeros(len(sharing.IBD_STATES), np.int64)
        related_pairs = 0
        matched_total = 0
        closest = np.empty((self.summary_spec.table.column_count, 0), np.int64)
        with contextlib.ExitStack() as stack:
            files = [
                stack.enter_context(spec.table.create_csv(path, force)) for spec, path in outputs
            ]
            for encoded_tables, counts, matched_bases, closest_cells in self._map_individuals(
                process
            ):
                for file, encoded_rows in zip(files, encoded_tables, strict=True):
                    file.write(encoded_rows)
                segment_counts += counts
                related_pairs = related_pairs + len(matched_bases)
                matched_total = matched_total + int(matched_bases.sum())
                closest = np.hstack([closest, closest_cells])
                closest = closest[:, np.argsort(-closest[2], kind="stable")[:_CLOSEST_PAIR_COUNT]]
        mean_kinship = float(
            self._mosaics.compute_fractions(np.array(matched_total, float), 4 * self.pair_count)
        )
        return IbdOverview(
            segment_counts,
            related_pairs,
            mean_kinship,
            self.summary_spec.table.decode_columns(closest),
        )
