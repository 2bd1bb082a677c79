"""python runs/two_sexes.py: two-sexes.toml, beside the limits 1/(12N) and 1/(6N)."""

import numpy as np
from common import BLUE, RED, RUNS_DIRECTORY, create_figure, save_figure

from popsim import analysis

LIMITS = {"two-sexes": (12, BLUE), "monogamy": (6, RED)}
SIZES = 2 * np.unique(np.geomspace(8, 1000, 25).astype(int))


def draw_figure(table):
    figure, (panel,) = create_figure(1, 6.4)
    print("mating         N   Corr       error   exact")
    for mating, (factor, color) in LIMITS.items():
        columns = ("population_size", "estimate", "stderr", "exact")
        rows = np.array([table[name][table["mating"] == mating] for name in columns])
        for size, corr, error, exact in rows.T:
            print(f"{mating:11} {size:4.0f}   {corr:.6f}   {error / corr:.2%}   {exact:.6f}")
        size, corr, error, _ = rows
        panel.errorbar(
            size, size * corr, 2 * size * error, fmt="o", ms=4, color=color, label=mating
        )
        exact_values = [analysis.exact(population_size=n, mating=mating).corr for n in SIZES]
        panel.plot(SIZES, SIZES * exact_values, color=color, lw=1)
        panel.axhline(1 / factor, color=color, ls=":")
        panel.text(SIZES[0], 1 / factor - 0.003, f"1/{factor}", color=color, va="top")
    panel.set(xscale="log", xlabel="N", ylabel="N · Corr($T_i$, $T_j$)", ylim=(0, None))
    panel.set_title("Unlinked loci in one individual")
    panel.legend(
        title="individuals, ± 2 standard errors; lines are exact", frameon=False, loc="lower right"
    )
    return figure


if __name__ == "__main__":
    result = analysis.run(RUNS_DIRECTORY / "two-sexes.toml")
    save_figure(draw_figure(result.table), "two-sexes.png")
    print(f"Passed: {result.passed}, with p = {result.p_value:.2g}.")
