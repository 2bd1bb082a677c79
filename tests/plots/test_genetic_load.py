"""The load from a DFE, and stored fitnesses, against the genotypes that a genealogy has."""

import shutil

import demes
import h5py
import numpy as np
import pytest

import popsim
from popsim import PopsimError, analysis
from popsim.model.size_table import build_size_table
from tests.models import DATA, build_islands

SIZE, START = 12, 150
GENOME = {"sequence_length": [10**8] * 2, "recombination_rate": 2e-9}
DFE = {"dfe": "gamma:-0.05,0.5", "dfe_rate": 5e-10, "dominance": 0.2, "selection_from": START}
BREEDING = {"population_size": SIZE, "selfing": 0.5, **GENOME}
MODEL = BREEDING | DFE
SITE = {"selection": 0.4, "selected_site": "1:5", "origin": 20, "origin_frequency": 0.2}


def simulate_genotypes(population, generation):
    """Return the alleles as [mutation, individual, slot], and each mutation's a and h.

    An extra individual from before mutation began makes the genealogy include the fixed mutations.
    """
    names = [
        f"g{generation}i{k}"
        for k in range(build_size_table(population.model.history).get_total_size(0))
    ]
    trees = popsim.genealogy(population, individuals=[*names, f"g{START + 1}i0"])
    effects = [
        (mutation.metadata["selection"], mutation.metadata["dominance"])
        for mutation in trees.mutations()
    ]
    sites = [site for site in trees.sites() if site.mutations]
    a, h = np.reshape([effects[site.mutations[0].id] for site in sites], (-1, 2)).T
    return (
        trees.genotype_matrix()[[site.id for site in sites], :-2].reshape(len(a), len(names), 2),
        a,
        h,
    )


def compute_fitnesses(copies, a, h):
    """Return each individual's fitness, from `copies` as [mutation, individual]."""
    factors = np.maximum(0, 1 + np.c_[0 * a, h * a, a])
    return np.take_along_axis(factors, copies, axis=1).prod(axis=0)


@pytest.fixture(scope="module")
def population_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("load") / "pop.h5"
    return popsim.simulate(**MODEL, seed=1, fitness=True, output=path).path


@pytest.fixture
def file_copy(population_path, tmp_path):
    return shutil.copy(population_path, tmp_path / "pop.h5")


@pytest.mark.parametrize("recent", [None, 60])
def test_the_table_is_that_of_the_genotypes(recent):
    population = popsim.on_demand(**MODEL, seed=1)
    load = analysis.genetic_load(population, recent=recent)
    assert load.generations.tolist() == list(range(61 if recent else START))
    assert load.fixed[0] > load.fixed[60] > 0
    for generation in (0, 17, 60):
        alleles, a, h = simulate_genotypes(population, generation)
        is_fixed = alleles.all(axis=(1, 2))
        expected_fitnesses = compute_fitnesses(
            alleles[~is_fixed].sum(axis=2), a[~is_fixed], h[~is_fixed]
        )
        assert load.mean_fitness[generation, 0] == pytest.approx(
            expected_fitnesses.mean(), rel=1e-7
        )
        assert load.carried[generation] == alleles[~is_fixed].sum() / (2 * SIZE)
        assert load.segregating[generation] == np.count_nonzero(~is_fixed)
        assert load.fixed[generation] == np.count_nonzero(is_fixed)
        assert load.fixed_fitness[generation] == pytest.approx(np.prod(1 + a[is_fixed]))
        expected_total = compute_fitnesses(alleles.sum(axis=2), a, h).mean()
        assert load.total_fitness[generation, 0] == pytest.approx(expected_total, rel=1e-7)


ISLANDS = {"demography": demes.Graph.fromdict(build_islands(2, SIZE, 1e-3)), **GENOME, **DFE}


def test_each_deme_has_the_counts_and_fitnesses_of_its_own_genotypes():
    population = popsim.on_demand(**ISLANDS, seed=1)
    load = analysis.genetic_load(population)
    rows = load.to_frame().query("generation == 0")
    alleles, a, h = simulate_genotypes(population, 0)
    for deme_alleles, row in zip(np.split(alleles, 2, axis=1), rows.itertuples(), strict=True):
        is_fixed, copy_counts = deme_alleles.all(axis=(1, 2)), deme_alleles.sum(axis=2)
        is_segregating = deme_alleles.any(axis=(1, 2)) & ~is_fixed
        assert row.segregating == is_segregating.sum() < load.segregating[0]
        assert row.fixed == is_fixed.sum() > load.fixed[0]
        assert row.carried == copy_counts[is_segregating].sum() / (2 * SIZE)
        assert row.fixed_fitness == pytest.approx(np.prod(1 + a[is_fixed]))
        assert row.total_fitness == pytest.approx(compute_fitnesses(copy_counts, a, h).mean())
        assert row.mean_fitness * row.fixed_fitness == pytest.approx(row.total_fitness)
    assert list(rows.columns[2:4]) == ["total_fitness", "mean_fitness"]
    lines = load.plot().axes[3].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines[:2]], load.deme_fixed.T)


