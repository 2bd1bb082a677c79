"""Helpers that the scripts in this directory share."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from popsim.analysis import theory

RUNS_DIRECTORY = Path(__file__).parent
BLUE, GREEN, RED, GREY = "#0072B2", "#009E73", "#D55E00", "0.45"


def compute_mean_square(times, **model):
    """Return the exact mean over pedigrees of P(T > times | pedigree)², for two individuals.

    The square is the probability that neither of two unlinked loci has coalesced. Each locus draws
    its own copy from each individual, so the loci share a chromosome in both individuals (q11), in
    one (q10) or in neither (q6).
    """
    return sum(
        weight * theory.joint_survival(times, times, **model, recombination=0.5, state=state)
        for state, weight in (("q11", 1 / 4), ("q10", 1 / 2), ("q6", 1 / 4))
    )


def compute_mean_and_error(values):
    """Return the mean and its standard error over the first axis, of independent pedigrees."""
    return np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / np.sqrt(len(values))


def create_figure(columns, width=4.0):
    figure = Figure(figsize=(width * columns, 4), layout="constrained")
    panels = figure.subplots(1, columns, squeeze=False)[0]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def save_figure(figure, name):
    path = RUNS_DIRECTORY / "out" / name
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}.")
