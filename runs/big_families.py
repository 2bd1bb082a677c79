"""python runs/big_families.py: the steps of survival curves, and the curves' mean square."""

import numpy as np
from common import (
    BLUE,
    GREY,
    RED,
    compute_mean_and_error,
    compute_mean_square,
    create_figure,
    save_figure,
)

from popsim import analysis
from popsim.analysis import theory

FAMILY_FRACTION, RATE = 0.8, 3
SCALED_TIMES = np.arange(1, 7) / 2


def build_model_options(size):
    probability = f"{RATE}/N"
    return {
        "population_size": size,
        "selfing": "1/N",
        "family_share": FAMILY_FRACTION,
        "family_chance": probability,
    }


def compute_limit(scaled_time):
    return np.exp(
        -scaled_time * (1 + RATE * FAMILY_FRACTION**2 / 2 - RATE * FAMILY_FRACTION**4 / 16)
    )


def draw_curves(panel, curves, size):
    for survival, is_big_generation in zip(curves.conditional[0, :5], curves.big, strict=False):
        (line,) = panel.plot(curves.times / size, survival, color=BLUE, lw=0.9)
        parents = 1 + np.flatnonzero(is_big_generation[:-1])
        (dots,) = panel.plot(parents / size, survival[parents], ".", color=RED)
    (mean,) = panel.plot(curves.times / size, curves.exact[0], "k--")
    labels = "given one pedigree", "parents of a big family", "unconditional, exact"
    panel.legend((line, dots, mean), labels, frameon=False)
    panel.set(title="Five pedigrees", xlabel="t / N", ylabel="S = P(T > t | pedigree)")


def draw_steps(panel, curves, size):
    survival, (pedigrees, generations) = curves.conditional[0], np.nonzero(curves.big[:, :-1])
    factors = survival[pedigrees, generations + 1] / survival[pedigrees, generations]
    one_family = build_model_options(size) | {"family_chance": None, "family_generations": size}
    before, after = theory.survival([size, size + 1], **one_family, state="diff")
    low, high = np.quantile(factors, [0.05, 0.95])
    print(
        f"{len(factors):,} steps: mean factor {factors.mean():.4f}, 90% in {low:.4f} to {high:.4f}"
    )
    print(f"exact {after / before:.4f}, limit {1 - FAMILY_FRACTION**2 / 4:.4f}")
    panel.hist(factors, np.linspace(0.7, 1.001, 61), color=BLUE, log=True)
    panel.axvline(after / before, color="k", lw=1, label="exact mean")
    panel.axvline(1 - FAMILY_FRACTION**2 / 4, color=RED, ls=":", label="limit, 1 − ψ²/4")
    panel.set(title="Every step", xlabel="S after / S before", ylabel="big generations")
    panel.legend(frameon=False, loc="upper right", fontsize=9)


def draw_squares(panel, curves, size):
    """Draw the mean square over the squared mean, which is 1 if all pedigrees are alike."""
    times, grid = (SCALED_TIMES * size).astype(int), np.linspace(0, 3 * size, 31).astype(int)
    mean, error = compute_mean_and_error(curves.conditional[0][:, times] ** 2)
    exact = compute_mean_square(times, **build_model_options(size))
    large_size_values = compute_mean_square(1000 * times, **build_model_options(1000 * size))
    print(f"t/N   mean of S²           exact     N = {1000 * size:<9,} limit")
    for row in zip(
        SCALED_TIMES,
        mean,
        error,
        exact,
        large_size_values,
        compute_limit(SCALED_TIMES),
        strict=True,
    ):
        print("{:.1f}   {:.5f} ± {:.5f}    {:.5f}   {:.5f}       {:.5f}".format(*row))
    squared_mean = curves.exact[0] ** 2
    points = SCALED_TIMES, mean / squared_mean[times], 2 * error / squared_mean[times]
    panel.errorbar(*points, fmt="o", ms=4, color=BLUE, label="individuals, ± 2 standard errors")
    panel.plot(
        grid / size,
        compute_mean_square(grid, **build_model_options(size)) / squared_mean[grid],
        "k",
        lw=1,
        label="exact",
    )
    excess = np.exp(grid / size * RATE * FAMILY_FRACTION**4 / 16)
    panel.plot(grid / size, excess, ":", color=RED, label="limit, exp(λψ⁴t/16N)")
    panel.axhline(1, color=GREY, ls="--", lw=1, label="if pedigrees were alike")
    panel.set(title="The mean square", xlabel="t / N", ylabel="E[S²] / E[S]²")
    panel.legend(frameon=False, loc="upper left", fontsize=9)


def run_experiment(size=200, pedigrees=1000):
    curves = analysis.curves(**build_model_options(size), state="q11", replicates=pedigrees, seed=1)
    figure, panels = create_figure(3)
    figure.suptitle(
        f"N = {size}, s = 1/N, ψ = {FAMILY_FRACTION} with chance {RATE}/N: {pedigrees:,} pedigrees"
    )
    for draw, panel in zip((draw_curves, draw_steps, draw_squares), panels, strict=True):
        draw(panel, curves, size)
    return figure


if __name__ == "__main__":
    save_figure(run_experiment(), "big-families.png")
