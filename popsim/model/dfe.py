"""New mutations: their rate, their regions, and their distribution of fitness effects (DFE)."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_choice, parse_float, parse_integer, to_list
from popsim.utils.progress import log, warn_unused

if TYPE_CHECKING:
    from popsim.model.chromosomes import ChromosomalGenome
    from popsim.model.regions import Regions

MAX_COEFFICIENT = 1000
MAX_MUTATION_TYPES = 100
MAX_MUTATIONS_PER_GAMETE = 100
DEFAULT_DOMINANCE = 0.5
_SIGNED_BOUNDS, _POSITIVE_BOUNDS = (-MAX_COEFFICIENT, MAX_COEFFICIENT), (1e-9, MAX_COEFFICIENT)
# Each distribution's parameters, with their bounds. A mean or a scale has the coefficients' sign.
DISTRIBUTIONS: dict[str, dict[str, tuple[float, float]]] = {
    "fixed": {"coefficient": _SIGNED_BOUNDS},
    "exponential": {"mean": _SIGNED_BOUNDS},
    "gamma": {"mean": _SIGNED_BOUNDS, "shape": _POSITIVE_BOUNDS},
    "normal": {"mean": _SIGNED_BOUNDS, "sd": (0, MAX_COEFFICIENT)},
    "uniform": {"least": _SIGNED_BOUNDS, "greatest": _SIGNED_BOUNDS},
    "weibull": {"scale": _SIGNED_BOUNDS, "shape": _POSITIVE_BOUNDS},
    "lognormal": {"meanlog": (-100, 100), "sdlog": (0, 100)},
    "negative-lognormal": {"meanlog": (-100, 100), "sdlog": (0, 100)},
}
_ENTRY_KEYS = ("effects", "share", "dominance", "breaks")


class MutationType(NamedTuple):
    """One component of a DFE. In the user's input it is a "kind", and `fraction` is its "share".

    A coefficient a has `dominance[k]` if k of the `breaks` are ≤ a.
    """

    fraction: float
    distribution: str
    parameters: tuple[float, ...]
    dominance: tuple[float, ...]
    breaks: tuple[float, ...]

    @property
    def is_neutral(self) -> bool:
        scales = (
            self.parameters if self.distribution in ("normal", "uniform") else self.parameters[:1]
        )
        return "lognormal" not in self.distribution and not any(scales)

    @property
    def sign(self) -> float:
        """The sign of every coefficient, or 0 if both signs are possible."""
        if "lognormal" in self.distribution:
            return 1 if self.distribution == "lognormal" else -1
        is_signed = self.distribution not in ("normal", "uniform") and self.parameters[0]
        return math.copysign(1, self.parameters[0]) if is_signed else 0

    @property
    def coefficient_range(self) -> tuple[float, float]:
        """An interval that contains a coefficient with a probability above 1 − 1e-5."""
        first, second = self.parameters[0], self.parameters[-1]
        match self.distribution:
            case "fixed" | "uniform":
                bounds = first, second
            case "normal":
                bounds = first - 5 * second, first + 5 * second
            case "exponential":
                bounds = 0, 12 * first
            case "gamma":
                bounds = 0, first * (1 + 5 / math.sqrt(second) + 12 / second)
            case "weibull":
                bounds = 0, first * math.exp(min(700, math.log(12) / second))
            case _:
                bounds = 0, self.sign * math.exp(first + 5 * second)
        return max(min(bounds), -MAX_COEFFICIENT), min(max(bounds), MAX_COEFFICIENT)

    @property
    def max_heterozygote_advantage(self) -> float:
        """The maximum of 1 + ha − max(1, 1 + a) for a in `coefficient_range`."""
        low, high = self.coefficient_range
        intervals = itertools.pairwise((-math.inf, *self.breaks, math.inf))
        return max(
            min(h * a, (h - 1) * a)
            for h, (start, stop) in zip(self.dominance, intervals, strict=True)
            if start <= high and stop > low
            for a in (max(start, low), min(stop, high))
        )

    @property
    def effects(self) -> str:
        """The distribution in the syntax of `--dfe`."""
        return f"{self.distribution}:{','.join(map(repr, self.parameters))}"

    def as_dict(self) -> dict[str, Any]:
        entry = {"effects": self.effects, "share": self.fraction}
        if self.breaks:
            return entry | {"dominance": self.dominance, "breaks": self.breaks}
        return entry | {"dominance": self.dominance[0]}


class Region(NamedTuple):
    """Positions `start` to `stop` − 1 of one chromosome, counted from 0."""

    chromosome_index: int
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Dfe:
    mutation_types: tuple[MutationType, ...]
    # Per base and generation, summed over the mutation types.
    rate: float
    named_regions: Regions
    # By chromosome name.
    chromosome_indices: Mapping[str, int]

    @functools.cached_property
    def regions(self) -> tuple[Region, ...]:
        """The regions, sorted and disjoint."""
        return tuple(
            Region(self.chromosome_indices[name], start, stop)
            for name, intervals in self.named_regions.intervals.items()
            for start, stop in intervals.tolist()
        )

    @functools.cached_property
    def base_count(self) -> int:
        return self.named_regions.base_count

    @property
    def selected_types(self) -> list[MutationType]:
        """The types that are bred. Neutral mutations are added afterwards, by `mutation_rate`."""
        return [
            mutation_type
            for mutation_type in self.mutation_types
            if mutation_type.fraction and not mutation_type.is_neutral
        ]

    @property
    def mutations_per_gamete(self) -> float:
        """U, the mean number of new selected mutations in a haploid genome."""
        fractions = (mutation_type.fraction for mutation_type in self.selected_types)
        return self.rate * self.base_count * math.fsum(fractions)

    @property
    def max_heterozygote_advantage(self) -> float:
        """The maximum over the selected types. It is above 0 if any mutation is overdominant."""
        active_types = self.selected_types if self.rate else []
        return max(
            (mutation_type.max_heterozygote_advantage for mutation_type in active_types), default=0
        )

    @property
    def has_beneficial_mutations(self) -> bool:
        """Whether a mutation can raise the fitness of a heterozygote or of a homozygote."""
        return self.max_heterozygote_advantage > 0 or any(
            mutation_type.coefficient_range[1] > 0 for mutation_type in self.selected_types
        )

    def to_options(self, genome: ChromosomalGenome) -> dict[str, Any]:
        """Return the normalized options that reproduce this DFE."""
        genome_length = sum(chromosome.length for chromosome in genome.chromosomes)
        return {
            "dfe": tuple(mutation_type.as_dict() for mutation_type in self.mutation_types),
            "dfe_rate": self.rate,
            "dfe_regions": None if self.base_count == genome_length else self.named_regions,
        }

    def __str__(self) -> str:
        first_type, *other_types = self.selected_types or self.mutation_types
        rate = f"U = {self.mutations_per_gamete:.4g}"
        if other_types or first_type.breaks:
            return f"a DFE at {rate}"
        return f"{first_type.effects} and h = {first_type.dominance[0]:g} at {rate}"


def _parse_effects(raw_value: object) -> tuple[str, tuple[float, ...]]:
    """Parse text such as gamma:-0.01,0.2 into a distribution's name and its parameters."""
    name, _, raw_parameters = str(raw_value).replace("−", "-").partition(":")
    name = parse_choice("a DFE's distribution", name, DISTRIBUTIONS)
    bounds, values = DISTRIBUTIONS[name], raw_parameters.split(",") if raw_parameters else []
    if len(values) != len(bounds):
        raise PopsimError(
            f"write that DFE as {name}:{','.join(bounds).upper()}, and not as {raw_value}"
        )
    return name, tuple(
        parse_float(f"the {parameter} of the DFE {name}", value, *bounds[parameter])
        for parameter, value in zip(bounds, values, strict=True)
    )


