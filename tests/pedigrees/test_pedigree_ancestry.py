"""A user's pedigree in trace, genealogy, draw and export, with and without ancestors."""

import io
import json
from urllib.parse import unquote

import msprime
import numpy as np
import pandas as pd
import pytest
import tskit

import popsim
from popsim import analysis
from popsim.genealogies import tracer
from tests.models import DATA, build_deme, build_demes_graph

GENOME = {"sequence_length": "A=4000,B=2000", "recombination_rate": 3e-4}
POSITIONS = [("A", 0), ("A", 1500), ("A", 3999), ("B", 7), ("B", 1999)]
# Overlapping generations, founders of three ages, an unknown parent, and all that breeders record.
FARM = """id,sire,dam,time,doubled_haploid,selfed,clone_of,mz_twin
Ada,Bert,Cleo,4,0,0,,
Dan,Bert,Cleo,5,0,0,,
Eve,Dan,Ada,3,0,0,,
Fay,Dan,,3,0,0,,
Gus,Eve,Fay,2,0,0,,t
Hal,Eve,Fay,2,0,0,,t
Ivy,Gus,Kit,1,0,0,,
Line,Eve,Ada,0,0,2,,
Pure,Ivy,Hal,0,1,0,,
Graft,,,0,0,0,Ivy,
Bert,,,6,0,0,,
Cleo,,,8,0,0,,
Kit,,,2,0,0,,
"""
TWO_DEMES = build_demes_graph(
    build_deme("X", 30), build_deme("Y", 3), migrations=[{"demes": ["X", "Y"], "rate": 0.1}]
)


@pytest.fixture(scope="module")
def farm():
    return popsim.read_pedigree(io.StringIO(FARM))


def get_nodes_by_id(trees):
    return {individual.metadata["id"]: individual.nodes for individual in trees.individuals()}


