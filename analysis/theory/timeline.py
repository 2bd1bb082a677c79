"""The backward chain of one sample under any model, as a sequence of time intervals."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from popsim.analysis.states import CONFIGURATIONS, Sample
from popsim.analysis.theory.inheritance import LocusInheritance
from popsim.analysis.theory.outcomes import EITHER_SEX, State, select_loci
from popsim.analysis.theory.paper_matrices import PaperParameters
from popsim.analysis.theory.probabilities import GenerationParameters
from popsim.analysis.theory.rules import BackwardRules
from popsim.analysis.theory.steps import GenerationSteps, build_steps
from popsim.model.demography import FOREVER, Demography
from popsim.model.mating import Mating
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import iter_batches, report_progress

# The number of states grows as the fourth power of the number of demes for two loci, and as its
# square for one. A deme counts twice if states distinguish its females and males.
MAX_DEMES_TWO_LOCI, MAX_DEMES_ONE_LOCUS = 6, 40
# Up to this many demes, matrices are small enough for extended precision, which has no BLAS.
_MAX_DEMES_EXTENDED_PRECISION = 2
_INTERVALS_PER_BATCH = 2048


class ChainEra(NamedTuple):
    """The generations start ≤ g < stop, which have the same rules and states."""

    start: int
    stop: int
    steps: GenerationSteps


class ChainInterval(NamedTuple):
    """`length` identical generations from time `start`, which counts from the youngest sample.

    `step_two_loci` and `step_one_locus` map weights [..., state] one generation back.
    """

    start: int
    length: int
    steps: GenerationSteps
    step_two_loci: Callable[[Array], Array]
    step_one_locus: Callable[[Array], Array]


@dataclass(frozen=True)
class Chain:
    """The Markov chain of the ancestors of `sample` at loci i and j, backwards in time.

    `recombination` is the probability of a switch between the loci in a meiosis that has both. If
    the female and male rates differ, `sex_specific_rates` holds them and `recombination` is their
    mean.
    """

    history: Demography
    mating: Mating
    sample: Sample
    recombination: Fraction = Fraction(1, 2)
    sex_specific_rates: tuple[Fraction, ...] = ()

    @functools.cached_property
    def inheritance(self) -> LocusInheritance:
        # A clone's parent is of its own sex.
        needs_sexes = self.history.has_cloning or any(
            mode.is_sex_linked for mode in self.sample.modes
        )
        return LocusInheritance(
            self.sample.modes, bool(self.sex_specific_rates), self.mating.has_sexes and needs_sexes
        )

    @property
    def parameters(self) -> PaperParameters | None:
        """The paper's N, s and r, or None unless this is its model, sampled in one generation."""
        is_paper_model = (
            self.history.is_constant
            and self.mating == Mating()
            and self.inheritance == LocusInheritance()
            and not self.history.has_cloning
        )
        if not is_paper_model or len(set(self.sample.locations)) > 1:
            return None
        deme = self.history.demes[0]
        return PaperParameters(deme.compute_size(0), deme.epochs[0].selfing, self.recombination)

    @functools.cached_property
    def max_deme_count(self) -> int:
        """The largest number of demes in which the sample can have ancestors in one generation."""
        max_count, demes = 0, set()
        for phase in self.history.phases:
            demes |= {
                deme
                for deme, generation in self.sample.locations
                if phase.start <= generation < phase.stop
            }
            while True:
                max_count = max(max_count, len(demes))
                sources = {source for deme in demes for source in phase.sources[deme]}
                if phase.stop - phase.start == 1 or sources <= demes:
                    break
                demes |= sources
            demes = sources
        return max_count

    @property
    def sex_count(self) -> int:
        """The number of sexes that states distinguish in a deme. Y and W occur in one sex only."""
        is_in_both_sexes = any(all(mode.slots) for mode in self.sample.modes)
        return 2 if self.inheritance.tracks_sexes and is_in_both_sexes else 1

    @property
    def max_group_count(self) -> int:
        """The largest number of (deme, sex) groups in a generation, which sets the state count."""
        return self.max_deme_count * self.sex_count

    def _describe_excess_demes(self, subject: str, max_count: int) -> str:
        """Return a message if `max_group_count` exceeds `max_count`, and "" otherwise."""
        if self.max_group_count <= max_count:
            return ""
        qualifier = " where their sex matters" if self.sex_count > 1 else ""
        return (
            f"the lineages can be in {self.max_deme_count} demes at once. The limit for {subject} "
            f"is {max_count // self.sex_count}{qualifier}"
        )

    def require_deme_limit(self) -> None:
        """Raise if the lineages can be in too many demes even for one locus."""
        if reason := self._describe_excess_demes("exact values", MAX_DEMES_ONE_LOCUS):
            raise PopsimError(reason)

    @property
    def one_locus_reason(self) -> str:
        """Why two-locus values are unavailable, or "" if they are available."""
        reason = self._describe_excess_demes("two loci", MAX_DEMES_TWO_LOCI)
        return reason and f"{reason}, since their states grow with its fourth power"

    @property
    def dtype(self) -> type:
        return (
            np.longdouble if self.max_group_count <= _MAX_DEMES_EXTENDED_PRECISION else np.float64
        )

    def to_real(self, value: Any) -> Any:
        """Convert `value` to `dtype`. A fraction keeps the digits that float64 would lose."""
        if not isinstance(value, Fraction):
            return self.dtype(value)
        return self.dtype(float(value)) + float(value - Fraction(float(value)))

    @property
    def initial_demes(self) -> list[int]:
        """The deme of each sampled location in an initial state: a placeholder if it is older."""
        return [
            deme if generation == self.sample.origin else -1 - rank
            for rank, (deme, generation) in enumerate(self.sample.locations)
        ]

    @property
    def initial_state(self) -> State:
        sexes = self.sample.sexes or (EITHER_SEX,) * len(self.sample.locations)
        individuals = [
            (deme, ["", ""], sexes[rank]) for rank, deme in enumerate(self.initial_demes)
        ]
        for locus, index in zip("iijj", CONFIGURATIONS[self.sample.state], strict=True):
            individuals[index // 2][1][index % 2] += locus
        return select_loci(individuals, {"i": "i", "j": "j"})

    @property
    def initial_one_locus_states(self) -> tuple[State, ...]:
        """The distinct initial states of the one-locus chain, which are its first states."""
        return tuple(dict.fromkeys(map(self._marginalize_initial_state, "ij")))

    @property
    def has_equal_marginals(self) -> bool:
        """Whether T_i and T_j have the same distribution."""
        return self._marginalize_initial_state("i") == self._marginalize_initial_state("j")

    def _marginalize_initial_state(self, locus: str) -> State:
        return self.inheritance.marginalize_state(self.initial_state, locus)

    def build_initial_weights(self, locus: str) -> Array:
        """Return the indicator of the initial state of `locus`, as bool [one-locus state]."""
        initial_state = self._marginalize_initial_state(locus)
        return np.array([state == initial_state for state in self.eras[0].steps.one_locus_states])

    def build_rules(
        self, generation: int, older_samples: tuple[tuple[int, int], ...] = ()
    ) -> BackwardRules:
        """Return the rules for the children of `generation`."""
        phase = self.history.get_phase(generation)
        return BackwardRules(
            self.mating.system,
            bool(self.mating.get_family_probability(generation)),
            tuple((deme, tuple(sources)) for deme, sources in phase.sources.items()),
            older_samples,
            tuple(deme for deme, rate in phase.cloning.items() if rate),
            self.inheritance,
        )

    def build_generation_parameters(self, generations: Integers) -> GenerationParameters:
        """Return the parameters for the children of `generations`, which have the same rules."""
        size_table, first_generation = build_size_table(self.history), int(generations[0])
        return GenerationParameters(
            self.history.get_phase(first_generation),
            self.mating,
            self.mating.get_family_probability(first_generation),
            {EITHER_SEX: self.recombination} | dict(enumerate(self.sex_specific_rates)),
            size_table.get_sizes(generations).T,
            size_table.get_sizes(generations + 1).T,
            self.to_real,
        )

    @functools.cached_property
    def eras(self) -> list[ChainEra]:
        """The eras from the youngest sample back, each with its enumerated steps."""
        self.require_deme_limit()
        locations = self.sample.locations
        # A big family or an older sample gives a generation rules, and so an era, of its own.
        special = [
            *self.mating.family_generations,
            *(generation - 1 for _, generation in locations),
        ]
        boundaries = {FOREVER, *special, *(generation + 1 for generation in special)}
        boundaries |= {phase.start for phase in self.history.phases}
        two_locus_states: tuple[State, ...] = () if self.one_locus_reason else (self.initial_state,)
        one_locus_states = self.initial_one_locus_states
        eras = []
        for start, stop in itertools.pairwise(sorted(boundaries)):
            if start < self.sample.origin:
                continue
            older_samples = tuple(
                (-1 - rank, deme)
                for rank, (deme, generation) in enumerate(locations)
                if generation == stop
            )
            rules = self.build_rules(start, older_samples)
            steps = build_steps(rules, two_locus_states, one_locus_states, stop - start > 1)
            two_locus_states = steps.next_two_locus_states
            one_locus_states = steps.next_one_locus_states
            eras.append(ChainEra(start, stop, steps))
        return eras

    def _find_interval_boundaries(self, era: ChainEra) -> Integers:
        """Return the era's ends, and where within it the children's or parents' sizes change."""
        starts = build_size_table(self.history).starts
        inner_starts = starts[slice(*np.searchsorted(starts, [era.start + 1, era.stop + 1]))]
        return np.unique(np.r_[era.start, inner_starts - 1, inner_starts, era.stop])

    def iter_intervals(self) -> Iterator[ChainInterval]:
        """Yield the intervals, youngest first. The last one has no end."""
        boundaries = list(map(self._find_interval_boundaries, self.eras))
        total_count, done_count = sum(map(len, boundaries)), 0
        for (_, _, steps), times in zip(self.eras, boundaries, strict=True):
            for rows in iter_batches(len(times) - 1, _INTERVALS_PER_BATCH):
                starts, stops = times[:-1][rows], times[1:][rows]
                parameters = self.build_generation_parameters(starts)
                one_locus_step = steps.one_locus_step
                two_locus_step = steps.two_locus_step or steps.one_locus_step
                tables = (
                    two_locus_step.tabulate_products(parameters),
                    one_locus_step.tabulate_products(parameters),
                )
                for start, stop, two_locus_row, one_locus_row in zip(
                    starts, stops, *tables, strict=True
                ):
                    report_progress((done_count := done_count + 1) / total_count)
                    yield ChainInterval(
                        int(start) - self.sample.origin,
                        int(stop - start),
                        steps,
                        functools.partial(two_locus_step.propagate_weights, two_locus_row),
                        functools.partial(one_locus_step.propagate_weights, one_locus_row),
                    )


def pad_weights(weights: Array, state_count: int) -> Array:
    """Extend the last axis to `state_count` with zeros, for the states that a new era adds."""
    padding = state_count - weights.shape[-1]
    return np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, padding)]) if padding else weights


def is_short_interval(interval: ChainInterval, state_count: int) -> bool:
    """Return whether stepping through `interval` costs less than building its dense matrix."""
    return interval.length <= 4 + state_count // 8