def test_a_file_has_each_demes_values_and_they_are_verified(refused, tmp_path):
    path = popsim.simulate(**ISLANDS, generations=3, seed=1, output=tmp_path / "pop.h5").path
    expected = analysis.genetic_load(**ISLANDS, seed=1).to_dict()
    np.testing.assert_equal(analysis.genetic_load(path).to_dict(), expected)
    assert popsim.info(path, verify=True).verified
    with h5py.File(path, "r+") as file:
        file["deme_load"][5, 1, 1] += 1
    assert "/deme_load[5, 1, 1] is not what its seed" in refused("info pop.h5 --verify")


def test_a_file_without_a_burn_in_or_deme_values_keeps_its_population():
    """Version 1.2.0 wrote it, with a burn-in of 10N where the default is now 26,000."""
    population = popsim.load(DATA / "version-3-isolated-demes.h5")
    assert population.model.dfe_burn_in == 1000
    assert popsim.info(population.path, verify=True).verified
    expected = analysis.genetic_load(population.model, seed=population.seed).to_dict()
    np.testing.assert_equal(analysis.genetic_load(population.path).to_dict(), expected)


def test_a_checkpoint_without_deme_values_gives_the_same_table(tmp_path):
    options = ISLANDS | {"seed": 1, "checkpoints": tmp_path}
    expected = analysis.genetic_load(**options).to_dict()
    (path,) = tmp_path.glob("*/*.summary.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | {"censuses": arrays["censuses"][..., :6]})
    np.testing.assert_equal(analysis.genetic_load(**options).to_dict(), expected)


def test_inbreeding_depression_is_that_of_all_possible_offspring():
    """Without crossovers a gamete is a whole haplotype. False alarms: below 1e-4."""
    model = {"population_size": 1000, "sequence_length": 10**9, "recombination_rate": 0}
    model |= {"dfe": "fixed:-0.3", "dfe_rate": 1e-10, "dominance": 0.05, "selection_from": 15}
    population = popsim.on_demand(**model, seed=1)
    alleles, a, h = simulate_genotypes(population, 0)
    mates = np.roll(alleles, 1, axis=1)
    selfed, outcrossed = (
        np.array(
            [
                compute_fitnesses(alleles[..., c] + mate_alleles[..., d], a, h)
                for c, d in np.ndindex(2, 2)
            ]
        )
        for mate_alleles in (alleles, mates)
    )
    error = (
        np.sqrt(
            sum(
                offspring_fitnesses.var(axis=0).sum()
                for offspring_fitnesses in (selfed, outcrossed)
            )
        )
        / outcrossed[0].sum()
    )
    expected = 1 - selfed.mean() / outcrossed.mean()
    assert expected > 20 * error
    actual = analysis.genetic_load(population).inbreeding_depression[0, 0]
    assert actual == pytest.approx(expected, abs=5.5 * error)


@pytest.mark.parametrize(
    "site_options", [SITE, {**SITE, "origin": None, "since": 5, "selection_from": None}]
)
def test_recent_agrees_across_origins_and_fixations(site_options):
    population = popsim.on_demand(**MODEL | site_options, seed=1)
    full, recent_load = (analysis.genetic_load(population, recent=recent) for recent in (None, 100))
    for name, column in recent_load.to_dict().items():
        np.testing.assert_array_equal(column, full.to_dict()[name][:101])
    assert "named sites are left out" in " ".join(str(full).split())


def test_a_file_answers_without_breeding(population_path, monkeypatch):
    expected = analysis.genetic_load(**MODEL, seed=1).to_dict()
    monkeypatch.delattr("popsim.engine.selection.breeder.Breeder.breed")
    np.testing.assert_equal(analysis.genetic_load(population_path).to_dict(), expected)


@pytest.mark.long
@pytest.mark.parametrize("model", [MODEL, MODEL | SITE, BREEDING | SITE | {"dominance": 0.2}])
def test_stored_fitnesses_are_those_of_the_genotypes(tmp_path, model):
    path = popsim.simulate(
        **model, seed=1, generations=25, fitness=True, output=tmp_path / "p.h5"
    ).path
    with h5py.File(path) as file:
        stored = file["fitness"][:].reshape(26, SIZE)
    assert stored.min() < 0.9
    for generation in (0, 1, 19, 20, 21, 25):
        alleles, a, h = simulate_genotypes(popsim.on_demand(**model, seed=1), generation)
        expected_fitnesses = compute_fitnesses(alleles.sum(axis=2), a, h)
        np.testing.assert_allclose(
            stored[generation], expected_fitnesses / expected_fitnesses.max(), rtol=1e-6
        )
    assert popsim.info(path, verify=True).has_fitness


def test_an_export_keeps_the_fitness_and_the_load(population_path, tmp_path):
    path = popsim.export(population_path, generations=9, compress=True, output=tmp_path / "part.h5")
    with h5py.File(population_path) as full, h5py.File(path) as exported:
        np.testing.assert_array_equal(exported["fitness"], full["fitness"][: 10 * SIZE])
        np.testing.assert_array_equal(exported["genetic_load"], full["genetic_load"])
    assert popsim.info(path, verify=True).verified


@pytest.mark.parametrize(
    ("name", "index", "factor"),
    [
        ("fitness", (40,), 1.0001),
        ("genetic_load", (7, 0, 0), 1 + 1e-7),
        ("load_generations", (3,), 2),
    ],
)
def test_an_altered_value_is_found(refused, file_copy, name, index, factor):
    with h5py.File(file_copy, "r+") as file:
        file[name][index] *= factor
    assert f"/{name}{list(index)} is not what its seed" in refused("info pop.h5 --verify")


def test_another_processors_last_digits_pass(file_copy):
    with h5py.File(file_copy, "r+") as file:
        for name in ("fitness", "genetic_load"):
            file[name][:] = np.nextafter(file[name][:], 2)
    assert popsim.info(file_copy, verify=True).verified


@pytest.mark.parametrize("rows", [slice(-1), np.r_[:START, 0]])
def test_a_table_of_another_length_is_found(refused, file_copy, rows):
    with h5py.File(file_copy, "r+") as file:
        for name in ("load_generations", "genetic_load"):
            file[name] = file.pop(name)[:][rows]
    assert "rows than its seed and model give" in refused("info pop.h5 --verify")


def test_the_command_writes_a_table_and_draws(command, file_copy):
    assert "inbreeding_depression" in command("genetic-load pop.h5 -o load.csv").out
    table = np.genfromtxt("load.csv", delimiter=",", names=True)
    load = analysis.genetic_load(file_copy)
    np.testing.assert_array_equal(table["mean_fitness"], load.mean_fitness[:, 0])
    assert command("genetic-load pop.h5 --json").json["fixed"] == load.fixed.tolist()
    np.testing.assert_array_equal(load.plot().axes[2].lines[0].get_ydata(), load.segregating)


WITH_DFE = "-N 12 --sequence-length 1e6 --recombination-rate 1e-7 --dfe fixed:-0.1 --dfe-rate 1e-7"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("genetic-load -N 12", "Give it one, as in --dfe"),
        ("genetic-load -N 12 --selection 0.1 --origin 5", "frequencies follows"),
        (f"genetic-load {WITH_DFE} --recent 0", "--recent"),
        ("simulate -N 12 --fitness -o p.h5", "--fitness needs"),
        (f"frequencies {WITH_DFE}", "genetic-load follows"),
        (f"exact {WITH_DFE}", "mutations from a DFE"),
        (f"exact {WITH_DFE} --selection 0.1 --selected-site 0 --origin 5", "mutations from a DFE"),
        (f"validate {WITH_DFE}", "mutations from a DFE"),
        (f"condition {WITH_DFE} --individuals 0 1 --drops 10", "no whole-genome --drops"),
    ],
)
def test_unsupported_options_are_refused(refused, line, cause):
    assert cause in refused(line)


@pytest.mark.parametrize("name", ["allele_frequencies", "selected_alleles"])
def test_a_dfe_has_no_named_alleles(population_path, name):
    with pytest.raises(PopsimError, match="no named sites"):
        getattr(popsim.load(population_path), name)


def test_the_exact_column_of_curves_is_named_neutral():
    assert "neutral" in analysis.curves(**MODEL, replicates=1, seed=1).to_dict()


@pytest.mark.long
def test_an_experiment_has_estimates_and_no_verdict(tmp_path):
    (path := tmp_path / "grid.toml").write_text(
        "seed = 1\nreplicates = 20\npopulation_size = 8\nsequence_length = 1e6\n"
        'recombination_rate = 1e-7\ndfe = "fixed:-0.1"\ndfe_rate = [1e-8, 1e-7]'
    )
    result = analysis.run(path)
    assert result.passed is None
    assert (result.table["stderr"] > 0).all()
    assert "DFE" in result.table["note"][0]
