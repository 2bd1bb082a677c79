"""Division of the genome into windows, and the parental homolog that a gamete has within one.

Births are pure functions of their keys, so separately traced windows pass through the same pedigree
and the same meioses. A short window has few splits and merges, which are the costly steps.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from popsim.engine import crossovers
from popsim.engine.chiasmata import truncate_chiasma_model
from popsim.engine.crossovers import CrossoverModel, SexSpecificCrossovers
from popsim.engine.linkage import (
    LinkageMap,
    build_linkage_map,
    position_to_unit,
    store_units,
    unit_to_position,
)
from popsim.engine.rng import ONE, TWO, ZERO
from popsim.engine.rules import IntervalMeiosis, build_interval_meiosis
from popsim.engine.sexes import get_entry_by_sex
from popsim.engine.simd import LANE_COUNT, allocate_lane_words, for_each_lane
from popsim.engine.transmission import GameteLanes, transmit_loci
from popsim.genealogies.lineages import LineageArrays
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.genome import LocusGenome
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import by_type, inline

# Tests vary the next two constants, to show that results do not depend on them.
# The map length of a window, on chromosomes of up to one Morgan.
WINDOW_MORGANS = 0.1
# The map length of the longest chromosome on which the tracer fast-forwards.
RARE_CROSSOVER_MORGANS = 0.025
_MAX_WINDOW_BASES = 2**30
_LOCI_PER_WORD = 64


class BaseWindow(NamedTuple):
    """An interval of a chromosome. `linkage` has the map units of the whole chromosome."""

    start: int
    length: int
    chromosome: Word
    linkage: LinkageMap
    # Whether few gametes have any crossover on the chromosome.
    has_rare_crossovers: bool

    @property
    def map_count(self) -> int:
        return len(self.linkage.knot_units)


class LocusWindow(NamedTuple):
    """The abstract loci of one transmission word. A locus's map unit is its bit index."""

    start: int
    length: int
    meiosis: IntervalMeiosis

    @property
    def map_count(self) -> int:
        return 1


Window = BaseWindow | LocusWindow


