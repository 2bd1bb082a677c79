"""Results that a seed must give on every machine, in every release.

As a script it prints `compute_results` as JSON, for a test that runs it as if on another processor.
"""

import hashlib
import json
import tempfile
from pathlib import Path

import h5py
import numpy as np

import popsim
from popsim import analysis
from popsim.engine import gamma
from popsim.engine.selection.sampled_mutations import collect_sampled_mutations
from popsim.sources.population import get_selected_history


def hash_arrays(*arrays):
    data = b"".join(np.ascontiguousarray(a).tobytes() for a in arrays)
    return hashlib.sha256(data).hexdigest()[:16]


DATA = Path(__file__).parent / "data"
PAPER_MODEL = {"population_size": 301, "selfing": 0.3, "recombination": 0.01, "seed": 1}
CHROMOSOMES = {"sequence_length": [10**8, 3 * 10**7], "recombination_rate": 1e-8}
MODELS = {
    "bottleneck": {"demography": DATA / "bottleneck.yaml"},
    "split": {"demography": DATA / "split.yaml"},
    "two sexes": {"population_size": 41, "mating": "two-sexes", "male_share": 0.3},
    "monogamy": {"population_size": 41, "mating": "monogamy"},
    "big families": {"population_size": 90, "family_share": 0.4, "family_chance": 0.2},
    "chromosomes": {"population_size": 30, "selfing": 0.5, **CHROMOSOMES},
}

# Every mode of inheritance, two maps, interference and clones need only one set of kernels.
XY = {
    "demography": {
        "time_units": "generations",
        "demes": [{"name": name, "epochs": [{"start_size": 21}]} for name in "AB"],
        "migrations": [{"demes": ["A", "B"], "rate": 0.1}],
    },
    "mating": "two-sexes",
    "cloning": 0.2,
    "sequence_length": "1=2e8,X=1e8,Y=1e6,M=16000,P=9000",
    "inheritance": "X=X,Y=Y,M=maternal,P=paternal",
    "recombination_rate": "female=1.5e-8,male=1e-8",
    "interference": "female=7,0.1,male=2.5",
    "positions": "1:0,1:3e7,1:19e7,X:5,X:6e7,Y:7,M:7,P:7",
    "seed": 1,
}
ZW = XY | {"sequence_length": "1=2e8,Z=1e8,W=1e6", "inheritance": "names"}
ZW["positions"] = "1:0,1:3e7,1:19e7,Z:5,Z:6e7,W:7"
PLANT = MODELS["split"] | {"cloning": 0.3, "recombination": "female=0.3,male=0.05", "loci": 5}
# Its first 2,048 generations are in data/checkpoints.
CHECKPOINTED = MODELS["chromosomes"] | {"population_size": 4, "selection_from": 2060, "seed": 1}
CHECKPOINTED |= {"dfe": "gamma:-0.1,0.3", "dfe_rate": 1e-9}


def hash_births_and_times(options):
    population = popsim.simulate(**options, generations=40, seed=1)
    demes = population.demes[-1]
    times = analysis.trace(**options, state="q4", demes=demes, seed=1)
    return hash_arrays(population.parents, population.transmission, times.t_i, times.t_j)


def hash_selected_run():
    """The run fills vectors, has alleles of each sign, and has attempts that fail."""
    population = popsim.simulate(
        **MODELS["chromosomes"] | {"population_size": 301},
        selection=[0.9, -0.3],
        dominance=[0.3, 0.7],
        selected_site=["1:5e7", "2:9"],
        origin=[25, 6],
        final_frequency="1/2N",
        generations=30,
        seed=1,
    )
    alleles = population.selected_alleles, population.allele_frequencies
    return hash_arrays(population.parents, population.transmission, *alleles)


def hash_dfe_run():
    """Every distribution. In the load statistics, counts are exact and fitnesses are not."""
    effects = ["fixed:-1", "exponential:0.05", "gamma:-0.1,0.3", "normal:0,0.1", "uniform:-0.2,0"]
    effects += ["weibull:-0.1,2", "lognormal:-4,1", "negative-lognormal:-3,1"]
    population = popsim.simulate(
        **MODELS["chromosomes"] | {"population_size": 2001},
        dfe=[
            {"effects": distribution, "share": 1 / 8, "dominance": 0.2} for distribution in effects
        ],
        dfe_rate=3e-9,
        selection_from=25,
        generations=30,
        seed=1,
    )
    past = get_selected_history(population)
    mutations = collect_sampled_mutations(past, np.zeros(50, int), np.arange(50))
    return hash_arrays(
        population.parents,
        past.collect_load_statistics()[1][..., 2:],
        *mutations[:-1],
        *mutations.carriers,
    )


