"""`condition`, `curves` and related commands, in pedigrees bred under selection."""

import numpy as np
import pytest

import popsim
from popsim import PopsimError, analysis
from popsim.analysis import theory

SWEEP = {"population_size": 12, "selfing": 0.3, "selection": 3, "since": 2}
GENOME = {"sequence_length": "A=1e8,B=1e8,C=5e7", "recombination_rate": 1e-8}


def iter_coalescence_probabilities(population, first, second):
    """Yield P(T = 1), P(T = 2), … for a random copy from each of two, by Mendel's rules alone."""
    parents = population.parents.reshape(population.generations, -1, 2)
    uncoalesced = np.zeros((2 * parents.shape[1],) * 2)
    uncoalesced[2 * first : 2 * first + 2, 2 * second : 2 * second + 2] = 1 / 4
    for row in parents:
        transition = np.repeat(np.eye(len(row))[row.ravel()], 2, axis=1) / 2
        uncoalesced = transition.T @ uncoalesced @ transition
        yield uncoalesced.trace()
        np.fill_diagonal(uncoalesced, 0)


@pytest.mark.parametrize("mating_options", [{}, {"selfing": None, "mating": "two-sexes"}])
def test_exact_answers_are_those_of_the_selected_pedigree(mating_options):
    population = popsim.simulate(**SWEEP | mating_options, seed=1, generations=40)
    expected = list(iter_coalescence_probabilities(population, 0, 1))
    pair = analysis.condition(population, individuals=[0, 1], drops=0)
    np.testing.assert_allclose(pair.exact.probabilities[:40], expected, atol=1e-14)
    assert "no selected site" in pair.notes[0]
    # This prunes the blocks that it gets, which must leave the kept births whole for the next.
    for individuals in (None, [0, 1], None):
        everyone = analysis.condition(population, all=True, individuals=individuals).everyone
        assert everyone.pair_p_coalesce[0, 1] == pytest.approx(sum(expected))
        assert everyone.pair_mean[0, 1] == pytest.approx(pair.exact.mean, rel=1e-6)


@pytest.mark.parametrize("genome", [{"recombination": 0}, GENOME | {"selected_site": "A:0"}])
def test_drops_are_at_unlinked_loci_wherever_the_models_are(genome):
    """Each check raises a false alarm with probability 6e-5."""
    result = analysis.condition(**SWEEP, **genome, seed=1, individuals=[0, 1], generations=8)
    exact, drops = result.exact, result.drops
    assert abs(drops.mean - exact.mean) < 4 * drops.mean_stderr
    assert abs(drops.p_coalesce - exact.p_coalesce) < 4 * drops.p_coalesce_stderr


def test_whole_genomes_leave_out_the_selected_chromosomes():
    model = SWEEP | GENOME | {"selected_site": "B:5", "positions": "C:7,C:9"}
    result = analysis.condition(**model, seed=1, individuals=0, generations=8, drops=2000)
    drops, segments = result.drops, result.drops.segments
    assert set(segments["chromosome"]) == {"A", "C"}
    assert "leave out chromosome B" in " ".join(result.notes)
    # A false alarm has probability 6e-5.
    assert abs(drops.kinship_mean - result.exact.p_coalesce) < 4 * drops.kinship_sd / 2000**0.5
    covers_locus = (
        (segments["chromosome"] == "C") & (segments["left"] <= 7) & (segments["right"] > 7)
    )
    assert segments["drop"][covers_locus].tolist() == np.flatnonzero(drops.t_i <= 8).tolist()


def test_the_regions_of_a_dfe_count_as_selected_sites():
    model = {"population_size": 12, **GENOME, "dfe": "fixed:-0.1", "dfe_rate": 1e-8, "seed": 1}
    with pytest.raises(PopsimError, match="every chromosome has a selected site"):
        analysis.condition(**model, individuals=0, drops=10)
    result = analysis.condition(**model, dfe_regions="A:0-1e7", individuals=0, drops=10)
    assert set(result.drops.segments["chromosome"]) == {"B", "C"}
    curves = analysis.curves(**model, selfing=0, replicates=1)
    population = popsim.simulate(**model, generations=curves.times[-1])
    one = analysis.condition(population, individuals=0, drops=0).exact.probabilities
    np.testing.assert_allclose(curves.conditional[0, 0, 1:30], 1 - one.cumsum()[:29])
    assert "neutral" in curves.to_dict()
    assert "U = " in str(analysis.draw(**model))
    with pytest.raises(PopsimError, match="named sites"):
        analysis.frequencies(**model)


def test_with_no_chromosome_left_there_are_no_whole_genome_drops():
    model = SWEEP | {"sequence_length": 1e6, "recombination_rate": 1e-8, "selected_site": 5}
    with pytest.raises(PopsimError, match="every chromosome has a selected site"):
        analysis.condition(**model, seed=1, individuals=0, drops=10)
    result = analysis.condition(**model, seed=1, individuals=0)
    assert result.drops.segments is None
    assert "every chromosome has a selected site" in " ".join(result.notes)


def test_a_users_pedigree_keeps_its_chromosomes_under_a_selected_ancestral_population(tmp_path):
    (path := tmp_path / "family.csv").write_text("id,mother,father\na,,\nb,a,a\n")
    past = popsim.Model(**SWEEP, **GENOME, selected_site="B:5")
    result = analysis.condition(path, past=past, seed=1, individuals="b", drops=100)
    assert set(result.drops.segments["chromosome"]) == {"A", "B", "C"}
    assert result.notes[0].startswith("Selection made the ancestral population")


@pytest.mark.long
def test_curves_are_of_selected_pedigrees_beside_the_neutral_curve():
    model = SWEEP | {"selfing": [0, 0.5], "family_share": 0.5, "family_chance": 0.2}
    curves = analysis.curves(**model, state="q11", replicates=3, seed=1)
    model |= {"selfing": 0.5}
    population = popsim.simulate(**model, seed=1, replicate=2, generations=curves.times[-1])
    cumulative = np.cumsum([0, *iter_coalescence_probabilities(population, 0, 1)])
    np.testing.assert_allclose(curves.conditional[1, 2], 1 - cumulative, atol=1e-7)
    frequency = population.allele_frequencies.ravel()
    assert curves.segregating[1, 2].tolist() == (frequency % 1 > 0).tolist()
    neutral = theory.survival(
        curves.times, **model | {"selection": None, "since": None}, state="diff"
    )
    table = curves.to_frame().query("selfing == 0.5 and pedigree == 2")
    np.testing.assert_allclose(table["neutral"], neutral)
    alone = analysis.curves(**model, state="q11", replicates=3, seed=1).big[2]
    assert (
        table["big"].tolist()[: len(alone)]
        == alone.tolist()
        != curves.big[2, : len(alone)].tolist()
    )
    labels = [text.get_text() for text in curves.plot().legends[0].get_texts()]
    assert {"neutral, unconditional", "while a selected allele segregates"} < set(labels)


def test_curves_count_lost_alleles_once(command):
    result = command("curves -N 10 --selfing 0 --selection -1 --dominance 1 --origin 5 --seed 1")
    assert result.err.count("lost") == 1
    assert "in 30 of the 30 pedigrees" in result.err


@pytest.mark.parametrize("function", [analysis.partition, analysis.tajima])
def test_tests_against_the_neutral_chain_reject_selection(function):
    for model, options in ((None, SWEEP), (popsim.Model(**SWEEP), {})):
        with pytest.raises(PopsimError, match=f"{function.__name__} is for neutral models"):
            function(model, **options)
