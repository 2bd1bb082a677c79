"""Which demes exist in each generation, their sizes, and the source of a child's parents.

Times are whole generations into the past. A deme, epoch or migration covers generation g when
start > g ≥ end. A deme's index is its position in the Demes graph.
"""

import bisect
import decimal
import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from popsim.model.source_rules import (
    LEGACY_RULE,
    SOURCE_RULES,
    SPECIFICATION_RULE,
    DemeProbabilities,
    DemographicEvents,
    Transitions,
    apply_transitions,
    compute_sources,
)
from popsim.model.times import TimeUnits
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import find_closest_name, parse_integer

# The limit of `population_size`, and of any generation that is bred forward.
MAX_POPULATION_SIZE = 10**8
# One random 64-bit word selects both parents. Up to this size, at least 18 words give each pair.
MAX_GRAPH_SIZE = 10**9
# The generation that stands for an infinite start time.
FOREVER = 2**62
_DEFAULT_DEME_NAME = "pop_0"


class Epoch(NamedTuple):
    start: int
    end: int
    start_size: float
    end_size: float
    size_function: str
    selfing: Fraction
    cloning: Fraction = Fraction(0)

    def interpolate_size(self, generation: Any, number_type: Any = float) -> Any:
        """Return the unrounded size at `generation`, which may be an array."""
        start_size, end_size = number_type(self.start_size), number_type(self.end_size)
        if start_size == end_size:
            return end_size
        elapsed, duration = self.start - generation, number_type(self.start - self.end)
        if self.size_function == "linear":
            return start_size + (end_size - start_size) * elapsed / duration
        return start_size * (end_size / start_size) ** (elapsed / duration)

    def compute_size(self, generation: int) -> int:
        """Return the rounded size. Decimals round a tie identically on every processor."""
        with decimal.localcontext(decimal.Context(prec=40)):
            return int(round(self.interpolate_size(generation, Decimal), 20) + Decimal("0.5"))


class Pulse(NamedTuple):
    sources: DemeProbabilities
    dest: int
    time: int


class Deme(NamedTuple):
    name: str
    # Oldest first.
    epochs: tuple[Epoch, ...]
    ancestors: DemeProbabilities
    # Pulses that precede the deme's start, and round to the same generation. Oldest first.
    inherited_pulses: tuple[Pulse, ...] = ()

    def find_epoch(self, generation: int) -> Epoch | None:
        if not self.epochs[0].start > generation >= self.epochs[-1].end:
            return None
        index = bisect.bisect_left(self.epochs, -generation, key=lambda epoch: -epoch.end)
        return self.epochs[index]

    def compute_size(self, generation: int) -> int:
        epoch = self.find_epoch(generation)
        return epoch.compute_size(generation) if epoch else 0


class Migration(NamedTuple):
    source: int
    dest: int
    rate: float
    start: int
    end: int


class Phase(NamedTuple):
    """The children of generations start ≤ g < stop, in which nothing but sizes changes.

    Each dict is keyed by the index of a child's deme.
    """

    start: int
    stop: int
    selfing: dict[int, Fraction]
    sources: dict[int, DemeProbabilities]
    cloning: dict[int, Fraction]


class Location(NamedTuple):
    deme: int
    generation: int


