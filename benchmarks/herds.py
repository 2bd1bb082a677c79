"""The inbreeding of all animals in a national herd: 20 generations, with 250 sires in each."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import popsim
from benchmarks.timing import FEW_ROUNDS, Comparison, build_trial, run_interleaved, scale_size
from popsim import analysis
from popsim.utils.arrays import Floats, Integers

GENERATIONS, SIRES = 20, 250
# The other programs get a smaller herd, as they would take too long for the whole.
ANIMALS, ANIMALS_FOR_PEERS = scale_size(1_000_000), scale_size(20_000, 10)


def build_herd(size: int) -> Integers:
    """Return int64 [animal, slot]: the sire and the dam, or -1. Odd indices are cows."""
    rng, generation_size = np.random.default_rng(1), size // GENERATIONS
    parent_offsets = (np.arange(size) // generation_size - 1) * generation_size
    sires = parent_offsets + 2 * rng.integers(min(SIRES, generation_size // 2), size=size)
    dams = parent_offsets + 2 * rng.integers(generation_size // 2, size=size) + 1
    return np.where(parent_offsets[:, None] < 0, -1, np.c_[sires, dams])


def _run_pedigree_graph(parents: Integers) -> Floats:
    from pedigree_graph import PedigreeGraph

    ids, (sires, dams) = np.arange(len(parents)), parents.T
    return PedigreeGraph.from_arrays(ids=ids, father_ids=sires, mother_ids=dams).inbreeding()


def _run_sgkit(parents: Integers) -> Floats:
    import sgkit
    import xarray

    animals = xarray.Dataset({"parent": (("samples", "parents"), parents)})
    return sgkit.pedigree_inbreeding(animals)["stat_pedigree_inbreeding"].values


def _run_popsim(parents: Integers) -> Floats:
    ids = np.arange(len(parents))
    times = (GENERATIONS - ids * GENERATIONS // len(ids)).astype(float)
    pedigree = popsim.Pedigree(ids=ids, parents=parents.copy(), times=times)
    all_individuals = analysis.condition(pedigree, all=True, pairs=False).everyone
    assert all_individuals
    return all_individuals.p_coalesce


# The faster peer comes first.
PEERS: dict[str, Callable[[Integers], Floats]] = {
    "pedigree_graph": _run_pedigree_graph,
    "sgkit": _run_sgkit,
}


def _compare_with_pandas(directory: Path) -> Iterator[Comparison]:
    import pandas

    path, output_path = directory / "herd.csv", directory / "out.csv"
    numbers = pandas.DataFrame(
        np.c_[np.arange(ANIMALS), build_herd(ANIMALS)] + 1, columns=["id", "sire", "dam"]
    )
    tags = numbers.map(lambda number: f"DE{number:010}" if number else "0")
    for id_style, table in (("ear tags", tags), ("numbers", numbers)):
        table.to_csv(path, index=False)
        costs = run_interleaved(
            {
                "pandas": build_trial(lambda: pandas.read_csv(path)),
                "popsim": build_trial(lambda: popsim.read_pedigree(path)),
            },
            FEW_ROUNDS,
        )
        label = f"{ANIMALS:,} cattle with {id_style}: reading / pandas reading"
        yield Comparison(label, costs["popsim"], costs["pandas"], max_ratio=3)
    costs = run_interleaved(
        {
            "pandas": build_trial(lambda: pandas.read_csv(path).to_csv(output_path, index=False)),
            "popsim": build_trial(
                lambda: analysis.condition(path, all=True, output=output_path, force=True)
            ),
        },
        FEW_ROUNDS,
    )
    label = f"{ANIMALS:,} cattle with numbers: `--all`, file to file / pandas reading and writing"
    yield Comparison(label, costs["popsim"], costs["pandas"], max_ratio=10)


def _compare_with_peer(name: str) -> Comparison:
    parents, peer = build_herd(ANIMALS_FOR_PEERS), PEERS[name]
    np.testing.assert_allclose(_run_popsim(parents), peer(parents), atol=1e-9)
    costs = run_interleaved(
        {
            "peer": build_trial(lambda: peer(parents)),
            "popsim": build_trial(lambda: _run_popsim(parents)),
        },
        FEW_ROUNDS,
        warm_up=False,
    )
    label = f"{len(parents):,} cattle, in memory: {name} inbreeding / ours, with the mean times"
    return Comparison(label, costs["peer"], costs["popsim"], peer=name)


def benchmark_cattle(directory: Path) -> Iterator[Comparison]:
    yield from _compare_with_pandas(directory)
    if name := next(filter(find_spec, PEERS), None):
        yield _compare_with_peer(name)
