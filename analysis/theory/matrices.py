"""One generation of any model as a dense matrix, with the paper's labels for its states."""

import itertools
from collections import Counter

import numpy as np

from popsim.analysis.states import STATES, Sample, count_individuals
from popsim.analysis.theory.inputs import compute_recombination_rates
from popsim.analysis.theory.outcomes import State, list_loci, select_loci
from popsim.analysis.theory.steps import build_steps
from popsim.analysis.theory.timeline import MAX_DEMES_ONE_LOCUS, MAX_DEMES_TWO_LOCI, Chain
from popsim.io.model_loading import Model
from popsim.model.demography import Location
from popsim.model.inheritance import AUTOSOME
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError

Labels = tuple[str, ...]


def _label_placements(
    model: Model, generation: int, configuration: str, name: str
) -> dict[State, str]:
    """Return {state: label} for each assignment of the configuration's individuals to demes."""
    history, labels = model.history, dict[State, str]()
    sizes = build_size_table(history).get_sizes(generation)
    for demes in itertools.product(
        history.get_living_epochs(generation), repeat=count_individuals(configuration)
    ):
        if all(count <= sizes[deme] for deme, count in Counter(demes).items()):
            sample = Sample(configuration, tuple(Location(deme, generation) for deme in demes), ())
            state = Chain(history, model.mating_system, sample).initial_state
            deme_names = ",".join(history.names[deme] for deme in demes)
            labels.setdefault(state, f"{name} {deme_names}" if len(history.demes) > 1 else name)
    return labels


def _label_states(model: Model, generation: int, state_count: int) -> dict[State, str]:
    """Return {state: label} in the order of the paper's matrices. The empty state is absorbing."""

    def label_one_locus(locus: str, *named_configurations: tuple[str, str]) -> dict[State, str]:
        return {
            select_loci(state, {"i": locus}): label
            for configuration, name in named_configurations
            for state, label in _label_placements(model, generation, configuration, name).items()
        }

    max_deme_count = MAX_DEMES_ONE_LOCUS if state_count == 3 else MAX_DEMES_TWO_LOCI
    if (deme_count := len(model.history.get_living_epochs(generation))) > max_deme_count:
        raise PopsimError(
            f"generation {generation:,} has {deme_count} demes, and the limit for a matrix is "
            f"{MAX_DEMES_TWO_LOCI} at two loci, and {MAX_DEMES_ONE_LOCUS} with state_count=3"
        )
    if state_count == 3:
        return {(): "coal", **label_one_locus("i", ("q12", "same"), ("q11", "diff"))}
    states: dict[State, str] = {}
    for name in STATES:
        states |= _label_placements(model, generation, name, name)
    if state_count == 13:
        return states | {(): "q0"}
    states |= label_one_locus("i", ("q11", "{1,1}"), ("q12", "{(1,1)}"))
    states |= label_one_locus("j", ("q11", "{2,2}"), ("q12", "{(2,2)}"))
    return states | {(): "{}"}


def build_labelled_matrix(
    model: Model, loci: tuple[int, int], generation: int, state_count: int
) -> tuple[Labels, Labels, Floats]:
    """Return the row labels, the column labels, and float64 [state, parents' state]."""
    if modes := [mode for mode in map(model.genome.get_inheritance_mode, loci) if mode != AUTOSOME]:
        raise PopsimError(
            f"the matrix has the paper's states, which are for autosomes and not for {modes[0]} "
            "inheritance"
        )
    placeholder_sample = Sample("q12", (Location(0, generation),), ())
    chain = Chain(
        model.history,
        model.mating_system,
        placeholder_sample,
        *compute_recombination_rates(model.genome, loci),
    )
    if chain.inheritance.tracks_sexes:
        raise PopsimError(
            "the matrix has the paper's states, which leave out the sexes, and a clone's parent is "
            "of its own sex"
        )
    rows, columns = (_label_states(model, generation + offset, state_count) for offset in (0, 1))
    two_locus_states = tuple(state for state in rows if list_loci(state) == "ij")
    one_locus_states = tuple(filter(None, _label_states(model, generation, 3)))
    steps = build_steps(chain.build_rules(generation), two_locus_states, one_locus_states, False)
    parameters = chain.build_generation_parameters(np.array([generation]))._replace(
        to_real=np.float64
    )

    def relabel_as_j(states: tuple[State, ...]) -> list[State]:
        return [select_loci(state, {"i": "j"}) for state in states]

    only_i, only_j = steps.next_one_locus_states, relabel_as_j(steps.next_one_locus_states)
    row_indices = {state: index for index, state in enumerate(rows)}
    column_indices = {state: index for index, state in enumerate(columns)}
    matrix = np.zeros((len(rows), len(columns)))
    matrix[row_indices[()], column_indices[()]] = 1
    for step, from_states, to_states in (
        (
            steps.two_locus_step,
            two_locus_states,
            (*steps.next_two_locus_states, *only_i, *only_j, ()),
        ),
        (steps.one_locus_step, one_locus_states, (*only_i, ())),
        (steps.one_locus_step, relabel_as_j(one_locus_states), (*only_j, ())),
    ):
        if step and from_states[0] in rows:
            products = step.tabulate_products(parameters)[0]
            block = step.propagate_weights(products, np.identity(len(from_states)))
            # With 13 states, q0 collects every state in which a locus has coalesced.
            target_columns = [column_indices.get(state, column_indices[()]) for state in to_states]
            np.add.at(
                matrix, np.ix_([row_indices[state] for state in from_states], target_columns), block
            )
    return tuple(rows.values()), tuple(columns.values()), matrix
