"""Whole genomes of relatives under two maps and interference, against ped-sim, in CPU time.

Both read the same files, use one thread, and find the segments that a pair shares. ped-sim writes
no VCF. A run with one drop, which is mostly for the map, is timed apart from further drops.
"""

import functools
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import popsim
from benchmarks.timing import (
    FEW_ROUNDS,
    Comparison,
    Trial,
    build_trial,
    get_child_cpu_seconds,
    run_interleaved,
    scale_size,
)
from popsim import analysis

# From 250 down to 45 Mb, and an X. Much as in humans, the autosomes have about 43 Morgans in
# females and 27 in males, whose crossovers lie nearer the ends.
CHROMOSOME_NAMES = [*map(str, range(1, 23)), "X"]
_MEGABASES = [*np.geomspace(250, 45, 22) + 9, 155]
_MARKERS, _POPSIM_DROPS, _PED_SIM_DROPS = scale_size(800_000), scale_size(100_000), scale_size(8000)


def write_map(path: Path, markers: int) -> Path:
    """Write a map in ped-sim's format, with hotspots that the sexes partly share."""
    rng, tables = np.random.default_rng(1), []
    for name, length in zip(CHROMOSOME_NAMES, _MEGABASES, strict=True):
        fractions = np.linspace(0, 1, int(markers * length / sum(_MEGABASES)))
        hotspot_weights, end_weights = (
            rng.lognormal(0, 1.5, len(fractions)),
            (2 * fractions - 1) ** 6,
        )
        table = {"#chr": name, "pos": (1 + fractions * length * 1e6).astype(int)}
        for sex, weight, cm in (("male", 8, 35 + 0.67 * length), ("female", 1, 35 + 1.25 * length)):
            cumulative_weights = np.cumsum(
                hotspot_weights * rng.lognormal(0, 0.5, len(fractions)) * (1 + weight * end_weights)
            )
            total_cm = 0 if (name, sex) == ("X", "male") else cm
            table[f"{sex}_cM"] = (
                (cumulative_weights - cumulative_weights[0]) / cumulative_weights[-1] * total_cm
            )
        tables.append(pd.DataFrame(table))
    pd.concat(tables).to_csv(path, sep="\t", index=False, float_format="%.6f")
    return path


def write_interference(path: Path) -> Path:
    rows = (f"{name}\t9\t0.06\t7\t0.08\n" for name in CHROMOSOME_NAMES)
    path.write_text("#chr\tmale_nu\tmale_p\tfemale_nu\tfemale_p\n" + "".join(rows))
    return path


class Relatives(NamedTuple):
    """Two lines of descent from one couple, each as its sexes from the couple's child down."""

    first_line: str
    second_line: str

    def build_pedigree(self) -> popsim.Pedigree:
        """Return the pedigree, in which the two lines end in A and B."""
        rows: list[tuple[str | None, ...]] = [("mother", None, None, "F")]
        for name, line in zip("AB", self, strict=True):
            parents = ["mother", "father"]
            for index, sex in enumerate(line):
                individual_id = name + "'" * (len(line) - 1 - index)
                rows.append((individual_id, *parents, sex))
                parents = [individual_id, f"{individual_id}-mate"][:: 1 if sex == "F" else -1]
        return popsim.read_pedigree(pd.DataFrame(rows, columns=["id", "mother", "father", "sex"]))

    def format_ped_sim_definition(self, count: int) -> str:
        """Return ped-sim's definition of `count` copies of the pedigree."""
        generation_count = len(self.first_line) + 1
        lines = (
            f"{generation} {int(generation == generation_count)} 2 1s{first_sex} 2s{second_sex}\n"
            for generation, (first_sex, second_sex) in enumerate(zip(*self, strict=True), start=2)
        )
        return f"def p {count} {generation_count}\n{''.join(lines)}"


def drop_with_popsim(pair: Relatives, maps: Any, interference: Path | None, drops: int) -> Any:
    genome: dict[str, Any] = {"genetic_map": maps, "interference": interference}
    drop_options: dict[str, Any] = {"drops": drops, "exact": False, "seed": 1, "threads": 1}
    return analysis.condition(
        pair.build_pedigree(), individuals=["A", "B"], inheritance="names", **genome, **drop_options
    ).drops


def run_ped_sim(
    directory: Path,
    pair: Relatives,
    maps: Path,
    interference: Path | None,
    drops: int,
    *extra_arguments: str,
) -> Path:
    """Run ped-sim, and return the path of its file of segments."""
    (definition := directory / "pair.def").write_text(pair.format_ped_sim_definition(drops))
    model = ["--intf", str(interference)] if interference else ["--pois"]
    files = ["-d", str(definition), "-m", str(maps), "-o", str(directory / "out")]
    subprocess.run(
        ["ped-sim", *files, *model, "--seed", "1", *extra_arguments],
        capture_output=True,
        check=True,
    )
    return directory / "out.seg"


def _build_marginal_drop_trial(
    run: Callable[[int], object], drops: int, clock: Callable[[], float]
) -> Trial:
    many_drops_trial, one_drop_trial = (
        build_trial(lambda: run(1 + drops), drops, clock),
        build_trial(lambda: run(1), drops, clock),
    )
    # With `IS_SMALL`, noise can make the difference negative.
    return lambda: abs(many_drops_trial() - one_drop_trial())


def benchmark_relatives(directory: Path) -> Iterator[Comparison]:
    if not shutil.which("ped-sim"):
        print("There is no ped-sim on the PATH, so this is skipped.")
        return
    path, interference_path = (
        write_map(directory / "human.simmap", _MARKERS),
        write_interference(directory / "nu.tsv"),
    )
    maps = popsim.Model(population_size=2, genetic_map=path, inheritance="autosome").genetic_map
    sibs = Relatives("F", "M")
    single_drop_trials = {
        "popsim": build_trial(
            lambda: drop_with_popsim(sibs, path, interference_path, 1), clock=time.process_time
        ),
        "peer": build_trial(
            lambda: run_ped_sim(directory, sibs, path, interference_path, 1),
            clock=get_child_cpu_seconds,
        ),
    }
    costs = run_interleaved(single_drop_trials, FEW_ROUNDS)
    label = f"Reading a map of {_MARKERS:,} markers, and one drop: ped-sim / popsim"
    yield Comparison(label, costs["peer"], costs["popsim"], peer="ped-sim")
    for name, pair in (("sibs", sibs), ("first cousins", Relatives("FF", "MF"))):
        run_popsim = functools.partial(drop_with_popsim, pair, maps, interference_path)
        run_peer = functools.partial(run_ped_sim, directory, pair, path, interference_path)
        trials = {
            "popsim": _build_marginal_drop_trial(run_popsim, _POPSIM_DROPS, time.process_time),
            "peer": _build_marginal_drop_trial(run_peer, _PED_SIM_DROPS, get_child_cpu_seconds),
        }
        costs = run_interleaved(trials, FEW_ROUNDS)
        label = f"One more drop of {name}, with two maps and interference: ped-sim / popsim"
        yield Comparison(label, costs["peer"], costs["popsim"], min_ratio=10, peer="ped-sim")
