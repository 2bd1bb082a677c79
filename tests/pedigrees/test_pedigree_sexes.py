"""A pedigree's sexes, and which parent is the mother: read, kept and exported."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import tskit

import popsim
from popsim.sources.resolution import PedigreeArguments, resolve_source
from tests.reading.pedigree_helpers import (
    read_text,
)

FAMILY = {"a": "M", "b": "F", "c": "F", "d": "M"}
PLANTS = "id,seed parent,pollen parent\nx,p,q\ny,q,p\nz,x,y\n"
TWO_SEXES = {"mating": "two-sexes", "population_size": 12}


def get_sexes_by_id(pedigree):
    return dict(zip(pedigree.ids, pedigree.sexes.tolist(), strict=True))


@pytest.fixture
def export_fam(tmp_path):
    """A function that exports a .fam and returns each id's father, mother and sex."""

    def export_rows(source, **options):
        path = popsim.export(source, output=tmp_path / "out.fam", force=True, **options)
        return {row[1]: tuple(row[2:5]) for row in map(str.split, path.read_text().splitlines())}

    return export_rows


@pytest.mark.parametrize("codes", ["M F", "male Female", "1 2", "1.0 2.0", "2 1", "1 0", "0 1"])
def test_sexes_are_read_in_the_usual_codings(codes):
    text = "id,sire,dam,Sex\na,,,{0}\nb,,,{1}\nc,a,b,{1}\nd,a,b,{0}\n".format(*codes.split())
    assert get_sexes_by_id(read_text(text)) == FAMILY


@pytest.mark.parametrize(
    ("text", "name", "columns"),
    [
        ("id,dam,sire\nc,b,a\n", "p.csv", None),
        ("id,mother,father\nc,b,a\n", "p.csv", "id,mother,father"),
        ("Tier,Mutter,Vater\nc,b,a\n", "p.csv", "Tier,Mutter,Vater"),
        ("c,b,a\n", "p.csv", "1,mother=2,father=3"),
        ("id,p1,p2,k\nc,b,a,\nb,,,F\n", "p.csv", "sex=k"),
        ("id,p1,p2,mother_is\nc,b,a,parent0\n", "p.csv", None),
        ("Line,Parent,ParentType\nc,b,F\nc,a,M\n", "p.csv", None),
        ("f c a b 0 -9\nf a 0 0 0 -9\n", "p.fam", None),
        ("f c a b 0 -9\nf a 0 0 0 -9\n", "p.fam", "2,4,3"),
    ],
)
def test_the_mother_is_known_in_every_notation(export_fam, text, name, columns):
    fam_rows = export_fam(read_text(text, name, columns=columns), seed=1)
    assert fam_rows == {"c": ("a", "b", "0"), "a": ("0", "0", "1"), "b": ("0", "0", "2")}


def test_parents_keep_their_order():
    pedigree = read_text("id,mother,father\nc,b,a\n", columns="id,mother,father")
    assert pedigree.ids[pedigree.parents[0]].tolist() == ["b", "a"]


def test_plinks_fifth_column_is_the_sex():
    text = "f a 0 0 1 -9\nf b 0 0 2 -9\nf c a b 2 -9\nf d a b 1 -9\nf e a b 0 -9\n"
    assert get_sexes_by_id(read_text(text, "p.fam")) == FAMILY | {"e": ""}


def test_unnamed_parents_have_no_sex_and_a_fam_says_so(export_fam, caplog):
    pedigree = read_text("c,a,b\n")
    assert pedigree.sexes is None
    assert export_fam(pedigree, seed=1)["c"] == ("a", "b", "0")
    assert "does not say which parent is the father" in caplog.text


@pytest.mark.parametrize(
    ("text", "warning", "sex"),
    [
        ("id,sire,dam,sex\na,,,F\nc,a,b,\n", "females that are given as a father (1): 'a'", "F"),
        ("id,sire,dam,sex\na,,,M\nc,b,a,\n", "males that are given as a mother (1): 'a'", "M"),
        ("id,p1,p2,sex\na,,,M\nb,,,M\nc,a,b,\n", "parents are of one sex (1): 'c'", "M"),
        ("id,sire,dam,sex\na,p,q,K\n", "not understood, and not used: 'K'", ""),
    ],
)
def test_inconsistent_sexes_get_a_warning(caplog, text, warning, sex):
    assert get_sexes_by_id(read_text(text))["a"] == sex
    assert warning in caplog.text


