"""The pictures of `draw` and `curves`."""

import pytest

from popsim import analysis
from tests.models import DATA


@pytest.mark.long
def test_pictures_are_drawn(command, stored, tmp_path):
    drawing = command("draw pop.h5 --state q7 -o d.svg --json").json
    assert (
        drawing["chromosomes"] == analysis.trace(stored, state="q7", samples=1).chromosomes.tolist()
    )
    assert "common ancestor" in (tmp_path / "d.svg").read_text()
    assert command("curves -N 10 --seed 1 -o c.pdf").status == 0
    assert (tmp_path / "c.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.long
def test_pictures_show_demes_and_take_a_graphs_own_selfing(command, tmp_path):
    split = DATA / "split.yaml"
    drawing = command("draw --state q11 --demes A,B@2 --seed 1 -o d.svg --json --demography", split)
    traced = analysis.trace(demography=split, state="q11", demes="A,B@2", samples=1, seed=1)
    assert drawing.json["t_i"] == traced.t_i.tolist()
    assert all(f"<!-- {name} -->" in (tmp_path / "d.svg").read_text() for name in ("A", "B"))
    named = analysis.draw(demography=split, individuals=[1, "g3i12"], output="e.svg", seed=1)
    assert (named.chromosomes // 2).tolist() == [[1, 12, 1, 12]]
    curves = command("curves --demes B --replicates 2 -o c.svg --json --demography", split).json
    assert (curves["selfing"], len(curves["conditional"])) == ([None], 1)


@pytest.mark.long
def test_a_whole_family_is_drawn(command, refused, tmp_path):
    (tmp_path / "f.csv").write_text("id,father,mother\nc,a,b\nd,a,b\ne,d,f\ng,h,f\nz,x,y\n")

    def get_label_coordinates(**options):
        (panel,) = analysis.draw("f.csv", seed=1, **options).plot().axes
        return {text.get_text(): text.get_position() for text in panel.texts}

    assert set(get_label_coordinates(individuals="c")) == set("abc")
    assert set(get_label_coordinates(individuals="c", whole_family=True)) == set("abcdefgh")
    assert set(
        get_label_coordinates(individuals="c", whole_family=True, population_size=50)
    ) >= set("abcdefgh")
    coordinates = get_label_coordinates(whole_family=True)
    assert set(coordinates) == set("abcdefghxyz")
    assert len(set(coordinates.values())) == len(coordinates)
    assert max(coordinates.values())[0] - min(coordinates.values())[0] < len(coordinates)
    # The mother of half sibs is between their fathers, so that no edges cross.
    assert sorted("dfh", key=coordinates.get)[1] == "f"
    assert "whole pedigree" in command("draw f.csv --whole-family -o f.svg").out
    assert "common ancestor" not in (tmp_path / "f.svg").read_text()
    assert "Not used: --whole-family" in command("draw -N 4 --whole-family -o p.svg").err
    (tmp_path / "big.csv").write_text(
        "id,father,mother\n" + "".join(f"k{k},a,b\n" for k in range(51))
    )
    assert "2 of up to 51" in refused("draw big.csv --whole-family -o big.svg")
