"""Resolution of named individuals into a sample."""

from collections.abc import Sequence
from typing import NamedTuple

from popsim.analysis.states import (
    STATES,
    Demes,
    Sample,
    build_sample,
    count_individuals,
    parse_sample,
)
from popsim.io.individuals import IndividualNames as IndividualNames
from popsim.io.individuals import parse_individual_names as parse_individual_names
from popsim.io.model_loading import Model
from popsim.model.demography import Location
from popsim.model.inheritance import FEMALE, MALE
from popsim.model.size_table import build_size_table
from popsim.sources.ancestry import find_individual
from popsim.sources.population import Population, get_known_generations
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_choice, to_list


class DemeMember(NamedTuple):
    """An individual, identified by its deme and generation and its index there."""

    location: Location
    index_in_deme: int


def require_distinct_members(members: Sequence[DemeMember], names: Sequence[object]) -> None:
    """Raise `PopsimError` if a member is repeated, quoting its entry in `names`."""
    first_indices: dict[DemeMember, int] = {}
    for index, member in enumerate(members):
        if first_indices.setdefault(member, index) < index:
            raise PopsimError(f"the individual {names[index]} is named twice")


def find_deme_member(model: Model, name: object) -> DemeMember:
    """Resolve `name`: an index in the present generation, or an exported ID such as g20i1."""
    size_table = build_size_table(model.history)
    generation, individual = find_individual(model, name)
    deme = int(size_table.find_deme(individual, generation))
    return DemeMember(
        Location(deme, generation), individual - int(size_table.get_deme_offset(deme, generation))
    )


def resolve_state(members: Sequence[DemeMember], state: str | None, demes: Demes) -> str:
    """Return the validated `state`. The default is q12 for one individual, and q11 for two."""
    if len(set(members)) < len(members):
        raise PopsimError("an individual is named twice. Name it once for its own two copies.")
    if members and demes is not None:
        raise PopsimError("give either --individuals, or --demes to draw them from, not both")
    individual_count = len(members) if demes is None else len(to_list(demes))
    if state is None and individual_count not in (1, 2):
        raise PopsimError(
            "name one or two individuals, or give a --state that places more. For all their pairs, "
            "use condition --all."
        )
    state = parse_choice("--state", state or ("q12" if individual_count == 1 else "q11"), STATES)
    if members and len(members) != count_individuals(state):
        raise PopsimError(
            f"state {state} needs {count_individuals(state)} named individuals, not {len(members)}"
        )
    return state


def get_member_sex(model: Model, member: DemeMember) -> int:
    deme, generation = member.location
    size = model.history.demes[deme].compute_size(generation)
    return MALE if member.index_in_deme >= model.mating_system.count_females(size) else FEMALE


def build_member_sample(
    population: Population,
    state: str,
    members: Sequence[DemeMember],
    demes: Demes,
    traces_past_founders: bool = False,
    loci: Sequence[int] | None = None,
) -> Sample:
    """Return the sample of `members`, or of `demes` if there are none.

    It may be older than the founders only if `traces_past_founders`.
    """
    model, locations = population.model, tuple(member.location for member in members)
    if members:
        sample = build_sample(
            model,
            state,
            locations,
            loci,
            tuple(get_member_sex(model, member) for member in members),
        )
    else:
        sample = parse_sample(model, state, demes, loci)
    oldest_generation = max(location.generation for location in sample.locations)
    require_recorded_generation(
        oldest_generation, None if traces_past_founders else get_known_generations(population)
    )
    return sample


def require_recorded_generation(oldest_generation: int, founder_generation: int | None) -> None:
    """Raise `PopsimError` if `oldest_generation` is older than the founders."""
    if founder_generation is not None and oldest_generation > founder_generation:
        raise PopsimError(
            f"the sample is from generation {oldest_generation:,}, and the founders are generation "
            f"{founder_generation:,}. In trace, --complete goes on beyond them."
        )
