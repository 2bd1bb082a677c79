"""Importing this makes popsim an engine of stdpopsim: `stdpopsim.get_engine("popsim")`."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import msprime
import numpy as np
import tskit

from popsim.genealogies.assembly import assemble_tables, check_assembly_size
from popsim.genealogies.plan import build_genealogy_plan
from popsim.io.model_loading import Model
from popsim.io.stdpopsim_contigs import (
    build_dfe_options,
    convert_selected_sites,
    get_neutral_fraction,
    split_contig,
)
from popsim.model.inheritance_options import infer_inheritance_modes
from popsim.model.mating import Mating, parse_mating
from popsim.model.options import list_part_options
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.population import on_demand
from popsim.sources.sampling import take_sample
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import requested_threads
from popsim.utils.parsing import parse_float, parse_probability, resolve_seed, resolve_threads
from popsim.utils.progress import deduplicate_messages, log, warn_unused
from popsim.utils.provenance import build_provenance
from popsim.utils.version import VERSION

try:
    import stdpopsim
except ModuleNotFoundError as error:
    error.add_note("popsim's engine for stdpopsim needs: pip install stdpopsim")
    raise

__all__: list[str] = []

_RUN_OPTIONS = ("threads", "checkpoints")
_MODEL_OPTIONS = [
    *list_part_options("mating"),
    "inheritance",
    "dfe_burn_in",
    *(name for name in list_part_options("selection") if not name.startswith(("dfe", "since"))),
]
_OTHER_ENGINE_PREFIXES = (
    "slim_",
    "msprime_",
    "verbosity",
    "logfile",
    "keep_mutation_ids_as_alleles",
)
_OPTION_HINTS = {
    "slim_burn_in": " popsim's burn-in is dfe_burn_in.",
    "slim_scaling_factor": " popsim does not rescale.",
}
# The species whose recombination rates in the catalog allow for selfing.
_SELFING_SPECIES = ("AraTha", "CaeEle", "OrySat")


class _PopsimEngine(stdpopsim.Engine):
    id = "popsim"
    description = "popsim, a forward-time simulator of diploid populations with selfing"
    citations: tuple[Any, ...] = ()

    def get_version(self) -> str:
        return VERSION

    @deduplicate_messages()
    def simulate(
        self,
        demographic_model: Any,
        contig: Any,
        samples: Any,
        *,
        seed: int | None = None,
        dry_run: bool = False,
        effective_sizes: bool | None = None,
        effective_recombination: bool | None = None,
        **options: Any,
    ) -> tskit.TreeSequence | None:
        """Return the sample's tree sequence, with its selected and neutral mutations.

        The `options` are popsim's own for mating, such as `selfing=0.97`, those for a named
        selected site, and `dfe_burn_in`, `selection_from`, `threads` and `checkpoints`. A
        `dry_run` only validates the arguments.

        With `effective_sizes`, the default for the catalog's sizes, populations get the census
        sizes that have those effective sizes under the mating options. With
        `effective_recombination`, the contig's rates already include selfing, and are divided by
        1 − F. It is required if the contig has the catalog's rate for a selfing species.
        """
        _require_supported_features(contig, options.pop("extended_events", None))
        options = _filter_options(options)
        run_options = {name: options.pop(name) for name in _RUN_OPTIONS if name in options}
        self._warn_mutation_rate_mismatch(contig, demographic_model)
        self._warn_recombination_rate_mismatch(contig, demographic_model)
        rate = parse_float("the contig's mutation rate", contig.mutation_rate, 0, 1)
        mating = parse_mating(options, None)
        selfing = float(parse_probability("selfing", options.get("selfing", 0), None))
        inbreeding = selfing / (2 - selfing)
        rate_factor = _get_recombination_factor(contig, inbreeding, effective_recombination)
        genetic_map, spans = split_contig(contig, rate_factor)
        if len(spans) > 1 and "selected_site" in options:
            options["selected_site"] = convert_selected_sites(options["selected_site"], spans)
        if "inheritance" not in options:
            options["inheritance"] = _get_default_inheritance(contig, mating)
        model = Model(
            demography=_build_census_demography(
                demographic_model, contig, mating, inbreeding, effective_sizes
            ),
            genetic_map=genetic_map,
            **build_dfe_options(contig, spans),
            **options,
        )
        sample_counts, seed = _parse_samples(demographic_model, samples), resolve_seed(seed)
        if dry_run:
            for location in sample_counts:
                model.history.parse_location(location)
            return None
        trees = _build_genealogy(model, sample_counts, seed, **run_options)
        _, left, right = contig.coordinates
        if right - left < trees.sequence_length:
            trees = trees.keep_intervals([[left, right]], simplify=False, record_provenance=False)
        trees = _reorder_populations(demographic_model.populations, trees)
        trees = _add_neutral_mutations(trees, contig, rate, model, seed)
        for mask, is_exclusion in ((contig.inclusion_mask, False), (contig.exclusion_mask, True)):
            if mask is not None:
                trees = stdpopsim.utils.mask_tree_sequence(trees, mask, is_exclusion)
        return trees


def _require_supported_features(contig: Any, extended_events: Any) -> None:
    if contig.bacterial_recombination or contig.gene_conversion_fraction:
        raise PopsimError(
            "the contig has gene conversion or bacterial recombination, and popsim has only "
            "crossovers"
        )
    if contig.ploidy != 2:
        raise PopsimError(f"the contig has a ploidy of {contig.ploidy}, and popsim breeds diploids")
    if extended_events:
        raise PopsimError(
            "popsim takes no extended_events: its alleles keep one coefficient, and are "
            "conditioned only on their frequency in the whole present. For a sweep, give "
            "simulate() selection=, selected_site=, origin= and final_frequency=."
        )


def _filter_options(options: dict[str, Any]) -> dict[str, Any]:
    accepted_options = {}
    for name, value in options.items():
        if name.startswith(_OTHER_ENGINE_PREFIXES):
            warn_unused(name, f"it is for another engine.{_OPTION_HINTS.get(name, '')}")
        elif name in (*_MODEL_OPTIONS, *_RUN_OPTIONS):
            accepted_options[name] = value
        else:
            raise PopsimError(
                f"popsim's engine has no option {name}. It takes "
                f"{', '.join([*_MODEL_OPTIONS, *_RUN_OPTIONS])}."
            )
    return {name: value for name, value in accepted_options.items() if value is not None}


def _get_default_inheritance(contig: Any, mating: Mating) -> str:
    """stdpopsim's diploid contigs are autosomes, but with sexes the name X suggests otherwise."""
    name = str(contig.coordinates[0])
    mode = infer_inheritance_modes([name]).get(name)
    if mode and mode.is_sex_linked and mating.has_sexes:
        raise PopsimError(
            f"the population has sexes, and stdpopsim gives everyone two copies of contig {name}. "
            f'Give inheritance="autosome" for that, or inheritance="{mode}" if the contig\'s '
            "recombination rate is that of the sex with two copies."
        )
    return "autosome"


