"""python runs/purging.py: a plant turns to selfing, at its real size and rescaled tenfold."""

import demes
import numpy as np
from common import BLUE, GREY, RED, compute_mean_and_error, create_figure, save_figure

import popsim
from popsim import analysis

SIZE, SELFING, SELFING_START = 1000, 0.95, 1000
# Generations ago: the oldest one shown, and the samples.
OLDEST_SHOWN, SAMPLE_GENERATIONS = 1200, np.array([1000, 750, 500, 250, 0])
# Each scale's label, color and number of populations.
SCALES = {1: ("unscaled", BLUE, 10), 10: ("rescaled tenfold", RED, 20)}


def build_model(scale):
    """Divide sizes and times by `scale`, and multiply rates and coefficients by it."""
    history = demes.Builder(time_units="generations")
    outcrossing = {"start_size": SIZE // scale, "end_time": SELFING_START // scale}
    history.add_deme("plant", epochs=[outcrossing, {"selfing_rate": SELFING}])
    return popsim.Model(
        demography=history.resolve(),
        sequence_length=[10**7] * 2,
        recombination_rate=5e-8 * scale,
        dfe=f"gamma:{-0.02 * scale},0.3",
        dominance=0.2,
        dfe_rate=5e-9 * scale,
    )


def measure_statistics(scale, replicate):
    """Return each statistic in the unscaled model's units: fitness to the power 1/`scale`."""
    population = popsim.on_demand(build_model(scale), seed=1, replicate=replicate)
    load = analysis.genetic_load(population, recent=OLDEST_SHOWN // scale)
    maps = [
        analysis.diversity(population, samples={f"@{g // scale}": 10}) for g in SAMPLE_GENERATIONS
    ]
    times = scale * load.generations
    return {
        "inbreeding depression": (times, 1 - (1 - load.inbreeding_depression[:, 0]) ** (1 / scale)),
        "mean fitness": (times, load.mean_fitness[:, 0] ** (1 / scale)),
        "B, diversity / neutral": (SAMPLE_GENERATIONS, [result.mean_b for result in maps]),
    }


def print_means(name, times, values):
    """Print the means before the switch to selfing, and over as many recent generations."""
    for period, rows in (
        ("before", times >= SELFING_START),
        ("now", times <= OLDEST_SHOWN - SELFING_START),
    ):
        mean, error = compute_mean_and_error(values[:, rows].mean(axis=1))
        print(f"  {name}, {period}: {mean:.4f} ± {error:.4f}")


def run_experiment():
    figure, panels = create_figure(3, width=3.9)
    figure.suptitle(
        f"{SIZE:,} plants turn to {SELFING:.0%} selfing. Means ± 2 standard errors, in the "
        "unscaled model's units."
    )
    for scale, (label, color, populations) in SCALES.items():
        print(f"{label}: {build_model(scale)}")
        results = [measure_statistics(scale, replicate) for replicate in range(populations)]
        for panel, (name, (times, _)) in zip(panels, results[0].items(), strict=True):
            print_means(name, times, values := np.array([result[name][1] for result in results]))
            mean, error = compute_mean_and_error(values)
            marker = "o" if times is SAMPLE_GENERATIONS else ""
            panel.plot(times, mean, color=color, lw=1.2, marker=marker, ms=3.5, label=label)
            panel.fill_between(times, mean - 2 * error, mean + 2 * error, fc=color, alpha=0.2)
            panel.set(xlabel="generations ago", ylabel=name, xlim=(OLDEST_SHOWN, -20))
    for panel in panels:
        panel.axvline(SELFING_START, color=GREY, ls=":", lw=1)
    panels[2].axhline(1, color=GREY, ls="--", lw=1)
    panels[0].set_ylim(bottom=0)
    panels[2].set_ylim(bottom=0)
    panels[0].legend(frameon=False)
    return figure


if __name__ == "__main__":
    save_figure(run_experiment(), "purging.png")
