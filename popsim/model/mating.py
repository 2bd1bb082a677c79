"""The mating system: which members of a deme can be a child's parents."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from popsim.model.demography import FOREVER, Demography
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import (
    MAX_GENERATIONS,
    parse_choice,
    parse_integer,
    parse_probability,
    to_list,
)

MATING_SYSTEMS = SELFING, TWO_SEXES, MONOGAMY = ("selfing", "two-sexes", "monogamy")
MAX_FAMILY_GENERATIONS = 1000
# With this limit, 0.29 of a deme of 100 is 29, also when the 0.29 is a float from a file.
_MAX_DENOMINATOR = 10**9


class Mating(NamedTuple):
    """A deme lists its females first. Under monogamy, the kth female and the kth male are a couple.

    A `size` of type `Any` is an integer or an array.
    """

    system: str = SELFING
    male_fraction: Fraction = Fraction(1, 2)
    # The fraction of a deme that are the children of one pair, when there is a big family.
    family_fraction: Fraction = Fraction(0)
    # The probability of a big family in each deme and generation.
    family_probability: Fraction = Fraction(0)
    # The generations in which every deme has a big family.
    family_generations: tuple[int, ...] = ()

    @property
    def has_sexes(self) -> bool:
        return self.system != SELFING

    def count_females(self, size: Any) -> Any:
        """The male count is rounded half up, so under monogamy an odd deme has a spare male."""
        numerator, denominator = self.male_fraction.as_integer_ratio()
        return size - (2 * size * numerator + denominator) // (2 * denominator)

    def get_sex_range(self, size: int, sex: int) -> range:
        """Return the indices of the individuals of `sex` within a deme of `size`."""
        female_count = self.count_females(size)
        return range(female_count, size) if sex else range(female_count)

    def compute_family_size(self, size: Any) -> Any:
        return size * self.family_fraction.numerator // self.family_fraction.denominator

    def get_family_probability(self, generation: int) -> Fraction:
        """Return the probability that a deme has a big family in `generation`."""
        return Fraction(1) if generation in self.family_generations else self.family_probability

    @property
    def family_rate(self) -> float:
        """The approximate rate per generation at which big families coalesce two lineages."""
        return float(self.family_probability * self.family_fraction**2 / 4)

    def to_options(self) -> dict[str, Any]:
        """Return the normalized options that reproduce this mating system."""
        return {
            "mating": self.system if self.has_sexes else None,
            "male_share": float(self.male_fraction) if self.system == TWO_SEXES else None,
            "family_share": float(self.family_fraction) or None,
            "family_chance": float(self.family_probability) or None,
            "family_generations": self.family_generations or None,
        }

    def __str__(self) -> str:
        phrases = [self.system.replace("-", " ")] if self.has_sexes else []
        if self.male_fraction != Mating().male_fraction:
            phrases.append(f"male share {float(self.male_fraction):.6g}")
        family = f"ψ = {float(self.family_fraction):.6g}"
        if len(generations := self.family_generations) >= 5:
            phrases.append(f"{family} in {len(generations):,} generations")
        elif generations:
            noun = "generations" if len(generations) > 1 else "generation"
            phrases.append(f"{family} in {noun} {', '.join(map(str, generations))}")
        elif self.family_probability:
            phrases.append(f"{family} with chance {float(self.family_probability):.6g}")
        return ", ".join(phrases)


def _parse_deme_fraction(name: str, raw_value: object, population_size: int | None) -> Fraction:
    return parse_probability(name, raw_value, population_size).limit_denominator(_MAX_DENOMINATOR)


def parse_mating(options: Mapping[str, Any], population_size: int | None) -> Mating:
    mating = Mating(parse_choice("--mating", options.get("mating", SELFING), MATING_SYSTEMS))
    if "male_share" in options:
        if mating.system != TWO_SEXES:
            raise PopsimError("--male-share is for --mating two-sexes")
        male_fraction = _parse_deme_fraction("--male-share", options["male_share"], population_size)
        mating = mating._replace(male_fraction=male_fraction)
    timing_options = options.keys() & {"family_chance", "family_generations"}
    if not timing_options and "family_share" not in options:
        return mating
    if len(timing_options) != 1 or "family_share" not in options:
        raise PopsimError(
            "big families need --family-share, with either --family-chance or --family-generations"
        )
    fraction = _parse_deme_fraction("--family-share", options["family_share"], population_size)
    probability = parse_probability(
        "--family-chance", options.get("family_chance", 0), population_size
    )
    generations = {
        parse_integer("--family-generations", generation, 0, MAX_GENERATIONS)
        for generation in to_list(options.get("family_generations", ()))
    }
    parse_integer("the number of family generations", len(generations), 0, MAX_FAMILY_GENERATIONS)
    # A value of 0 is accepted, as the control of an experiment.
    if not (fraction and (probability or generations)):
        return mating
    return mating._replace(
        family_fraction=fraction,
        family_probability=probability,
        family_generations=tuple(sorted(generations)),
    )


def require_enough_mates(mating: Mating, demography: Demography) -> None:
    """Reject a model in which some child would have no possible parents."""
    for start, stop, selfing, sources, _ in demography.phases:
        if mating.has_sexes and any(selfing.values()):
            raise PopsimError(
                f"--mating {mating.system} rules out selfing, as a child needs a mother and a "
                "father. Leave out the selfing rate."
            )
        has_families = mating.family_probability or any(
            start <= generation < stop for generation in mating.family_generations
        )
        outcrossing_demes = [deme for deme in sources if selfing[deme] < 1 or has_families]
        for source in sorted({source for deme in outcrossing_demes for source in sources[deme]}):
            deme = demography.demes[source]
            # A size is monotonic within a phase, so its minimum is at one end.
            size, generation = min(
                (deme.compute_size(generation), generation)
                for generation in (start + 1, min(stop, FOREVER - 1))
            )
            female_count = mating.count_females(size)
            if size > 1 and (0 < female_count < size or not mating.has_sexes):
                continue
            subject = (
                "the population"
                if demography.is_constant
                else f"the deme {deme.name} in generation {generation:,}"
            )
            if size > 1:
                raise PopsimError(
                    f"{subject} has no {'males' if female_count else 'females'}: it has {size:,} "
                    f"individuals, at a male share of {float(mating.male_fraction):g}"
                )
            raise PopsimError(
                f"{subject} is too small to mate: it has 1 individual, and a child that is not "
                "selfed needs two distinct parents"
            )