def hash_stored_inheritance(options):
    """Transmission comes from the vector form of a meiosis, and crossovers from the scalar."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "p.h5")
        popsim.simulate(**options, generations=30, crossovers=True, output=path)
        with h5py.File(path) as file:
            names = "parents", "cloned", "transmission", "founder_alleles", "crossovers"
            return {name: hash_arrays(file[name][:]) for name in names}


def hash_trees(trees):
    return hash_arrays(trees.edges_left, trees.edges_parent, trees.nodes_time, trees.sites_position)


def hash_table(columns):
    return hash_arrays(json.dumps([column.tolist() for column in columns.values()]).encode())


def hash_selection_on_x():
    population = popsim.on_demand(
        **XY,
        selection=[0.9, -0.3],
        dominance=0.3,
        selected_site=["X:6e7", "1:5e7"],
        origin=12,
        origin_frequency=0.2,
        dfe="gamma:-0.1,0.3",
        dfe_rate=1e-9,
        selection_from=15,
        generations=16,
    )
    mutations = popsim.genealogy(population, samples={"A": 3}).sites_position
    return hash_arrays(population.parents, population.selected_alleles, mutations)


def hash_founder_export():
    """Samples are assigned at random, and the unphased calls get a random phase."""
    founders = {"founders": DATA / "founders.vcf", "assign": "repeat", "unphased": "random"}
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "out.vcf")
        popsim.export(**MODELS["chromosomes"], **founders, generations=6, seed=1, output=path)
        return hash_arrays(path.read_bytes().partition(b"#CHROM")[2])


def hash_checkpointed_run(directory):
    population = popsim.on_demand(**CHECKPOINTED, checkpoints=directory)
    counts = get_selected_history(population).collect_load_statistics()[1][-1, :, 2:]
    return hash_arrays(counts, hash_trees(popsim.genealogy(population)).encode())


def compute_genealogies():
    """Separate from `compute_results`, as these take long to compile for a second processor."""
    pedigree = popsim.read_pedigree(
        {"id": list("CDE"), "mother": list("AAC"), "father": list("BBD")}
    )
    results_by_name = {}
    for name, source, sample in (
        ("population", None, {"samples": 4}),
        ("pedigree", pedigree, {"individuals": ["E"]}),
    ):
        trees = popsim.genealogy(source, **sample, **MODELS["chromosomes"], seed=1)
        results_by_name[name] = hash_arrays(trees.edges_left, trees.edges_parent, trees.nodes_time)
    sample = {"samples": {"A": 4, "B": 2}, "generations": 12}
    for name, options in ("XY", XY), ("ZW", ZW):
        results_by_name[name] = hash_trees(popsim.genealogy(**options, **sample))
    ibd, tracts = analysis.ibd(**XY, **sample), analysis.tracts(**XY, **sample)
    plant = popsim.simulate(**PLANT, generations=20, seed=1)
    return results_by_name | {
        "clones and selfing": hash_arrays(plant.parents, plant.cloned, plant.transmission),
        "ibd": hash_table(ibd.to_dict()),
        "realised kinship": hash_table(ibd.pairs),
        "tracts": hash_table(tracts.to_dict()),
        "selection on X": hash_selection_on_x(),
        "real founders": hash_founder_export(),
        "checkpointed": hash_checkpointed_run(None),
    }


def compute_paper_model_digests(locus_count):
    population = popsim.simulate(**PAPER_MODEL, loci=locus_count)
    on_demand = popsim.on_demand(**PAPER_MODEL, loci=locus_count)
    times = analysis.trace(on_demand, state="q4", locus_j=locus_count - 1)
    return {
        "generations": population.generations,
        "births": hash_arrays(population.parents, population.transmission),
        "alleles": hash_arrays(population.founder_alleles, population.heterozygosity),
        "traced": hash_arrays(times.t_i, times.t_j, times.chromosomes),
    }


def compute_results():
    results_by_name = {f"{count} loci": compute_paper_model_digests(count) for count in (2, 70)}
    for engine in ("on-demand", "chain"):
        results_by_name[engine] = (
            analysis.validate(**PAPER_MODEL, engine=engine, replicates=1000).t_j[:5].tolist()
        )
    small = popsim.on_demand(**PAPER_MODEL | {"population_size": 21}, generations=30)
    pair, all_individuals = (
        analysis.condition(small, individuals=[0, 1]),
        analysis.condition(small, all=True).everyone,
    )
    results_by_name["drops"] = hash_arrays(pair.drops.t_i, pair.drops.t_j)
    results_by_name["exact"] = hash_arrays(
        pair.exact.probabilities[:100], all_individuals.pair_p_coalesce
    )
    results_by_name["selection"], results_by_name["dfe"] = hash_selected_run(), hash_dfe_run()
    results_by_name["gamma quantiles"] = hash_arrays(
        *map(gamma.build_quantile_table, (0.7, 2.5, 8.949, 100))
    )
    results_by_name["XY"], results_by_name["ZW"] = (
        hash_stored_inheritance(XY),
        hash_stored_inheritance(ZW),
    )
    return results_by_name | {
        name: hash_births_and_times(options) for name, options in MODELS.items()
    }


if __name__ == "__main__":
    print(json.dumps(compute_results(), indent=2))
