"""python runs/sex_ratio.py: how one pedigree ties autosomes, X, Y and mitochondria together."""

import numpy as np
from common import BLUE, GREEN, GREY, RED, create_figure, save_figure

from popsim import analysis

SIZE, REPLICATES, RECENT_GENERATIONS = 100, 2_000_000, 5
MALE_FRACTIONS, SIMULATED_FRACTIONS = np.arange(2, 99, 2) / SIZE, (0.1, 0.5, 0.9)
NAMES = {"1": "autosome", "X": "X", "Y": "Y", "MT": "mitochondria"}
COLORS = {"1": GREY, "X": GREEN, "Y": BLUE, "MT": RED}
PAIRS = [("1", "Y"), ("1", "MT"), ("1", "X"), ("Y", "MT")]


def build_options(pair, male_fraction):
    """Return the options for a locus on each chromosome of `pair`, in two individuals."""
    return {
        "population_size": SIZE,
        "mating": "two-sexes",
        "male_share": male_fraction,
        "sequence_length": dict.fromkeys(NAMES, 1),
        "recombination_rate": 0,
        "inheritance": "names",
        "positions": [f"{name}:0" for name in pair],
        "state": "q11",
    }


def draw_figure():
    figure, (mean_panel, correlation_panel, recent_panel) = create_figure(3)
    print("loci                    males   Corr              exact")
    for pair in PAIRS:
        exact = [
            analysis.exact(**build_options(pair, male_fraction)) for male_fraction in MALE_FRACTIONS
        ]
        validations = [
            analysis.validate(**build_options(pair, x), replicates=REPLICATES, seed=1)
            for x in SIMULATED_FRACTIONS
        ]
        assert all(validations)
        label, color = (
            " and ".join(map(NAMES.get, pair)),
            COLORS[pair[1] if pair[0] == "1" else "1"],
        )
        corr = [result.statistics["corr"] for result in validations]
        correlation_panel.plot(
            MALE_FRACTIONS, [result.corr for result in exact], color=color, label=label
        )
        correlation_panel.errorbar(
            SIMULATED_FRACTIONS,
            [x.estimate for x in corr],
            [2 * x.stderr for x in corr],
            fmt="o",
            ms=4,
            color=color,
        )
        for male_fraction, result in zip(SIMULATED_FRACTIONS, corr, strict=True):
            estimate_text = f"{result.estimate:7.4f} ± {result.stderr:.4f}"
            print(f"{label:25} {male_fraction:.0%}  {estimate_text}  {result.exact:.4f}")
        if pair == PAIRS[0]:
            mean_panel.plot(
                MALE_FRACTIONS, [result.mean_i for result in exact], color=GREY, label=NAMES["1"]
            )
            mean_panel.plot(
                SIMULATED_FRACTIONS,
                [result.t_i.mean() for result in validations],
                "o",
                ms=4,
                color=GREY,
            )
            recent_panel.axhline(
                (validations[0].t_i <= RECENT_GENERATIONS).mean(),
                color=GREY,
                ls=":",
                label="any pair",
            )
        if pair[0] == "1":
            mean_panel.plot(
                MALE_FRACTIONS,
                [result.mean_j for result in exact],
                color=color,
                label=NAMES[pair[1]],
            )
            mean_panel.plot(
                SIMULATED_FRACTIONS,
                [result.t_j.mean() for result in validations],
                "o",
                ms=4,
                color=color,
            )
            ages, few_males = np.arange(1, 11), validations[0]
            probabilities = [
                (few_males.t_i[few_males.t_j == age] <= RECENT_GENERATIONS).mean() for age in ages
            ]
            recent_panel.plot(ages, probabilities, "o-", ms=4, color=color, label=NAMES[pair[1]])
    mean_panel.set(
        xlabel="share of males",
        ylabel="mean T, in generations",
        title=f"Two individuals of N = {SIZE}",
    )
    correlation_panel.set(
        xlabel="share of males", ylabel="Corr($T_i$, $T_j$)", title="Apart, each would be 0"
    )
    recent_panel.set(
        xlabel="T on the other chromosome",
        ylabel=f"P(autosomal T ≤ {RECENT_GENERATIONS})",
        title=f"With {SIMULATED_FRACTIONS[0]:.0%} males",
        ylim=(0, None),
    )
    for panel in (mean_panel, correlation_panel, recent_panel):
        panel.legend(frameon=False, fontsize="small")
    return figure


if __name__ == "__main__":
    save_figure(draw_figure(), "sex-ratio.png")
