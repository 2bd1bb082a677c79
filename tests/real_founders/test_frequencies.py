"""`frequencies --founders` against forward propagation, for sparse and dense sites."""

import numpy as np
import pytest

import popsim
from popsim import analysis
from popsim.genealogies.founders import haplotypes
from tests.real_founders.files import breed_forward, write_panel

MODEL = {
    "population_size": 20,
    "selfing": 0.3,
    "generations": 25,
    "sequence_length": "1=400",
    "recombination_rate": 2e-3,
    "seed": 5,
}


@pytest.mark.parametrize("batch_size", [3, 4096], ids=["streamed", "one batch"])
@pytest.mark.parametrize(
    "positions",
    [[217], [1, 400], [60, 61, 61, 90, 330], list(range(1, 401))],
    ids=["one site", "both ends", "repeated position", "every base"],
)
def test_frequencies_match_forward_propagation(monkeypatch, tmp_path, positions, batch_size):
    monkeypatch.setattr(haplotypes, "MAX_BATCH_SITES", batch_size)
    unique_positions, locus_indices = np.unique(positions, return_inverse=True)
    alleles = np.random.default_rng(1).integers(2, size=(len(unique_positions), 20, 2))
    sites = [("1", position) for position in positions]
    path = write_panel(tmp_path / "in.vcf", alleles[locus_indices], sites)
    result = analysis.frequencies(founders=path, at_generations=[25, 24, 9, 0], **MODEL)

    loci = [f"1:{position - 1}" for position in unique_positions]
    founder_alleles = alleles[:, [int(sample[1:]) for sample in result.founders.values()]]
    bred = breed_forward(popsim.simulate(positions=loci, **MODEL), founder_alleles)
    expected = [bred[generation].mean(axis=(1, 2)) for generation in result.generations]
    np.testing.assert_array_equal(result.frequency[:, 0], np.array(expected)[:, locus_indices])
