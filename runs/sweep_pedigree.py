"""python runs/sweep_pedigree.py: the step that a sweep leaves in the times of unlinked loci."""

import numpy as np
from common import BLUE, GREEN, GREY, RED, compute_mean_and_error, create_figure, save_figure

import popsim
from popsim import analysis
from popsim.analysis import theory

SIZE, LOCI, PAIRS = 10_000, 20, 250
COEFFICIENTS, SELFING = (0.1, 0.3, 1, 3, 10, 30), {0: BLUE, 0.9: GREEN, 0.99: RED}
# In a selfer, the two copies of the first carrier coalesce a few generations above it.
EXTRA_GENERATIONS = 20


def build_sweep_model(coefficient, selfing, since=0):
    """Locus 0 is the selected site, and all loci are unlinked."""
    return popsim.Model(
        population_size=SIZE, selfing=selfing, loci=1 + LOCI, selection=coefficient, since=since
    )


def compute_neutral_survival(times, selfing):
    return theory.survival(times, population_size=SIZE, selfing=selfing, state="diff")


def trace_unlinked_times(model, replicate, generations):
    """Return T for pairs of individuals, with NaN if they do not coalesce in `generations`."""
    population = popsim.on_demand(model, seed=1, replicate=replicate, generations=generations)
    return analysis.trace(population, state="q11", samples=PAIRS, all_loci=True).t[:, 1:].ravel()


def compute_step_height(model, replicate):
    """Return the fraction of pairs that coalesce in the sweep, of those that drift would not."""
    end = (
        analysis.frequencies(model, seed=1, replicate=replicate).generations[-1] + EXTRA_GENERATIONS
    )
    uncoalesced_fraction = np.isnan(trace_unlinked_times(model, replicate, end)).mean()
    return 1 - uncoalesced_fraction / compute_neutral_survival(end, model.selfing)


def draw_curves(panel, coefficient=1, since=20):
    times = np.arange(101)
    for selfing, color in SELFING.items():
        for replicate in range(5):
            coalescence_times = trace_unlinked_times(
                build_sweep_model(coefficient, selfing, since), replicate, times[-1]
            )
            panel.plot(
                times, 1 - (coalescence_times[:, None] <= times).mean(axis=0), color=color, lw=0.9
            )
    panel.plot(
        times,
        compute_neutral_survival(times, 0),
        "--",
        color=GREY,
        label="neutral, without selfing",
    )
    panel.set(xlabel="generations back, t", ylabel="P(T > t | pedigree)", ylim=(0, 1.03))
    panel.set_title(f"a = {coefficient}, fixed {since} generations ago: five pedigrees each")
    panel.legend(frameon=False, loc="lower left")


def draw_steps(panel, pedigrees):
    print("selfing  " + "".join(f"{f'a = {a}':17}" for a in COEFFICIENTS))
    for selfing, color in SELFING.items():
        models = [build_sweep_model(a, selfing) for a in COEFFICIENTS]
        mean, error = compute_mean_and_error(
            [[compute_step_height(model, m) for model in models] for m in range(pedigrees)]
        )
        print(f"{selfing:<9}" + "".join(map("{:.4f} ± {:.4f}  ".format, mean, error, strict=True)))
        style = {"fmt": "o-", "ms": 4, "lw": 1, "color": color, "label": f"selfing {selfing}"}
        panel.errorbar(COEFFICIENTS, mean, 2 * error, **style)
    panel.set(xscale="log", xlabel="selection coefficient, a", ylabel="the step's height")
    panel.set_xticks(COEFFICIENTS, list(map(str, COEFFICIENTS)))
    panel.set_title(f"Means of {pedigrees} pedigrees, ± 2 standard errors")
    panel.legend(frameon=False)


def run_experiment(pedigrees=30):
    figure, panels = create_figure(2, width=5.2)
    figure.suptitle(f"N = {SIZE:,}, h = 0.5: loci that are unlinked to the sweep")
    draw_curves(panels[0])
    draw_steps(panels[1], pedigrees)
    return figure


if __name__ == "__main__":
    save_figure(run_experiment(), "sweep-pedigree.png")