@pytest.mark.parametrize("ancestral_options", [{}, {"population_size": 5, "selfing": 0.3}])
def test_the_tree_at_a_locus_gives_the_traced_time(farm, ancestral_options):
    chromosomes = [(a, b, a, b) for a in range(26) for b in range(a)]
    positions = [position + 4000 * (name == "B") for name, position in POSITIONS]
    for seed in range(3):
        trees = popsim.genealogy(
            farm, individuals=farm.ids, seed=seed, **GENOME, **ancestral_options
        )
        nodes = np.ravel([get_nodes_by_id(trees)[name] for name in farm.ids])
        assert trees.nodes_time[nodes].tolist() == farm.times.repeat(2).tolist()
        options = {
            "all_loci": True,
            "positions": POSITIONS,
            "seed": seed,
            **GENOME,
            **ancestral_options,
        }
        traced = analysis.trace(farm, chromosomes=chromosomes, **options).t
        for tree, column in zip(map(trees.at, positions), traced.T, strict=True):
            tree_times = [
                np.nan
                if tree.mrca(nodes[a], nodes[b]) == tskit.NULL
                else tree.tmrca(nodes[a], nodes[b]) - min(farm.times[[a // 2, b // 2]])
                for a, b, *_ in chromosomes
            ]
            np.testing.assert_array_equal(tree_times, column)
        assert np.isnan(traced).any() == (not ancestral_options)


def test_the_exported_meioses_give_the_traced_times(tmp_path):
    truncated = popsim.pedigree(population_size=4, generations=3, seed=1)
    options = {"population_size": 6, "generations": 12, "loci": 70, "recombination": 0.1, "seed": 2}
    table = pd.read_csv(
        popsim.export(truncated, output=tmp_path / "p.csv", **options), index_col="id"
    )

    def trace_table_time(name, locus):
        x, y = (name, 0), (name, 1)
        while x != y and table.time[x[0]] < 12:
            x, y = (
                (table[f"parent{c}"][k], int(table[f"chrom{c}_locus{locus}"][k])) for k, c in (x, y)
            )
        return table.time[x[0]] if x == y else np.nan

    for name in truncated.ids[:4]:
        traced = analysis.trace(truncated, individuals=name, all_loci=True, **options).t[0]
        np.testing.assert_array_equal(
            traced, [trace_table_time(name, locus) for locus in range(70)]
        )


def test_editing_or_reordering_rows_keeps_the_other_meioses(farm):
    edited = farm.to_frame()[::-1].copy()
    edited.loc[edited.id == "Ivy", "parent1"] = "Ada"
    edited.loc[edited.id == "Graft", "parent1"] = "Ada"
    options = {"all_loci": True, "loci": 60, "seed": 1}
    before, after = (
        [analysis.trace(pedigree, individuals=name, **options).t for name in ("Line", "Ivy")]
        for pedigree in (farm, popsim.read_pedigree(edited))
    )
    np.testing.assert_array_equal(before[0], after[0])
    assert not np.array_equal(before[1], after[1], equal_nan=True)


def trace_completed_pedigrees(model, state, seeds, ancestral_model=None):
    """Return [seed, locus]: times in a truncated pedigree under a new ancestral population.

    Given the recent births, the founders are exchangeable within their demes, and the older births
    are independent of them. So with all founders in one generation, the distribution is exact.
    """
    rows = []
    for seed in range(seeds):
        truncated = popsim.pedigree(model, generations=2, individuals=[0, 1], seed=seed)
        sample_ids = truncated.ids[: 1 + (state == "q11")]
        times = analysis.trace(
            truncated,
            past=ancestral_model or model,
            individuals=sample_ids,
            seed=seeds + seed,
            threads=1,
        )
        rows.append((times.t_i[0], times.t_j[0]))
    return np.array(rows)


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "state", "demes"),
    [
        ({"population_size": 4, "selfing": 0.5}, "q12", None),
        ({"demography": TWO_DEMES, "mating": "two-sexes"}, "q11", "X"),
    ],
)
def test_a_pedigree_that_is_cut_and_completed_passes_validate(options, state, demes):
    model = popsim.Model(**options, recombination=0.1)
    times = trace_completed_pedigrees(model, state, 500)
    assert analysis.validate(model, state=state, demes=demes, times=times).passed


@pytest.mark.long
def test_a_wrong_ancestral_population_fails_validate():
    model, wrong_model = (popsim.Model(population_size=size, selfing=0.5) for size in (4, 8))
    assert (
        analysis.validate(
            model, times=trace_completed_pedigrees(model, "q12", 300, wrong_model)
        ).passed
        is False
    )


def test_founders_are_distinct_members():
    founders = popsim.read_pedigree({"id": list("abc"), "sire": [None] * 3, "dam": [None] * 3})
    pairs = [(a, b, a, b) for a in range(6) for b in range(a)]
    for seed in range(5):
        times = analysis.trace(founders, population_size=3, chromosomes=pairs, seed=seed)
        assert times.t_i.min() >= 1


@pytest.mark.parametrize("demes", ["X,Cleo=Y", {"Bert": "X", "Cleo": "Y", "Kit": "X", "Fay": "X"}])
def test_founders_are_of_their_demes(farm, tmp_path, demes):
    options = {"demography": TWO_DEMES, "demes": demes, "generations": 9, "seed": 1}
    path = popsim.export(farm, individuals="Fay", output=tmp_path / "p.csv", **options)
    table = pd.read_csv(path, index_col="id")
    unknown = table.parent1["Fay"]
    assert table.deme[["Bert", "Cleo", unknown]].tolist() == ["X", "Y", "X"]
    assert table.time[["Bert", "Cleo", unknown]].tolist() == [6, 8, 4]


@pytest.mark.long
@pytest.mark.parametrize("other", ["Y", "NA"])
def test_na_is_no_deme_unless_the_model_has_it(other):
    text = f"id,sire,dam,deme\na,NA,NA,X\nb,NA,NA,{other}\nc,a,a,NA\n"
    ancestral_model = popsim.Model(
        demography=build_demes_graph(build_deme("X", 5), build_deme(other, 5))
    )
    pedigree = popsim.read_pedigree(io.StringIO(text))
    trees = popsim.genealogy(pedigree, past=ancestral_model, generations=2, ancestors=False, seed=1)
    demes_by_id = {
        name: trees.node(nodes[0]).population for name, nodes in get_nodes_by_id(trees).items()
    }
    assert demes_by_id == {"b": 1, "c": other == "NA"}


def test_the_wait_for_an_old_founder_counts_in_the_estimate(monkeypatch):
    fractions = []
    monkeypatch.setattr(tracer, "report_progress", fractions.append)
    rows = {"id": ["p", "c"], "sire": [None, "p"], "dam": [None, None], "generation": [10**5, 0]}
    popsim.genealogy(popsim.read_pedigree(rows), population_size=5, seed=1)
    assert 0.3 < np.diff(fractions).sum() < 0.8


def test_fractional_times_are_kept_unless_there_is_an_ancestral_population(caplog):
    rows = {"id": ["p", "c"], "sire": [None, "p"], "dam": [None, "p"], "time": [7.25, 0.5]}
    pedigree, options = popsim.read_pedigree(rows), {"all_loci": True, "loci": 40, "seed": 1}
    assert np.nanmax(analysis.trace(pedigree, **options).t) == 6.75
    assert popsim.genealogy(pedigree, seed=1, **GENOME).time_units == "unknown"
    assert "set aside" not in caplog.text
    assert analysis.trace(pedigree, population_size=9, **options).t.min() == 1
    assert "set aside" in caplog.text


def test_ids_stay_text_or_are_escaped(tmp_path, caplog):
    ids = ["007", "0", "a b", "50%", 'Zoë,"x"', "tab\there", "=1+1", ".", "#1"]
    children = {"id": ids, "sire": [None, *ids[:-1]], "dam": [None, *ids[:-1]]}
    pedigree = popsim.read_pedigree(children, missing="NA")
    options = {"individuals": ids, "seed": 1, "population_size": 5, "generations": 9, **GENOME}

    def export_as(name, **extra_options):
        return popsim.export(pedigree, output=tmp_path / name, **options, **extra_options)

    assert get_nodes_by_id(tskit.load(export_as("a.trees"))).keys() == set(ids)
    table = pd.read_csv(export_as("a.csv"), dtype=str, keep_default_na=False)
    assert set(table.id) >= {*ids} - {"=1+1"} | {"'=1+1"}
    assert "escaped" not in caplog.text
    fam = [line.split() for line in export_as("a.fam").read_text().splitlines()]
    assert {len(row) for row in fam} == {6}
    assert [unquote(row[1]) for row in fam[:9]] == ids[::-1]
    assert fam[6][2:4] == ["%30", "%30"]
    with open(export_as("a.pedigree")) as file:
        assert len(msprime.parse_pedigree(file, sequence_length=1).individuals) == len(fam)
    lines = export_as("a.vcf", mutation_rate=1e-3).read_text().split("\n")
    header = next(line for line in lines if line.startswith("#CHROM")).split("\t")[9:]
    assert header == [row[1] for row in fam[:9]]
    assert list(map(unquote, header)) == ids[::-1]
    assert caplog.text.count("escaped") == 3


def test_the_commands_share_one_seed(command):
    with open("odd.txt", "w") as file:
        file.write("x Kind Vater Mutter\n1 A ? ?\n2 B A A\n3 C B A\n4 D C C\n")
    arguments = (
        "odd.txt --columns Kind,Vater,Mutter --missing ? --individuals D -N 9 --seed 4 --json"
    )
    traced = command(f"trace {arguments} -o t.csv").json
    drawn = command(f"draw {arguments} -o d.png").json
    assert (drawn["t_i"], drawn["t_j"]) == ([traced["mean_i"]], [traced["mean_j"]])
    assert pd.read_csv("t.csv").id_j1.tolist() == ["D"]
    command(f"export {arguments} -o d.trees --sequence-length 50 --recombination-rate 0.01")
    traced_ends = command(f"trace {arguments} --sequence-length 50 --recombination-rate 0.01").json
    trees = tskit.load("d.trees")
    assert [trees.at(x).tmrca(0, 1) for x in (0, 49)] == [
        traced_ends["mean_i"],
        traced_ends["mean_j"],
    ]
    assert json.loads(trees.provenance(0).record)["parameters"]["source"].endswith("odd.txt")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("trace farm.csv --individuals Nobody", "no individual 'Nobody'"),
        ("trace farm.csv --selfing 0.5", "Give that with -N"),
        ("trace farm.csv --recombination 1/N", "1/N"),
        ("trace farm.csv --complete", "needs a population above"),
        ("trace farm.csv --state q1", "have no children"),
        ("trace farm.csv -N 9 --generations 7", "'Cleo' is of generation 8"),
        ("trace farm.csv --demography two.json", "has no deme"),
        ("trace farm.csv --demography two.json --demes Z", "no deme 'Z'"),
        ("trace farm.csv --demography two.json --demes X,Y", "one deme for its founders"),
        ("trace wide.csv -N 3", "4 founders and unknown parents in generation 1"),
        ("export farm.csv --generations 3 -o a.trees", "Give that with -N"),
        ("export farm.csv -N 9 --generations 7 -o a.trees", "reaches generation 8"),
        ("trace two.yaml", "goes after --demography"),
        ("export farm.csv -o a.h5", "holds a simulated population"),
        ("export farm.csv -o a.fam", "a clone or a twin"),
        ("export -N 5 --demes A -o a.fam", "places a pedigree's founders"),
        ("condition farm.csv --all -N 9", "takes no model"),
    ],
)
def test_invalid_pedigree_options_are_rejected(refused, tmp_path, line, cause):
    (tmp_path / "farm.csv").write_text(FARM)
    (tmp_path / "wide.csv").write_text("id,sire,dam\na,b,c\nd,e,f\n")
    (tmp_path / "two.json").write_text(json.dumps(TWO_DEMES))
    (tmp_path / "two.yaml").write_text((DATA / "split.yaml").read_text())
    assert cause in refused(line)
    assert not list(tmp_path.glob("a.*"))


