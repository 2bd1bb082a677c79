"""`tracts` against plain Python, tskit and theory, and its plots."""

import collections

import demes
import numpy as np
import pandas
import pytest

import popsim
from popsim import analysis
from popsim.genealogies import tracts
from tests.genealogies.test_genealogy import GENOME
from tests.models import SPLIT, build_deme, build_demes_graph
from tests.reference_matings import ReferenceDemography
from tests.reference_segments import iter_runs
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


def build_expected_rows(genomes, lengths, get_label=lambda source: source):
    return [
        (name, slot, *interval, *value)
        for name, genome in genomes.items()
        for slot in (0, 1)
        for *interval, value in iter_runs(
            (sources[slot] and get_label(sources[slot]) for sources in genome), lengths
        )
    ]


@pytest.mark.parametrize("name", CASES)
def test_tracts_lead_to_the_founders_of_a_forward_run(name, monkeypatch):
    # With the default, any sample that the plain-Python reference can handle fits in one batch.
    monkeypatch.setattr(tracts, "TRACT_BATCH_SIZE", 7)
    options, lengths, maps, genomes = build_case(name)
    result = analysis.tracts(**options)
    table = result.to_dict()
    assert get_rows(table, "cm") == build_expected_rows(genomes, lengths)
    cm = [
        maps[chromosome][right] - maps[chromosome][left]
        for _, _, chromosome, left, right, *_ in get_rows(table)
    ]
    assert table["cm"] == pytest.approx(cm, abs=2e-8)
    bases = collections.Counter(
        (individual, founder)
        for individual, genome in genomes.items()
        for sources in genome
        for founder, _ in sources
    )
    fractions = {key: count / 2 / sum(lengths.values()) for key, count in bases.items()}
    assert {row[:2]: row[2] for row in get_rows(result.shares)} == pytest.approx(
        fractions, abs=1e-8
    )
    means = [
        sum(value for (_, founder), value in fractions.items() if founder == source)
        for source in result.sources
    ]
    assert result.mean_shares * len(genomes) == pytest.approx(means)


def test_demes_are_those_of_the_founders():
    options, lengths, _, genomes = build_case("demes")
    sizes = ReferenceDemography(SPLIT).get_sizes(options["generations"])
    founder_demes = np.repeat([deme.name for deme in SPLIT.demes], sizes).tolist()
    result = analysis.tracts(**options, by="deme")
    assert len(result.sources) > 1
    get_label = lambda source: (founder_demes[int(source[0].partition("i")[2])],)  # noqa: E731
    assert get_rows(result.to_dict(), "cm") == build_expected_rows(genomes, lengths, get_label)


def test_a_pedigrees_tracts_lead_to_the_roots_of_its_genealogy():
    genomes = compute_family_genomes(**GENOME, seed=2)

    def compute_rows(**options):
        table = analysis.tracts(
            build_family(), individuals="all", **GENOME, seed=2, **options
        ).to_dict()
        return get_rows(table, "cm")

    assert compute_rows() == build_expected_rows(genomes, LENGTHS)
    assert compute_rows(inbred_founders=True) == build_expected_rows(
        collapse_founder_haplotypes(genomes), LENGTHS, lambda source: source[:1]
    )
    founder_demes = {
        "Abe": "north",
        "Bea": "south",
        "Edda": "unknown",
        "unknown parent of Kit": "north",
    }
    assert compute_rows(by="deme") == build_expected_rows(
        genomes, LENGTHS, lambda source: (founder_demes[source[0]],)
    )


@pytest.mark.long
def test_tracts_continue_into_the_ancestral_population():
    options = {"individuals": ["Ivy", "Kit"], "demography": SPLIT, "demes": "A", "seed": 2}
    result = analysis.tracts(build_family(), **options, **GENOME, generations=9)
    assert result.generations == 9
    assert all(name.startswith("past.g9i") for name in result.sources)
    assert result.mean_shares.sum() == pytest.approx(1)


def test_recombinant_inbred_lines_have_haldane_and_waddingtons_junctions():
    """Selfing doubles the map. A bound of 4 standard errors has a false-alarm rate of 6e-5."""
    count = 400
    lines = {"id": ["F1", *map(str, range(count))], "selfed": [0] + [30] * count}
    lines |= {"parent0": ["A"] + ["F1"] * count, "parent1": ["B"] + ["F1"] * count}
    genome = {"sequence_length": 10**6, "recombination_rate": 2e-6, "seed": 1}
    table = analysis.tracts(popsim.read_pedigree(lines), inbred_founders=True, **genome).to_frame()
    junctions = table[table.haplotype == 0].groupby("id").size() - 1
    assert abs(junctions.mean() - 4) < 4 * junctions.sem() < abs(junctions.mean() - 3)


