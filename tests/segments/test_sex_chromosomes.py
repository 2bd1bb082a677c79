"""`ibd` and `tracts` where some individuals do not have two copies of every chromosome."""

import numpy as np
import pytest

import popsim
from popsim import analysis
from tests import reference_segments as reference
from tests.segments.cases import get_rows

pytestmark = pytest.mark.long

LENGTHS = {"X": 400, "1": 300, "Y": 50, "M": 20, "2": 100}
GENOME = {
    "sequence_length": LENGTHS,
    "recombination_rate": "female=4e-3,male=2e-3",
    "inheritance": "X=X,Y=Y,M=maternal",
    "seed": 1,
}
OCCUPIED_SLOTS = {"F": {"Y": (), "M": (0,)}, "M": {"X": (0,), "Y": (1,), "M": (0,)}}
FAMILY = {
    "id": ["dad", "mum", "son", "daughter", "grandson"],
    "father": [None, None, "dad", "dad", "son"],
    "mother": [None, None, "mum", "mum", "daughter"],
    "sex": ["M", "F", "M", "F", "M"],
}


def test_segments_cover_carried_copies_and_fractions_cover_autosomes():
    """Compare with the roots of the same seed's trees, none of which has fully coalesced."""
    options = {"population_size": 14, "mating": "two-sexes", "generations": 3, **GENOME}
    trees, genomes = popsim.genealogy(**options), {}
    names = np.repeat([*LENGTHS], [*LENGTHS.values()])
    for individual in trees.individuals():
        slots = OCCUPIED_SLOTS[individual.metadata["sex"]]
        roots = reference.find_roots(trees, individual.nodes)
        genomes[individual.metadata["id"]] = [
            tuple(root_pair[slot] if slot in slots.get(name, (0, 1)) else None for slot in (0, 1))
            for name, root_pair in zip(names, roots.T.tolist(), strict=True)
        ]
    result = analysis.ibd(**options)
    assert get_rows(result.to_dict(), "cm") == list(reference.iter_segment_rows(genomes, LENGTHS))
    autosomal = np.flatnonzero(np.isin(names, ["1", "2"]))
    pairs = reference.iter_pair_rows(
        {name: [genome[position] for position in autosomal] for name, genome in genomes.items()}
    )
    actual_pairs = get_rows(result.pairs, "id1", "id2", "ibd1_cm", "ibd2_cm")
    np.testing.assert_allclose(actual_pairs, [row[2:] for row in pairs], atol=1e-8)
    assert "autosomes alone" in str(result)


@pytest.mark.parametrize("past", [{}, {"population_size": 20, "mating": "two-sexes"}])
def test_a_family_shares_segments_by_mendelian_inheritance(past):
    options = {"individuals": "all", **past, **GENOME}
    table = analysis.ibd(popsim.read_pedigree(FAMILY), **options).to_frame()

    def find_shared(*pair):
        rows = table[[{*ids} == {*pair} for ids in zip(table.id1, table.id2, strict=True)]]
        return {
            (row.chromosome, row.right - row.left, row.cm, row.state) for row in rows.itertuples()
        }

    autosomes = {("1", 300, 90, "IBD1"), ("2", 100, 30, "IBD1")}
    whole_x, whole_y, whole_m = ("X", 400, 160, "IBD1"), ("Y", 50, 0, "IBD1"), ("M", 20, 0, "IBD1")
    assert find_shared("dad", "son") == autosomes | {whole_y}
    assert find_shared("dad", "daughter") == autosomes | {whole_x}
    assert (
        find_shared("mum", "son")
        == find_shared("mum", "daughter")
        == autosomes | {whole_x, whole_m}
    )
    assert {name for name, *_ in find_shared("grandson")} <= {"1", "2"}


def test_absent_copies_have_no_tracts_even_in_inbred_founders():
    options = {"individuals": "all", "inbred_founders": True, **GENOME}
    family = popsim.read_pedigree(FAMILY)
    tracts = analysis.tracts(family, **options)
    assert {row[:3] for row in get_rows(tracts.to_dict())} == {
        (name, slot, chromosome)
        for name, sex in zip(FAMILY["id"], FAMILY["sex"], strict=True)
        for chromosome in LENGTHS
        for slot in OCCUPIED_SLOTS[sex].get(chromosome, (0, 1))
    }
    assert tracts.mean_shares.sum() == pytest.approx(1)
    assert len(tracts.plot().axes[0].collections[0].get_paths()) == tracts.tract_count
    table = analysis.ibd(family, **options).to_frame()
    assert table[(table.id1 == "dad") & (table.id2 == "dad")].chromosome.tolist() == ["1", "2"]


@pytest.mark.parametrize("function", [analysis.ibd, analysis.tracts])
def test_a_chromosome_that_no_sample_carries_is_rejected(function):
    options = {"individuals": ["mum", "daughter"], "chromosome": "Y", **GENOME}
    with pytest.raises(popsim.PopsimError, match="nobody in the sample has"):
        function(popsim.read_pedigree(FAMILY), **options)


def test_without_autosomes_there_are_no_fractions(tmp_path):
    options = {"individuals": ["mum", "daughter"], "chromosome": "X", **GENOME}
    family = popsim.read_pedigree(FAMILY)
    result = analysis.ibd(family, **options, summary_sheet=tmp_path / "k.csv")
    assert (tmp_path / "k.csv").read_text().splitlines()[1] == '"daughter","mum",,,,,,,,'
    assert len(result.to_frame()) == 1
    tracts = analysis.tracts(family, **options, output=tmp_path / "t.svg")
    assert len(tracts.shares["id"]) == 0
    assert all("no shares" in str(output) for output in (result, tracts))
