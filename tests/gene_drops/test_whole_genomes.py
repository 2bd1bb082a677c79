"""Whole-genome drops. Each statistical check is at 4.5 standard errors, or 7 in a million."""

import io
import math

import h5py
import numpy as np
import pandas as pd
import pytest

import popsim
from benchmarks import drops as benchmark
from popsim import analysis
from tests.pedigrees.test_pedigree_ancestry import FARM, GENOME, POSITIONS

MAX_Z_SCORE = 4.5


@pytest.fixture(scope="module")
def farm():
    return popsim.read_pedigree(io.StringIO(FARM))


def test_a_locus_counts_from_its_own_younger_copy_with_any_genome():
    # In q2, locus i is in the first individual alone, a selfed child who is older than the others.
    table = {"id": list("pcxy"), "sire": [None, "p", "c", "c"], "dam": [None, "p", "c", "c"]}
    pedigree, sample = popsim.read_pedigree(table), {"individuals": list("cxy"), "state": "q2"}
    for genome in ({}, GENOME):
        result = analysis.condition(pedigree, **sample, drops=50, seed=1, **genome)
        assert result.exact.mean == result.drops.mean == 1


def compute_variance_stderr(values):
    return np.std((values - values.mean()) ** 2) / len(values) ** 0.5


@pytest.mark.parametrize("morgans", [0.1, 1, 9])
def test_a_selfed_child_has_the_known_mean_and_variance(morgans):
    child = popsim.read_pedigree({"id": ["c"], "sire": ["p"], "dam": ["p"]})
    genome = {"sequence_length": 10**8, "recombination_rate": morgans / 1e8}
    drops = analysis.condition(child, individuals="c", drops=50_000, seed=1, **genome).drops
    variance = (4 * morgans - 1 + math.exp(-4 * morgans)) / (32 * morgans**2)
    assert abs(drops.share_mean - 1 / 2) < MAX_Z_SCORE * (variance / drops.count) ** 0.5
    assert (
        abs(drops.share_sd**2 - variance)
        < MAX_Z_SCORE * compute_variance_stderr(drops.shares)
        < variance / 20
    )
    assert (set(drops.segments["ancestor"]), set(drops.segments["time"])) == ({"p"}, {1})


@pytest.mark.parametrize(
    "individuals", [["Line"], ["Pure"], ["Graft", "Ivy"], ["Gus", "Hal"], ["Ivy", "Dan"]]
)
def test_the_mean_fraction_is_the_exact_inbreeding_or_kinship(farm, individuals):
    result = analysis.condition(farm, individuals=individuals, seed=1, **GENOME)
    drops = result.drops
    assert (
        abs(drops.share_mean - result.exact.p_coalesce)
        <= MAX_Z_SCORE * drops.share_sd / drops.count**0.5
    )


@pytest.mark.parametrize("simulated", [False, True])
def test_segments_hold_the_times_of_single_loci(farm, simulated):
    options = {"individuals": ["Line", "Ivy"], "source": farm}
    if simulated:
        options = {"state": "q11", "population_size": 6, "generations": 9}
    for loci in (POSITIONS[:2], POSITIONS[2:4], POSITIONS[3:]):
        drops = analysis.condition(**options, **GENOME, positions=loci, drops=700, seed=2).drops
        segments = pd.DataFrame(drops.segments)
        for (name, position), times in zip(loci, (drops.t_i, drops.t_j), strict=True):
            covering = segments[
                (segments.chromosome == name)
                & (segments.left <= position)
                & (position < segments.right)
            ]
            is_within_pedigree = times <= 9
            assert covering["drop"].tolist() == np.flatnonzero(is_within_pedigree).tolist()
            assert covering.time.tolist() == times[is_within_pedigree].tolist()
    next_rows, key_columns = segments.shift(-1), ["drop", "chromosome"]
    is_same_chromosome = (segments[key_columns] == next_rows[key_columns]).all(axis=1)
    assert (segments.left < segments.right).all()
    assert (segments.right <= next_rows.left)[is_same_chromosome].all()
    assert not (
        is_same_chromosome
        & (segments.right == next_rows.left)
        & (segments.ancestor == next_rows.ancestor)
    ).any()