def test_files_hold_the_tables(command, tmp_path):
    (tmp_path / "f.csv").write_text(FAMILY)
    result = analysis.tracts(
        "f.csv", sequence_length="a=1000,b=300", recombination_rate=1e-3, seed=1
    )
    output = command(f"tracts f.csv {GENOME_FLAGS} -o t.csv.gz --summary-sheet s.csv --json")
    assert "those with no children: 3 of" in output.err
    assert (output.json["ids"], output.json["tract_count"]) == (
        [*result.ids],
        len(result.to_frame()),
    )
    pandas.testing.assert_frame_equal(pandas.read_csv("t.csv.gz"), result.to_frame())
    pandas.testing.assert_frame_equal(pandas.read_csv("s.csv"), pandas.DataFrame(result.shares))
    assert command(f"tracts f.csv {GENOME_FLAGS} -o t.svg").status == 0
    assert "unknown parent of Kit" in (tmp_path / "t.svg").read_text()


@pytest.mark.parametrize("individuals", [["Ivy"], ["Ivy", "Jo", "Kit"]])
def test_each_tract_is_painted_in_its_founders_colour(individuals):
    options = {"individuals": individuals, "inbred_founders": True, "seed": 2, "chromosome": "a"}
    result = analysis.tracts(build_family(), **options, **GENOME)
    figure, table = result.plot(), result.to_frame()
    (legend,), (shapes,) = figure.legends, figure.axes[0].collections
    names = (text.get_text().strip()[:7] for text in legend.get_texts())
    colours = dict(
        zip(names, (patch.get_facecolor() for patch in legend.get_patches()), strict=True)
    )
    assert len(set(colours.values())) == len(result.sources)
    np.testing.assert_allclose(
        shapes.get_facecolors(), [colours[founder[:7]] for founder in table.founder]
    )
    boxes = np.array([path.get_extents().extents for path in shapes.get_paths()])
    assert boxes[:, [0, 2]].tolist() == table[["left", "right"]].values.tolist()
    middles = boxes[:, [1, 3]].mean(axis=1)
    assert result.ids[middles.round().astype(int)].tolist() == table.id.tolist()
    assert ((middles > middles.round()) == table.haplotype).all()


def test_the_plot_of_many_individuals_is_truncated():
    result = analysis.tracts(population_size=130, generations=1, seed=1, **GENOME)
    figure = result.plot()
    assert figure.axes[0].get_ylabel() == "the first 100 of 130"
    assert "founders, each in a colour" in figure.legends[0].get_texts()[0].get_text()


def test_an_admixed_deme_has_its_proportions():
    """The first mixed generation is binomial. At 4 standard errors, false alarms are 6e-5."""
    size = {"start_size": 2000}
    mixed = build_deme("mix", size, ancestors=["A", "B"], proportions=[0.7, 0.3], start_time=1)
    source_demes = (build_deme(name, dict(size)) for name in "AB")
    history = demes.Graph.fromdict(build_demes_graph(*source_demes, mixed))
    options = {"samples": "mix=2000", "generations": 1, "by": "deme", "seed": 1}
    result = analysis.tracts(demography=history, **options, **GENOME)
    assert result.sources.tolist() == ["A", "B"]
    assert result.mean_shares[0] == pytest.approx(0.7, abs=4 * (0.21 / 2000) ** 0.5)


def test_invalid_input_is_rejected(refused, command, tmp_path):
    (tmp_path / "f.csv").write_text("id,father,mother\nc,a,b\n")
    model = f"-N 5 --generations 2 {GENOME_FLAGS}"
    assert "founder, deme" in refused(f"tracts {model} --by breed")
    assert "several demes" in refused(f"tracts {model} --by deme")
    assert "deme column" in refused(f"tracts f.csv {GENOME_FLAGS} --by deme")
    assert ".png" in refused(f"tracts {model} -o t.bed")
    assert "Not used: --dpi" in command(f"tracts {model} --dpi 100 -o t.csv").err
