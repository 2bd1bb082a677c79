"""One chromosome: its genetic maps, its interference, and its inheritance mode."""

import decimal
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from popsim.model.inheritance import AUTOSOME, SEXES, InheritanceMode
from popsim.utils.arrays import Floats, Integers
from popsim.utils.errors import PopsimError

MAX_CHROMOSOMES = 1000
MAX_BASES = 10**10
MAX_MORGANS = 1000
# A longer chromosome probably has its rates in the wrong unit.
MAX_PLAUSIBLE_MORGANS = 10


class Interference(NamedTuple):
    """Housworth and Stahl's model of the chiasmata on a bivalent, of which a gamete gets half.

    They are a stationary renewal process with gamma gaps of `shape` ν, except for the
    `escape_fraction` p, which forms a Poisson process.
    """

    shape: float
    escape_fraction: float

    def compute_recombination(self, morgans: float) -> float:
        """Apply the map function: r is half the probability of a chiasma within `morgans`."""
        if self == NO_INTERFERENCE:
            # Haldane's function, in decimals so that every processor rounds it identically.
            with decimal.localcontext(decimal.Context(prec=60)):
                return float((1 - decimal.Decimal(-2 * morgans).exp()) / 2)
        from scipy.special import gammainc, gammaincc

        # The mean number of chiasmata from each of the two processes.
        renewal_mean = 2 * (1 - self.escape_fraction) * morgans
        poisson_mean = 2 * self.escape_fraction * morgans
        shape, scaled_mean = self.shape, self.shape * renewal_mean
        renewal_probability = gammainc(shape + 1, scaled_mean)
        renewal_probability += renewal_mean * gammaincc(shape, scaled_mean)
        probability = math.exp(-poisson_mean) * renewal_probability - math.expm1(-poisson_mean)
        return min(0.5, float(probability) / 2)


NO_INTERFERENCE = Interference(1.0, 0.0)


def sum_exactly(values: Floats) -> float:
    """Return `math.fsum(values)`, which has the same bits on every processor, in a few passes.

    Each pass splits off high bits that are so coarse that their sum has no rounding error.
    """
    partial_sums = []
    while (max_value := np.abs(values).max(initial=0)) > 0:
        offset = math.ldexp(1, math.frexp(max_value)[1] + (len(values) + 1).bit_length())
        high_parts = (values + offset) - offset
        partial_sums.append(high_parts.sum())
        values = values - high_parts
    return math.fsum(partial_sums)