@pytest.mark.parametrize(("table", "has_copies"), [(FARM, True), ("id,sire,dam\na,b,c\n", False)])
def test_mutations_in_copies_get_a_warning(command, tmp_path, table, has_copies):
    (tmp_path / "farm.csv").write_text(table)
    genome = "--sequence-length 50 --recombination-rate 0.01 --mutation-rate 0.01"
    result = command(f"export farm.csv {genome} -o farm.vcf")
    assert (result.status, result.err.count("clones or twins differ")) == (0, has_copies)


@pytest.mark.parametrize("extension", ["csv", "trees"])
def test_a_standalone_pedigree_reports_no_population(tmp_path, extension):
    pedigree = popsim.read_pedigree(io.StringIO("id,sire,dam\nc,a,b\n"))
    path = popsim.export(pedigree, seed=1, output=tmp_path / f"p.{extension}")
    if extension == "csv":
        assert set(pd.read_csv(path).id) == {"a", "b", "c"}
    else:
        parameters = json.loads(tskit.load(path).provenance(0).record)["parameters"]
        assert parameters["generations"] is None and "population_size" not in parameters


def test_an_invalid_pedigree_names_the_parent_and_its_time():
    arrays = {"ids": np.array(["a", "b"]), "parents": np.array([[1, -1], [-1, -1]])}
    with pytest.raises(popsim.PopsimError, match=r"parents\[0, 0\] = 1, and times\[1\] = 1 is not"):
        popsim.Pedigree(**arrays, times=np.array([2.0, 1.0]))
