"""Rule 2 at every locus: which homolog a gamete has, for 64 loci and many gametes at once.

For loci without positions, an interval has a crossover if its uniform draw is below its rate. The
64 draws of a word are generated one binary digit at a time, and only until every comparison is
decided. That is exact, and takes a few random words for 64 loci, or one if they are unlinked. Loci
with positions take their homologs from the chromosome's crossovers.
"""

from typing import NamedTuple

import numpy as np

from popsim.engine import crossovers
from popsim.engine.births import draw_first_two_homologs, get_gamete_word
from popsim.engine.crossovers import get_chromosome_word, get_start_homolog, select_crossover_model
from popsim.engine.rng import ONE, ZERO, get_random_word
from popsim.engine.rules import IntervalMeiosis, PositionMeiosis
from popsim.engine.sexes import apply_word_masks, get_entry_by_sex, get_sex_index, select_by_sex
from popsim.engine.simd import allocate_lane_words
from popsim.utils.arrays import Array, Word
from popsim.utils.jit import by_type, inline, kernel

_ALL_BITS = np.uint64(2**64 - 1)


class GameteLanes(NamedTuple):
    """One gamete in each lane.

    Attributes:
        words: uint64 [lane], the result of `get_gamete_word`.
        chromosomes: uint64 [lane], the child's chromosome ID, whose slot is the parent's sex.
    """

    words: Array
    chromosomes: Array


@inline
def set_gametes(
    count: int, generation_key: Word, meiosis_key: Word, first_chromosome: int, gametes: GameteLanes
) -> None:
    """Fill `gametes` for `count` consecutive chromosomes of one generation."""
    for lane in range(count):
        chromosome = gametes.chromosomes[lane] = np.uint64(first_chromosome + lane)
        gametes.words[lane] = get_gamete_word(generation_key, meiosis_key, chromosome)


@inline
def set_gametes_by_keys(count: int, keys: Array, meiosis_key: Word, gametes: GameteLanes) -> None:
    """Fill `gametes` for both slots of each individual, given a key for each individual."""
    for lane in range(count):
        chromosome = gametes.chromosomes[lane] = np.uint64(lane & 1)
        gametes.words[lane] = get_gamete_word(keys[lane >> 1], meiosis_key, chromosome)


@by_type
def transmit_two_loci(meiosis: IntervalMeiosis, gamete_word: Word, sex: Word) -> Word:
    """Return bits 0 and 1 of `transmit_loci` for one gamete."""
    rate = select_by_sex(meiosis.first_thresholds[0], meiosis.first_thresholds[-1], sex)
    return draw_first_two_homologs(rate, apply_word_masks(meiosis.word_masks, gamete_word, sex))


@transmit_two_loci.register
def _transmit_two_positions(meiosis: PositionMeiosis, gamete_word: Word, sex: Word) -> Word:
    second_locus = min(1, meiosis.locus_count - 1)
    return (
        _find_locus_homolog(meiosis, 0, gamete_word, sex)
        | _find_locus_homolog(meiosis, second_locus, gamete_word, sex) << ONE
    )


@inline
def _get_planes_by_sex(planes: tuple[Array, ...], word_index: int, digit: int) -> tuple[Word, Word]:
    return planes[0][word_index, digit], planes[-1][word_index, digit]


@by_type
def transmit_loci(
    meiosis: IntervalMeiosis,
    word_index: int,
    count: int,
    gametes: GameteLanes,
    bits: Array,
    scratch: Array,
) -> None:
    """Set `bits[lane]` to the homologs of the 64 loci from 64·`word_index`, for `count` gametes.

    Call it with `word_index` 0, 1, … in order, because each call continues from the previous
    `bits`. `bits` and `scratch` are uint64 [lane].
    """
    (words, sexes), undecided = gametes, scratch
    certain_crossovers = _get_planes_by_sex(meiosis.digit_planes, word_index, 0)
    fractional_rates = _get_planes_by_sex(meiosis.remainder_planes, word_index, 0)
    for lane in range(count):
        first_homologs = transmit_two_loci(meiosis, words[lane], sexes[lane])
        start = bits[lane] >> 63 if word_index else first_homologs ^ ((first_homologs & ONE) << 1)
        bits[lane] = start ^ select_by_sex(*certain_crossovers, sexes[lane])
        undecided[lane] = select_by_sex(*fractional_rates, sexes[lane])
    digit = 0
    any_undecided = fractional_rates[0] | fractional_rates[1]
    while any_undecided:
        digit += 1
        rate_digits = _get_planes_by_sex(meiosis.digit_planes, word_index, digit)
        remainders = _get_planes_by_sex(meiosis.remainder_planes, word_index, digit)
        stream_index = np.uint64(64 * word_index + digit)
        any_undecided = ZERO
        for lane in range(count):
            uniform_digit = get_random_word(words[lane], stream_index)
            rate_digit = select_by_sex(*rate_digits, sexes[lane])
            bits[lane] ^= undecided[lane] & rate_digit & ~uniform_digit
            undecided[lane] &= ~(rate_digit ^ uniform_digit) & select_by_sex(
                *remainders, sexes[lane]
            )
            any_undecided |= undecided[lane]
    locus_mask = _ALL_BITS >> max(0, 64 * (word_index + 1) - meiosis.locus_count)
    for lane in range(count):
        # A prefix XOR converts the crossovers to the homolog at each locus.
        prefix_xor = bits[lane]
        for shift in (1, 2, 4, 8, 16, 32):
            prefix_xor ^= prefix_xor << shift
        bits[lane] = prefix_xor & locus_mask


