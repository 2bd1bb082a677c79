"""Match a DFE's regions to a genome's chromosomes."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from popsim.model.chromosome_names import match_chromosome_names
from popsim.model.chromosomes import get_chromosome_index
from popsim.model.genetic_map import Chromosome
from popsim.model.intervals import count_bases, merge_intervals
from popsim.model.regions import IN_MEMORY, Regions
from popsim.utils.arrays import Integers
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

# A map ends at its last marker, so a few of a genome's genes usually lie beyond it.
_MAX_CLIPPED_FRACTION = 0.05
_MAX_LISTED_NAMES = 5


def _format_names(keys: Sequence[str]) -> str:
    text = ", ".join(key.partition(",")[0] for key in keys[:_MAX_LISTED_NAMES])
    if len(keys) > _MAX_LISTED_NAMES:
        text += f" and {len(keys) - _MAX_LISTED_NAMES:,} more"
    return text


def _match_chromosomes(
    regions: Regions, chromosomes: Sequence[Chromosome]
) -> tuple[dict[int, Integers], list[str]]:
    """Return the intervals by chromosome index, in the genome's order, and the unmatched keys."""
    names = [chromosome.name for chromosome in chromosomes]
    indices = match_chromosome_names(names, ",".join(regions.intervals).split(","))
    arrays_by_index, unmatched = defaultdict(list), []
    for key, rows in regions.intervals.items():
        if not key and len(names) > 1:
            raise PopsimError(
                f"each region needs its chromosome, as in {names[0]}:0-5000, or in Python "
                f"{{{names[0]!r}: intervals}}"
            )
        index: int | None
        if not key:
            index = 0
        elif not regions.source:
            index = get_chromosome_index(chromosomes, key)
        else:
            index = next((indices[alias] for alias in key.split(",") if alias in indices), None)
        if index is None:
            unmatched.append(key)
        else:
            arrays_by_index[index].append(rows)
    return {
        index: merge_intervals(np.concatenate(arrays_by_index[index]))
        for index in sorted(arrays_by_index)
    }, unmatched


def _build_name_error(
    regions: Regions, unmatched: list[str], empty_names: list[str], has_matches: bool
) -> PopsimError:
    hint = " If they are different sequences, give --dfe-outside drop." if has_matches else ""
    return PopsimError(
        f"{regions.source} has regions on {_format_names(unmatched)}, which the genome lacks, and "
        f"none on the genome's {_format_names(empty_names)}. Pair their names, as in "
        f"--dfe-chromosomes {unmatched[0].partition(',')[0]}={empty_names[0]}.{hint}"
    )


def map_regions_to_genome(regions: Regions, chromosomes: Sequence[Chromosome]) -> Regions:
    """Return the regions within the genome, by its names and in its order.

    Raises PopsimError if what lies outside suggests other names or another assembly.
    """
    source = regions.source or "--dfe-regions"
    if not len(regions):
        raise PopsimError(f"{source} has no regions")
    # Arrays are not checked, since a stored model has its annotation in that form.
    is_checked = not (regions.drops_outside or regions.source == IN_MEMORY)
    matched, unmatched = _match_chromosomes(regions, chromosomes)
    empty_names = [
        chromosome.name for index, chromosome in enumerate(chromosomes) if index not in matched
    ]
    if not matched or (is_checked and unmatched and empty_names):
        raise _build_name_error(regions, unmatched, empty_names, bool(matched))
    intervals, overruns = {}, {}
    for index, rows in matched.items():
        name, length = chromosomes[index].name, chromosomes[index].length
        if rows[-1, 1] > length:
            overruns[name] = f"{rows[-1, 1]:,} on chromosome {name} of {length:,} bases"
        if len(clipped := merge_intervals(rows.clip(0, length))):
            intervals[name] = clipped
    mapped_regions = Regions(intervals)
    clipped_fraction = 1 - mapped_regions.base_count / sum(map(count_bases, matched.values()))
    if overruns and not (intervals and regions.source):
        raise PopsimError(
            f"the regions of {source} lie off the genome's end: they run to "
            f"{next(iter(overruns.values()))}"
        )
    if is_checked and clipped_fraction > _MAX_CLIPPED_FRACTION:
        raise PopsimError(
            f"{clipped_fraction:.0%} of the bases in {source} lie off the genome's end: they "
            f"run to {next(iter(overruns.values()))}. Check that they are of this assembly. Give "
            "the whole lengths with --sequence-length, or --dfe-outside drop to simulate a part."
        )
    genome = tuple((chromosome.name, chromosome.length) for chromosome in chromosomes)
    if regions.source and genome not in regions.reported_genomes:
        regions.reported_genomes.add(genome)
        _report_coverage(regions, mapped_regions, chromosomes, unmatched, overruns)
    return mapped_regions


def _report_coverage(
    regions: Regions,
    mapped_regions: Regions,
    chromosomes: Sequence[Chromosome],
    unmatched: list[str],
    overruns: dict[str, str],
) -> None:
    percentage = (
        100 * mapped_regions.base_count / sum(chromosome.length for chromosome in chromosomes)
    )
    is_annotation = regions.source != IN_MEMORY
    if is_annotation:
        log.info(
            "With overlaps merged, the DFE has %s, %.3g%% of the genome.",
            mapped_regions,
            percentage,
        )
    if unmatched:
        log.warning(
            "Left out of %s: %s on %s, which the genome lacks.",
            regions.source,
            Regions({key: regions.intervals[key] for key in unmatched}),
            _format_names(unmatched),
        )
    if overruns:
        first_name, *other_names = overruns
        log.warning(
            "The regions of %s run to %s%s, and are cut off there. A --sequence-length lengthens "
            "a map's chromosomes.",
            regions.source,
            overruns[first_name],
            f", and off the end of {_format_names(other_names)} too" if other_names else "",
        )
    empty_names = [
        chromosome.name
        for chromosome in chromosomes
        if chromosome.name not in mapped_regions.intervals
    ]
    if empty_names and is_annotation:
        log.warning(
            "No selected mutation falls on %s: %s has no region there.",
            _format_names(empty_names),
            regions.source,
        )
