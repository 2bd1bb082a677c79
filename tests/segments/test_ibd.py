"""`ibd` against plain Python, tskit, exact kinship, and the same seed's VCF."""

import collections
import pickle

import numpy as np
import pandas
import pytest

import popsim
from popsim import analysis
from tests import reference_segments as reference
from tests.genealogies.test_genealogy import GENOME
from tests.segments.cases import (
    CASES,
    FAMILY,
    LENGTHS,
    build_case,
    build_family,
    collapse_founder_haplotypes,
    compute_family_genomes,
    get_rows,
)

GENOME_FLAGS = "--sequence-length a=1000,b=300 --recombination-rate 1e-3 --seed 1"


def assert_matches_reference(result, genomes, lengths):
    assert result.ids.tolist() == [*genomes]
    segments = list(reference.iter_segment_rows(genomes, lengths))
    pairs = list(reference.iter_pair_rows(genomes))
    assert get_rows(result.to_dict(), "cm") == segments
    assert +collections.Counter(result.segment_counts) == collections.Counter(
        row[-1] for row in segments
    )
    actual_pairs = get_rows(result.pairs, "ibd1_cm", "ibd2_cm")
    assert [row[:2] for row in actual_pairs] == [row[:2] for row in pairs]
    np.testing.assert_allclose(
        [row[2:] for row in actual_pairs], [row[2:] for row in pairs], atol=1e-8
    )
    kinships = sorted((row[2] for row in pairs if row[2]), reverse=True)
    assert result.related_pairs == len(kinships)
    assert result.mean_kinship == pytest.approx(sum(kinships) / len(pairs))
    assert result.closest["kinship"] == pytest.approx(kinships[:10], abs=1e-8)
    assert set(get_rows(result.closest)) <= set(get_rows(result.pairs))


