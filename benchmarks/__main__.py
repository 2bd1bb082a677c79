"""Run all groups of benchmarks, or the named ones, and write a table and a chart.

Groups that are not run keep their last rows. `report` runs none.
"""

import logging
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import (
    annotations,
    background,
    backward,
    drops,
    first_runs,
    forward,
    founders,
    genomes,
    growth,
    herds,
    histories,
    inheritance,
    matings,
    relatives,
    releases,
    replicates,
    report,
    sweeps,
)
from benchmarks.timing import IS_SMALL, Comparison

OUTPUT_DIRECTORY = Path("runs/out/bench-small" if IS_SMALL else "runs/out/bench")


class _Group(NamedTuple):
    # Takes a temporary directory, and yields the group's rows.
    benchmark: Callable[[Path], Iterator[Comparison]]
    title: str


# By the name that the command line takes.
_GROUPS = {
    "first_run": _Group(first_runs.benchmark_first_run, "A large file, as a whole process"),
    "start_up": _Group(first_runs.benchmark_startup, "Starting"),
    "against_peers": _Group(forward.benchmark_against_peers, "Breeding forward"),
    "scaling": _Group(forward.benchmark_scaling, "Large populations and many loci"),
    "pairs": _Group(backward.benchmark_pairs, "Pairs of times"),
    "conditioning": _Group(backward.benchmark_conditioning, "Conditioning on a pedigree"),
    "cattle": _Group(herds.benchmark_cattle, "A breeder's pedigree"),
    "genealogies": _Group(genomes.benchmark_genealogies, "Genealogies"),
    "small_genealogies": _Group(replicates.benchmark_small_genealogies, "Many small genealogies"),
    "genome_drops": _Group(drops.benchmark_genome_drops, "Whole genomes through a pedigree"),
    "relatives": _Group(
        relatives.benchmark_relatives, "Relatives' genomes under two maps and interference"
    ),
    "real_founders": _Group(founders.benchmark_real_founders, "Genotypes from real founders"),
    "demography": _Group(histories.benchmark_demography, "Demography"),
    "mating": _Group(matings.benchmark_mating, "Ways of mating"),
    "inheritance": _Group(
        inheritance.benchmark_inheritance, "Sex chromosomes, two maps, clones and interference"
    ),
    "sweeps": _Group(sweeps.benchmark_sweeps, "Selective sweeps"),
    "background_selection": _Group(
        background.benchmark_background_selection, "Background selection"
    ),
    "background_threads": _Group(
        background.benchmark_background_threads, "Background selection on two threads"
    ),
    "background_scaling": _Group(
        background.benchmark_background_scaling, "Background selection, ten times the job"
    ),
    "human_chromosome": _Group(
        background.benchmark_human_chromosome, "A human chromosome under background selection"
    ),
    "read_large_gff": _Group(annotations.benchmark_large_gff, "Reading a large annotation"),
    "ten_times": _Group(growth.benchmark_tenfold_jobs, "Ten times the job"),
    "other_checkout": _Group(releases.benchmark_other_checkout, "Against another version"),
}


def run_group(name: str) -> None:
    group, rows, start = _GROUPS[name], [], time.perf_counter()
    with tempfile.TemporaryDirectory(dir=OUTPUT_DIRECTORY) as directory:
        for row in group.benchmark(Path(directory).resolve()):
            rows.append(row)
            print(row.format_row(), row.format_target(), flush=True)
    report.save_rows(OUTPUT_DIRECTORY, name, group.title, rows)
    print(f"{name} took {time.perf_counter() - start:.0f} s.\n", flush=True)


def main(names: list[str]) -> None:
    if not set(names) <= {*_GROUPS, "report"}:
        sys.exit(f"The benchmarks are {', '.join(_GROUPS)}. `report` runs none of them.")
    # Otherwise every timed read would log how it interpreted its file.
    logging.disable(logging.WARNING)
    OUTPUT_DIRECTORY.mkdir(parents=True, exist_ok=True)
    print(report.describe_environment(), end="\n\n", flush=True)
    try:
        for name in names or _GROUPS:
            if name != "report":
                run_group(name)
    finally:
        report.write_report(OUTPUT_DIRECTORY, _GROUPS)
    print(f"The table is {OUTPUT_DIRECTORY / 'results.md'}")


if __name__ == "__main__":
    main(sys.argv[1:])
