"""A genome of abstract loci, which have recombination probabilities but no positions."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from popsim.model.inheritance import AUTOSOME, SEXES, InheritanceMode
from popsim.model.inheritance_options import parse_locus_inheritance
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_integer, parse_probability, split_by_sex, to_list
from popsim.utils.progress import warn_unused

MAX_LOCI = 10_000
# Over thousands of intervals, exact fractions would become too long to compute with.
_MAX_DENOMINATOR = 10**400


def parse_locus_pair(locus_count: int, locus_i: int, locus_j: int | None) -> tuple[int, int]:
    """Return the two loci to trace. The default is the first two, or the only one twice."""
    locus_i = parse_integer("--locus-i", locus_i, 0, locus_count - 1)
    if locus_j is None:
        locus_j = min(1, locus_count - 1) if locus_i == 0 else 0
    return locus_i, parse_integer("--locus-j", locus_j, 0, locus_count - 1)


def average_over_sexes(mode: InheritanceMode, get_rate: Callable[[int], Fraction]) -> Fraction:
    """Return the mean of `get_rate(sex)` over the sexes that have a meiosis, or 0 if none has."""
    sexes = mode.recombining_sexes
    return sum(map(get_rate, sexes), Fraction(0)) / max(1, len(sexes))


def format_locus_count(count: int) -> str:
    return "1 locus" if count == 1 else f"{count:,} loci"


class LocusGenome(NamedTuple):
    """A sequence of loci on one chromosome."""

    # [interval]: the recombination probability between adjacent loci, averaged over the sexes.
    rates: tuple[Fraction, ...]
    # The number of values in the option `recombination`, for the warning about unused ones.
    explicit_count: int = 0
    inheritance_mode: InheritanceMode = AUTOSOME
    # [sex][interval], or None if both sexes have `rates`.
    sex_rates: tuple[tuple[Fraction, ...], ...] | None = None

    @property
    def locus_count(self) -> int:
        return len(self.rates) + 1

    @property
    def inheritance_modes(self) -> tuple[InheritanceMode, ...]:
        """The mode of each chromosome."""
        return (self.inheritance_mode,)

    @property
    def inferred_modes(self) -> Mapping[str, InheritanceMode]:
        """Abstract loci have no chromosome name from which to infer a mode."""
        return {}

    def get_inheritance_mode(self, locus: int) -> InheritanceMode:
        return self.inheritance_mode

    @property
    def sexes_differ(self) -> bool:
        """Whether transmission at any locus depends on the parent's sex."""
        return self.inheritance_mode != AUTOSOME or self.sex_rates is not None

    @property
    def is_plain(self) -> bool:
        """Whether all chromosomes are autosomes with one map and no interference."""
        return not self.sexes_differ

    def get_sex_rates(self, sex: int) -> tuple[Fraction, ...]:
        if sex not in self.inheritance_mode.recombining_sexes:
            return (Fraction(0),) * len(self.rates)
        return self.sex_rates[sex] if self.sex_rates else self.rates

    def resolve_locus_pair(self, locus_i: int = 0, locus_j: int | None = None) -> tuple[int, int]:
        return parse_locus_pair(self.locus_count, locus_i, locus_j)

    def compute_recombination(self, pair: tuple[int, int], sex: int | None = None) -> Fraction:
        """Return r for the loci `pair` in the meioses of `sex`, or its mean over all meioses.

        The loci recombine if an odd number of the intervals between them do.
        """
        if sex is None and self.sex_rates:
            compute_in_sex = functools.partial(self.compute_recombination, pair)
            return average_over_sexes(self.inheritance_mode, compute_in_sex)
        rates = self.rates if sex is None else self.get_sex_rates(sex)
        probability = Fraction(0)
        for rate in rates[min(pair) : max(pair)]:
            probability += rate * (1 - 2 * probability)
            if probability.denominator > _MAX_DENOMINATOR:
                probability = Fraction(round(probability * _MAX_DENOMINATOR), _MAX_DENOMINATOR)
        return probability

    def warn_of_unused_rates(self, pair: tuple[int, int]) -> None:
        """Only the rates between the loci `pair` affect their coalescence times."""
        used_count = abs(pair[0] - pair[1])
        if self.explicit_count > max(1, used_count):
            warn_unused(
                f"{self.explicit_count - used_count:,} of the {self.explicit_count:,} "
                "recombination rates",
                f"only loci {pair[0]} and {pair[1]} of {self.locus_count:,} are followed. A list "
                "is one chromosome, with a rate for each interval, and --locus-i and --locus-j "
                "choose the loci. To compare rates, ask for each alone.",
            )
        elif self.explicit_count and not used_count:
            reason = f"i and j are both locus {pair[0]}." if self.rates else "there is one locus."
            warn_unused("--recombination", reason)

    def to_options(self) -> dict[str, Any]:
        """Return the normalized options that reproduce this genome."""
        recombination: object = tuple(map(float, self.rates))
        if self.sex_rates:
            recombination = {
                sex_name: tuple(map(float, rates))
                for sex_name, rates in zip(SEXES, self.sex_rates, strict=True)
            }
        mode = self.inheritance_mode
        return {
            "recombination": recombination,
            "loci": self.locus_count,
            "inheritance": None if mode == AUTOSOME else mode.name,
        }

    def __str__(self) -> str:
        phrases = []
        if self.inheritance_mode != AUTOSOME:
            phrases.append(f"{self.inheritance_mode} inheritance")
        if self.sex_rates:
            female_range, male_range = map(_format_range, self.sex_rates)
            phrases.append(f"r = {female_range} in females and {male_range} in males")
        elif self.rates and not self.inheritance_mode.is_haploid:
            phrases.append(f"r = {_format_range(self.rates)}")
        if self.locus_count != 2:
            phrases.append(format_locus_count(self.locus_count))
        return ", ".join(phrases)


