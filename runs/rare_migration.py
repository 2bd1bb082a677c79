"""python runs/rare_migration.py: an individual with a migrant parent, and a neighbour without."""

import itertools

import numpy as np
from common import BLUE, GREY, RED, compute_mean_and_error, create_figure, save_figure

import popsim
from popsim import analysis
from popsim.analysis import theory

SIZE, MIGRATION, DRAWN_GENERATIONS = 50, 0.002, 4
MODEL = popsim.Model(
    demography={
        "time_units": "generations",
        "demes": [{"name": name, "epochs": [{"start_size": SIZE}]} for name in "AB"],
        "migrations": [{"demes": ["A", "B"], "rate": MIGRATION}],
    }
)
TIMES = np.arange(2, 1001)
CASES = ("one parent is a migrant", RED), ("neither is", BLUE)


def iter_cases():
    """Yield each population whose deme A has both `CASES`, its parents, and the first of each.

    A migrant is an individual whose parents lived in the other deme.
    """
    for seed in itertools.count(1):
        population = popsim.simulate(MODEL, generations=DRAWN_GENERATIONS, seed=seed)
        parents = population.parents.reshape(DRAWN_GENERATIONS, 2 * SIZE, 2)
        is_migrant = parents[:, :SIZE, 0] >= SIZE
        natives = np.flatnonzero(~is_migrant[0])
        migrant_parents = is_migrant[1, parents[0, natives]].sum(axis=1)
        candidates = [natives[migrant_parents == count] for count in (1, 0)]
        if all(map(len, candidates)):
            yield population, parents, [int(indices[0]) for indices in candidates]


def compute_survival(population, individual):
    exact = analysis.condition(population, individuals=individual, drops=0, tolerance=1e-4).exact
    coalesced_probabilities = np.r_[0, np.cumsum(exact.probabilities)]
    return 1 - coalesced_probabilities[np.searchsorted(exact.times, TIMES, side="right")]


def compute_exact_survival():
    """The copies are in grandparents: one in each deme, or both in A and by chance in the same."""
    different_demes, same_deme, same_individual = (
        theory.survival(TIMES - 2, MODEL, state=state, demes=demes)
        for state, demes in (("diff", "A,B"), ("diff", "A"), ("same", "A"))
    )
    return different_demes, (1 - 1 / SIZE) * same_deme + same_individual / (2 * SIZE)


def draw_ancestors(panel, parents, individual):
    """An ancestor on several paths is drawn on each."""

    def draw_lineage(generation, index, x):
        panel.plot(x, generation, "o", ms=7, color=BLUE if index < SIZE else RED, zorder=3)
        if generation == DRAWN_GENERATIONS:
            return
        if (index < SIZE) != (parents[generation, index, 0] < SIZE):
            panel.plot(x, generation, "o", ms=15, mfc="none", color=RED)
            panel.annotate(
                "migrant",
                (x, generation),
                (-12, -4),
                textcoords="offset points",
                ha="right",
                color=RED,
            )
        for parent, direction in zip(parents[generation, index], (-1, 1), strict=True):
            parent_x = x + direction / 2**generation
            panel.plot([x, parent_x], [generation, generation + 1], color=GREY, lw=0.8)
            draw_lineage(generation + 1, parent, parent_x)

    draw_lineage(0, individual, 0)
    panel.set(xticks=[], yticks=range(DRAWN_GENERATIONS + 1), ylabel="generation")
    panel.set(
        title=f"The ancestors of individual {individual}", xlabel="blue lived in A, and red in B"
    )


def run_experiment(pedigrees=200):
    cases = list(itertools.islice(iter_cases(), pedigrees))
    curves = np.array(
        [
            [compute_survival(population, index) for index in chosen]
            for population, _, chosen in cases
        ]
    )
    figure, (tree_panel, single_panel, mean_panel) = create_figure(3)
    figure.suptitle(f"Two demes of {SIZE}, with migration at {MIGRATION} each way")
    (first_population, parents, chosen), shown_indices = (
        cases[0],
        np.searchsorted(TIMES, [50, 100, 200, 400, 800]),
    )
    draw_ancestors(tree_panel, parents, chosen[0])
    for case_index, ((name, color), exact) in enumerate(
        zip(CASES, compute_exact_survival(), strict=True)
    ):
        single_panel.plot(
            TIMES,
            curves[0, case_index],
            color=color,
            label=f"individual {chosen[case_index]}: {name}",
        )
        mean, error = compute_mean_and_error(curves[:, case_index, shown_indices])
        mean_panel.errorbar(
            TIMES[shown_indices], mean, 2 * error, fmt="o", ms=4, color=color, label=name
        )
        mean_panel.plot(TIMES, exact, color=color, lw=1)
        print(f"{name}\n    t   mean P(T > t)    exact")
        for row in zip(TIMES[shown_indices], mean, error, exact[shown_indices], strict=True):
            print("{:5}   {:.3f} ± {:.3f}    {:.3f}".format(*row))
    single_panel.set_title(f"That pedigree (seed {first_population.seed})")
    mean_panel.set_title(f"Mean of {pedigrees} pedigrees; lines are exact")
    for panel in (single_panel, mean_panel):
        panel.plot(
            TIMES, theory.survival(TIMES, MODEL, demes="A"), "k--", lw=1, label="unconditional"
        )
        panel.set(xlabel="generations back, t", ylabel="P(T > t | pedigree)", ylim=(0, 1.25))
        panel.set_yticks(np.linspace(0, 1, 6))
        panel.legend(frameon=False, fontsize=9)
    return figure


if __name__ == "__main__":
    save_figure(run_experiment(), "rare-migration.png")
