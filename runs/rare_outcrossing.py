"""python runs/rare_outcrossing.py: with N(1 − s) fixed, pedigrees differ however large N is."""

import numpy as np
from common import (
    BLUE,
    GREY,
    compute_mean_and_error,
    compute_mean_square,
    create_figure,
    save_figure,
)

from popsim import analysis
from popsim.analysis import theory

OUTCROSSED, FIXED_SELFING = 2, 0.9
EXACT_SIZES = 2 * np.geomspace(10, 50_000, 20).round().astype(int)


def build_model_options(size):
    return {"population_size": size, "selfing": 1 - OUTCROSSED / size}


def compute_exact_variance(model):
    """Return the variance of P(T > N/2 | pedigree) between pedigrees."""
    time = model["population_size"] // 2
    return float(
        compute_mean_square(time, **model) - theory.survival(time, **model, state="diff") ** 2
    )


def run_experiment(sizes=(24, 100, 400), pedigrees=300):
    figure, (*panels, variance_panel) = create_figure(len(sizes) + 1, 3.3)
    figure.suptitle(f"N(1 − s) = {OUTCROSSED}: a copy from each of two individuals")
    print("      N   Var P(T > N/2 | pedigree)   exact")
    points = []
    for size, panel in zip(sizes, panels, strict=True):
        curves = analysis.curves(
            **build_model_options(size), state="q11", replicates=pedigrees, seed=size
        )
        conditional, scaled_times = curves.conditional[0], curves.times / size
        lines = panel.plot(scaled_times, conditional[:20].T, color=BLUE, alpha=0.5, lw=0.8)
        (mean,) = panel.plot(scaled_times, curves.exact[0], "k--")
        panel.set(title=f"N = {size}", xlabel="t / N", ylabel="P(T > t | pedigree)", xlim=(0, 3))
        variance, error = compute_mean_and_error((conditional - curves.exact[0])[:, size // 2] ** 2)
        points.append((size, variance, 2 * error))
        exact = compute_exact_variance(build_model_options(size))
        print(f"{size:7}   {variance:.4f} ± {error:.4f}             {exact:.4f}")
    panels[-1].legend((lines[0], mean), ("20 pedigrees", "unconditional"), frameon=False)
    rare_outcrossing_variances = [
        compute_exact_variance(build_model_options(size)) for size in EXACT_SIZES
    ]
    fixed_selfing_variances = [
        compute_exact_variance({"population_size": n, "selfing": FIXED_SELFING})
        for n in EXACT_SIZES
    ]
    print(
        f"{EXACT_SIZES[-1]:7}   {'':28}{rare_outcrossing_variances[-1]:.4f}, "
        f"and {fixed_selfing_variances[-1]:.1e} at s = {FIXED_SELFING}"
    )
    variance_panel.errorbar(
        *np.transpose(points), fmt="o", ms=4, color=BLUE, label=f"{pedigrees} pedigrees"
    )
    variance_panel.plot(EXACT_SIZES, rare_outcrossing_variances, color=BLUE, lw=1, label="exact")
    variance_panel.plot(
        EXACT_SIZES,
        fixed_selfing_variances,
        color=GREY,
        lw=1,
        label=f"exact, at s = {FIXED_SELFING}",
    )
    variance_panel.set(
        title="Between pedigrees",
        xlabel="N",
        ylabel="Var P(T > N/2 | pedigree)",
        xscale="log",
        yscale="log",
    )
    variance_panel.legend(frameon=False, loc="lower left")
    return figure


if __name__ == "__main__":
    save_figure(run_experiment(), "rare-outcrossing.png")
