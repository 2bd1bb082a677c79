"""The load statistics of a population with a DFE through time, with the cost of fixed mutations."""

import itertools
from typing import NamedTuple

import numpy as np

from popsim.engine.descent import Descent
from popsim.engine.selection import load_statistics
from popsim.engine.selection.breeder import Breeder
from popsim.engine.selection.deme_statistics import DEME_COLUMNS, multiply_fixed_fitnesses
from popsim.engine.selection.haplotypes import COEFFICIENT
from popsim.engine.selection.history import SelectedHistory
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Floats, Integers
from popsim.utils.parallel import get_call_thread_count, run_interruptibly
from popsim.utils.progress import track_progress

LOAD_HISTORY_COLUMNS = (*load_statistics.LOAD_COLUMNS, "fixed_fitness")
_RECENT_SAMPLE_COUNT = 101


class LoadHistory(NamedTuple):
    """Statistics at sampled generations, oldest first and ending with the present.

    Attributes:
        generations: int64 [row].
        table: float64 [row, deme, LOAD_HISTORY_COLUMNS], with NaN where a deme does not exist.
        deme_table: Likewise for `get_deme_columns`, which is empty for a single deme.
    """

    generations: Integers
    table: Floats
    deme_table: Floats


def collect_load_history(descent: Descent) -> LoadHistory:
    """Return the statistics that were recorded while the population was bred."""
    history = descent.selected_history
    assert history

    def collect_rows() -> LoadHistory:
        generations, table = history.collect_load_statistics()
        # An older checkpoint lacks the columns for each deme, so those require a replay.
        if (np.isnan(table[..., -1]) & ~np.isnan(table[..., 0])).any():
            table = _replay_statistics(descent, generations, get_call_thread_count())
        return _add_fixed_fitness(history, generations, table)

    return run_interruptibly(collect_rows)


def compute_recent_load_history(descent: Descent, oldest: int, threads: int) -> LoadHistory:
    """Breed the generations from `oldest` again, and return statistics at shorter intervals."""
    history = descent.selected_history
    assert history
    oldest = min(oldest, run_interruptibly(lambda: history.mutation_start))
    samples = np.linspace(0, oldest, _RECENT_SAMPLE_COUNT).round().astype(np.int64)
    generations = np.unique(samples)[::-1]
    return run_interruptibly(
        lambda: _add_fixed_fitness(
            history, generations, _replay_statistics(descent, generations, threads)
        )
    )


def _replay_statistics(descent: Descent, generations: Integers, threads: int) -> Floats:
    history, model = descent.selected_history, descent.model
    assert history
    breeder = Breeder(model, descent.keys, threads)
    get_sizes = build_size_table(model.history).get_sizes
    parents = history.load_state(int(generations[0]))
    rows = [breeder.compute_load_statistics(parents, get_sizes(generations[0]))]
    with track_progress(generations[0], "generations of load statistics") as advance_progress:
        for older, younger in itertools.pairwise(generations.tolist()):
            era = descent.get_era(younger)
            # An era ends at every event, such as an allele's origin, and its parents are stored.
            if era.stop <= older:
                parents = history.load_state(era.stop)
            result = breeder.breed(era.key, range(younger, min(older, era.stop)), parents)
            parents = result.youngest
            rows.append(breeder.compute_load_statistics(parents, get_sizes(younger)))
            advance_progress(older - younger)
    return np.concatenate(rows)[..., 1:]


def _add_fixed_fitness(
    history: SelectedHistory, generations: Integers, table: Floats
) -> LoadHistory:
    """Add the fitness of each row's fixed mutations, which are a prefix of the present's."""
    table, deme_table = np.split(table, [len(load_statistics.LOAD_COLUMNS)], axis=-1)
    haplotypes = history.load_state(0).haplotypes
    fixed_counts = table[..., LOAD_HISTORY_COLUMNS.index("fixed")]
    assert haplotypes
    products = [
        multiply_fixed_fitnesses(haplotypes.fixed[: int(count), COEFFICIENT])
        for count in np.nanmax(fixed_counts, axis=1)
    ]
    fixed_fitness = np.where(np.isnan(fixed_counts), np.nan, np.array(products)[:, None])
    if deme_table.size:
        # What is fixed in the whole population is fixed in each deme too.
        deme_table[..., DEME_COLUMNS.index("deme_fixed")] += fixed_counts
        deme_table[..., DEME_COLUMNS.index("deme_fixed_fitness")] *= fixed_fitness
    return LoadHistory(generations, np.dstack([table, fixed_fitness]), deme_table)
