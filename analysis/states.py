"""The paper's sampling configurations, which are all that the chain and the tracer share."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from popsim.io.model_loading import Model
from popsim.model.coalescence import require_common_ancestor
from popsim.model.demography import Location
from popsim.model.inheritance import AUTOSOME, SEXES, InheritanceMode, choose_sampled_sex
from popsim.model.times import TimeUnits
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_choice, to_list
from popsim.utils.text import pluralize

Demes = str | Sequence[str] | None

# The location of each of the copies (i0, i1, j0, j1), as 2 * individual + slot.
CONFIGURATIONS = {
    "q1": (0, 2, 4, 6),  # {1, 1, 2, 2}
    "q2": (0, 1, 2, 4),  # {(1, 1), 2, 2}
    "q3": (0, 2, 4, 5),  # {1, 1, (2, 2)}
    "q4": (0, 2, 1, 4),  # {(1, 2), 1, 2}
    "q5": (0, 1, 2, 3),  # {(1, 1), (2, 2)}
    "q6": (0, 2, 1, 3),  # {(1, 2), (1, 2)}
    "q7": (0, 2, 0, 4),  # {12, 1, 2}
    "q8": (0, 1, 0, 2),  # {(12, 1), 2}
    "q9": (0, 2, 0, 1),  # {(12, 2), 1}
    "q10": (0, 2, 0, 3),  # {12, (1, 2)}
    "q11": (0, 2, 0, 2),  # {12, 12}
    "q12": (0, 1, 0, 1),  # {(12, 12)}
}
STATES = tuple(CONFIGURATIONS)

# The five states that make up q0, in which at least one locus has coalesced. The two copies of an
# uncoalesced locus are in the "same" individual or in "diff" individuals.
COALESCED = {
    "{1,1}": ("diff", "coal"),
    "{(1,1)}": ("same", "coal"),
    "{2,2}": ("coal", "diff"),
    "{(2,2)}": ("coal", "same"),
    "{}": ("coal", "coal"),
}
ALL_STATES = (*STATES, *COALESCED)


def get_locus_states(state: str) -> tuple[str, str]:
    """Return the one-locus states of loci i and j."""
    if state in COALESCED:
        return COALESCED[state]
    i0, i1, j0, j1 = (entry // 2 for entry in CONFIGURATIONS[state])
    return "same" if i0 == i1 else "diff", "same" if j0 == j1 else "diff"


def count_individuals(state: str) -> int:
    return max(CONFIGURATIONS[state]) // 2 + 1


class Sample(NamedTuple):
    """A sampling configuration, with each individual's location and the size of its deme."""

    state: str
    locations: tuple[Location, ...]
    sizes: tuple[int, ...]
    # The inheritance modes of loci i and j.
    modes: tuple[InheritanceMode, InheritanceMode] = (AUTOSOME, AUTOSOME)
    # If a locus is sex-linked: each individual's sex, and the indices of that sex in its deme.
    sexes: tuple[int, ...] = ()
    candidates: tuple[range, ...] = ()

    @property
    def origin(self) -> int:
        """The generation of the youngest individual, from which times are counted."""
        return min(location.generation for location in self.locations)

    @property
    def copy_locations(self) -> tuple[Location, ...]:
        return tuple(self.locations[entry // 2] for entry in CONFIGURATIONS[self.state])

    def get_slots(self, mode: InheritanceMode, entry: int) -> tuple[int, ...]:
        """Return the possible slots of a copy under `mode`. `entry` is from `CONFIGURATIONS`."""
        return mode.slots[self.sexes[entry // 2] if self.sexes else 0]

    def format_demes(self, model: Model) -> str:
        """Return the locations as the option `demes` takes them, or "" if it is not needed."""
        return self._format_demes(model, model.history.units)

    def get_identity(self, model: Model) -> str:
        """Return the locations without a time unit, for deriving seeds and stored results' keys."""
        return self._format_demes(model, TimeUnits())

    def _format_demes(self, model: Model, units: TimeUnits) -> str:
        names = [
            f"{model.history.names[deme]}@{units.format_time(generation)}".removesuffix("@0")
            for deme, generation in self.locations
        ]
        if len(model.history.demes) == 1 and not any(
            generation for _, generation in self.locations
        ):
            return ""
        return ",".join(names if len(set(names)) > 1 else names[:1])


def format_heading(model: Model, loci: tuple[int, int], sample: Sample) -> str:
    sample_text = format_sample(sample.state, sample.format_demes(model))
    return f"{model}{format_loci(model, loci)}, {sample_text}"


def format_sample(state: str, demes: Demes) -> str:
    return f"state {state} from {demes}" if demes else f"state {state}"


def format_loci(model: Model, loci: tuple[int, int]) -> str:
    """Return a suffix that identifies loci i and j, or "" if they are the model's only two."""
    if model.positions is not None:
        i, j = (model.positions[locus] for locus in loci)
        return f" (i = {i}, j = {j}, r = {float(model.genome.compute_recombination(loci)):.6g})"
    return "" if (model.loci, loci) == (2, (0, 1)) else " (i = {}, j = {})".format(*loci)


def require_copies(sample: Sample, modes: Iterable[InheritanceMode]) -> None:
    """Raise if the sampled individuals have too few copies of a chromosome for the state."""
    for mode, entry in itertools.product(dict.fromkeys(modes), CONFIGURATIONS[sample.state]):
        copy_count = len(sample.get_slots(mode, entry))
        if copy_count < (1 if sample.state == "q11" else 2):
            subject = (
                f"a {SEXES[sample.sexes[entry // 2]]}" if mode.is_sex_linked else "an individual"
            )
            description = (
                f"one copy, so the state must be q11 and not {sample.state}"
                if copy_count
                else "none"
            )
            raise PopsimError(
                f"of a chromosome with {mode} inheritance, {subject} has {description}"
            )


def build_sample(
    model: Model,
    state: str,
    locations: tuple[Location, ...],
    loci: Sequence[int] | None = None,
    sexes: tuple[int, ...] = (),
) -> Sample:
    """Return the sample at `locations` for `loci`, by default the model's first two.

    Unless `sexes` is given, the individuals have the sex that carries a Y or W among those loci, or
    else the sex with two copies of an X or Z.
    """
    modes = [
        model.genome.get_inheritance_mode(locus)
        for locus in loci or model.genome.resolve_locus_pair()
    ]
    sex = choose_sampled_sex(modes)
    sexes = () if sex is None else sexes or (sex,) * len(locations)
    sizes = tuple(
        model.history.demes[deme].compute_size(generation) for deme, generation in locations
    )
    candidates = tuple(map(model.mating_system.get_sex_range, sizes, sexes, strict=False))
    sample = Sample(
        state, locations, sizes, (modes[0], modes[min(1, len(modes) - 1)]), sexes, candidates
    )
    require_copies(sample, modes)
    pools = candidates or map(range, sizes)
    for (location, pool), required_count in Counter(zip(locations, pools, strict=True)).items():
        if required_count > len(pool):
            subject = "individuals" if sex is None else f"{SEXES[sex]}s"
            owner = f"the deme {model.history.names[location.deme]} has"
            if model.population_size:
                owner = "N is" if sex is None else "the population has"
            raise PopsimError(
                f"state {state} needs {required_count} {subject}, and {owner} {len(pool)}"
            )
    return sample


def parse_sample(
    model: Model, state: object = "q12", demes: Demes = None, loci: Sequence[int] | None = None
) -> Sample:
    """Parse `state` and `demes`, which has one entry like "A" or "A@100" for all or for each."""
    state, names = parse_choice("--state", state, STATES), to_list("" if demes is None else demes)
    individual_count = count_individuals(state)
    if len(names) not in (1, individual_count):
        raise PopsimError(
            f"state {state} samples {pluralize(individual_count, 'individual')}, and --demes names "
            f"{len(names)} demes. Give one for all, or one for each."
        )
    if demes is None and len(living := model.history.get_living_epochs(0)) > 1:
        living_names = ", ".join(model.history.names[deme] for deme in living)
        raise PopsimError(
            f"say with --demes where the sample is from. The present has {living_names}."
        )
    locations = tuple(map(model.history.parse_location, names))
    return build_sample(model, state, locations * (individual_count // len(locations)), loci)


def require_coalescence(model: Model, sample: Sample, hint: str = "So T is infinite.") -> None:
    """Raise, with `hint`, if the two copies of a locus can never have a common ancestor."""
    i0, i1, j0, j1 = sample.copy_locations
    for first, second in {(i0, i1), (j0, j1)}:
        require_common_ancestor(model, [first], [second], hint)
