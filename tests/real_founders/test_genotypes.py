"""What descendants of real founders inherit."""

import csv
import math
from pathlib import Path

import demes
import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.genealogies.founders import haplotypes
from tests.real_founders.files import VcfContents, breed_forward, write_panel, write_vcf

GENOME = {"sequence_length": "1=1000,2=600", "recombination_rate": 2e-3}
POSITIONS = [("1", p) for p in (*range(1, 1000, 37), 1000)] + [("2", p) for p in range(1, 600, 23)]
LOCI = [f"{contig}:{position - 1}" for contig, position in POSITIONS]
FAMILY = "id,mother,father\nA,,\nB,,\nC,,\nD,A,B\nE,D,C\nF,D,E\n"


@pytest.fixture(autouse=True)
def small_batches(monkeypatch, tmp_path):
    monkeypatch.setattr(haplotypes, "MAX_BATCH_SITES", 7)
    monkeypatch.chdir(tmp_path)


def random_panel(samples, alleles=2):
    panel_alleles = np.random.default_rng(1).integers(alleles, size=(len(POSITIONS), samples, 2))
    write_panel("in.vcf", panel_alleles, POSITIONS)
    return panel_alleles


def select_assigned_alleles(alleles, assigned):
    return alleles[:, [int(sample[1:]) for sample in assigned.values()]]


def two_demes():
    graph = demes.Builder()
    graph.add_deme("A", epochs=[{"start_size": 9}])
    graph.add_deme("B", ancestors=["A"], start_time=4, epochs=[{"start_size": 5}])
    graph.add_migration(demes=["A", "B"], rate=0.1)
    return graph.resolve()


@pytest.mark.parametrize("threads", [1, 3])
def test_a_population_has_the_alleles_that_its_births_transmit(threads):
    alleles = random_panel(15, alleles=13)
    model = {"population_size": 12, "selfing": 0.2, "generations": 6, "seed": 3, **GENOME}
    popsim.export(founders="in.vcf", output="out.vcf.gz", threads=threads, **model)
    out = VcfContents("out.vcf.gz")
    assert len(set(out.assigned.values())) == 12
    expected = breed_forward(
        popsim.simulate(positions=LOCI, **model), select_assigned_alleles(alleles, out.assigned)
    )
    np.testing.assert_array_equal(out.alleles, expected[0])
    assert [row[:5] for row in out.rows] == [row[:5] for row in VcfContents("in.vcf").rows]

    subset_options = {"individuals": ["g6i2", "g3i1", 5], "chromosome": 2}
    popsim.export(founders="in.vcf", output="some.vcf", **subset_options, **model)
    expected_subset = np.stack([expected[0][:, 5], expected[3][:, 1], expected[6][:, 2]], axis=1)
    np.testing.assert_array_equal(VcfContents("some.vcf").alleles, expected_subset[28:])


def test_frequencies_are_those_of_the_births_by_deme():
    alleles = random_panel(4, alleles=3)
    model = {"demography": two_demes(), "generations": 6, "seed": 3, **GENOME}
    founder_options = {"founders": "in.vcf", "assign": "repeat", "at_generations": "0,6,2"}
    result = analysis.frequencies(**founder_options, **model)
    assert sorted(map(list(result.founders.values()).count, ["s0", "s1", "s2", "s3"])) == [
        2,
        2,
        2,
        3,
    ]
    population = popsim.simulate(positions=LOCI, **model)
    bred = breed_forward(population, select_assigned_alleles(alleles, result.founders))
    alleles_by_name = {"A_g6": bred[6], "A_g2": bred[2][:, :9], "B_g2": bred[2][:, 9:]}
    alleles_by_name |= {"A_g0": bred[0][:, :9], "B_g0": bred[0][:, 9:]}
    table = result.to_dict()
    assert list(table) == ["chromosome", "position", "id", "ref", "alt", *alleles_by_name]
    fractions = {
        n: np.c_[*((x == a).mean(axis=(1, 2)) for a in range(3))]
        for n, x in alleles_by_name.items()
    }
    for name, fraction in fractions.items():
        np.testing.assert_allclose(table[name], fraction[:, 1:].ravel())
    assert np.isnan(result.frequency[0, 1]).all()
    assert result.heterozygosity[2, 1] == pytest.approx(1 - (fractions["B_g0"] ** 2).sum(1).mean())
    assert result.segregating[2, 1] == (fractions["B_g0"].max(axis=1) < 1).sum()
    assert len(result.plot().axes) == 2

    streamed = analysis.frequencies(output="f.csv", **founder_options, **model)
    assert streamed.frequency is None and streamed.summary() == result.summary()
    rows = list(csv.DictReader(Path("f.csv").read_text().splitlines()))
    assert [float(row["B_g2"]) for row in rows] == table["B_g2"].tolist()
    assert [row["alt"] for row in rows[:3]] == ["C", "CC", "C"]


