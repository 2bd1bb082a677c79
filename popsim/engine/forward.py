"""The forward simulation: every generation from the founders to the present, in bounded memory."""

from collections.abc import Callable

import numpy as np

from popsim.engine import blocks
from popsim.engine.blocks import BirthBlock
from popsim.engine.founder_alleles import FounderAlleles, estimate_allele_bytes
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats
from popsim.utils.parallel import OrderedLock, iter_batches, map_in_order, run_interruptibly
from popsim.utils.progress import track_progress


def estimate_forward_bytes(model: ParsedModel, threads: int) -> int:
    max_generation_bytes = blocks.get_generation_bytes(model, blocks.get_max_generation_size(model))
    return estimate_allele_bytes(model) + threads * max(blocks.BLOCK_BYTES, max_generation_bytes)


def run_forward(
    model: ParsedModel,
    generations: int,
    get_block: Callable[[range], BirthBlock],
    store_block: Callable[[BirthBlock, Floats], None],
    threads: int,
) -> Array:
    """Propagate the founder alleles through `generations`, and return those of the present.

    `get_block` supplies the births of a range of generations. `store_block` receives each block and
    its heterozygosity as float64 [generation, deme, locus], which for the oldest block ends with a
    row for the founders. Both are called from several threads. Only the alleles must pass through
    the blocks in order, and groups of loci do so as a pipeline.
    """
    alleles = run_interruptibly(lambda: FounderAlleles(model, generations))
    groups = [
        (OrderedLock(), strips)
        for strips in iter_batches(alleles.strip_count, -(-alleles.strip_count // threads))
    ]
    block_ranges = list(blocks.iter_block_ranges(model, generations))[::-1]
    size_table = build_size_table(model.history)

    def process_block(block_index: int) -> int:
        block = get_block(block_ranges[block_index])
        row_count = len(block.generations) + (block_index == 0)
        heterozygosity = np.empty((row_count, len(model.history.demes), model.genome.locus_count))
        if block_index == 0:
            heterozygosity[-1] = alleles.compute_founder_heterozygosity(generations)
        for lock, strips in groups:
            with lock.acquire(block_index):
                alleles.propagate(block, strips, heterozygosity)
        store_block(block, heterozygosity)
        return len(block.parents)

    with track_progress(size_table.count_births(generations), "births") as advance_progress:
        for birth_count in map_in_order(process_block, range(len(block_ranges)), threads):
            advance_progress(birth_count)
    return run_interruptibly(alleles.build_present_alleles)
