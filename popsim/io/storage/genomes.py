"""The chromosome datasets of a population file: maps, DFE regions and, optionally, crossovers."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from popsim.engine.descent import Descent
from popsim.engine.gametes import iter_gamete_crossovers
from popsim.io.storage.layout import DatasetLayout
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.genetic_map import Chromosome, compute_chromosome_offsets
from popsim.model.inheritance import FEMALE, MALE, SEXES
from popsim.model.model import ParsedModel, get_identity_options
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.progress import track_progress

MAP_DATASETS = {
    "map_starts": "[n]: the first base of the map's interval n, with the chromosomes end to end.",
    "map_rates": "[n]: Morgans from each base of interval n to the next base. With two maps, "
    "[n, 0] is the female's and [n, 1] the male's.",
}
REGIONS_DESCRIPTION = "[n]: a chromosome's number, and a start and a stop on it as in BED."


def require_crossover_chromosomes(model: ParsedModel) -> tuple[Chromosome, ...]:
    if not isinstance(model.genome, ChromosomalGenome):
        raise PopsimError(
            "--crossovers needs chromosomes: a --sequence-length with a --recombination-rate, or "
            "a --genetic-map"
        )
    return model.genome.chromosomes


def build_genome_attributes(model: ParsedModel) -> dict[str, Any]:
    if not isinstance(genome := model.genome, ChromosomalGenome):
        return {}
    offsets = compute_chromosome_offsets(genome.chromosomes)
    return {
        "chromosomes": [chromosome.name for chromosome in genome.chromosomes],
        "chromosome_starts": offsets,
        "positions": np.array(
            [
                offsets[chromosome_index] + position
                for chromosome_index, position in genome.positions
            ]
        ),
    }


def build_map_arrays(model: ParsedModel) -> dict[str, Array]:
    if (maps := model.genetic_map) is None:
        return {}
    interval_starts = [
        start + chromosome.knots[:-1]
        for start, chromosome in zip(compute_chromosome_offsets(maps), maps, strict=False)
    ]
    rates = [chromosome.rates for chromosome in maps]
    if any(chromosome.sex_rates is not None for chromosome in maps):
        rates = [
            np.column_stack([chromosome_map.get_sex_map(sex).rates for sex in (FEMALE, MALE)])
            for chromosome_map in maps
        ]
    return {"map_starts": np.concatenate(interval_starts), "map_rates": np.concatenate(rates)}


def parse_map_arrays(
    length_entries: list[str], interval_starts: Array, rates: Array
) -> dict[str, Any]:
    """Rebuild the option `genetic_map` from a file's datasets and its `sequence_length`."""
    if rates.shape not in ((len(interval_starts),), (len(interval_starts), len(SEXES))):
        raise PopsimError("/map_rates does not have one or two rates for each of /map_starts")
    maps, start = {}, 0
    for name, _, length in (entry.rpartition("=") for entry in length_entries):
        rows = slice(*interval_starts.searchsorted([start, start + int(length)]))
        knots = np.append(interval_starts[rows] - start, int(length))
        rates_by_sex = np.atleast_2d(rates[rows].T)
        sex_maps = [{"position": knots, "rate": entry} for entry in rates_by_sex]
        maps[name] = dict(zip(SEXES, sex_maps, strict=True)) if len(sex_maps) > 1 else sex_maps[0]
        start += int(length)
    return maps


def build_region_array(model: ParsedModel) -> Array | None:
    """Return a DFE's regions as [region, (chromosome, start, stop)].

    Return None if there are none, or if they are few enough to be in the attribute `model`.
    """
    if not isinstance(get_identity_options(model).get("dfe_regions"), str):
        return None
    return np.array(model.natural_selection.dfe.regions)  # type: ignore[union-attr]


def parse_region_array(length_entries: list[str], rows: Array) -> dict[str, Array]:
    """Rebuild the option `dfe_regions` from a file's dataset and its `sequence_length`."""
    names = [entry.rpartition("=")[0] for entry in length_entries]
    return {
        name: rows[rows[:, 0] == chromosome_index, 1:]
        for chromosome_index, name in enumerate(names)
    }


def build_crossover_layouts(model: ParsedModel, generations: int) -> dict[str, DatasetLayout]:
    """Return the layouts of the crossover datasets, with the expected length for /crossovers."""
    chromosomes = require_crossover_chromosomes(model)
    birth_count = build_size_table(model.history).count_births(generations)
    return {
        "start_sides": DatasetLayout(
            (birth_count, 2, len(chromosomes)),
            np.dtype(np.uint8),
            ("birth", "chromosome", "genome's chromosome"),
            "[offsets[g] + k, c, n]: which of the parent's copies gave base 0 of chromosome n.",
        ),
        "crossover_offsets": DatasetLayout(
            (2 * birth_count + 1,),
            np.dtype(np.int64),
            ("gamete",),
            "[2 * (offsets[g] + k) + c]: where this gamete's crossovers begin. The next entry is "
            "where they end.",
        ),
        "crossovers": DatasetLayout(
            (
                1
                + int(
                    2
                    * birth_count
                    * sum(chromosome.compute_morgans() for chromosome in chromosomes)
                ),
            ),
            np.dtype(
                np.uint32 if compute_chromosome_offsets(chromosomes)[-1] <= 2**32 else np.uint64
            ),
            ("crossover",),
            "[n]: the first base after a crossover, with the chromosomes end to end. They rise "
            "within a gamete.",
        ),
    }


def iter_crossover_rows(
    descent: Descent, generations: int, threads: int
) -> Iterator[tuple[str, int, Array]]:
    """Yield the crossover datasets in batches of (dataset name, index of the first row, rows)."""
    model = descent.model
    layouts, birth_count, crossover_count = build_crossover_layouts(model, generations), 0, 0
    batches: Any = iter_gamete_crossovers(
        descent, require_crossover_chromosomes(model), generations, threads
    )
    yield "crossover_offsets", 0, np.zeros(1, np.int64)
    with (
        contextlib.closing(batches),
        track_progress(layouts["start_sides"].shape[0], "births' crossovers") as advance,
    ):
        for start_homologs, end_offsets, positions in batches:
            yield (
                "start_sides",
                birth_count,
                start_homologs.reshape(len(start_homologs) // 2, 2, -1),
            )
            yield "crossover_offsets", 2 * birth_count + 1, crossover_count + end_offsets
            yield "crossovers", crossover_count, positions.astype(layouts["crossovers"].dtype)
            birth_count = birth_count + len(start_homologs) // 2
            crossover_count = crossover_count + len(positions)
            advance(len(start_homologs) // 2)