@dataclass(frozen=True, eq=False)
class Demography:
    demes: tuple[Deme, ...]
    migrations: tuple[Migration, ...] = ()
    # Oldest first.
    pulses: tuple[Pulse, ...] = ()
    # This only affects the parsing of options, so the repr, which defines equality, omits it.
    units: TimeUnits = field(default=TimeUnits(), repr=False)
    source_rule: int = SPECIFICATION_RULE

    @functools.cached_property
    def _identity(self) -> str:
        return repr(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Demography) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def compute_sources(self, generation: int) -> dict[int, DemeProbabilities]:
        """For a child of each deme in `generation`, return the distribution of its parents' deme.

        Both parents are always in the same deme of `generation` + 1.
        """
        return self._compute_sources_by_rule(generation, self.source_rule)

    def _compute_sources_by_rule(self, generation: int, rule: int) -> dict[int, DemeProbabilities]:
        parent_generation = generation + 1
        migrations: Transitions = defaultdict(dict)
        for source, dest, rate, start, end in self.migrations:
            if start > generation >= end:
                migrations[dest][source] = rate
        new_demes = {
            index: deme
            for index, deme in enumerate(self.demes)
            if deme.epochs[0].start <= parent_generation
        }
        events = DemographicEvents(
            _list_transitions(pulse for pulse in self.pulses if pulse.time == parent_generation),
            migrations,
            {index: deme.ancestors for index, deme in new_demes.items()},
            {
                index: apply_transitions(deme.ancestors, *_list_transitions(deme.inherited_pulses))
                for index, deme in new_demes.items()
            },
        )
        living_demes = self.get_living_epochs(generation)
        return {deme: compute_sources(deme, events, rule) for deme in living_demes}

    @functools.cached_property
    def depends_on_source_rule(self) -> bool:
        """Whether the source rules ever differ, as they can at a deme's start or at a pulse."""
        times = {deme.epochs[0].start for deme in self.demes}
        times |= {pulse.time for pulse in self.pulses}
        return any(
            operator.ne(*(self._compute_sources_by_rule(time - 1, rule) for rule in SOURCE_RULES))
            for time in times - {FOREVER}
        )

    def get_living_epochs(self, generation: int) -> dict[int, Epoch]:
        """Return the epoch of each deme that exists in `generation`, by deme index."""
        epochs = (deme.find_epoch(generation) for deme in self.demes)
        return {index: epoch for index, epoch in enumerate(epochs) if epoch}

    @property
    def youngest_generation(self) -> int:
        """The youngest generation in which a deme exists. It is 0 unless all demes are extinct."""
        return min(deme.epochs[-1].end for deme in self.demes)

    @property
    def event_times(self) -> set[int]:
        intervals: list[Epoch | Migration] = [
            *self.migrations,
            *(epoch for deme in self.demes for epoch in deme.epochs),
        ]
        times = {time for interval in intervals for time in (interval.start, interval.end)}
        return (times | {pulse.time for pulse in self.pulses}) - {0, FOREVER}

    @functools.cached_property
    def phases(self) -> tuple[Phase, ...]:
        """The phases, youngest first. The children of an event's generation are a separate one."""
        bounds = {0, FOREVER, *(time - lag for time in self.event_times for lag in (0, 1))}
        return tuple(itertools.starmap(self._build_phase, itertools.pairwise(sorted(bounds))))

    def _build_phase(self, start: int, stop: int) -> Phase:
        epochs = self.get_living_epochs(start)
        selfing = {deme: epoch.selfing for deme, epoch in epochs.items()}
        cloning = {deme: epoch.cloning for deme, epoch in epochs.items()}
        return Phase(start, stop, selfing, self.compute_sources(start), cloning)

    def get_phase(self, generation: int) -> Phase:
        index = bisect.bisect(self.phases, generation, key=lambda phase: phase.start) - 1
        return self.phases[index]

    @functools.cached_property
    def has_cloning(self) -> bool:
        return any(epoch.cloning for deme in self.demes for epoch in deme.epochs)

    @property
    def is_constant(self) -> bool:
        """Whether one deme exists up to the present, with constant size, selfing and cloning."""
        (start_size, end_size, *_), *other_parameters = {
            (epoch.start_size, epoch.end_size, epoch.selfing, epoch.cloning)
            for epoch in self.demes[0].epochs
        }
        is_uniform = start_size == end_size and not other_parameters
        return len(self.demes) == 1 and is_uniform and not self.youngest_generation

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(deme.name for deme in self.demes)

    def parse_generation(self, text: object = "") -> int:
        """Return the generation of a sample written as "A", "A@100", "A@2500y" or "@100"."""
        name, separator, raw_time = map(str.strip, str(text).partition("@"))
        generation = self.units.parse_time("a sample's time", raw_time) if separator else 0
        if name not in self.names:
            self.require_living(generation)
        return generation

    def require_living(self, generation: int) -> None:
        """Raise a `PopsimError` if every deme is extinct by `generation`."""
        if generation < (youngest := self.youngest_generation):
            name = self.names[min(self.get_living_epochs(youngest))]
            raise PopsimError(
                f"no deme of the graph lives in generation {generation:,}. Take a sample from "
                f"generation {youngest:,} or before, such as "
                f"{name}@{self.units.format_time(youngest)}."
            )

    def parse_location(self, text: object = "") -> Location:
        """Parse "A", or "A@100" for generation 100. A generation's only deme needs no name."""
        name, generation = str(text).partition("@")[0].strip(), self.parse_generation(text)
        living_names = [self.names[deme] for deme in self.get_living_epochs(generation)]
        if not name and len(living_names) == 1:
            name = living_names[0]
        if name in living_names:
            return Location(self.names.index(name), generation)
        noun = "demes" if len(living_names) > 1 else "deme"
        listing = f"Generation {generation:,} has the {noun} {', '.join(living_names)}."
        if not name:
            raise PopsimError(f"say which deme to sample. {listing}")
        if name in self.names:
            epochs = self.demes[self.names.index(name)].epochs
            oldest = "" if epochs[0].start == FOREVER else f" to {epochs[0].start - 1:,}"
            raise PopsimError(
                f"the deme {name} is not alive in generation {generation:,}, but from generation "
                f"{epochs[-1].end:,} back{oldest}. Sample it as "
                f"{name}@{self.units.format_time(epochs[-1].end)}."
            )
        closest_name = find_closest_name(name, self.names)
        hint = f" Did you mean {closest_name}?" if closest_name else ""
        raise PopsimError(f"there is no deme {name!r}.{hint} {listing}")

    def __str__(self) -> str:
        if self.is_constant:
            epoch = self.demes[0].epochs[0]
            cloning = f", cloning {float(epoch.cloning):.6g}" if self.has_cloning else ""
            return f"N = {epoch.compute_size(0):,}, s = {float(epoch.selfing):.6g}{cloning}"
        if len(self.demes) == 1:
            youngest = self.youngest_generation
            time = f"in generation {youngest:,}" if youngest else "today"
            return f"deme {self.names[0]} with N = {self.demes[0].compute_size(youngest):,} {time}"
        text = (
            f"demes {', '.join(self.names)}" if len(self.demes) < 7 else f"{len(self.demes)} demes"
        )
        return f"{text} (source rule {LEGACY_RULE})" if self.source_rule == LEGACY_RULE else text


def _list_transitions(pulses: Iterable[Pulse]) -> list[Transitions]:
    """Return the transitions of `pulses` youngest first, the order in which a lineage has them."""
    return [{pulse.dest: pulse.sources} for pulse in pulses][::-1]


def parse_population_size(raw_value: object) -> int:
    return parse_integer("--population-size", raw_value, 2, MAX_POPULATION_SIZE)


def build_constant_demography(
    size: int, selfing: Fraction | None, cloning: Fraction | None = None
) -> Demography:
    epoch = Epoch(
        FOREVER, 0, size, size, "constant", selfing or Fraction(0), cloning or Fraction(0)
    )
    return Demography((Deme(_DEFAULT_DEME_NAME, (epoch,), {}),))