@dataclass(frozen=True, eq=False, repr=False)
class Chromosome:
    """A chromosome whose genetic map has a constant rate between each two knots."""

    name: str
    # int64 [interval + 1]: ascending positions from 0 to the chromosome's length.
    knots: Integers
    # float64 [interval]: the Morgans between each base and the next, averaged over the sexes.
    rates: Floats
    # float64 [sex, interval], or None if both sexes have `rates`.
    sex_rates: Floats | None = None
    # [sex]
    interference: tuple[Interference, Interference] = (NO_INTERFERENCE, NO_INTERFERENCE)
    inheritance_mode: InheritanceMode = AUTOSOME

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[^\s,]+", self.name) or not self.name.isprintable():
            raise PopsimError(f"a chromosome's name must be one word, not {self.name!r}")
        self.knots.flags.writeable = self.rates.flags.writeable = False

    def __repr__(self) -> str:
        centimorgans = 100 * self.compute_morgans()
        return f"<Chromosome {self.name}, {self.length:,} bases, {centimorgans:,.6g} cM>"

    @property
    def length(self) -> int:
        return int(self.knots[-1])

    @property
    def sexes_differ(self) -> bool:
        """Whether its transmission depends on the parent's sex."""
        meioses_differ = self.sex_rates is not None or len(set(self.interference)) > 1
        return meioses_differ or self.inheritance_mode != AUTOSOME

    @property
    def is_plain(self) -> bool:
        """Whether it is an autosome with one map and no interference."""
        return not self.sexes_differ and self.interference[0] == NO_INTERFERENCE

    def get_sex_map(self, sex: int) -> Chromosome:
        """Return it with only the map of `sex`, whose rates are 0 if that sex has no meiosis."""
        if self.sex_rates is None and sex in self.inheritance_mode.recombining_sexes:
            return self
        return self._single_sex_maps[sex]

    @functools.cached_property
    def _single_sex_maps(self) -> list[Chromosome]:
        """Cached, so that the length of a dense map is summed once for each sex."""
        rates_by_sex = [self.rates] * 2 if self.sex_rates is None else self.sex_rates
        sexes = self.inheritance_mode.recombining_sexes
        return [
            replace(self, rates=rates if sex in sexes else np.zeros_like(rates), sex_rates=None)
            for sex, rates in enumerate(rates_by_sex)
        ]

    def apply_inheritance_mode(self, mode: InheritanceMode) -> Chromosome:
        """Return it with `mode`, and only the map and interference of a sex that has a meiosis."""
        if mode == AUTOSOME:
            return self if self.inheritance_mode == mode else replace(self, inheritance_mode=mode)
        sex = (*mode.recombining_sexes, 0)[0]
        interference = NO_INTERFERENCE if mode.is_haploid else self.interference[sex]
        return replace(
            self, inheritance_mode=mode, interference=(interference, interference)
        ).get_sex_map(sex)

    def compute_morgans(self, left: int = 0, right: int | None = None) -> float:
        """Return the map distance between two positions, which by default are the ends."""
        if not left and right is None:
            return self._total_morgans
        right = self.length if right is None else right
        start, stop = np.searchsorted(self.knots, [left + 1, right]).tolist()
        widths = np.diff(self.knots[start - 1 : stop + 1].clip(left, right))
        return sum_exactly(widths * self.rates[start - 1 : stop])

    @functools.cached_property
    def _total_morgans(self) -> float:
        return self.compute_morgans(0, self.length)

    def extend_to(self, length: int) -> Chromosome:
        """Return it extended to `length` bases, with a rate of 0 beyond the map's end."""
        if length < self.length:
            raise PopsimError(
                f"the map of chromosome {self.name} runs to {self.length:,}, off the end of its "
                f"sequence length {length:,}"
            )
        if length == self.length:
            return self
        sex_rates = None if self.sex_rates is None else np.pad(self.sex_rates, [(0, 0), (0, 1)])
        knots, rates = np.append(self.knots, length), np.append(self.rates, 0)
        return replace(self, knots=knots, rates=rates, sex_rates=sex_rates)

    def as_dict(self) -> dict[str, Any]:
        """Return the keywords of `msprime.RateMap`, by sex if there are two maps."""
        if self.sex_rates is not None:
            return {
                name: replace(self, rates=rates, sex_rates=None).as_dict()
                for name, rates in zip(SEXES, self.sex_rates, strict=True)
            }
        return {"position": self.knots.tolist(), "rate": self.rates.tolist()}


def build_uniform_chromosome(name: str, length: int, rate: float) -> Chromosome:
    return Chromosome(name, np.array([0, length]), np.array([rate], np.float64))


def merge_sex_maps(female: Chromosome, male: Chromosome) -> Chromosome:
    """Combine two maps on the union of their knots. The shorter is extended with a rate of 0."""
    if np.array_equal(female.knots, male.knots):
        knots, rates = female.knots, np.array([female.rates, male.rates])
    else:
        knots = np.union1d(female.knots, male.knots)
        rates = np.array(
            [
                np.append(sex_map.rates, 0)[
                    np.searchsorted(sex_map.knots, knots[:-1], side="right") - 1
                ]
                for sex_map in (female, male)
            ]
        )
    sex_rates = None if np.array_equal(*rates) else rates
    return Chromosome(female.name, knots, (rates[0] + rates[1]) / 2, sex_rates)


def compute_chromosome_offsets(chromosomes: Sequence[Chromosome]) -> Integers:
    """Return where each chromosome starts in their concatenation, and then the total length."""
    return np.cumsum([0, *(chromosome.length for chromosome in chromosomes)])