def _parse_mutation_type(entry: Any, default_dominance: Any, is_only_type: bool) -> MutationType:
    if not isinstance(entry, Mapping):
        entry = {"effects": entry}
    if unknown_keys := {*map(str, entry)} - {*_ENTRY_KEYS}:
        raise PopsimError(
            f"a kind of mutation has {', '.join(_ENTRY_KEYS)}, and not {min(unknown_keys)!r}"
        )
    if "effects" not in entry or not (is_only_type or "share" in entry):
        raise PopsimError(
            'each kind in a DFE needs its effects and its share, as in effects = "gamma:-0.01,0.2" '
            "and share = 0.9"
        )
    dominance, breaks = (
        tuple(
            parse_float(f"a DFE's {key}", value, *_SIGNED_BOUNDS)
            for value in to_list(entry.get(key, default))
        )
        for key, default in (("dominance", default_dominance), ("breaks", ()))
    )
    if len(dominance) != len(breaks) + 1 or list(breaks) != sorted(breaks):
        raise PopsimError(
            "a kind of mutation has one dominance, or else rising breaks in the coefficient with a "
            "dominance for each range that they make"
        )
    fraction = parse_float("a kind's share", entry.get("share", 1), 0, 1)
    return MutationType(fraction, *_parse_effects(entry["effects"]), dominance, breaks)