@transmit_loci.register
def _transmit_position_word(
    meiosis: PositionMeiosis,
    word_index: int,
    count: int,
    gametes: GameteLanes,
    bits: Array,
    scratch: Array,
) -> None:
    transmit_positions(
        meiosis,
        64 * word_index,
        min(meiosis.locus_count, 64 * word_index + 64),
        count,
        gametes,
        bits,
        scratch,
    )


@inline
def _find_locus_homolog(meiosis: PositionMeiosis, locus: int, gamete_word: Word, sex: Word) -> Word:
    chromosome_index = meiosis.chromosome_indices[locus]
    crossover_model = select_crossover_model(meiosis.crossover_models, chromosome_index)
    word = get_chromosome_word(crossover_model, gamete_word, chromosome_index, sex)
    return crossovers.find_homolog_interval(
        crossover_model, word, get_entry_by_sex(meiosis.units, locus, sex)
    )[0]


@inline
def _apply_crossover(homologs: Word, crossover: Word, units: Array) -> Word:
    """Flip bit b of `homologs` for each locus `units[b]` that lies beyond `crossover`."""
    for index in range(len(units)):
        homologs ^= np.uint64(crossover < units[index]) << np.uint64(index)
    return homologs


@inline
def _apply_crossover_pair(
    lane: int,
    crossover: Word,
    next_crossover: Word,
    end_units: tuple[Word, ...],
    words: Array,
    homologs: Array,
) -> None:
    first_unit = select_by_sex(end_units[0], end_units[1], words[lane])
    last_unit = select_by_sex(end_units[2], end_units[3], words[lane])
    flips_first = (crossover < first_unit) ^ (next_crossover < first_unit)
    flips_last = (crossover < last_unit) ^ (next_crossover < last_unit)
    homologs[lane] ^= np.uint64(flips_first) | np.uint64(flips_last) << ONE


@kernel
def transmit_positions(
    meiosis: PositionMeiosis,
    first: int,
    stop: int,
    count: int,
    gametes: GameteLanes,
    bits: Array,
    homologs: Array,
) -> None:
    """Set bit b of `bits[lane]` to the homolog of locus `first + b`, for the loci below `stop`.

    Consecutive loci on one chromosome are processed together. `homologs` is scratch memory.
    """
    words = allocate_lane_words()
    lanes = allocate_lane_words()
    low = first
    for lane in range(count):
        bits[lane] = ZERO
    while low < stop:
        chromosome_index = meiosis.chromosome_indices[low]
        high = low + 1
        while high < stop and meiosis.chromosome_indices[high] == chromosome_index:
            high += 1
        crossover_model = select_crossover_model(meiosis.crossover_models, chromosome_index)
        female_units = meiosis.units[0]
        male_units = meiosis.units[-1]
        for lane in range(count):
            words[lane] = get_chromosome_word(
                crossover_model, gametes.words[lane], chromosome_index, gametes.chromosomes[lane]
            )
            homologs[lane] = ZERO - get_start_homolog(words[lane])
        # One or two loci are vectorized across gametes, and more are vectorized across loci.
        if high - low <= 2:
            end_units = (
                female_units[low],
                male_units[low],
                female_units[high - 1],
                male_units[high - 1],
            )
            crossovers.visit_crossovers(
                crossover_model, count, words, _apply_crossover_pair, (end_units, words, homologs)
            )
            scalar_count = crossovers.list_excess_lanes(crossover_model, count, words, lanes)
        else:
            scalar_count = count
            for lane in range(count):
                lanes[lane] = lane
        for lane in lanes[:scalar_count]:
            units = meiosis.units[get_sex_index(meiosis.units, words[lane])][low:high]
            start = ZERO - get_start_homolog(words[lane])
            homologs[lane] = crossovers.fold_crossovers(
                crossover_model, words[lane], _apply_crossover, start, (units,)
            )
        locus_mask = _ALL_BITS >> np.uint64(64 - (high - low))
        shift = np.uint64(low - first)
        for lane in range(count):
            bits[lane] |= (homologs[lane] & locus_mask) << shift
        low = high