def test_threads_and_more_drops_change_nothing(farm):
    few, many = (
        analysis.condition(farm, individuals="Line", drops=count, threads=threads, seed=1, **GENOME)
        for count, threads in ((300, 1), (900, 3))
    )
    assert (
        pd.DataFrame(many.drops.segments)
        .query("drop < 300")
        .equals(pd.DataFrame(few.drops.segments))
    )


def test_an_ancestral_population_completes_times_and_keeps_those_in_the_pedigree(farm):
    pedigree_only, completed = (
        analysis.condition(farm, individuals="Line", drops=500, seed=1, **GENOME, **past)
        for past in ({}, {"population_size": 7})
    )
    is_coalesced = ~np.isnan(pedigree_only.drops.t_i)
    assert (pedigree_only.mean_is_conditional, completed.mean_is_conditional) == (True, False)
    assert 0 < is_coalesced.mean() < 1
    assert np.isfinite(completed.drops.t_i).all()
    assert (
        completed.drops.t_i[is_coalesced].tolist() == pedigree_only.drops.t_i[is_coalesced].tolist()
    )
    assert completed.drops.p_coalesce == pedigree_only.drops.p_coalesce
    assert completed.drops.shares.tolist() == pedigree_only.drops.shares.tolist()


def test_the_mean_and_variance_agree_with_msprime():
    pedigree = popsim.pedigree(population_size=4, generations=4, individuals=[0], seed=1)
    spans = []
    lengths = benchmark.LENGTHS[:3]
    for trees in benchmark.build_msprime_dropper(pedigree, lengths, copies=50)(20):
        ibd_segments = trees.ibd_segments(within=None, store_pairs=True)
        pairs = trees.samples().reshape(-1, 2).tolist()
        spans += [
            ibd_segments[a, b].total_span if (a, b) in set(ibd_segments) else 0 for a, b in pairs
        ]
    msprime_fractions = np.array(spans) / sum(lengths)
    genome = {"sequence_length": lengths, "recombination_rate": benchmark.RATE}
    drops = analysis.condition(pedigree, individuals="g0i0", drops=50_000, seed=1, **genome).drops
    assert (
        abs(drops.share_mean - msprime_fractions.mean())
        < MAX_Z_SCORE * drops.share_sd * (1 / 1000 + 1 / 50_000) ** 0.5
    )
    stderr = math.hypot(
        compute_variance_stderr(msprime_fractions), compute_variance_stderr(drops.shares)
    )
    assert abs(drops.share_sd**2 - msprime_fractions.var(ddof=1)) < MAX_Z_SCORE * stderr


def test_the_command_writes_segments_and_a_plot(command, tmp_path):
    (tmp_path / "farm.csv").write_text(FARM)
    line = (
        "condition farm.csv --individuals Line --drops 40 --seed 1 --sequence-length 01=900,B=500"
    )
    line += " --recombination-rate 1e-3"
    drops = command(f"{line} --json -o s.csv").json["drops"]
    table = pd.read_csv("s.csv", dtype={"chromosome": str})
    assert list(table)[:6] == ["drop", "chromosome", "left", "right", "time", "ancestor"]
    assert (table.right - table.left).sum() / 40 / 1400 == pytest.approx(drops["share_mean"])
    assert "of the genome" in command(f"{line} -o s.h5").out
    with h5py.File("s.h5") as file:
        assert file["share"][:].std(ddof=1) == drops["share_sd"]
        assert file["segment_chromosome"].asstr()[:].tolist() == table.chromosome.tolist()
    assert command(f"{line} -o s.svg").status == 0
    assert "share of the genome" in (tmp_path / "s.svg").read_text()


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "has_segments"),
    [
        ({"individuals": 0, "generations": 10}, True),
        ({"individuals": 0, "generations": 30}, False),
        ({"state": "q5", "generations": 2}, False),
    ],
)
def test_a_note_says_why_there_are_no_segments(options, has_segments):
    options |= {"population_size": 10**6, "drops": 2, "exact": False, "seed": 1}
    result = analysis.condition(**options, **GENOME)
    assert (result.drops.segments is not None) == has_segments
    assert ("no whole-genome drops" not in " ".join(result.notes)) == has_segments
