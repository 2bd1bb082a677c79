"""The segments that sibs and cousins share, compared with ped-sim on the same input files.

`python -m tests.ped_sim [MAP [INTERFERENCE]]` needs ped-sim on the PATH, and takes some minutes.
The files are in ped-sim's formats and include an X chromosome; omitted ones are synthesised. It
prints each statistic with its standard error, and fails if a z-score exceeds `MAX_Z_SCORE`. A final
control, in which only popsim lacks interference, must exceed it.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.relatives import (
    Relatives,
    drop_with_popsim,
    run_ped_sim,
    write_interference,
    write_map,
)
from tests.background_selection import compute_mean_and_error, compute_z_scores

# With 164 statistics and 50 batches, the false-alarm rate is about 1 in 300.
MAX_Z_SCORE, BATCH_COUNT, DROP_COUNT = 4.5, 50, 10_000
# Each case has the haplotype pairs that can match, where 0 is maternal and 1 is paternal.
CASES = {
    "sisters": (Relatives("F", "F"), [(0, 0), (1, 1)]),
    "brothers": (Relatives("M", "M"), [(0, 0)]),
    "sons of sisters": (Relatives("FM", "FM"), [(0, 0)]),
    "daughters of brothers": (Relatives("MF", "MF"), [(1, 1)]),
    "daughters of a sister and a brother": (Relatives("FF", "MF"), [(0, 1)]),
}


def simulate_popsim(pair, path, interference):
    """Return the segments, each drop's pair of sets, and each drop's realised kinship.

    A drop lists the segments of only one of four pairs of sets, so four times as many are run.
    """
    drops = drop_with_popsim(pair, path, interference, 4 * DROP_COUNT)
    return pd.DataFrame(drops.segments), drops.chromosomes[:, :2] % 2, drops.kinships


def simulate_ped_sim(directory, pair, path, interference, markers):
    """Return the segments with their sets, and each drop's realised kinship."""
    names = ["drop", "set0", "other", "set1", "chromosome", "left", "right"]
    output = run_ped_sim(directory, pair, path, interference, DROP_COUNT, "--seg_haps")
    segments = pd.read_table(output, header=None, usecols=range(7), names=names, dtype={4: str})
    segments["drop"] = segments["drop"].str.extract(r"p(\d+)_")[0].astype(int) - 1
    # Its haplotype 0 is the father's, and its chromosomes start at their first marker.
    segments[["set0", "set1"]] = 1 - segments[["set0", "set1"]]
    ends = markers.groupby("chromosome").base.agg(["min", "max"])
    segments.loc[segments.left == segments.chromosome.map(ends["min"]), "left"] = 0
    bases = (segments.right - segments.left).where(segments.chromosome != "X", 0)
    return segments, np.bincount(segments["drop"], bases, DROP_COUNT) / (
        4 * ends["max"].drop("X").sum()
    )


def add_genetic_lengths(segments, markers):
    """Add the column cm, on the sex-averaged map or, on X, the female one."""
    segments["cm"] = 0.0
    for name, chromosome_markers in markers.groupby("chromosome"):
        is_on_chromosome = segments.chromosome == name
        cm = (chromosome_markers.female + chromosome_markers.male) / (1 if name == "X" else 2)
        left, right = (
            np.interp(segments[end][is_on_chromosome], chromosome_markers.base, cm)
            for end in ("left", "right")
        )
        segments.loc[is_on_chromosome, "cm"] = right - left
    return segments


def compute_segment_statistics(segments, drops):
    """Return statistics of these `drops`, each as its mean and standard error over the batches."""
    rows = []
    for batch in np.array_split(drops, BATCH_COUNT):
        batch_segments = segments[segments["drop"].isin(batch)]
        per_drop = (
            batch_segments.groupby("drop").cm.agg(["size", "sum"]).reindex(batch, fill_value=0)
        )
        rows.append(
            {
                "segments": per_drop["size"].mean(),
                "sd of segments": per_drop["size"].std(),
                "length, cM": batch_segments.cm.mean(),
                "sd of length": batch_segments.cm.std(),
                "fraction under 10 cM": (batch_segments.cm < 10).mean(),
                "sd of total cM": per_drop["sum"].std(),
            }
        )
    return dict(zip(rows[0], compute_mean_and_error(pd.DataFrame(rows).to_numpy()), strict=True))