def test_plants_keep_their_seed_parent_through_a_frame_and_a_csv(export_fam, tmp_path):
    plants = read_text(PLANTS)
    assert get_sexes_by_id(plants) == {"p": "", "q": "", "x": "F", "y": "M", "z": ""}
    round_tripped = popsim.read_pedigree(plants.to_frame())
    assert round_tripped.to_frame().equals(plants.to_frame())
    for source in (plants, round_tripped, popsim.export(plants, seed=1, output=tmp_path / "p.csv")):
        fam_rows = export_fam(source, seed=1)
        assert [fam_rows[name][:2] for name in "xyz"] == [("q", "p"), ("p", "q"), ("y", "x")]


def test_twins_and_clones_share_a_sex():
    text = "id,sire,dam,mztwin,clone of\na,p,q,k,\nb,p,q,k,\nc,,,,b\nd,a,r,,\n"
    assert [get_sexes_by_id(read_text(text))[name] for name in "abcd"] == ["M", "M", "M", ""]


def test_a_population_keeps_its_sexes_through_every_conversion_to_fam(export_fam, tmp_path):
    options = {**TWO_SEXES, "generations": 3, "seed": 4}
    direct, pedigree = export_fam(None, **options), popsim.pedigree(**options)
    csv = popsim.export(output=tmp_path / "p.csv", **options)
    for source in (csv, pedigree, popsim.read_pedigree(pedigree.to_dict())):
        assert export_fam(source, individuals=list(direct), seed=1) == direct
    assert popsim.pedigree(population_size=4, generations=2, seed=1).sexes is None


@pytest.mark.parametrize("metadata", [({"sex": "F"}, {}), ({"sex": 0, "pedigree_id": 0}, None)])
def test_sexes_are_read_from_a_trees_file(tmp_path, metadata):
    tables, (mother, others) = tskit.TableCollection(1), metadata
    tables.individuals.metadata_schema = tskit.MetadataSchema.permissive_json()
    tables.individuals.add_row(metadata=mother)
    for row, parents in ((1, []), (2, [0, 1])):
        fields = {"pedigree_id": row} if others is None else others
        tables.individuals.add_row(parents=parents, metadata=fields)
    tables.dump(tmp_path / "p.trees")
    assert popsim.read_pedigree(tmp_path / "p.trees").sexes.tolist() == ["F", "M", ""]


def test_founders_and_unknown_parents_take_members_of_their_sex():
    pedigree = read_text("id,sire,dam\nc,a,b\nd,a,\ne,,b\nf,g,h\ni,,\n")
    first_parents = set()
    for seed in range(10):
        ancestry = resolve_source(pedigree, seed, PedigreeArguments(), TWO_SEXES)
        children = ancestry.compute_births(0, ancestry.locate_individuals(np.arange(4))[:, 1])
        # The first six of twelve members are the females.
        assert (children.parents < 6).tolist() == [[False, True]] * 4
        assert len(np.unique(children.parents)) == 6
        sexes = ancestry.get_sexes(children.parent_steps.ravel(), children.parents.ravel())
        assert sexes.tolist() == ["M", "F"] * 4
        first_parents.add(children.parents[0, 0])
    assert len(first_parents) > 1


def test_founders_keep_their_sex_under_an_ancestral_population_without_sexes(export_fam):
    fam_rows = export_fam(
        read_text("id,sire,dam\nc,a,b\n"), population_size=5, generations=2, seed=1
    )
    assert (fam_rows["a"][2], fam_rows["b"][2]) == ("1", "2")


def test_too_many_founders_of_one_sex_are_rejected():
    pedigree = read_text("id,sire,dam\nc,a,x\nd,a,y\ne,a,z\n")
    with pytest.raises(popsim.PopsimError, match=r"3 female founders .* N is 4, with 2 female"):
        popsim.genealogy(pedigree, population_size=4, mating="two-sexes", seed=1)


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="needs PLINK")
def test_plink_finds_the_trios_of_a_pedigree(export_fam, tmp_path):
    csv = popsim.export(output=tmp_path / "p.csv", **TWO_SEXES, generations=1, seed=2)
    rows = export_fam(csv, seed=1)
    lines = (f"popsim {name} {' '.join(row)} -9 A C\n" for name, row in rows.items())
    (tmp_path / "t.ped").write_text("".join(lines))
    (tmp_path / "t.map").write_text("1 s 0 1\n")
    subprocess.run(["plink1.9", "--file", "t", "--mendel", "--silent"], cwd=tmp_path, check=True)
    sexes = pd.read_csv(csv, index_col="id").sex
    families = pd.read_csv(tmp_path / "plink.fmendel", sep=r"\s+")
    assert families.CHLD.sum() == 12
    assert (set(sexes[families.PAT]), set(sexes[families.MAT])) == ({"M"}, {"F"})
