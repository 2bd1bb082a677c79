"""Genotypes of 1,000 cousins at the sites of 150 real founders.

ped-sim would take minutes over a million sites. So the two are compared on fewer, in CPU time on
one thread, and only popsim runs the million. ped-sim's errors and missing calls are turned off.
"""

import functools
import gzip
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import popsim
from benchmarks.drops import LENGTHS, RATE
from benchmarks.timing import (
    Comparison,
    Trial,
    build_trial,
    get_child_cpu_seconds,
    run_interleaved,
    scale_size,
)
from popsim.exporters import bgzf

# A family is a couple, their children with a spouse each, and the grandchildren, who are written.
FAMILIES, CHILDREN, GRANDCHILDREN = 25, 4, 10
FOUNDERS = FAMILIES * (2 + CHILDREN)
SITES, COMPARED_SITES = scale_size(1_000_000, 1000), scale_size(20_000)


def _write_founders(path: Path, sites: int) -> None:
    """Allele frequencies have the neutral spectrum, and sites are independent."""
    rng = np.random.default_rng(1)
    header = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"
    with open(path, "wb") as file:
        file.write(
            bgzf.compress_blocks("\t".join([header, *map(str, range(FOUNDERS))]).encode() + b"\n")
        )
        for number, length in enumerate(LENGTHS, start=1):
            count = sites * length // sum(LENGTHS)
            frequency = (2.0 * FOUNDERS) ** -rng.random((count, 1), np.float32)
            cells = np.tile(np.frombuffer(b"\t0|0", np.uint8), (count, FOUNDERS))
            cells[:, 1::2] += rng.random((count, 2 * FOUNDERS), np.float32) < frequency
            rows = zip(np.linspace(2, length - 1, count).astype(int).tolist(), cells, strict=True)
            text = (
                b"%d\t%d\t.\tA\tG\t.\tPASS\t.\tGT%b\n" % (number, position, row)
                for position, row in rows
            )
            file.write(bgzf.compress_blocks(b"".join(text)))
        file.write(bgzf.EOF_BLOCK)


def _build_pedigree() -> popsim.Pedigree:
    rows = []
    for family in range(FAMILIES):
        for child in (f"c{family}.{n}" for n in range(CHILDREN)):
            rows.append((child, f"m{family}", f"f{family}"))
            rows += [(f"{child}.{n}", child, f"{child}s") for n in range(GRANDCHILDREN)]
    columns = map(list, zip(*rows, strict=True))
    return popsim.read_pedigree(dict(zip(("id", "parent0", "parent1"), columns, strict=True)))


def _build_popsim_trial(founders: Path, output: Path, threads: int = 1) -> Trial:
    pedigree = _build_pedigree()
    return build_trial(
        lambda: popsim.export(
            pedigree,
            founders=founders,
            sequence_length=LENGTHS,
            recombination_rate=RATE,
            output=output,
            force=True,
            seed=1,
            threads=threads,
        ),
        clock=time.process_time,
    )


def _build_ped_sim_trial(founders: Path, directory: Path, *extra_arguments: str) -> Trial:
    (directory / "cousins.def").write_text(
        f"def f {FAMILIES} 3\n2 0 {CHILDREN}\n3 {GRANDCHILDREN}\n"
    )
    map_rows = (f"{n} 1 0\n{n} {x} {100 * RATE * x}\n" for n, x in enumerate(LENGTHS, start=1))
    (directory / "even.simmap").write_text("".join(map_rows))
    settings = "-d cousins.def -m even.simmap -o ped-sim --pois --seed 1 --keep_phase --err_rate 0"
    command = [
        "ped-sim",
        *settings.split(),
        "--miss_rate",
        "0",
        "-i",
        str(founders),
        *extra_arguments,
    ]

    return build_trial(
        lambda: subprocess.run(command, cwd=directory, check=True, capture_output=True),
        clock=get_child_cpu_seconds,
    )


def _estimate_compression_seconds(path: Path) -> float:
    """Return the CPU seconds to compress the text of `path`, from every fourth block of it."""
    seconds = total_bytes = timed_bytes = 0.0
    with gzip.open(path) as file:
        for block_index, text in enumerate(iter(lambda: file.read(2**22), b"")):
            total_bytes += len(text)
            if block_index % 4 == 0:
                seconds += build_trial(
                    functools.partial(bgzf.compress_blocks, text), clock=time.process_time
                )()
                timed_bytes += len(text)
    return seconds * total_bytes / timed_bytes


def benchmark_real_founders(directory: Path) -> Iterator[Comparison]:
    founders, compressed_output = directory / "founders.vcf.gz", directory / "popsim.vcf.gz"
    _write_founders(founders, COMPARED_SITES)
    _build_popsim_trial(founders, compressed_output)()
    if shutil.which("ped-sim"):
        for output, extra_arguments in (
            (compressed_output, ()),
            (directory / "popsim.vcf", ("--nogz",)),
        ):
            trials = {
                "popsim": _build_popsim_trial(founders, output),
                "peer": _build_ped_sim_trial(founders, directory, *extra_arguments),
            }
            costs = run_interleaved(trials, rounds=1, warm_up=False)
            extension = output.name.removeprefix("popsim")
            label = (
                f"1,000 individuals at {COMPARED_SITES:,} sites, as {extension}: ped-sim / popsim"
            )
            yield Comparison(label, costs["peer"], costs["popsim"], min_ratio=1, peer="ped-sim")
    else:
        print("There is no ped-sim on the PATH, so it is left out.")
    _write_founders(founders, SITES)
    start = time.perf_counter()
    cpu_seconds, wall_seconds = (
        _build_popsim_trial(founders, compressed_output, threads=2)(),
        time.perf_counter() - start,
    )
    label, compression_seconds = (
        f"1,000 individuals at {SITES:,} sites",
        [_estimate_compression_seconds(compressed_output)],
    )
    yield Comparison(
        f"{label}: popsim's CPU time / compressing its output", [cpu_seconds], compression_seconds
    )
    yield Comparison(
        f"{label}: popsim on two threads / compressing on one",
        [wall_seconds],
        compression_seconds,
        max_ratio=1.5,
    )
