"""The records and calls of founders' VCFs or BCFs, in batches."""

import functools
import itertools
import operator
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from popsim.io.founders.header import VcfHeader
from popsim.io.founders.htslib import check_complete, iter_records, open_reader
from popsim.io.founders.phase_sets import PHASE_SET_KEYS, UNNAMED_SET, PhaseSetParser
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.progress import ProgressCallback, track_progress

# In place of an allele's number. A haploid call has no second allele.
MISSING, ABSENT = -1, -2
# The INFO keys that define a symbolic allele such as <DEL>.
ALLELE_INFO = ("END", "SVTYPE", "SVLEN")
# cyvcf2 passes htslib the selected samples as one string, in which these have a meaning.
_SAMPLE_LIST_SYNTAX = re.compile(r"[^ -~]|,|^\^|^-$")
_RECORDS_PER_REPORT = 10_000
_get_contig = operator.attrgetter("CHROM")


class Variant(NamedTuple):
    """A record's fields as a VCF spells them. Its `position` is POS, which counts from 1."""

    position: int
    id: str
    ref: str
    alts: list[str]
    filter: str
    info: str


class Calls(NamedTuple):
    """Consecutive records of one contig. Those of one position are in the same batch."""

    path: Path
    contig: str
    variants: list[Variant]
    # int16 [variant, sample, (first allele, second allele, whether they are phased)]
    genotypes: Array
    # uint64 [variant, sample], for phased heterozygous calls. None if no record has phase sets.
    phase_sets: Array | None


def _format_info_value(value: Any) -> str:
    values = value if isinstance(value, tuple) else (value,)
    return ",".join("." if item is None else str(item) for item in values)


def _convert_record(record: Any) -> Variant:
    alts, info = record.ALT, "."
    if "<" in "".join(alts):
        values = ((key, record.INFO.get(key)) for key in ALLELE_INFO)
        info = ";".join(f"{k}={_format_info_value(v)}" for k, v in values if v is not None) or "."
    filters = ";".join(record.FILTERS) or "."
    # cyvcf2's POS has 32 bits, and its start has 64.
    return Variant(record.start + 1, record.ID or ".", record.REF, alts, filters, info)


def _locate_record(path: Path, record: Any) -> str:
    return f"{path}: the record at {record.CHROM}:{record.start + 1}"


def _read_haploid_genotypes(path: Path, record: Any) -> Array:
    """Return the genotypes of a record whose calls are all haploid, padded as diploid ones."""
    location = _locate_record(path, record)
    try:
        genotypes = record.genotype.array()
    except Exception as error:
        raise PopsimError(f"{location} has no genotypes (GT)") from error
    if (ploidy := genotypes.shape[1] - 1) != 1:
        raise PopsimError(f"{location} has a call of {ploidy} alleles, and not 1 or 2")
    return np.insert(genotypes, 1, ABSENT, axis=1)


def _iter_batches(records: Iterator[Any], batch_size: int) -> Iterator[Iterator[Any]]:
    """Yield groups of `batch_size` records, each extended to the end of its last position."""
    batch_index = record_count = last_start = 0

    def get_batch_index(record: Any) -> int:
        nonlocal batch_index, record_count, last_start
        if record_count >= batch_size and record.start != last_start:
            batch_index, record_count = batch_index + 1, 0
        record_count, last_start = record_count + 1, record.start
        return batch_index

    return (batch for _, batch in itertools.groupby(records, get_batch_index))


def _read_calls(
    path: Path, contig: str, records: Iterator[Any], order: list[int], parser: PhaseSetParser
) -> Calls:
    """`order` has the reader's index of each requested sample."""
    variants, genotype_rows, phase_set_rows = [], [], {}
    for index, record in enumerate(records):
        try:
            genotypes = record.genotype.array()
        except Exception:
            genotypes = None
        if genotypes is None or genotypes.shape[1] != 3:
            genotypes = _read_haploid_genotypes(path, record)
        genotype_rows.append(genotypes)
        try:
            variants.append(_convert_record(record))
            if not PHASE_SET_KEYS.isdisjoint(record.FORMAT):
                phase_set_rows[index] = np.full(len(genotypes), UNNAMED_SET, np.uint64)
                parser.parse_record(record, genotypes, phase_set_rows[index])
        except UnicodeError as error:
            raise PopsimError(
                f"{_locate_record(path, record)} has text that is not UTF-8"
            ) from error
    phase_sets = None
    if phase_set_rows:
        phase_sets = np.full((len(variants), len(order)), UNNAMED_SET, np.uint64)
        phase_sets[list(phase_set_rows)] = np.array(list(phase_set_rows.values()))[:, order]
    return Calls(path, contig, variants, np.array(genotype_rows).take(order, axis=1), phase_sets)


