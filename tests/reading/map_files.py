"""Helpers for the tests of genetic maps."""

import pytest

from popsim.io.maps.api import read_maps

# Base, cM/Mb up to the next marker, and cM.
MARKERS = [
    (55_000, 2.5, 0.0),
    (2_055_000, 0.5, 5.0),
    (30_055_000, 1.25, 19.0),
    (50_055_000, 0, 44.0),
]
KNOTS = [0, *(base for base, _, _ in MARKERS)]
RATES = [0, 2.5e-8, 0.5e-8, 1.25e-8]
HAPMAP = "Chromosome\tPosition(bp)\tRate(cM/Mb)\tMap(cM)\n", "chr7\t{base}\t{rate}\t{cm}\n"
PLINK = "", "7 rs{base} {cm} {base}\n"


def format_map(header, row_template):
    return header + "".join(
        row_template.format(
            base=base,
            kb=base / 1e3,
            mb=base / 1e6,
            probe_end=base + 120,
            cm=cm,
            morgans=cm / 100,
            rate=rate,
            per_kb=rate / 1e3,
            per_base=rate / 1e8,
        )
        for base, rate, cm in MARKERS
    )


def write_map(path, content):
    """In text, a bar separates rows."""
    path.write_bytes(content if isinstance(content, bytes) else content.replace("|", "\n").encode())
    return path


def read_sizes(source, **options):
    """Return each chromosome's length in bases and in cM."""
    return {
        chromosome.name: (
            chromosome.length,
            pytest.approx(100 * chromosome.compute_morgans(), abs=1e-9),
        )
        for chromosome in read_maps(source, **options)
    }