def _find_selfing_species(contig: Any) -> Any:
    """Return the selfing species whose effective recombination rate the contig has, or None."""
    rate, named_map = contig.recombination_map.mean_rate, contig.genetic_map
    for species in map(stdpopsim.get_species, _SELFING_SPECIES):
        rates = [chromosome.recombination_rate for chromosome in species.genome.chromosomes]
        rates.append(species.get_contig(length=1000).recombination_map.mean_rate)
        if rate and np.isclose(rates, rate, rtol=1e-6, atol=0).any():
            return species
        if named_map and named_map.species.id == species.id:
            return species if "selfing" in named_map.long_description else None
    return None


def _get_recombination_factor(contig: Any, inbreeding: float, is_effective: bool | None) -> float:
    """Return the ratio of the rate per meiosis to the contig's rate."""
    if is_effective is None and inbreeding and (species := _find_selfing_species(contig)):
        raise PopsimError(
            f"the contig's recombination rate of {contig.recombination_map.mean_rate:.3g} is "
            f"stdpopsim's for {species.name}, which already includes selfing. Give get_contig() "
            "the recombination_rate per meiosis, or give simulate() effective_recombination=True "
            "to divide the rate by 1 − F, or False to use it unchanged."
        )
    if is_effective and inbreeding == 1:
        raise PopsimError("effective_recombination=True needs selfing < 1, as 1 − F is 0")
    return 1 / (1 - inbreeding) if is_effective else 1


