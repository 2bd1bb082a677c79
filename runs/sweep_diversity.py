"""python runs/sweep_diversity.py: diversity around a sweep, from individuals and exactly."""

import numpy as np
from common import BLUE, GREY, RED, compute_mean_and_error, create_figure, save_figure

import popsim
from popsim import analysis
from popsim.analysis import theory

SIZE, COEFFICIENT, SELFING = 50, 0.5, (0, 0.95)
ALLELES = {"recessive": (0.1, BLUE), "dominant": (0.9, RED)}
# In cM from the site, on a chromosome of 1 cM a Mb.
TRACED_CM = np.array([0, 2, 5, 10, 20, 40, 80])
SOLVED_CM = np.union1d(TRACED_CM, [1, 3.5, 7, 14, 28])


def compute_haldane_recombination(centimorgans):
    return (1 - np.exp(-centimorgans / 50)) / 2


def simulate_mean_times(sweep, populations):
    """Return float64 [population, position]: the mean T of 20 pairs of chromosomes."""
    model = popsim.Model(
        **sweep,
        sequence_length=10**8,
        recombination_rate=1e-8,
        positions=(TRACED_CM * 10**6).tolist(),
        selected_site=0,
    )
    trace_options = {"state": "q11", "samples": 20, "all_loci": True, "threads": 1}
    return np.array(
        [
            analysis.trace(model, seed=1, replicate=m, **trace_options).t.mean(axis=0)
            for m in range(populations)
        ]
    )


def draw_panel(panel, selfing, populations):
    neutral_options = {"population_size": SIZE, "selfing": selfing}
    neutral = analysis.exact(**neutral_options, state="q11").mean_i
    for name, (dominance, color) in ALLELES.items():
        sweep = neutral_options | {"selection": COEFFICIENT, "dominance": dominance, "since": 0}
        mean, error = compute_mean_and_error(simulate_mean_times(sweep, populations) / neutral)
        curve = (
            theory.mean_time_near_site(compute_haldane_recombination(SOLVED_CM), **sweep) / neutral
        )
        exact = curve[SOLVED_CM.searchsorted(TRACED_CM)]
        print(f"s = {selfing}, {name}\ncM  individuals      exact       z")
        for row in zip(TRACED_CM, mean, error, exact, (mean - exact) / error, strict=True):
            print("{:2}  {:.4f} ± {:.4f}  {:.4f}  {:+.2f}".format(*row))
        panel.plot(SOLVED_CM, curve, color=color, lw=1.2, label=f"{name}, h = {dominance}")
        panel.errorbar(TRACED_CM, mean, 2 * error, fmt="o", ms=3.5, color=color)
    panel.axhline(1, color=GREY, ls="--", lw=1)
    panel.set(title=f"selfing {selfing}", xlabel="cM from the selected site", ylim=(0, 1.08))


def run_experiment(populations=1000):
    figure, panels = create_figure(2, width=4.6)
    figure.suptitle(
        f"N = {SIZE}, a = {COEFFICIENT}, just fixed. Lines are exact, and points are of "
        f"{populations:,} populations, ± 2 standard errors."
    )
    for panel, selfing in zip(panels, SELFING, strict=True):
        draw_panel(panel, selfing, populations)
    panels[0].set_ylabel("diversity, as a share of the neutral model's")
    panels[0].legend(frameon=False, loc="lower right")
    return figure


if __name__ == "__main__":
    save_figure(run_experiment(), "sweep-diversity.png")
