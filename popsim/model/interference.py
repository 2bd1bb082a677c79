"""The option `interference`: Housworth and Stahl's parameters for each chromosome and sex."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from popsim.model.chromosome_names import find_chromosome_index
from popsim.model.genetic_map import NO_INTERFERENCE, Chromosome, Interference
from popsim.model.inheritance import SEXES
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_float, split_by_sex, to_list
from popsim.utils.progress import warn_unused

MIN_SHAPE, MAX_SHAPE = 0.1, 1000
_INLINE_VALUE = re.compile(r"((fe)?male|[-+=,.\s\de])*|(fe)?male\s*=.*", re.IGNORECASE)

# [sex]
type SexInterference = tuple[Interference, Interference]
# The pair (ν, p), or a dict by sex or by chromosome name.
type InterferenceOption = tuple[float, ...] | dict[str, InterferenceOption]


def is_inline_interference(raw_value: object) -> bool:
    """Return whether `raw_value` is text with the numbers themselves, rather than a file name."""
    return isinstance(raw_value, str) and bool(_INLINE_VALUE.fullmatch(raw_value))


def _parse_parameters(raw_value: Any) -> Interference:
    if not 1 <= len(numbers := to_list(raw_value)) <= 2:
        raise PopsimError(f"interference is NU or NU,P, such as 5 or 7.5,0.07, and not {raw_value}")
    shape = parse_float("the interference's shape ν", numbers[0], MIN_SHAPE, MAX_SHAPE)
    raw_fraction = numbers[1] if len(numbers) == 2 else 0
    escape_fraction = parse_float("the share p that escapes interference", raw_fraction, 0, 1)
    if shape == 1 or escape_fraction == 1:
        return NO_INTERFERENCE
    return Interference(shape, escape_fraction)


def parse_sex_interference(raw_value: Any) -> SexInterference:
    """Parse one chromosome's parameters, which may be by sex."""
    female, male = split_by_sex("--interference", raw_value) or (raw_value, raw_value)
    return _parse_parameters(female), _parse_parameters(male)


def parse_interference(chromosomes: Sequence[Chromosome], raw_value: Any) -> list[SexInterference]:
    """Return each chromosome's parameters. A table may also list other chromosomes."""
    if all(chromosome.inheritance_mode.is_haploid for chromosome in chromosomes):
        warn_unused("--interference", "no chromosome has a meiosis.")
    if not isinstance(raw_value, Mapping) or split_by_sex("--interference", raw_value):
        return [parse_sex_interference(raw_value)] * len(chromosomes)
    names, values, interferences = list(map(str, raw_value)), list(raw_value.values()), []
    for chromosome in chromosomes:
        if (index := find_chromosome_index(names, chromosome.name)) is not None:
            interferences.append(parse_sex_interference(values[index]))
        elif chromosome.compute_morgans():
            raise PopsimError(
                f"--interference has no values for chromosome {chromosome.name}. Add them, with "
                "ν = 1 for no interference."
            )
        else:
            interferences.append((NO_INTERFERENCE, NO_INTERFERENCE))
    return interferences


def _format_sex_interference(interference: SexInterference) -> InterferenceOption:
    female, male = map(tuple, interference)
    return female if female == male else dict(zip(SEXES, (female, male), strict=True))


def format_interference(chromosomes: Sequence[Chromosome]) -> InterferenceOption | None:
    """Return the shortest value that `parse_interference` maps to these parameters, or None."""
    by_name = {
        chromosome.name: chromosome.interference
        for chromosome in chromosomes
        if not chromosome.inheritance_mode.is_haploid
    }
    distinct_values = set(by_name.values())
    if distinct_values <= {(NO_INTERFERENCE, NO_INTERFERENCE)}:
        return None
    if len(distinct_values) == 1:
        return _format_sex_interference(*distinct_values)
    return {name: _format_sex_interference(value) for name, value in by_name.items()}