def _has_catalog_sizes(demographic_model: Any, contig: Any) -> bool:
    """Return whether the model is the catalog's, or is constant at the species' size."""
    demography = demographic_model.model
    for catalog_model in stdpopsim.all_demographic_models():
        if catalog_model.id == demographic_model.id:
            if catalog_model.model == demography:
                return True
            raise PopsimError(
                f"the demographic model is a modified {catalog_model.id}. Give simulate() "
                "effective_sizes=True if its sizes are still effective sizes, or False if they "
                "are numbers of individuals."
            )
    if demography.num_populations > 1 or demography.events:
        return False
    # A contig does not record its species, but has the species' mutation rate.
    mutation_rates = [
        chromosome.mutation_rate
        for species in stdpopsim.all_species()
        if species.population_size == demography.populations[0].initial_size
        for chromosome in (*species.genome.chromosomes, species.get_contig(length=1000))
    ]
    return bool(np.isclose(mutation_rates, contig.mutation_rate, rtol=1e-6, atol=0).any())


def _build_census_demography(
    demographic_model: Any,
    contig: Any,
    mating: Mating,
    inbreeding: float,
    has_effective_sizes: bool | None,
) -> msprime.Demography:
    """Return the demography with numbers of individuals: N = Ne (1 + F) / (4 m (1 − m)).

    Here m is the fraction of males, which is 1/2 without sexes.
    """
    demography = copy.deepcopy(demographic_model.model)
    # `Model` rejects a population without males or females.
    sex_ratio_factor = 4 * mating.male_fraction * (1 - mating.male_fraction) or 1
    size_factor = (1 + inbreeding) / sex_ratio_factor
    if size_factor == 1 and not mating.family_fraction:
        return demography
    if has_effective_sizes is None:
        has_effective_sizes = _has_catalog_sizes(demographic_model, contig)
    if not has_effective_sizes:
        return demography
    if mating.family_fraction:
        raise PopsimError(
            f"the sizes in {demographic_model.id} are effective sizes, which with family_share "
            "are not proportional to census sizes. Give simulate() effective_sizes=False to use "
            "them as numbers of individuals."
        )
    log.info("Census sizes are %.4g times the model's effective sizes.", size_factor)
    for population_or_event in (*demography.populations, *demography.events):
        if getattr(population_or_event, "initial_size", None):
            population_or_event.initial_size *= size_factor
    return demography


def _build_genealogy(
    model: Model,
    samples: dict[str, int],
    seed: int,
    threads: int | None = None,
    checkpoints: Any = None,
) -> tskit.TreeSequence:
    """Return the tree sequence of `genealogy`, with substitutions as in the SLiM engine."""
    with requested_threads.set(threads):
        ancestry = PopulationAncestry(on_demand(model, seed=seed, checkpoints=checkpoints))
        sample = take_sample(ancestry, None, None, samples, seed)
        plan = build_genealogy_plan(sample, None, resolve_threads(threads), {})
        check_assembly_size(plan, None)
        return assemble_tables(
            plan,
            None,
            None,
            lambda: build_provenance("genealogy", **sample.describe_origin(), samples=samples),
            tskit.TableCollection.tree_sequence,
            include_substitutions=True,
        )


