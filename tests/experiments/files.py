"""Experiment files that several test modules use, and a reader for their outputs."""

import shutil
from pathlib import Path

import h5py

from tests.models import DATA

RUNS = Path(__file__).parents[2] / "runs"
SMALL_GRID = """title = "Small"
seed = 1
replicates = 2000
population_size = 10
selfing = [0.1, "3/N"]
recombination = { start = "0/N", stop = "4/N", points = 3 }
"""
# Each point has two batches, and runs long enough to be interrupted.
LONG_GRID = "seed = 2\nreplicates = 45_000\npopulation_size = 2000\nselfing = [0, 0.1, 0.2]\n"
SPLIT_GRID = """seed = 1
replicates = 1500
demography = "graphs/split.yaml"
state = "q11"
demes = ["A", "A,B"]
"""


def write_split_experiment(directory):
    (directory / "graphs").mkdir(parents=True)
    shutil.copy(DATA / "split.yaml", directory / "graphs")
    (directory / "split.toml").write_text(SPLIT_GRID)
    return directory / "split.toml"


def read_outputs(directory):
    """Return the text of results.csv and statistics.csv, and the bytes of each point's times."""
    times = []
    for path in sorted((directory / "times").glob("*.h5")):
        with h5py.File(path) as file:
            times.append([dataset[:].tobytes() for dataset in file.values()])
    tables = [(directory / name).read_text() for name in ("results.csv", "statistics.csv")]
    return *tables, times
