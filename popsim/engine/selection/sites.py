"""The alleles at named sites, carried forward. Bit s of a chromosome's entry is site s."""

import functools
from typing import NamedTuple

import numpy as np

from popsim.engine.births import DEME_SHIFT, get_gamete_word
from popsim.engine.hemizygosity import Hemizygosity, build_hemizygosity, get_sex_group_bounds
from popsim.engine.rng import ONE, TWO, ZERO, draw_index_pair, get_random_word
from popsim.engine.rules import (
    IntervalMeiosis,
    PositionMeiosis,
    build_interval_meiosis,
    build_position_meiosis,
)
from popsim.engine.selection.fitness import FitnessWorkspace
from popsim.engine.selection.loads import fitness_to_load
from popsim.engine.simd import LANE_COUNT, allocate_lane_words, for_each_lane, list_flagged_lanes
from popsim.engine.transmission import (
    GameteLanes,
    set_gametes_by_keys,
    transmit_loci,
    transmit_positions,
)
from popsim.model.genome import LocusGenome
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.jit import by_type, inline, kernel

# Where the keys for placing alleles start in a generation's selection stream, clear of all
# children.
_ORIGIN_STREAM_OFFSET = np.uint64(2**63)


class SelectedLoci(NamedTuple):
    """Named sites in a genome without positions. `loci` is int64 [site], the index of its locus."""

    meiosis: IntervalMeiosis
    loci: Integers


class SelectedSites(NamedTuple):
    """The named sites in the form that kernels take.

    Attributes:
        meiosis: How the sites recombine.
        loads: int64 [deme, site, copies], the load of 0, 1 and 2 copies of the allele.
        hemizygosity: The empty slots, or None if every site is diploid in both sexes.
    """

    meiosis: SelectedLoci | PositionMeiosis
    loads: Integers
    hemizygosity: Hemizygosity | None


@functools.lru_cache(maxsize=16)
def build_selected_sites(model: ParsedModel) -> SelectedSites:
    genome = model.genome
    sites = model.natural_selection.sites
    locations = [site.position for site in sites]
    demes = range(len(model.history.demes))
    loads = np.array(
        [
            [list(map(fitness_to_load, site.compute_fitnesses(deme))) for site in sites]
            for deme in demes
        ],
        np.int64,
    )
    loads = loads.reshape(len(demes), len(sites), 3)
    hemizygosity = build_hemizygosity(model, model.natural_selection.inheritance_modes)
    if isinstance(genome, LocusGenome):
        return SelectedSites(
            SelectedLoci(build_interval_meiosis(genome), np.array(locations)), loads, hemizygosity
        )
    return SelectedSites(build_position_meiosis(genome, locations), loads, hemizygosity)  # type: ignore[arg-type]


def get_site_allele_dtype(model: ParsedModel) -> type:
    return np.uint8 if len(model.natural_selection.sites) <= 8 else np.uint32


@by_type
def _draw_site_homologs(
    site_meiosis: PositionMeiosis, count: int, gametes: GameteLanes, homologs: Array
) -> None:
    """Set bit s of `homologs[lane]` to the homolog that the gamete has at site s."""
    transmit_positions(
        site_meiosis,
        np.int64(0),
        site_meiosis.locus_count,
        count,
        gametes,
        homologs,
        allocate_lane_words(),
    )


