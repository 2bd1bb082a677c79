"""Pairs each chromosome's female map with its male map."""

from collections import defaultdict
from collections.abc import Callable, Collection
from typing import NamedTuple

from popsim.io.maps.column_roles import FEMALE, MALE
from popsim.io.maps.validation import ONE_SEX, format_allow_option, format_names
from popsim.model.chromosome_names import normalize_chromosome_name
from popsim.model.genetic_map import Chromosome, merge_sex_maps
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

# The two maps of one assembly usually end within this fraction of each other.
_END_TOLERANCE = 0.1
# These recombine in at most one sex.
_SEX_LINKED_KEYS = ("x", "y", "z", "w", "mt")


class SexMap(NamedTuple):
    """A chromosome's map in the meioses of one sex, or of both."""

    sex: str
    chromosome: Chromosome


def _combine_maps(maps: list[SexMap]) -> Chromosome:
    if len(maps) == 1:
        return maps[0].chromosome
    name = maps[0].chromosome.name
    if sorted(sex for sex, _ in maps) != [FEMALE, MALE]:
        raise PopsimError(
            f"chromosome {name} has {len(maps)} maps. Give one for each sex, as in "
            "--genetic-map female=A,male=B, or name the chromosomes, as in --genetic-map 1=A,2=B."
        )
    by_sex = dict(maps)
    female, male = by_sex[FEMALE], by_sex[MALE]
    if abs(female.length - male.length) > _END_TOLERANCE * max(female.length, male.length):
        log.warning(
            "On chromosome %s the female map ends at %s and the male at %s. The shorter has no "
            "crossovers beyond its end.",
            name,
            f"{female.length:,}",
            f"{male.length:,}",
            extra={"topic": "ends of two maps"},
        )
    return merge_sex_maps(female, male)


def pair_maps(
    maps: list[SexMap], get_key: Callable[[str], str], allowed: Collection[str]
) -> list[Chromosome]:
    """Return the chromosomes by first occurrence. `get_key` is equal for the names of one."""
    groups: dict[str, list[SexMap]] = defaultdict(list)
    for sex_map in maps:
        groups[get_key(sex_map.chromosome.name)].append(sex_map)
    chromosomes = list(map(_combine_maps, groups.values()))
    unpaired = [first for first, *others in groups.values() if first.sex and not others]
    names = [
        x.name for _, x in unpaired if normalize_chromosome_name(x.name) not in _SEX_LINKED_KEYS
    ]
    if names and ONE_SEX not in allowed and {FEMALE, MALE} <= {sex for sex, _ in maps}:
        raise PopsimError(
            f"chromosome {format_names(names)} has a map for one sex only. Add the other, or give "
            f"{format_allow_option(allowed, ONE_SEX)} to use that map in each sex that recombines."
        )
    return chromosomes