def build_windows(genome: LocusGenome | ChromosomalGenome, chromosome_index: int) -> list[Window]:
    """Return the windows of one chromosome, in order. Abstract loci are all on chromosome 0."""
    if isinstance(genome, LocusGenome):
        meiosis = build_interval_meiosis(genome)
        starts = range(0, genome.locus_count, _LOCI_PER_WORD)
        return [
            LocusWindow(start, min(_LOCI_PER_WORD, genome.locus_count - start), meiosis)
            for start in starts
        ]
    chromosome = genome.chromosomes[chromosome_index]
    full_map, morgans = build_linkage_map(chromosome), chromosome.compute_morgans()
    # A long chromosome's gametes cost more to decode, so its windows are longer.
    window_count = max(1, round(morgans / WINDOW_MORGANS / math.sqrt(max(1, morgans))))
    morgans_by_sex = [
        chromosome.get_sex_map(sex).compute_morgans() for sex in range(len(full_map.knot_units))
    ]
    longer_map_sex = morgans_by_sex.index(max(morgans_by_sex))
    has_rare_crossovers = max(morgans_by_sex) <= RARE_CROSSOVER_MORGANS
    cut_units = (
        np.uint64(crossovers.MAP_UNIT_COUNT * index // window_count)
        for index in range(1, window_count)
    )
    boundaries = {int(unit_to_position(full_map, unit, longer_map_sex)) for unit in cut_units}
    boundaries |= {*range(0, chromosome.length, _MAX_WINDOW_BASES), chromosome.length}
    windows: list[Window] = []
    for start, stop in itertools.pairwise(sorted(boundaries)):
        first, last = np.searchsorted(full_map.knot_positions, [start + 1, stop]).tolist()
        knots, crossover_model = slice(first - 1, last + 1), full_map.crossover_model
        units, slopes = (
            tuple(column[knots].copy() for column in columns) for columns in full_map[2:]
        )
        if isinstance(crossover_model, SexSpecificCrossovers) and crossover_model.chiasma_model:
            stop_units = [int(position_to_unit(full_map, stop, sex)) for sex in range(2)]
            crossover_model = crossover_model._replace(
                chiasma_model=truncate_chiasma_model(crossover_model.chiasma_model, stop_units)
            )
        linkage = LinkageMap(crossover_model, full_map.knot_positions[knots] - start, units, slopes)
        windows.append(
            BaseWindow(
                start, stop - start, np.uint64(chromosome_index), linkage, has_rare_crossovers
            )
        )
    return windows


@by_type
def set_map_units(
    window: BaseWindow, position: int, unit_columns: tuple[Array, ...], lane: int
) -> None:
    """Store the map unit of `position` on each genetic map in `unit_columns[map][lane]`."""
    store_units(window.linkage, position, unit_columns, lane)


@set_map_units.register
def _set_locus_units(
    window: LocusWindow, position: int, unit_columns: tuple[Array, ...], lane: int
) -> None:
    unit_columns[0][lane] = position


@inline
def _start_meiosis(
    lane: int, chromosome_index: Word, crossover_model: CrossoverModel, lineages: LineageArrays
) -> None:
    """Move `lane` to the homolog on which its gamete starts, and flag excess crossovers."""
    gamete_word, sex = lineages.gamete_words[lane], lineages.chromosomes[lane]
    word = lineages.gamete_words[lane] = crossovers.get_chromosome_word(
        crossover_model, gamete_word, chromosome_index, sex
    )
    lineages.chromosomes[lane] = TWO * lineages.parents[lane] + crossovers.get_start_homolog(word)
    lineages.crossover_flags[lane] = crossovers.has_excess_crossovers(crossover_model, word)


@inline
def _apply_crossovers(
    lane: int, crossover_a: Word, crossover_b: Word, lineages: LineageArrays
) -> None:
    """Switch homolog for a crossover before the lineage's material, and flag one within it."""
    sex = lineages.gamete_words[lane]
    first_unit = get_entry_by_sex(lineages.first_units, lane, sex)
    last_unit = get_entry_by_sex(lineages.last_units, lane, sex)
    lineages.chromosomes[lane] ^= np.uint64((crossover_a < first_unit) ^ (crossover_b < first_unit))
    lineages.crossover_flags[lane] |= (crossover_a >= first_unit) & (crossover_a < last_unit) | (
        crossover_b >= first_unit
    ) & (crossover_b < last_unit)


@by_type
def choose_homologs(window: BaseWindow, lineage_count: int, lineages: LineageArrays) -> None:
    """Move each lineage to a chromosome of its parent, and flag those that may be split.

    Reads `parents` and `gamete_words`, and leaves `gamete_words` in the form that `find_first_run`
    takes.
    """
    crossover_model = window.linkage.crossover_model
    for_each_lane(_start_meiosis, lineage_count, (window.chromosome, crossover_model, lineages))
    crossovers.visit_crossovers(
        crossover_model, lineage_count, lineages.gamete_words, _apply_crossovers, (lineages,)
    )


@choose_homologs.register
def _choose_locus_homologs(
    window: LocusWindow, lineage_count: int, lineages: LineageArrays
) -> None:
    homologs, scratch = lineages.generation_keys, allocate_lane_words()
    for offset in range(0, lineage_count, LANE_COUNT):
        lane_count = min(LANE_COUNT, lineage_count - offset)
        gametes = GameteLanes(lineages.gamete_words[offset:], lineages.chromosomes[offset:])
        for word_index in range(window.start // _LOCI_PER_WORD + 1):
            transmit_loci(
                window.meiosis, word_index, lane_count, gametes, homologs[offset:], scratch
            )
    for lane in range(lineage_count):
        homolog_bits, first_unit = homologs[lane], lineages.first_units[0][lane]
        switches = (homolog_bits ^ (homolog_bits >> ONE)) & (
            (ONE << lineages.last_units[0][lane]) - ONE
        )
        lineages.gamete_words[lane], lineages.crossover_flags[lane] = (
            homolog_bits,
            switches >> first_unit != ZERO,
        )
        lineages.chromosomes[lane] = TWO * lineages.parents[lane] + (
            (homolog_bits >> first_unit) & ONE
        )


@by_type
def find_first_run(
    window: BaseWindow, gamete_word: Word, first_unit: Word, last_unit: Word
) -> tuple[Word, int]:
    """Return the homolog at `first_unit`, and the position after the next crossover.

    The position is 0 if there is no crossover before `last_unit`.
    """
    homolog, next_crossover = crossovers.find_homolog_interval(
        window.linkage.crossover_model, gamete_word, first_unit
    )
    return homolog, unit_to_position(
        window.linkage, next_crossover, gamete_word
    ) if next_crossover < last_unit else 0


@find_first_run.register
def _find_first_locus_run(
    window: LocusWindow, gamete_word: Word, first_unit: Word, last_unit: Word
) -> tuple[Word, int]:
    homolog = (gamete_word >> first_unit) & ONE
    for locus in range(np.int64(first_unit) + 1, np.int64(last_unit) + 1):
        if (gamete_word >> np.uint64(locus)) & ONE != homolog:
            return homolog, locus
    return homolog, 0
