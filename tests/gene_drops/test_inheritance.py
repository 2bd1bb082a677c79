"""Whole-genome drops with sex chromosomes, organelles, two maps, interference and clones."""

import itertools

import numpy as np
import pandas as pd
import pytest
import tskit

import popsim
from popsim import analysis
from popsim.analysis.gene_drops import whole_genomes
from popsim.engine.rng import derive_population_keys
from tests import reference_inheritance as reference
from tests.engine.test_inheritance import CASES, build_case_model, build_genome_options
from tests.kinship.test_inheritance import NUCLEAR, build_herd

pytestmark = pytest.mark.long

SEED = 5
GENOME = build_genome_options(CASES["XY, clones"][1])


@pytest.fixture
def genealogy_meioses(monkeypatch):
    """Give every drop the meioses that `SEED` gives a genealogy, which no option can request."""
    key = derive_population_keys(SEED, 0).meiosis
    monkeypatch.setattr(
        whole_genomes, "derive_key", lambda _, drop_indices: np.full(len(drop_indices), key)
    )


@pytest.mark.usefixtures("genealogy_meioses")
@pytest.mark.parametrize("state", ["q11", "q12"])
@pytest.mark.parametrize("name", ["XY, clones", "ZW, monogamy", "plant"])
def test_segments_are_those_of_the_genealogy(name, state):
    demography, genome = CASES[name]
    population = popsim.on_demand(build_case_model(demography, genome), generations=9, seed=SEED)
    drops = analysis.condition(population, state=state, demes="A", drops=60, exact=False).drops
    trees, male_flags = popsim.genealogy(population), reference.list_male_flags(demography, 0)
    segments, start = pd.DataFrame(drops.segments), 0
    for index, chromosome in enumerate(genome):
        times, expected_times = np.zeros((2, 60, chromosome.length))
        for row in segments[segments.chromosome == f"c{index}"].itertuples():
            times[row.drop, row.left : row.right] += row.time
        for position in range(chromosome.length):
            tree = trees.at(start + position)
            for drop, copies in enumerate(drops.chromosomes[:, :2].tolist()):
                slots = [
                    reference.list_occupied_slots(chromosome.mode, male_flags[haplotype // 2])
                    for haplotype in copies
                ]
                if min(map(len, slots)) > (state == "q12"):
                    copy_slots = zip(copies, slots, strict=True)
                    node = tree.mrca(
                        *(
                            haplotype
                            if len(occupied_slots) == 2
                            else haplotype - haplotype % 2 + occupied_slots[0]
                            for haplotype, occupied_slots in copy_slots
                        )
                    )
                    expected_times[drop, position] = 0 if node == tskit.NULL else tree.time(node)
        assert np.array_equal(times, expected_times)
        start += chromosome.length
    assert len(segments) > 20


@pytest.mark.usefixtures("genealogy_meioses")
def test_realised_kinship_in_a_pedigree_is_that_of_ibd():
    pedigree, _ = build_herd(16)
    names = ["a12", "a13", "a14", "a15"]
    pairs = analysis.ibd(pedigree, individuals=names, seed=SEED, **GENOME).pairs
    for a, b, kinship in zip(pairs["id1"], pairs["id2"], pairs["kinship"], strict=True):
        result = analysis.condition(pedigree, individuals=[a, b], drops=2, seed=SEED, **GENOME)
        assert result.drops.kinships == pytest.approx([kinship] * 2, abs=1e-8)
    assert len(set(pairs["kinship"])) > 3
    assert "Realised kinship of the autosomes" in str(result)


def test_a_genome_of_x_has_the_kinship_on_x():
    """Each check is at 4.5 standard errors, or 7 in a million."""
    family = popsim.read_pedigree(NUCLEAR)
    genome = build_genome_options(CASES["XY, clones"][1][1:4])
    for individuals in itertools.combinations(["Ann", "Bea", "Carl", "Dan", "Dad"], 2):
        result = analysis.condition(family, individuals=individuals, drops=2000, seed=1, **genome)
        drops, exact = result.drops, result.exact.p_coalesce
        assert abs(drops.kinship_mean - exact) <= 4.5 * drops.kinship_sd / 2000**0.5
        assert abs(drops.share_mean - exact) <= 4.5 * drops.share_sd / 2000**0.5
    assert "Realised kinship of X" in str(result)


def test_the_inheritance_mode_of_the_loci_does_not_change_the_sets():
    family = popsim.read_pedigree(NUCLEAR)
    options = GENOME | {"individuals": ["Carl", "Dan"], "drops": 50, "seed": 1}
    autosomal, sex_linked = (
        analysis.condition(family, **options | {"positions": positions}).drops
        for positions in ("c0:1,c0:2", "c1:1,c3:1")
    )
    assert pd.DataFrame(autosomal.segments).equals(pd.DataFrame(sex_linked.segments))
    assert np.count_nonzero(autosomal.segments["chromosome"] == "c2") == 50


def test_the_plot_has_no_ibd2_between_hemizygous_individuals():
    family = popsim.read_pedigree(NUCLEAR)
    genome = build_genome_options(CASES["XY, clones"][1][1:2])
    result = analysis.condition(family, individuals=["Carl", "Dan"], drops=99, seed=1, **genome)
    labels = [text.get_text() for text in result.plot().axes[0].get_legend().get_texts()]
    assert labels[2] == "IBD2: 0%"
    assert labels[1] != "IBD1: 0%"