@_draw_site_homologs.register
def _draw_locus_homologs(
    site_meiosis: SelectedLoci, count: int, gametes: GameteLanes, homologs: Array
) -> None:
    bits = allocate_lane_words()
    scratch = allocate_lane_words()
    last_locus = 0
    for locus in site_meiosis.loci:
        last_locus = max(last_locus, locus)
    homologs[:count] = ZERO
    for word_index in range(last_locus // 64 + 1):
        transmit_loci(site_meiosis.meiosis, word_index, count, gametes, bits, scratch)
        for site, locus in enumerate(site_meiosis.loci):
            for lane in range(count if locus // 64 == word_index else 0):
                homologs[lane] |= (bits[lane] >> np.uint64(locus % 64) & ONE) << np.uint64(site)


@inline
def _set_gamete(
    lane: int,
    generation_key: Word,
    meiosis_key: Word,
    first: Word,
    indices: Array,
    gametes: GameteLanes,
) -> None:
    chromosome = gametes.chromosomes[lane] = first + indices[lane]
    gametes.words[lane] = get_gamete_word(generation_key, meiosis_key, chromosome)


@kernel
def transmit_alleles(
    sites: SelectedSites,
    generation_key: Word,
    meiosis_key: Word,
    deme_offsets: Integers,
    parents: Array,
    parent_alleles: Array,
    child_alleles: Array,
    fitness: FitnessWorkspace,
    allele_pairs: Array,
) -> None:
    """Write one generation's `child_alleles`. Only the meioses of heterozygous parents are drawn.

    `allele_pairs` is scratch with elements twice as wide as an allele, so that one lookup fetches
    both of a parent's entries. `fitness` is used only for its scratch arrays.
    """
    gametes = GameteLanes(allocate_lane_words(), allocate_lane_words())
    homologs = allocate_lane_words()
    flags, indices = fitness.flags, fitness.indices
    genotypes = parent_alleles.view(allele_pairs.dtype)
    parental_alleles = allele_pairs.view(parent_alleles.dtype)
    for deme in range(len(deme_offsets) - 1):
        deme_parents = parents[2 * deme_offsets[deme] : 2 * deme_offsets[deme + 1]]
        deme_alleles = child_alleles[2 * (deme_offsets[deme] - deme_offsets[0]) :]
        for index in range(len(deme_parents)):
            allele_pairs[index] = genotypes[deme_parents[index]]
        for index in range(len(deme_parents)):
            deme_alleles[index], flags[index] = (
                parental_alleles[2 * index],
                parental_alleles[2 * index] != parental_alleles[2 * index + 1],
            )
        heterozygote_count = list_flagged_lanes(flags, len(deme_parents), indices)
        first = np.uint64(2 * deme << DEME_SHIFT)
        for start in range(0, heterozygote_count, LANE_COUNT):
            batch_indices = indices[start:]
            count = min(LANE_COUNT, heterozygote_count - start)
            for_each_lane(
                _set_gamete, count, (generation_key, meiosis_key, first, batch_indices, gametes)
            )
            _draw_site_homologs(sites.meiosis, count, gametes, homologs)
            for lane in range(count):
                chromosome = np.uint64(batch_indices[lane])
                deme_alleles[chromosome] ^= (
                    deme_alleles[chromosome] ^ parental_alleles[TWO * chromosome + ONE]
                ) & homologs[lane]


@inline
def copy_alleles_to_clones(
    clone_flags: Array, parents: Array, parent_alleles: Array, child_alleles: Array
) -> None:
    """Overwrite the clones' alleles after `transmit_alleles`. The arrays are of one generation."""
    for child in range(len(parents) // 2):
        if clone_flags[child]:
            source = 2 * np.int64(parents[2 * child])
            child_alleles[2 * child], child_alleles[2 * child + 1] = (
                parent_alleles[source],
                parent_alleles[source + 1],
            )


@kernel
def _fill_site_homologs(
    sites: SelectedSites, keys: Array, meiosis_key: Word, homologs: Array
) -> None:
    gametes = GameteLanes(allocate_lane_words(), allocate_lane_words())
    for first in range(0, len(homologs), LANE_COUNT):
        count = min(LANE_COUNT, len(homologs) - first)
        set_gametes_by_keys(count, keys[first >> 1 :], meiosis_key, gametes)
        _draw_site_homologs(sites.meiosis, count, gametes, homologs[first:])


def compute_site_homologs(model: ParsedModel, keys: Array, meiosis_key: Word) -> Array:
    """Return uint8 [individual, slot, site], the homolog, given a key for each individual."""
    homologs = np.empty(2 * len(keys), np.uint64)
    _fill_site_homologs(build_selected_sites(model), keys, meiosis_key, homologs)
    return unpack_site_bits(homologs, model).reshape(len(keys), 2, -1)


def unpack_site_bits(entries: Array, model: ParsedModel) -> Array:
    """Return uint8 [entry, site], the bits of `entries`."""
    site_count = len(model.natural_selection.sites)
    return np.unpackbits(
        entries[:, None].view(np.uint8), axis=1, count=site_count, bitorder="little"
    )


@inline
def fill_empty_slots(
    hemizygosity: Hemizygosity | None,
    generation: int,
    deme_offsets: Integers,
    alleles: Array,
    total_copies: Integers,
) -> None:
    """Fill each empty slot from the other slot, and count the occupied ones in `total_copies`."""
    total_copies[:] = 2 * (deme_offsets[-1] - deme_offsets[0])
    if hemizygosity is None:
        return
    for group in range(2 * len(deme_offsets) - 2):
        first, stop = get_sex_group_bounds(hemizygosity, generation, deme_offsets, group)
        slot_0_mask = ZERO
        slot_1_mask = ZERO
        for site in range(len(total_copies)):
            has_slot_0 = hemizygosity.is_occupied[site, group & 1, 0]
            has_slot_1 = hemizygosity.is_occupied[site, group & 1, 1]
            slot_0_mask = slot_0_mask | np.uint64(has_slot_0) << np.uint64(site)
            slot_1_mask = slot_1_mask | np.uint64(has_slot_1) << np.uint64(site)
            total_copies[site] -= (stop - first) * (2 - has_slot_0 - has_slot_1)
        for individual in range(first, stop):
            alleles_0 = alleles[2 * individual] & slot_0_mask
            alleles_1 = alleles[2 * individual + 1] & slot_1_mask
            alleles[2 * individual] = alleles_0 | alleles_1 & ~slot_0_mask
            alleles[2 * individual + 1] = alleles_1 | alleles_0 & ~slot_1_mask


@inline
def recount_hemizygotes(
    hemizygosity: Hemizygosity | None,
    generation: int,
    deme_offsets: Integers,
    alleles: Array,
    genotype_counts: Array,
) -> None:
    """Correct `genotype_counts` for hemizygotes, which `add_site_loads` counts as homozygotes."""
    if hemizygosity is None:
        return
    for group in range(2 * len(deme_offsets) - 2):
        first, stop = get_sex_group_bounds(hemizygosity, generation, deme_offsets, group)
        for site in range(genotype_counts.shape[1]):
            carrier_count = ZERO
            if (
                hemizygosity.is_occupied[site, group & 1, 0]
                != hemizygosity.is_occupied[site, group & 1, 1]
            ):
                for individual in range(first, stop):
                    carrier_count += alleles[2 * individual] >> np.uint64(site) & ONE
            genotype_counts[group >> 1, site, 0] += carrier_count
            genotype_counts[group >> 1, site, 1] -= carrier_count


@kernel
def add_site_loads(
    sites: SelectedSites,
    deme_offsets: Integers,
    alleles: Array,
    has_loads: bool,
    fitness: FitnessWorkspace,
    genotype_counts: Array,
) -> None:
    """Add the sites' loads to `fitness.loads` if `has_loads`, and otherwise overwrite those.

    Also write the numbers of heterozygotes and homozygotes to `genotype_counts[deme, site]`.
    """
    for deme in range(len(deme_offsets) - 1):
        deme_loads = fitness.loads[
            deme_offsets[deme] - deme_offsets[0] : deme_offsets[deme + 1] - deme_offsets[0]
        ]
        copies = fitness.flags
        deme_alleles = alleles[2 * (deme_offsets[deme] - deme_offsets[0]) :]
        for site in range(sites.loads.shape[1]):
            bit = deme_alleles.dtype.type(ONE << np.uint64(site))
            _, heterozygote_load, homozygote_load = sites.loads[deme, site]
            for member in range(len(deme_loads)):
                copies[member] = (deme_alleles[2 * member] & bit != 0) + (
                    deme_alleles[2 * member + 1] & bit != 0
                )
            copy_count = homozygote_count = np.uint32(0)
            for member in range(len(deme_loads)):
                copy_count = np.uint32(copy_count + copies[member])
                homozygote_count = np.uint32(homozygote_count + (copies[member] >> 1))
            for member in range(len(deme_loads)):
                deme_loads[member] = (deme_loads[member] if site or has_loads else 0) + (
                    homozygote_load
                    if copies[member] == 2
                    else heterozygote_load
                    if copies[member]
                    else 0
                )
            genotype_counts[deme, site, 0] = copy_count - 2 * homozygote_count
            genotype_counts[deme, site, 1] = homozygote_count


@kernel
def introduce_allele(
    site: int, copies: int, keys: tuple[Word, Word], generation: int, alleles: Array
) -> None:
    """Set the allele of `site` in `copies` distinct, uniformly drawn entries of `alleles`."""
    key = get_random_word(
        get_random_word(keys[0], np.uint64(generation)) + keys[1],
        _ORIGIN_STREAM_OFFSET + np.uint64(site),
    )
    bit = alleles.dtype.type(ONE << np.uint64(site))
    draw_index = ZERO
    while copies:
        chromosome, _ = draw_index_pair(
            get_random_word(key, draw_index), np.uint64(len(alleles)), ZERO
        )
        copies = copies - (alleles[chromosome] & bit == 0)
        draw_index += ONE
        alleles[chromosome] |= bit