def _format_range(rates: tuple[Fraction, ...]) -> str:
    min_rate, max_rate = float(min(rates)), float(max(rates))
    return f"{min_rate:.6g} to {max_rate:.6g}" if min_rate < max_rate else f"{min_rate:.6g}"


def _parse_rates(
    raw_value: Any, raw_locus_count: Any, population_size: int | None
) -> tuple[tuple[Fraction, ...], int]:
    """Return each interval's rate, and the number of values in `raw_value`, which may be 1."""
    if raw_locus_count is None and isinstance(raw_value, str) and re.fullmatch(r"0,\d+", raw_value):
        raise PopsimError(
            f"recombination {raw_value} could be one rate or two. Write a decimal point, or give "
            "--loci 3."
        )
    raw_rates = to_list(raw_value)
    if isinstance(raw_value, set | frozenset) and len(raw_rates) > 1:
        raise PopsimError("recombination cannot be a set, which has no order. Give a list.")
    if raw_locus_count is None:
        raw_locus_count = len(raw_rates) + 1
    locus_count = parse_integer("--loci", raw_locus_count, 1, MAX_LOCI)
    if len(raw_rates) not in (1, locus_count - 1):
        raise PopsimError(
            f"recombination has {len(raw_rates)} rates, but {locus_count} loci need one rate for "
            f"all intervals or one for each of the {locus_count - 1}"
        )
    rates = tuple(parse_probability("--recombination", rate, population_size) for rate in raw_rates)
    return rates * (locus_count - 1) if len(rates) == 1 else rates, len(rates)


def warn_of_rates_without_meiosis(
    option: str, mode: InheritanceMode, has_rates: Sequence[bool]
) -> None:
    """Warn if `has_rates[sex]` is true for a sex that has no meiosis under `mode`."""
    for sex, sex_name in enumerate(SEXES):
        if sex in mode.recombining_sexes or not has_rates[sex]:
            continue
        subject = f"{option} for {mode} inheritance"
        if mode.is_haploid:
            warn_unused(subject, "it is haploid.")
        else:
            warn_unused(f"the {sex_name}s' {subject}", "there is no pseudo-autosomal region.")
        return


def parse_locus_genome(options: Mapping[str, Any], population_size: int | None) -> LocusGenome:
    if "interference" in options:
        raise PopsimError(
            "--interference needs distances: a --sequence-length with a --recombination-rate, or "
            "a --genetic-map"
        )
    mode, raw_locus_count = parse_locus_inheritance(options.get("inheritance")), options.get("loci")
    raw_value = options.get("recombination", 0 if mode.is_haploid else 0.5)
    raw_values_by_sex = split_by_sex("--recombination", raw_value)
    if raw_values_by_sex and raw_locus_count is None:
        raw_locus_count = 1 + max(len(to_list(raw_rates)) for raw_rates in raw_values_by_sex)
    sex_rates, value_counts = zip(
        *(
            _parse_rates(raw_rates, raw_locus_count, population_size)
            for raw_rates in raw_values_by_sex or (raw_value, raw_value)
        ),
        strict=True,
    )
    if raw_values_by_sex or mode.is_haploid:
        warn_of_rates_without_meiosis("--recombination", mode, list(map(any, sex_rates)))
    explicit_count = max(value_counts) if "recombination" in options and not mode.is_haploid else 0
    mean_rates = tuple(
        average_over_sexes(mode, interval_rates.__getitem__)
        for interval_rates in zip(*sex_rates, strict=True)
    )
    has_sex_rates = mode == AUTOSOME and sex_rates[0] != sex_rates[1]
    return LocusGenome(mean_rates, explicit_count, mode, sex_rates if has_sex_rates else None)
