"""Founders that are declared inbred, in exact answers, drops and simulated genotypes."""

import numpy as np
import pytest

import popsim
from popsim import analysis
from tests.real_founders.files import VcfContents

# Full sibs C and D, their child E, a half sib H of unknown sire, and a clone of the founder A.
FAMILY = "id,dam,sire,clone_of\nA,,,\nB,,,\nC,A,B,\nD,A,B,\nE,C,D,\nH,A,,\nK,,,A\n"
GENOME = {"sequence_length": [10**8] * 4, "recombination_rate": 1e-8}


@pytest.fixture
def family(tmp_path):
    (path := tmp_path / "family.csv").write_text(FAMILY)
    return path


def test_exact_values_follow_wrights_rule(family):
    """Each path counts (1/2)^n (1 + F), and a founder's F is 1."""
    result = analysis.condition(family, all=True, inbred_founders=True).everyone
    assert result.p_coalesce.tolist() == [1, 1, 0, 0, 0.5, 0, 1]
    assert result.pair_p_coalesce[2].tolist() == [0.5, 0.5, 0.5, 0.5, 0.5, 0.25, 0.5]
    assert analysis.condition(family, all=True).everyone.p_coalesce[4] == 0.25


def test_drops_agree_with_the_exact_values(command, family):
    """Full sibs of two lines are one genotype. For E, the false-alarm rate is 6e-5."""
    drop_options = {"inbred_founders": True, "drops": 2000, "seed": 1, **GENOME}
    sibs = analysis.condition(family, individuals=["C", "D"], **drop_options)
    assert sibs.exact.p_coalesce == 0.5 and (sibs.drops.kinships == 0.5).all()
    child = analysis.condition(family, individuals="E", **drop_options).drops
    assert abs(child.kinship_mean - 0.5) < 4 * child.kinship_sd / np.sqrt(2000)
    assert analysis.trace(family, individuals="A", inbred_founders=True).t_i.tolist() == [1]
    assert analysis.draw(family, individuals="A", inbred_founders=True).t_i.tolist() == [1]
    line = "condition --individuals E --inbred-founders --json"
    assert command(line, family).json["exact"]["p_coalesce"] == 0.5


def test_lines_from_a_simulated_past_are_homozygous(family, tmp_path):
    past = {"population_size": 10_000, "sequence_length": 10**5, "recombination_rate": 1e-8}
    options = {"individuals": ["A", "B"], "mutation_rate": 1e-8, "seed": 1, **past}
    path = popsim.export(family, inbred_founders=True, output=tmp_path / "o.vcf", **options)
    alleles = VcfContents(path).alleles
    # Two chromosomes differ at 40 sites on average, and a line's own at 0.002.
    assert (alleles[:, 0] != alleles[:, 1]).any() and (alleles[..., 0] == alleles[..., 1]).all()


def test_a_population_is_refused(refused):
    assert "export its --generations" in refused("condition -N 9 --all --inbred-founders")