def _report_offset(descriptor: int, last_offset: int, advance: ProgressCallback) -> int:
    """Report the MB that were read since `last_offset`, and return the current offset."""
    offset = os.lseek(descriptor, 0, os.SEEK_CUR)
    advance((offset - last_offset) / 1e6)
    return offset


class VariantFiles:
    """One file, or several with the same samples, such as one for each chromosome."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths, self.samples, self.header = paths, list[str](), VcfHeader()
        for path in paths:
            check_complete(path)
            with open_reader(path) as (reader, _):
                try:
                    samples = reader.samples
                except UnicodeError as error:
                    raise PopsimError(f"{path} names a sample in text that is not UTF-8") from error
                self.header.add_lines(reader.raw_header)
            if not samples:
                raise PopsimError(f"{path} has sites but no samples, so it has no haplotypes")
            if self.samples and (unshared := set(samples) ^ set(self.samples)):
                raise PopsimError(
                    f"{paths[0]} and {path} must have the same samples, and only one of them has "
                    f"{min(unshared)!r}"
                )
            self.samples = self.samples or samples
        self.size = sum(path.stat().st_size for path in paths)

    def __str__(self) -> str:
        if len(self.paths) == 1:
            return str(self.paths[0])
        return f"{self.paths[0]} and {len(self.paths) - 1} more"

    def iter_sites(self, contigs: Collection[str] = ()) -> Iterator[Any]:
        """Yield every record, without parsing its calls. Outside `contigs`, only CHROM is valid.

        `header` gains the contigs, filters and INFO keys that records use without a declaration.
        """
        with track_progress(self.size / 1e6, "MB of the founders' sites") as advance:
            for path in self.paths:
                with open_reader(path, contigs) as (reader, descriptor):
                    reader.set_samples([])
                    offset = 0
                    for index, record in enumerate(iter_records(path, reader)):
                        yield record
                        if index % _RECORDS_PER_REPORT == 0:
                            offset = _report_offset(descriptor, offset, advance)
                    self.header.add_lines(reader.raw_header)

    @functools.cached_property
    def recorded_contigs(self) -> list[str]:
        """The contigs that have records. Finding them reads the files, and completes `header`."""
        return list(dict.fromkeys(map(_get_contig, self.iter_sites())))

    def has_undeclared_first_contig(self) -> bool:
        for path in self.paths:
            with open_reader(path) as (reader, _):
                reader.set_samples([])
                record = next(iter_records(path, reader), None)
                if record and record.CHROM not in self.header.get_declarations("contig"):
                    return True
        return False

    def iter_calls(
        self,
        samples: Sequence[str],
        contigs: Collection[str],
        skipped_contigs: dict[str, None],
        batch_size: int,
        advance: ProgressCallback,
    ) -> Iterator[Calls]:
        """Yield the calls on `contigs` in the files' order, and add the rest to `skipped_contigs`.

        `advance` receives the MB that were read.
        """
        parsers = {contig: PhaseSetParser() for contig in contigs}
        for path in self.paths:
            with open_reader(path, contigs) as (reader, descriptor):
                # The other samples' calls are then not parsed.
                if not any(map(_SAMPLE_LIST_SYNTAX.search, samples)):
                    reader.set_samples(list(samples))
                indices = {name: index for index, name in enumerate(reader.samples)}
                order, offset = [indices[name] for name in samples], 0
                for contig, records in itertools.groupby(iter_records(path, reader), _get_contig):
                    if contig not in contigs:
                        skipped_contigs[contig] = None
                        continue
                    for batch in _iter_batches(records, batch_size):
                        yield _read_calls(path, contig, batch, order, parsers[contig])
                        offset = _report_offset(descriptor, offset, advance)
