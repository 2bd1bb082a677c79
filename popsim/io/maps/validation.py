"""Checks for maps that are valid but probably wrong, and --map-allow, which skips them."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from popsim.model.chromosome_names import normalize_chromosome_name
from popsim.model.genetic_map import Chromosome
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_choice, to_list

ZERO_CM, STEEP_START, JOINS, ONE_SEX = "zero-cm", "steep-start", "joins", "one-sex"
# A start is steep if it has this many Morgans, at this multiple of the chromosome's mean rate.
_MIN_STEEP_MORGANS, _MIN_STEEP_RATIO = 0.1, 20
# Other simulators join chromosomes by one base with a rate of 1/2 or ln 2.
_MIN_JOIN_MORGANS = 0.3
_HAPLOID_KEYS = ("y", "w", "mt")
_MAX_LISTED_NAMES = 5


def parse_allowed(raw_value: Any) -> frozenset[str]:
    words = [] if raw_value is None else to_list(raw_value)
    return frozenset(
        parse_choice("--map-allow", x, (ZERO_CM, STEEP_START, JOINS, ONE_SEX)) for x in words
    )


def format_allow_option(allowed: Collection[str], check: str) -> str:
    return f"--map-allow {','.join([*sorted(allowed), check])}"


def format_names(names: Iterable[str]) -> str:
    names = list(dict.fromkeys(names))
    text, excess_count = ", ".join(names[:_MAX_LISTED_NAMES]), len(names) - _MAX_LISTED_NAMES
    return f"{text} and {excess_count:,} more" if excess_count > 0 else text


def check_start(source: str, chromosome: Chromosome, allowed: Collection[str]) -> None:
    """A map starts from 0 cM at base 0, but a file's cM may have another origin."""
    first_knot = int(chromosome.knots[1])
    morgans = first_knot * chromosome.rates[0]
    if STEEP_START in allowed or morgans <= _MIN_STEEP_MORGANS:
        return
    if chromosome.rates[0] > _MIN_STEEP_RATIO * chromosome.compute_morgans() / chromosome.length:
        raise PopsimError(
            f"in {source}, chromosome {chromosome.name} has {100 * morgans:,.4g} cM in its first "
            f"{first_knot:,} bases. Subtract that offset from its cM, or give "
            f"{format_allow_option(allowed, STEEP_START)} to use them as written."
        )


def check_zero_lengths(
    source: str, chromosomes: Sequence[Chromosome], allowed: Collection[str]
) -> None:
    """Markers that all have one genetic position, as 0 in PLINK's files, are usually unmapped."""
    names = [x.name for x in chromosomes if normalize_chromosome_name(x.name) not in _HAPLOID_KEYS]
    mapped_names = {chromosome.name for chromosome in chromosomes if chromosome.rates.any()}
    if ZERO_CM not in allowed and (names := [x for x in names if x not in mapped_names]):
        raise PopsimError(
            f"in {source}, chromosome {format_names(names)} has 0 cM. If it is unmapped, remove "
            f"its rows. If it has no crossovers, give {format_allow_option(allowed, ZERO_CM)}."
        )


def check_joins(source: str, chromosome: Chromosome, allowed: Collection[str]) -> None:
    indices = np.flatnonzero(chromosome.rates >= _MIN_JOIN_MORGANS)
    indices = indices[chromosome.knots[indices + 1] - chromosome.knots[indices] == 1]
    # A map of single bases only is a row of abstract loci.
    if JOINS not in allowed and len(indices) and len(chromosome.rates) < chromosome.length:
        rate = chromosome.rates[indices[0]]
        raise PopsimError(
            f"in {source}, chromosome {chromosome.name} has {rate:.3g} Morgans in the single base "
            f"{chromosome.knots[indices[0]]:,}. If that is a join between chromosomes, give each "
            f"its own map: the two sides would recombine with r = {-np.expm1(-2 * rate) / 2:.3g}, "
            f"and not 1/2. To use it as written, give {format_allow_option(allowed, JOINS)}."
        )
