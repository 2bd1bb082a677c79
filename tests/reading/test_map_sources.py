"""The forms of `genetic_map`: several files, their names, RateMaps, and stored models."""

import math
import pickle
import subprocess
import sys

import h5py
import msprime
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popsim
from popsim import Model, PopsimError, analysis
from popsim.io.maps.api import read_maps
from popsim.model.genetic_map import sum_exactly
from popsim.model.model import serialize_options
from tests.models import DATA
from tests.reading.map_files import PLINK, format_map, read_sizes, write_map


@pytest.mark.parametrize(
    ("file_names", "expected_names"),
    [
        ("wild_1.rmap wild_10.rmap wild_2.rmap", "1 10 2"),
        ("map02_b37.txt map01_b37.txt", "2 1"),
        ("pop3_2L.txt pop3_2R.txt pop3_X.txt", "2L 2R X"),
        ("worm_II.txt worm_I.txt", "II I"),
        ("b37_chr7_10kb.txt", "7"),
        ("fly_2L.txt", "2L"),
        ("wild_2.rmap", "2"),
        ("map_v2_2019.txt", "1"),
        ("HapMap_II.txt", "1"),
        ("b.txt a.txt", "1 2"),
        ("female.txt male.txt", "1"),
        ("female_3.txt female_4.txt male_4.txt male_3.txt", "3 4"),
    ],
)
def test_file_name_gives_the_chromosome(file_names, expected_names, tmp_path):
    paths = [write_map(tmp_path / name, "pos cM|0 0|2e7 30") for name in file_names.split()]
    assert list(read_sizes(paths)) == expected_names.split()


def test_ambiguous_file_name_is_settled_by_naming_the_chromosome(tmp_path):
    first, second = (write_map(tmp_path / x, "pos cM|0 0|2e7 30") for x in ("s1_50", "s2_70"))
    with pytest.raises(PopsimError, match=r'genetic_map="1=\S+" or genetic_map="50='):
        read_maps([first, second])
    assert list(read_sizes([f"1={first}", f"2R={second}"])) == ["1", "2R"]


def test_files_by_sex_are_paired_under_any_spelling_of_a_name(tmp_path):
    female = write_map(tmp_path / "female.txt", "chr pos cM|Chr03 0 0|Chr03 1e7 30|Chr03 3e7 40")
    male = write_map(tmp_path / "male.txt", "chr pos cM|3 0 0|3 2e7 20")
    for source in [female, male], {"female": female, "male": male}:
        (chromosome,) = read_maps(source)
        assert (chromosome.name, chromosome.knots.tolist()) == ("Chr03", [0, 1e7, 2e7, 3e7])
        assert chromosome.sex_rates * 1e8 == pytest.approx(np.array([[3, 0.5, 0.5], [1, 1, 0]]))


def test_two_files_for_one_chromosome_are_refused(tmp_path):
    paths = [write_map(tmp_path / x, f"chr pos cM|{x} 0 0|{x} 2e7 30") for x in ("chr1", "01")]
    with pytest.raises(PopsimError, match="chr1 has 2 maps"):
        read_maps(paths)


def test_model_may_have_two_spellings_of_one_name():
    model = Model(
        population_size=5, genetic_map=dict.fromkeys(["chr1", "1"], msprime.RateMap.uniform(9, 0))
    )
    assert model.sequence_length == ("chr1=9", "1=9")
    assert Model(**serialize_options(model)) == model == pickle.loads(pickle.dumps(model))


def test_command_reports_how_it_read_one_file_or_several(command, tmp_path):
    first = format_map(*PLINK)
    second = first.replace("7 rs", "8 rs")
    for name, content in ("a.map", first), ("b.map", second), ("both.map", first + second):
        write_map(tmp_path / name, content)
    line = "exact -N 5 --positions 8:55000,8:2055000 --json --genetic-map"
    several, one = command(f"{line} a.map b.map"), command(f"{line} both.map")
    assert several.json == one.json and one.json["r"] == pytest.approx((1 - np.exp(-0.1)) / 2)
    assert "cM in column 3" in one.err and "8 has 50,055,000 bases and 44 cM" in one.err


def test_command_takes_map_allow_and_protects_a_named_file(command, refused, tmp_path):
    write_map(tmp_path / "m.csv", "pos,cM|1000,30|3e7,70")
    line = "exact -N 5 --genetic-map 2L=m.csv"
    assert "--map-allow steep-start" in refused(line)
    line += " --map-allow steep-start"
    assert "2L has 30,000,000 bases and 70 cM" in command(line).err
    assert "is the input" in refused(f"{line} -o m.csv --force")


