"""The fitness datasets of a population file: a DFE's load and, optionally, individual fitnesses."""

import contextlib
from collections.abc import Iterator

import numpy as np

from popsim.engine.blocks import iter_block_ranges
from popsim.engine.descent import Descent
from popsim.io.storage.layout import DatasetLayout
from popsim.model.model import ParsedModel
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import map_in_order
from popsim.utils.progress import track_progress

# The (relative, absolute) tolerance for verifying each of these datasets. Their values come from
# exponentials, whose last digit may differ between processors.
TOLERANCES = {"genetic_load": (1e-9, 1e-12), "fitness": (1e-6, 1e-37)}
# A file with several demes may lack this dataset. `genetic_load` then breeds the population again.
DEME_LOAD = "deme_load"


def build_load_layouts(model: ParsedModel, census_count: int) -> dict[str, DatasetLayout]:
    """Return the layouts of the load datasets, or none if `model` has no DFE.

    `census_count` is an argument because under --since it is known only after the run.
    """
    if not model.natural_selection.dfe:
        return {}
    # Imported here, so that a neutral run does not import the selection engine.
    from popsim.engine.load_history import LOAD_HISTORY_COLUMNS
    from popsim.engine.selection.deme_statistics import get_deme_columns

    layouts = {
        "load_generations": DatasetLayout(
            (census_count,),
            np.dtype(np.int64),
            ("census",),
            "[n]: the generation of census n of the DFE's mutations. The last is the present.",
        ),
        "genetic_load": DatasetLayout(
            (census_count, len(model.history.demes), len(LOAD_HISTORY_COLUMNS)),
            np.dtype(np.float64),
            ("census", "deme", "column"),
            f"[n, d]: for deme d in census n, {', '.join(LOAD_HISTORY_COLUMNS)}.",
        ),
    }
    if deme_columns := get_deme_columns(model):
        layouts[DEME_LOAD] = layouts["genetic_load"]._replace(
            shape=(census_count, len(model.history.demes), len(deme_columns)),
            description=f"[n, d]: within deme d in census n, {', '.join(deme_columns)}.",
        )
    return layouts


def compute_load_arrays(descent: Descent) -> dict[str, Array]:
    if not descent.model.natural_selection.dfe:
        return {}
    from popsim.engine.load_history import collect_load_history

    return dict(
        zip(build_load_layouts(descent.model, 0), collect_load_history(descent), strict=False)
    )


def build_fitness_layouts(model: ParsedModel, generations: int) -> dict[str, DatasetLayout]:
    if not model.natural_selection:
        raise PopsimError(
            "--fitness needs a --selection or a --dfe, as in a neutral model all are equally fit"
        )
    return {
        "fitness": DatasetLayout(
            (build_size_table(model.history).count_births(generations + 1),),
            np.dtype(np.float32),
            ("birth",),
            "[offsets[g] + k]: the fitness of individual k of generation g, as a share of the "
            "highest in its deme. The founders come last.",
        )
    }


def iter_fitness_rows(descent: Descent, generations: int) -> Iterator[tuple[str, int, Array]]:
    """Yield /fitness in batches of (dataset name, index of the first row, rows)."""
    selected_history, model, row_offset = descent.selected_history, descent.model, 0
    assert selected_history

    def compute_batch(generation_range: range) -> Array:
        return np.concatenate(
            [selected_history.compute_fitnesses(generation) for generation in generation_range],
            dtype=np.float32,
        )

    # One thread, because the selected history holds the fitnesses of one chunk at a time.
    batches = map_in_order(compute_batch, iter_block_ranges(model, generations + 1), threads=1)
    birth_count = build_size_table(model.history).count_births(generations + 1)
    with contextlib.closing(batches), track_progress(birth_count, "births' fitnesses") as advance:
        for rows in batches:
            yield "fitness", row_offset, rows
            row_offset += len(rows)
            advance(len(rows))