def compute_kinship_statistics(kinships):
    batches = kinships.reshape(BATCH_COUNT, -1)
    estimates = compute_mean_and_error(np.c_[batches.mean(axis=1), batches.std(axis=1, ddof=1)])
    return dict(zip(("realised kinship", "its sd"), estimates, strict=True))


def compare_simulators(directory, case, path, our_interference, their_interference):
    """Return each statistic's name, and its mean and standard error in popsim and in ped-sim."""
    (pair, matching), names = CASES[case], ["chromosome", "base", "male", "female"]
    markers = pd.read_table(path, comment="#", names=names, dtype={0: str})
    popsim_segments, sets, popsim_kinships = simulate_popsim(pair, path, our_interference)
    ped_sim_segments, ped_sim_kinships = simulate_ped_sim(
        directory, pair, path, their_interference, markers
    )
    popsim_segments = add_genetic_lengths(popsim_segments, markers)
    ped_sim_segments = add_genetic_lengths(ped_sim_segments, markers)
    statistics = {
        "": (
            compute_kinship_statistics(popsim_kinships),
            compute_kinship_statistics(ped_sim_kinships),
        )
    }
    for set_pair in matching:
        drops = np.flatnonzero((sets == set_pair).all(axis=1))
        matching_segments = ped_sim_segments[
            (ped_sim_segments.set0 == set_pair[0]) & (ped_sim_segments.set1 == set_pair[1])
        ]
        for is_x in (False, True):
            statistics[f"sets {set_pair}, {'X' if is_x else 'autosomes'}: "] = (
                compute_segment_statistics(
                    popsim_segments[(popsim_segments.chromosome == "X") == is_x], drops
                ),
                compute_segment_statistics(
                    matching_segments[(matching_segments.chromosome == "X") == is_x],
                    np.arange(DROP_COUNT),
                ),
            )
    return [
        (prefix + name, a[name], b[name]) for prefix, (a, b) in statistics.items() for name in a
    ]


def report_max_z_score(title, rows):
    print(f"{title}: popsim and ped-sim")
    max_z = 0
    for name, popsim_estimate, ped_sim_estimate in rows:
        # Sisters always share their father's whole X, so both errors can be 0.
        z = (
            0
            if abs(popsim_estimate[0] - ped_sim_estimate[0]) < 1e-6
            else compute_z_scores(popsim_estimate, ped_sim_estimate)
        )
        columns = "{:10.5g} ± {:<8.2g} {:10.5g} ± {:<8.2g}".format(
            *popsim_estimate, *ped_sim_estimate
        )
        print(f"  {name:44}{columns} z = {z:+.1f}", flush=True)
        max_z = np.maximum(max_z, abs(z))
    return max_z


def main(directory, path=None, interference=None):
    path = path or write_map(directory / "made_up.simmap", 40_000)
    interference = interference or write_interference(directory / "made_up.tsv")
    max_z = [
        report_max_z_score(
            f"{case}, {name}",
            compare_simulators(directory, case, path, interference_path, interference_path),
        )
        for name, interference_path in (("no interference", None), ("interference", interference))
        for case in CASES
    ]
    control = report_max_z_score(
        "control", compare_simulators(directory, "sons of sisters", path, None, interference)
    )
    print(
        f"The largest difference is {np.max(max_z):.1f} errors, and {control:.1f} in the control."
    )
    return np.max(max_z) <= MAX_Z_SCORE < control


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not main(Path(temporary), *map(Path, sys.argv[1:])))