def test_model_reads_its_file_only_once(tmp_path):
    rows = (f"7 . {index**2 / 1e6} {1000 * index}" for index in range(1, 10_000))
    model = Model(population_size=5, genetic_map=write_map(tmp_path / "m.map", "|".join(rows)))
    (tmp_path / "m.map").unlink()
    assert model == Model(**serialize_options(model)) == pickle.loads(pickle.dumps(model))
    path = popsim.simulate(model, positions="7:5", generations=2, output=tmp_path / "p.h5").path
    assert popsim.load(path).model.genetic_map[0].as_dict() == model.genetic_map[0].as_dict()
    with h5py.File(path) as file:
        assert len(file.attrs["model"]) + len(file.attrs["provenance"]) < 2000
        assert file["map_rates"].fletcher32


def test_last_marker_can_be_a_position(tmp_path):
    options = {"population_size": 5, "genetic_map": DATA / "maps" / "marey.txt"}
    assert Model(**options).sequence_length[0] == "1=12040000"
    population = popsim.simulate(**options, positions="1:12040000,2:0", output=tmp_path / "p.h5")
    assert popsim.load(population.path).model == population.model
    assert population.model.sequence_length[0] == "1=12040001"


def test_experiment_reads_its_map_with_map_columns(tmp_path, caplog):
    write_map(tmp_path / "m.txt", "chr b c|A 0 0|A 20 30")
    lines = 'population_size = [4, 6]\nreplicates = 20\ngenetic_map = "m.txt"\nmap_columns = '
    (path := tmp_path / "e.toml").write_text(lines + '"Mb=b,cM=c"')
    analysis.run(path, dry_run=True)
    assert "Not used" not in caplog.text
    path.write_text(lines + '["Mb=b,cM=c", "kb=b,cM=c"]')
    with pytest.raises(PopsimError, match="map_columns takes one value"):
        analysis.run(path, dry_run=True)
    write_map(tmp_path / "m.txt", "chr bp cM|A 1000 30|A 3e7 70")
    path.write_text(lines + '"cM=3"\nmap_allow = "steep-start,joins"')
    analysis.run(path, dry_run=True)


def test_map_columns_without_a_file_is_not_ignored(caplog):
    with pytest.raises(PopsimError, match="map_columns needs"):
        Model(population_size=5, map_columns="1,2,3")
    Model(population_size=5, genetic_map=msprime.RateMap.uniform(9, 0), map_columns="1,2,3")
    assert "Not used: map_columns" in caplog.text


def test_rate_maps_are_chromosomes_in_order_or_by_name():
    maps = [msprime.RateMap.uniform(length, 1e-3) for length in (100, 200)]
    mapped = popsim.simulate(population_size=5, genetic_map=maps, positions="2:0,2:150", seed=1)
    uniform = popsim.simulate(
        population_size=5,
        sequence_length={"A": 100, "B": 200},
        recombination_rate=1e-3,
        positions=[("B", 0), ("B", 150)],
        seed=1,
    )
    assert np.array_equal(mapped.transmission, uniform.transmission)
    named = Model(population_size=5, genetic_map=dict(zip("AB", maps, strict=True)))
    assert named.sequence_length == ("A=100", "B=200")


def test_join_in_a_rate_map_is_refused_but_a_stored_one_opens():
    joined = msprime.RateMap(position=[0, 1e6, 1e6 + 1, 2e6], rate=[1e-8, math.log(2), 1e-8])
    with pytest.raises(PopsimError, match=r"r = 0\.375, and not 1/2"):
        read_maps(joined)
    model = Model(population_size=5, genetic_map=joined, map_allow="joins")
    assert Model(**serialize_options(model)) == model


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (msprime.RateMap.uniform(1e6, 1.2), "in cM/Mb, it should be 1.2e-08"),
        (msprime.RateMap.uniform(10.5, 0.1), "whole positions"),
        ({"position": [0, 9, 5], "rate": [0, 0]}, "backwards after position 9"),
        (1e-8, "not a float"),
        ("absent.map", "cannot read absent.map"),
    ],
    ids=lambda value: "",
)
def test_invalid_source_names_its_cause(source, cause):
    with pytest.raises(PopsimError, match=cause):
        Model(population_size=5, genetic_map=source)


@given(st.lists(st.floats(0, 1e100), max_size=50), st.sampled_from([1, 1000]))
def test_map_length_is_the_correctly_rounded_sum(values, repeat_count):
    values = np.tile(np.array(values), repeat_count)
    assert sum_exactly(values) == math.fsum(values)


@pytest.mark.long
def test_model_without_a_map_file_imports_no_table_library():
    code = (
        "import sys, popsim;"
        "popsim.Model(population_size=5, genetic_map={'position': [0, 9], 'rate': [0.1]});"
        "assert not {'pyarrow', 'pandas'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
