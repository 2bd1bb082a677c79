"""What later releases must keep. If one of these fails, mend the code and not the test."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import popsim
from popsim import analysis
from tests import known, reference, reference_inheritance, surface
from tests.engine import test_inheritance
from tests.models import EVERYTHING, MATINGS
from tests.reference_matings import LegacyReferenceDemography

DATA = Path(__file__).parent / "data"
KNOWN = json.loads((DATA / "known.json").read_text())
KNOWN_GENEALOGIES = json.loads((DATA / "known-genealogies.json").read_text())


def test_a_version_1_file_opens_whole():
    population = popsim.load(DATA / "version-1.h5")
    assert population.model == popsim.Model(
        population_size=6, selfing=0.3, recombination=0.2, loci=9
    )
    parents, _, alleles, heterozygosity = reference.simulate(6, 0.3, [0.2] * 8, 2026, 1, 12)
    assert population.parents.tolist() == parents
    assert population.founder_alleles.tolist() == alleles
    assert population.heterozygosity.tolist() == heterozygosity
    assert popsim.info(population.path, verify=True).format_version == 1


def test_a_version_2_file_opens_whole():
    population, mating = popsim.load(DATA / "version-2.h5"), MATINGS["two sexes, families"]
    legacy_graph = EVERYTHING.asdict() | {"metadata": {"popsim_source_rule": 1}}
    assert population.model == popsim.Model(demography=legacy_graph, **mating, recombination=0.2)
    demography = LegacyReferenceDemography(EVERYTHING, **mating)
    parents, _, alleles, heterozygosity = demography.simulate([0.2], 2026, 1, 18)
    assert population.parents.tolist() == parents
    assert population.founder_alleles.tolist() == alleles
    np.testing.assert_array_equal(population.heterozygosity, heterozygosity)
    assert popsim.info(population.path, verify=True).format_version == 2


@pytest.mark.long
def test_a_version_3_file_with_other_inheritance_opens_whole():
    """X, Y, mitochondria, two maps, interference and clones. test_format_3.py has selection's."""
    demography, genome = test_inheritance.CASES["XY, clones"]
    population = popsim.load(DATA / "version-3-inheritance.h5")
    assert population.model == test_inheritance.build_case_model(demography, genome)
    record = [
        reference_inheritance.draw_births(demography, 2026, generation) for generation in range(8)
    ]
    assert population.parents.tolist() == [parents for births in record for parents, *_ in births]
    assert population.cloned.tolist() == [flag for births in record for *_, flag in births]
    info = popsim.info(population.path, verify=True)
    assert (info.format_version, info.crossovers > 0) == (3, True)


def test_an_unfinished_run_resumes_or_restarts_to_its_known_result(tmp_path):
    directory = shutil.copytree(DATA / "checkpoints", tmp_path / "kept")
    assert known.hash_checkpointed_run(directory) == KNOWN_GENEALOGIES["checkpointed"]


def test_a_seed_gives_its_known_population_in_the_papers_model():
    """This part of the known results needs only kernels that other quick tests compile."""
    assert known.compute_paper_model_digests(2) == KNOWN["2 loci"]


@pytest.mark.long
def test_a_seed_gives_its_known_genealogies():
    assert known.compute_genealogies() == KNOWN_GENEALOGIES


@pytest.mark.long
def test_a_seed_gives_its_known_results():
    assert known.compute_results() == KNOWN


@pytest.mark.long
def test_results_are_the_same_without_vector_extensions():
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    output = subprocess.check_output([sys.executable, known.__file__], env=environment)
    assert json.loads(output) == KNOWN


def test_arguments_fields_and_flags_stay():
    current_surface = surface.build_surface()
    for name, pinned_names in json.loads(surface.SURFACE_PATH.read_text()).items():
        assert not set(pinned_names.split()) - set(current_surface[name].split()), name


def test_the_public_names_stay():
    assert popsim.__all__ == [
        "Info",
        "Model",
        "Pedigree",
        "PopsimError",
        "Population",
        "__version__",
        "export",
        "genealogy",
        "info",
        "load",
        "on_demand",
        "pedigree",
        "read_pedigree",
        "simulate",
    ]
    assert analysis.__all__ == [
        "Audit",
        "Conditioned",
        "Curves",
        "Diversity",
        "Drawing",
        "Exact",
        "FounderFrequencies",
        "Frequencies",
        "GeneticLoad",
        "Ibd",
        "Partition",
        "Replicates",
        "Sweep",
        "Tajima",
        "Times",
        "Tracts",
        "Validation",
        "audit",
        "condition",
        "curves",
        "diversity",
        "draw",
        "exact",
        "frequencies",
        "genetic_load",
        "ibd",
        "partition",
        "run",
        "tajima",
        "theory",
        "trace",
        "tracts",
        "validate",
    ]