def parse_mutation_types(entries: list[Any], default_dominance: Any) -> tuple[MutationType, ...]:
    """Each entry is text such as gamma:-0.01,0.2, or a mapping like `MutationType.as_dict`'s."""
    parse_integer("the number of kinds in a DFE", len(entries), 1, MAX_MUTATION_TYPES)
    mutation_types = tuple(
        _parse_mutation_type(entry, default_dominance, len(entries) == 1) for entry in entries
    )
    total = math.fsum(mutation_type.fraction for mutation_type in mutation_types)
    if abs(total - 1) > 1e-6:
        raise PopsimError(
            f"the shares of a DFE's kinds must add up to 1, and not {total:g}. For a neutral rest, "
            'add a kind with effects = "fixed:0".'
        )
    return mutation_types


def _has_own_dominance(entry: object) -> bool:
    return isinstance(entry, Mapping) and "dominance" in entry


def _get_default_dominance(options: Mapping[str, Any]) -> Any:
    """Return the dominance of entries without their own. Named sites share the option."""
    raw_value = options.get("dominance", DEFAULT_DOMINANCE)
    values = [raw_value] if isinstance(raw_value, Mapping) else to_list(raw_value)
    if len(values) == 1 and "=" not in str(values[0]) and not isinstance(values[0], Mapping):
        return values[0]
    if not all(map(_has_own_dominance, options["dfe"])):
        raise PopsimError(
            "a --dominance by site or by deme is for named sites. Give the DFE its own, in a file."
        )
    return DEFAULT_DOMINANCE


def parse_dfe(options: Mapping[str, Any], genome: ChromosomalGenome) -> Dfe:
    """Parse the DFE's options. `dfe` is a list of entries, and `dfe_regions` a `Regions`."""
    # These import NumPy, which a model of abstract loci does not need.
    from popsim.model.region_mapping import map_regions_to_genome
    from popsim.model.regions import build_whole_genome_regions

    if "dfe_rate" not in options:
        raise PopsimError(
            "--dfe needs a --dfe-rate, per base and generation, such as 1e-8. --mutation-rate is "
            "for neutral mutations only."
        )
    entries, chromosomes = options["dfe"], genome.chromosomes
    dfe = Dfe(
        parse_mutation_types(entries, _get_default_dominance(options)),
        parse_float("--dfe-rate, per base and generation,", options["dfe_rate"], 0, 1),
        map_regions_to_genome(options["dfe_regions"], chromosomes)
        if "dfe_regions" in options
        else build_whole_genome_regions(chromosomes),
        {chromosome.name: index for index, chromosome in enumerate(chromosomes)},
    )
    if dfe.mutations_per_gamete > MAX_MUTATIONS_PER_GAMETE:
        raise PopsimError(
            f"a gamete would have {dfe.mutations_per_gamete:,.0f} new selected mutations, and the "
            f"limit is {MAX_MUTATIONS_PER_GAMETE}. --dfe-rate is per base and generation, such as "
            "1e-8."
        )
    uses_default_dominance = any(
        mutation_type in dfe.selected_types and not _has_own_dominance(entry)
        for mutation_type, entry in zip(dfe.mutation_types, entries, strict=True)
    )
    if "dominance" in options and not (uses_default_dominance or "selection" in options):
        warn_unused(
            "--dominance",
            "each kind in the DFE has its own." if dfe.selected_types else "the DFE is neutral.",
        )
    _warn_of_sign_errors(dfe.selected_types)
    return dfe


def _warn_of_sign_errors(mutation_types: list[MutationType]) -> None:
    for mutation_type in mutation_types:
        sign, breaks = mutation_type.sign, mutation_type.breaks
        is_usually_deleterious = mutation_type.distribution in ("gamma", "exponential")
        if len(mutation_types) == 1 and is_usually_deleterious and sign > 0:
            log.warning(
                "Every mutation of %s is beneficial. Deleterious ones have a negative mean.",
                mutation_type.effects,
            )
        if sign and breaks and all(threshold * sign < 0 for threshold in breaks):
            log.warning(
                "Every mutation of %s has the dominance %g, as its breaks have the other sign.",
                mutation_type.effects,
                mutation_type.dominance[0 if sign < 0 else -1],
            )
