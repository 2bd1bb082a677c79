"""Opens a VCF or BCF with htslib, through cyvcf2, and turns its failures into messages."""

import contextlib
import gzip
import itertools
import operator
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from popsim.io.storage.genotype_files import BGZF_END
from popsim.utils.errors import PopsimError

_SILENT_LOG_LEVEL, _DEFAULT_LOG_LEVEL = 0, 3
_LEADING_PHASE_INDICATOR = re.compile(rb"\tGT[^\t]*(\t[^\t]*)*?\t[|/][\d.]")


def check_complete(path: Path) -> None:
    """htslib only warns of a file that was truncated between two of its compressed blocks."""
    if not path.is_file():
        cause = "it is not a regular file" if path.exists() else "there is no such file"
        raise PopsimError(f"cannot read the founders from {path}: {cause}")
    with open(path, "rb") as file:
        start = file.read(16)
        file.seek(max(0, path.stat().st_size - len(BGZF_END)))
        is_bgzf = start[:4] == BGZF_END[:4] and start[10:] == BGZF_END[10:16]
        if is_bgzf and file.read() != BGZF_END:
            raise PopsimError(f"{path} is cut short: it lacks the block that ends a bgzip file")


@contextlib.contextmanager
def open_reader(path: Path, contigs: Iterable[str] = ()) -> Iterator[tuple[Any, int]]:
    """Yield a reader and its descriptor. htslib gets no name, which it might take for a URL.

    `contigs` are added to the header: on an undeclared contig, cyvcf2 returns a faulty record
    partly parsed, and reading a field other than CHROM may then crash.
    """
    # Importing it changes NumPy's settings.
    with np.errstate():
        from cyvcf2.cyvcf2 import VCF, set_htslib_log_level

    set_htslib_log_level(_SILENT_LOG_LEVEL)
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            reader = VCF(descriptor, lazy=True)
        except Exception as error:
            raise PopsimError(
                f"{path} is no VCF or BCF, or its header is faulty. A VCF begins with "
                "##fileformat=VCF, and has a line #CHROM… with tabs that names each sample once."
            ) from error
        with contextlib.closing(reader):
            for name in contigs:
                # htslib ignores a repeat. It refuses some names, which then no record has either.
                with contextlib.suppress(Exception):
                    reader.add_to_header(f"##contig=<ID={name}>")
            yield reader, descriptor
    finally:
        set_htslib_log_level(_DEFAULT_LOG_LEVEL)


def _read_record_line(path: Path, record_index: int) -> bytes | None:
    """Return a record's line, which is empty past the last one, or None if it is unreadable."""
    with contextlib.suppress(OSError, EOFError, zlib.error), open(path, "rb") as file:
        lines = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == BGZF_END[:2] else file
        if lines.read(2) == b"##" and lines.readline():
            records = (line for line in lines if line.strip() and not line.startswith(b"#"))
            return next(itertools.islice(records, record_index, None), b"")
    return None


def iter_records(path: Path, reader: Any) -> Iterator[Any]:
    record, record_count = None, 0
    try:
        # htslib may take a blank line for a record with no contig.
        for record in filter(operator.attrgetter("CHROM"), reader):
            record_count += 1
            yield record
    except Exception as error:
        # Or it may fail on one, which loses nothing at the end of a file.
        if (line := _read_record_line(path, record_count)) == b"":
            return
        label = f"record after {record.CHROM}:{record.start + 1}" if record else "first record"
        if line and _LEADING_PHASE_INDICATOR.search(line):
            raise PopsimError(
                f"{path}: the {label} has VCF 4.4's leading phase indicator, as in |0|1, which "
                r"cyvcf2 cannot read. Remove those with `perl -pe 's{\t[|/]}{\t}g'`."
            ) from error
        raise PopsimError(
            f"{path}: the {label} is faulty, blank or cut short. `bcftools view` will say how."
        ) from error
