"""Convert a `stdpopsim.Contig` to popsim's options for the genome and the DFE."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from popsim.io.dfe.mutation_types import read_mutation_types
from popsim.model.dfe import MutationType, parse_mutation_types
from popsim.model.genetic_map import MAX_CHROMOSOMES
from popsim.utils.arrays import Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_integer, to_list

# SLiM's rate between two bases is their recombination probability, so 1/2 leaves them unlinked.
_UNLINKED_RATE = 0.5
# Below this rate, a probability and its distance in Morgans differ by less than 1%.
_MIN_CONVERTED_RATE = 0.01


def _read_link_rates(contig: Any) -> tuple[Integers, Floats]:
    """Return knots and rates such that the rate at base x applies between bases x and x + 1.

    In an `msprime.RateMap` it applies between x − 1 and x.
    """
    _, left, right = contig.coordinates
    rate_map = contig.recombination_map
    if (rate_map.position % 1).any():
        raise PopsimError("the contig's recombination map must have integer positions")
    knots = rate_map.position.astype(np.int64)
    knots[(left < knots) & (knots < right)] -= 1
    is_nonempty = np.diff(knots) > 0
    # The rate is NaN outside the part of a chromosome that is simulated.
    return np.unique(knots), np.nan_to_num(rate_map.rate[is_nonempty])


def _find_chromosome_bounds(knots: Integers, rates: Floats) -> list[int]:
    """Return 0, each base that is unlinked to the previous one, and the contig's length."""
    length, is_unlinked = int(knots[-1]), rates >= _UNLINKED_RATE
    starts, stops = knots[:-1][is_unlinked] + 1, np.minimum(knots[1:][is_unlinked] + 1, length)
    if (chromosome_count := 1 + (stops - starts).sum()) > MAX_CHROMOSOMES:
        raise PopsimError(
            f"recombination rates of {_UNLINKED_RATE} or more split the contig into "
            f"{chromosome_count:,} chromosomes, and the limit is {MAX_CHROMOSOMES:,}"
        )
    return [0, *itertools.chain(*map(range, starts, stops, strict=True)), length]


def _convert_to_morgans(rates: Floats) -> Floats:
    """Invert Haldane's map function. Links between chromosomes get a distance of 0."""
    rates = np.where(rates < _UNLINKED_RATE, rates, 0)
    return np.where(rates < _MIN_CONVERTED_RATE, rates, -np.log1p(-2 * rates) / 2)


def split_contig(contig: Any, rate_factor: float) -> tuple[dict[str, Any], dict[str, range]]:
    """Return `genetic_map`, with its rates times `rate_factor`, and each chromosome's bases.

    The contig is one chromosome, unless its map has unlinked neighboring bases.
    """
    knots, rates = _read_link_rates(contig)
    bounds, morgans = _find_chromosome_bounds(knots, rates), _convert_to_morgans(rates)
    contig_name = str(contig.coordinates[0] or 1)
    genetic_map, spans = {}, {}
    for number, (start, stop) in enumerate(itertools.pairwise(bounds), start=1):
        name = f"{contig_name}.{number}" if len(bounds) > 2 else contig_name
        positions = np.r_[start, knots[(start < knots) & (knots < stop)], stop]
        interval_indices = knots.searchsorted(positions[:-1], "right") - 1
        genetic_map[name] = {
            "position": positions - start,
            "rate": rate_factor * morgans[interval_indices],
        }
        spans[name] = range(start, stop)
    return genetic_map, spans


def convert_selected_sites(raw_sites: Any, spans: Mapping[str, range]) -> list[str]:
    """Convert `selected_site` from the contig's coordinates to those of its chromosomes."""
    sites, length = [], sum(map(len, spans.values()))
    for raw_site in to_list(raw_sites):
        is_pair = isinstance(raw_site, tuple | list)
        raw_base = raw_site[-1] if is_pair else str(raw_site).rpartition(":")[2]
        base = parse_integer("selected_site", raw_base, 0, length - 1)
        sites += [f"{name}:{base - span.start}" for name, span in spans.items() if base in span]
    return sites


def _load_mutation_types(dfe: Any) -> tuple[MutationType, ...]:
    return parse_mutation_types(read_mutation_types(dfe), None)


def get_neutral_fraction(dfe: Any) -> float:
    """Unlike stdpopsim's `is_neutral`, this includes any distribution whose effects are all 0."""
    return sum(
        mutation_type.fraction
        for mutation_type in _load_mutation_types(dfe)
        if mutation_type.is_neutral
    )


def build_dfe_options(contig: Any, spans: Mapping[str, range]) -> dict[str, Any]:
    """Return the options of the contig's DFE, which may have been added several times."""
    selected = [
        (dfe, intervals)
        for dfe, intervals in zip(contig.dfe_list, contig.interval_list, strict=True)
        if len(intervals)
        and any(
            mutation_type.fraction and not mutation_type.is_neutral
            for mutation_type in _load_mutation_types(dfe)
        )
    ]
    if not selected:
        return {}
    dfes, interval_arrays = zip(*selected, strict=True)
    if len(set(map(_load_mutation_types, dfes))) > 1:
        raise PopsimError(
            f"the contig has different DFEs ({', '.join(dfe.id for dfe in dfes)}) in different "
            "intervals, and popsim has one for all its regions"
        )
    intervals = np.vstack(interval_arrays)
    regions = {}
    for name, span in spans.items():
        clipped = intervals.clip(span.start, span.stop) - span.start
        if len(nonempty := clipped[clipped[:, 0] < clipped[:, 1]]):
            regions[name] = nonempty
    return {"dfe": dfes[0], "dfe_rate": contig.mutation_rate, "dfe_regions": regions}