def test_sync_has_counts_of_bases(command):
    rows = ["1 5 . G A,T 0|1 2|2 0|0", "1 6 . G GA 0|1 0|0 0|0", "1 7 . c t .|. 1|1 0|1"]
    write_vcf("in.vcf", "xyz", rows, "##contig=<ID=1,length=10>\n")
    line = "frequencies -N 3 --generations 2 --recombination-rate 0 --founders in.vcf"
    line += " --at-generations 2 -o"
    assert "1 other sites were left out" in command(line, "f.sync").err
    assert Path("f.sync").read_text() == "1\t5\tG\t1:2:0:3:0:0\n1\t7\tc\t0:3:1:0:2:0\n"
    command(line, "f.csv")
    assert Path("f.csv").read_text().endswith('"1",7,".","c","t",0.75\n')


def test_in_a_pedigree_each_gamete_is_a_mosaic_of_its_parent():
    Path("family.csv").write_text(FAMILY)
    labels = np.broadcast_to(np.arange(8).reshape(4, 2), (len(POSITIONS), 4, 2))
    write_panel("in.vcf", labels, POSITIONS, ["C", "other", "A", "B"])
    options = {"founders": "in.vcf", "seed": 1, **GENOME}
    out = VcfContents(popsim.export("family.csv", individuals="all", output="all.vcf", **options))
    assert out.assigned == {name: name for name in "ABC"}
    alleles_by_name = dict(zip(out.ids, out.alleles.transpose(1, 0, 2), strict=True))
    assert [set(out.get_calls(name)) for name in "ABC"] == [{"4|5"}, {"6|7"}, {"0|1"}]
    pedigree = popsim.read_pedigree("family.csv")
    for child, parents in zip(pedigree.ids[3:], pedigree.ids[pedigree.parents[3:]], strict=True):
        for c, parent in enumerate(parents):
            assert (alleles_by_name[child][:, c, None] == alleles_by_name[parent]).any(axis=1).all()
    assert len(np.unique(alleles_by_name["F"])) > 3
    assert VcfContents(popsim.export("family.csv", output="F.vcf", **options)).get_calls(
        "F"
    ) == out.get_calls("F")


def test_recombinant_inbred_lines_recombine_as_haldane_and_waddington_found():
    """Selfed lines are recombinant with probability 2r/(1 + 2r). The false-alarm rate is 6e-5."""
    lines = 2000
    rows = "".join(f"L{k},P,Q,25\n" for k in range(lines))
    Path("ril.csv").write_text(f"id,mother,father,selfed\nP,,,0\nQ,,,0\n{rows}")
    write_vcf("in.vcf", "PQ", ["1 1 . A C 0/0 1/1", "1 101 . A C 0/0 1/1"])
    out = popsim.export("ril.csv", founders="in.vcf", output="out.vcf", seed=1, **GENOME)
    left, right = VcfContents(out).alleles[..., 0]
    r = (1 - math.exp(-2 * 0.2)) / 2
    probability = 2 * r / (1 + 2 * r)
    margin = 4 * math.sqrt(probability * (1 - probability) / lines)
    assert abs((left != right).mean() - probability) < margin < abs((left != right).mean() - r)


def test_an_unknown_parent_is_assigned_a_sample_and_lines_go_by_their_ids(command, refused):
    Path("p.csv").write_text("id,mother,father,doubled_haploid\nA,,,1\nK,A,,0\n")
    write_vcf("in.vcf", ["z", "A"], ["1 5 . A C,G 2|0 1/1"])
    line = "export p.csv --founders in.vcf --sequence-length 9 --recombination-rate 0 -o out.vcf"
    assert "no sample for the founder unknown parent of K" in refused(line)
    assert "unknown parent of K got z" in command(line, "--assign", "rest").err
    assert sorted(VcfContents("out.vcf").get_calls("K")[0]) == ["1", "2", "|"]


def test_tracts_of_the_same_seed_explain_the_genotypes():
    Path("family.csv").write_text(FAMILY)
    alleles = random_panel(3, alleles=9)
    options = {"individuals": "all", "inbred_founders": True, "seed": 2, **GENOME}
    out = VcfContents(popsim.export("family.csv", founders="in.vcf", output="out.vcf", **options))
    expected = np.full_like(out.alleles, -1)
    for row in analysis.tracts("family.csv", **options).to_frame().itertuples():
        inside = [name == row.chromosome and row.left < pos <= row.right for name, pos in POSITIONS]
        line = alleles[:, int(out.assigned[row.founder][1:]), 0]
        expected[inside, out.ids.index(row.id), row.haplotype] = line[inside]
    np.testing.assert_array_equal(out.alleles, expected)