def _parse_samples(demographic_model: Any, raw_samples: Any) -> dict[str, int]:
    """Return the number of individuals to sample, by "DEME@GENERATION"."""
    sample_sets = (
        demographic_model.get_sample_sets(raw_samples, ploidy=2)
        if isinstance(raw_samples, Mapping)
        else raw_samples
    )
    if not np.iterable(sample_sets) or not all(
        isinstance(sample_set, msprime.SampleSet) for sample_set in sample_sets
    ):
        raise PopsimError("samples must be a dict of populations' names and numbers of individuals")
    sample_counts: dict[str, int] = {}
    for sample_set in sample_sets:
        if sample_set.ploidy not in (None, 2):
            raise PopsimError("popsim samples diploids. Give a dict of numbers of individuals.")
        deme = demographic_model.model[sample_set.population]
        time = deme.default_sampling_time if sample_set.time is None else sample_set.time
        location = f"{deme.name}@{math.floor((time or 0) + 0.5)}"
        if sample_set.num_samples:
            sample_counts[location] = sample_counts.get(location, 0) + sample_set.num_samples
    return sample_counts


def _reorder_populations(populations: list[Any], trees: tskit.TreeSequence) -> tskit.TreeSequence:
    """Number the populations as stdpopsim does, and list the sample by population."""
    tables, names = trees.dump_tables(), [population.name for population in populations]
    population_indices = np.array(
        [names.index(population.metadata["name"]) for population in trees.populations()]
    )
    tables.populations.clear()
    for population in populations:
        metadata = {
            "id": population.name,
            "name": population.name,
            "description": population.description,
        }
        tables.populations.add_row(metadata | population.extra_metadata)
    tables.nodes.population = population_indices[trees.nodes_population].astype(np.int32)
    # The sample's nodes come first, two to an individual, and no others have individuals.
    order = tables.nodes.population[: 2 * trees.num_individuals].argsort(kind="stable")
    if (np.diff(order) < 0).any():
        nodes = np.r_[order, len(order) : trees.num_nodes]
        has_individual = tables.nodes.individual[nodes] != tskit.NULL
        tables.subset(nodes, False, reorder_populations=False, remove_unreferenced=False)
        tables.individuals.replace_with(trees.tables.individuals[order[::2] // 2])
        individuals = np.arange(trees.num_nodes, dtype=np.int32) // 2
        tables.nodes.individual = np.where(has_individual, individuals, tskit.NULL)
        tables.sort()
    return tables.tree_sequence()


def _add_neutral_mutations(
    trees: tskit.TreeSequence, contig: Any, rate: float, model: Model, seed: int
) -> tskit.TreeSequence:
    """Add each DFE's neutral fraction of `rate`, and all of it before selection, like SLiM."""
    breaks, labels = contig.dfe_breakpoints()
    # A base with a selected mutation gets no other, so that its genotypes are the bred ones.
    selected_positions = trees.sites_position
    knots = np.union1d(breaks, np.r_[selected_positions, selected_positions + 1])
    full_rates = np.where(np.isin(knots[:-1], selected_positions), 0, rate)
    # The label is -1 where no DFE applies.
    neutral_fractions = np.array([*map(get_neutral_fraction, contig.dfe_list), 0])[labels]
    seeds = iter(np.random.default_rng(seed).integers(1, 2**32, 2).tolist())

    def add_mutations(
        trees: tskit.TreeSequence, rates: Array, **time_bounds: int
    ) -> tskit.TreeSequence:
        rate_map = msprime.RateMap(position=knots, rate=rates)
        return msprime.sim_mutations(
            trees, rate_map, random_seed=next(seeds), record_provenance=False, **time_bounds
        )

    if not model.natural_selection.dfe:
        return add_mutations(trees, full_rates)
    mutation_start = model.natural_selection.mutation_start
    neutral_rates = full_rates * neutral_fractions[breaks.searchsorted(knots[:-1], "right") - 1]
    return add_mutations(
        add_mutations(trees, full_rates, start_time=mutation_start),
        neutral_rates,
        end_time=mutation_start,
    )


if _PopsimEngine.id not in (engine.id for engine in stdpopsim.all_engines()):
    stdpopsim.register_engine(_PopsimEngine())