@pytest.mark.parametrize("inbred_founders", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_segments_are_those_of_a_forward_run(name, inbred_founders):
    options, lengths, maps, genomes = build_case(name)
    result = analysis.ibd(**options, inbred_founders=inbred_founders)
    assert_matches_reference(
        result, collapse_founder_haplotypes(genomes) if inbred_founders else genomes, lengths
    )
    assert all(result.segment_counts.values()) or name == "long after coalescence"
    table, totals = result.to_dict(), collections.Counter()
    cm = [
        maps[chromosome][right] - maps[chromosome][left]
        for _, _, chromosome, left, right, *_ in get_rows(table)
    ]
    assert table["cm"] == pytest.approx(cm, abs=2e-8)
    for id1, id2, *_, length, state in get_rows(table):
        totals[id1, id2, state] += length
    for state in ("IBD1", "IBD2"):
        summed = [totals[id1, id2, state] for id1, id2, *_ in get_rows(result.pairs)]
        assert result.pairs[f"{state.lower()}_cm"] == pytest.approx(summed)


@pytest.mark.parametrize("inbred_founders", [False, True])
def test_a_pedigrees_segments_are_those_of_its_genealogy(inbred_founders):
    genomes = compute_family_genomes(**GENOME, seed=2)
    options = {"individuals": "all", "seed": 2, "inbred_founders": inbred_founders}
    result = analysis.ibd(build_family(), **options, **GENOME)
    assert_matches_reference(
        result, collapse_founder_haplotypes(genomes) if inbred_founders else genomes, LENGTHS
    )


def test_kinship_is_the_span_of_tskits_segments():
    options = {"population_size": 40, "generations": 12, "samples": 15, "seed": 4}
    options |= {"sequence_length": [3e8, 5e7], "recombination_rate": 1e-8}
    spans, trees = np.zeros((15, 15)), popsim.genealogy(**options)
    for (a, b), ibd_segments in trees.ibd_segments(store_pairs=True).items():
        spans[a // 2, b // 2] += ibd_segments.total_span / trees.sequence_length
    result = analysis.ibd(**options)
    assert result.pairs["kinship"] == pytest.approx(spans[np.triu_indices(15, 1)] / 4, abs=1e-8)
    assert result.inbreeding == pytest.approx(spans.diagonal())


@pytest.mark.long
def test_mean_kinship_is_the_pedigrees():
    """Chromosomes are independent, so the bound is at least 5 standard errors for each pair.

    The false-alarm rate over all 45 pairs is below 1e-3.
    """
    genome = {"sequence_length": [10] * 300, "recombination_rate": 0.05}
    result = analysis.ibd(build_family(), individuals="all", seed=1, **genome)
    for id1, id2, kinship, *_ in get_rows(result.pairs):
        exact = analysis.condition(build_family(), individuals=[id1, id2], drops=0).exact.p_coalesce
        assert abs(kinship - exact) <= 5 * np.sqrt(exact * (1 - exact) / 300)


def read_vcf(path):
    table = pandas.read_csv(path, sep="\t", skiprows=path.read_text().count("##"), dtype=str)
    return table.assign(base=table.POS.astype(int) - 1)


@pytest.mark.long
@pytest.mark.parametrize("selection", [{}, {"selection": 0.1, "origin": 6, "selected_site": "1:5"}])
def test_the_same_seeds_vcf_agrees_within_segments(tmp_path, caplog, selection):
    """Few mutations fall within the pedigree, so almost no site contradicts its segment."""
    options = {"sequence_length": [2e5, 1e5], "recombination_rate": 1e-5, "individuals": "all"}
    options |= {"population_size": 500, "demes": "pop_0", **selection}
    path = popsim.export(
        build_family(), output=tmp_path / "f.vcf", mutation_rate=1e-6, seed=1, **options
    )
    vcf = read_vcf(path)

    def compute_discordant_fraction(seed):
        is_discordant = []
        for id1, id2, name, left, right, _, state in get_rows(
            analysis.ibd(build_family(), seed=seed, **options).to_dict()
        ):
            sites = vcf[(vcf["#CHROM"] == name) & vcf.base.between(left, right - 1)]
            for a, b in zip(sites[id1], sites[id2], strict=True):
                is_consistent = {
                    "HBD": a[0] == a[2],
                    "IBD1": a[0] in b or a[2] in b,
                    "IBD2": b in (a, a[::-1]),
                }
                is_discordant.append(not is_consistent[state])
        return np.mean(is_discordant)

    assert compute_discordant_fraction(1) < 0.002 < 0.01 < compute_discordant_fraction(2)
    assert "Not used: the population above the pedigree" in caplog.text


def test_twins_clones_and_doubled_haploids():
    table = {"id": ["x", "y", "c", "d"], "parent0": ["a", "a", None, "x"]}
    table |= {"parent1": ["b", "b", None, "x"], "mz_twin": ["x", "x", None, None]}
    table |= {"clone_of": [None, None, "x", None], "doubled_haploid": [0, 0, 0, 1]}
    result = analysis.ibd(popsim.read_pedigree(table), individuals=table["id"], seed=1, **GENOME)
    for id1, id2, kinship, *shares in get_rows(result.pairs):
        assert (kinship, shares[:3]) == (0.5, [0, 1, 0] if "d" in (id1, id2) else [0, 0, 1])
    assert result.inbreeding.tolist() == [float(name == "d") for name in result.ids]


def test_min_cm_filters_rows_but_not_the_summary():
    options = build_case("selfing").options
    full_result = analysis.ibd(**options)
    table = full_result.to_frame()
    min_cm = table.cm.sort_values().iloc[len(table) // 2]
    filtered = analysis.ibd(**options, min_cm=min_cm)
    assert get_rows(filtered.to_dict()) == [
        row for row in get_rows(full_result.to_dict()) if row[5] >= min_cm
    ]
    assert get_rows(filtered.pairs) == get_rows(full_result.pairs)
    assert len(analysis.ibd(**options, min_cm=1000).to_frame()) == 0


def test_a_file_threads_and_one_chromosome_change_nothing(tmp_path):
    model = {"population_size": 20, "generations": 5, "seed": 1, **GENOME}
    all_rows = get_rows(analysis.ibd(**model, threads=1).to_dict())
    stored = popsim.simulate(**model, output=tmp_path / "p.h5")
    assert (
        get_rows(pickle.loads(pickle.dumps(analysis.ibd(stored.path, threads=3))).to_dict())
        == all_rows
    )
    partial_result = analysis.ibd(stored, chromosome="c")
    assert get_rows(partial_result.to_dict()) == [row for row in all_rows if row[2] == "c"]
    assert "on chromosome c" in str(partial_result)


def test_files_hold_the_tables_whatever_the_ids(command, tmp_path):
    (tmp_path / "f.csv").write_text(FAMILY.replace("Ivy", '"Ívy, ""I"""').replace("Jo", "=Jo"))
    genome = {"sequence_length": "a=1000,b=300", "recombination_rate": 1e-3, "seed": 1}
    result = analysis.ibd("f.csv", individuals="all", **genome)
    output = command(
        f"ibd f.csv {GENOME_FLAGS} --individuals all -o s.csv --summary-sheet k.csv.gz"
    )
    assert output.out == f"{result}\n\nWrote s.csv and k.csv.gz.\n"
    assert '"\'=Jo"' in (tmp_path / "s.csv").read_text()
    for path, table in (("s.csv", result.to_dict()), ("k.csv.gz", result.pairs)):
        actual = pandas.read_csv(path).replace("'=Jo", "=Jo")
        pandas.testing.assert_frame_equal(actual, pandas.DataFrame(table), rtol=1e-12)
    printed = command(f"ibd f.csv {GENOME_FLAGS} --individuals all --json").json
    assert printed["closest"]["kinship"] == result.closest["kinship"].tolist()


def test_one_individual_has_no_pairs(command, tmp_path):
    output = command(
        f"ibd -N 2 --generations 50 --individuals 0 {GENOME_FLAGS} --summary-sheet k.csv --json"
    )
    assert (output.json["inbreeding"], output.json["mean_kinship"]) == ([1], None)
    assert output.json["segment_counts"] == {"HBD": 2, "IBD1": 0, "IBD2": 0}
    assert (tmp_path / "k.csv").read_text().count("\n") == 1


def test_invalid_input_is_rejected_and_existing_files_are_kept(refused, tmp_path, monkeypatch):
    (tmp_path / "f.csv").write_text(FAMILY)
    (tmp_path / "old.csv").write_text("kept")
    for line, message in (
        (f"-N 10 {GENOME_FLAGS}", "give --generations"),
        ("f.csv", "only loci"),
        (f"f.csv {GENOME_FLAGS} --generations 3", "-N or --demography"),
        (f"f.csv {GENOME_FLAGS} --min-cm -1", "--min-cm must be"),
        (f"f.csv {GENOME_FLAGS} -o a.png", ".csv.gz"),
        (f"f.csv {GENOME_FLAGS} -o a.csv --summary-sheet ./a.csv", "one file"),
        (f"f.csv {GENOME_FLAGS} -o a.csv --summary-sheet old.csv", "exists"),
        (f"f.csv {GENOME_FLAGS} --summary-sheet f.csv --force", "is the input"),
        (
            f"f.csv {GENOME_FLAGS} -N 50 --demes pop_0 --generations 9 --inbred-founders",
            "as inbred as",
        ),
        (f"-N 10 --generations 2 --individuals g3i0 {GENOME_FLAGS}", "more --generations"),
    ):
        assert message in refused(f"ibd {line}")
    usage = collections.namedtuple("usage", "free")
    monkeypatch.setattr("shutil.disk_usage", lambda directory: usage(10_000))
    assert "--min-cm" in refused(f"ibd -N 200 --generations 5 {GENOME_FLAGS} -o a.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f.csv", "old.csv"]


@pytest.mark.parametrize("name", ["ibd", "tracts"])
def test_the_sample_sheet_equals_that_of_export_and_reproduces_the_sample(command, refused, name):
    line = f"-N 6 --generations 4 {GENOME_FLAGS}"
    original = command(f"{name} {line} --samples 3 --sample-sheet own.csv --json").json
    command(f"export {line} --samples 3 -o p.fam --sample-sheet exported.csv")
    assert pandas.read_csv("own.csv").equals(pandas.read_csv("exported.csv"))
    assert command(f"{name} {line} --individuals own.csv --json").json == original
    assert "one file" in refused(f"{name} {line} --sample-sheet s.csv --summary-sheet s.csv")
