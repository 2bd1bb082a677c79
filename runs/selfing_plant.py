"""python runs/selfing_plant.py: selfing-plant.toml, beside the shortcut of rescaling N and r."""

from pathlib import Path

import demes
import numpy as np
from matplotlib.figure import Figure

from popsim import analysis

RUNS_DIRECTORY = Path(__file__).parent
RATES = np.geomspace(1e-5, 0.5, 50)
TITLES = {
    "q12": ("The two haplotypes of one plant", "Corr($T_i$, $T_j$)"),
    "q11": ("A haplotype from each of two plants", "Corr($T_i$, $T_j$)"),
    "ld": ("Linkage disequilibrium", "$σ_d^2$"),
}


def compute_inbreeding(selfing: float) -> float:
    return selfing / (2 - selfing)


def rescale_graph(graph: demes.Graph) -> demes.Graph:
    """Return a graph of outcrossers, at each epoch's effective size N/(1 + F)."""
    data = graph.asdict()
    for deme in data["demes"]:
        for epoch in deme["epochs"]:
            factor = 1 + compute_inbreeding(epoch.pop("selfing_rate"))
            epoch["start_size"] /= factor
            epoch["end_size"] /= factor
    return demes.Graph.fromdict(data)


def compute_exact(quantity: str, graph: demes.Graph, rates: np.ndarray) -> np.ndarray:
    if quantity == "ld":
        return analysis.theory.sigma_d_squared(rates, demography=graph)
    return np.array(
        [analysis.exact(demography=graph, recombination=r, state=quantity).corr for r in rates]
    )


def get_estimates(quantity: str, table: dict[str, np.ndarray], graph: demes.Graph) -> np.ndarray:
    """Return float64 [3, point]: the recombination rates, estimates and standard errors."""

    def get_series(statistic: str, state: str) -> np.ndarray:
        rows = (table["statistic"] == statistic) & (table["state"] == state)
        return np.array([table[name][rows] for name in ("recombination", "estimate", "stderr")])

    if quantity != "ld":
        return get_series("corr", quantity)
    (rates, c11, e11), (_, c7, e7), (_, c1, e1) = (
        get_series("cov", q) for q in ("q11", "q7", "q1")
    )
    mean = analysis.theory.single_locus_moments(demography=graph, state="diff").mean
    scale = mean**2 + c1
    ld = (c11 - 2 * c7 + c1) / scale
    # The three states have independent populations, so their errors add in squares.
    return np.array([rates, ld, np.sqrt(e11**2 + (2 * e7) ** 2 + ((1 - ld) * e1) ** 2) / scale])


def draw_figure(table: dict[str, np.ndarray], graph: demes.Graph) -> Figure:
    rescaled_graph, present_inbreeding = (
        rescale_graph(graph),
        compute_inbreeding(graph.demes[0].epochs[-1].selfing_rate),
    )
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    for panel, (quantity, (title, label)) in zip(
        figure.subplots(1, 3), TITLES.items(), strict=True
    ):
        rates, estimate, stderr = get_estimates(quantity, table, graph)
        handles = {
            "individuals, ± 2 standard errors": panel.errorbar(
                rates, estimate, 2 * stderr, fmt="o", ms=4, color="#0072B2", zorder=3
            )
        }
        for name, values, style, color in (
            ("exact", compute_exact(quantity, graph, RATES), "-", "#0072B2"),
            (
                "shortcut: N/(1 + F) and r(1 − F)",
                compute_exact(quantity, rescaled_graph, RATES * (1 - present_inbreeding)),
                "--",
                "#D55E00",
            ),
            (
                "N/(1 + F), with r left alone",
                compute_exact(quantity, rescaled_graph, RATES),
                ":",
                "0.3",
            ),
        ):
            (handles[name],) = panel.plot(RATES, values, style, color=color)
        panel.set(title=title, xlabel="r", ylabel=label, xscale="log")
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    result = analysis.run(RUNS_DIRECTORY / "selfing-plant.toml")
    path = result.output / "shortcut.png"
    draw_figure(result.table, demes.load(RUNS_DIRECTORY / "selfing-plant.yaml")).savefig(
        path, dpi=110
    )
    print(f"Passed: {result.passed}, with p = {result.p_value:.2g}. Wrote {path}.")
