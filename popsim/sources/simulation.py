"""`simulate`: a forward run, to memory or to a file."""

from typing import Annotated, Unpack

from popsim.engine.forward import estimate_forward_bytes
from popsim.io.model_loading import Model
from popsim.io.storage.fitness import build_fitness_layouts
from popsim.io.storage.genomes import build_crossover_layouts
from popsim.io.storage.layout import compute_record_bytes
from popsim.io.storage.outputs import check_target
from popsim.io.storage.reader import Header
from popsim.io.storage.writer import write_population
from popsim.model import shared_options as shared
from popsim.model.coalescence import estimate_depth, require_present_coalescence
from popsim.model.model import get_recorded_options
from popsim.model.options import ModelOptions, list_file_arguments
from popsim.sources.population import (
    ON_DEMAND_HINT,
    Population,
    breed_in_memory,
    get_descent,
    get_known_generations,
    load,
    on_demand,
    open_births,
    require_breedable,
    require_record_memory,
)
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, parse_path, resolve_threads
from popsim.utils.progress import log, warn_unused
from popsim.utils.provenance import build_provenance
from popsim.utils.resources import require_disk, require_memory

_EXPORT_EXTENSIONS = (".trees", ".pedigree", ".fam", ".csv", ".csv.gz")
_OTHER_EXTENSIONS = (
    ".txt",
    ".tsv",
    ".vcf",
    ".ped",
    ".bed",
    ".gz",
    ".ts",
    ".tsz",
    ".json",
    ".npy",
    ".npz",
    ".zarr",
    ".xlsx",
    ".png",
    ".pdf",
    ".svg",
)


def simulate(
    model: Model | None = None,
    *,
    generations: shared.Generations = None,
    seed: shared.Seed = None,
    replicate: shared.Replicate = 0,
    checkpoints: shared.Checkpoints = None,
    output: Annotated[
        PathLike | None,
        shared.describe_output(
            "F.h5", "the HDF5 file to write; export makes other formats", is_required=True
        ),
    ] = None,
    crossovers: Annotated[
        bool, Option("", "also store every crossover of the chromosomes")
    ] = False,
    fitness: Annotated[
        bool, Option("", "also store every individual's fitness under selection")
    ] = False,
    compress: Annotated[bool, Option("", "gzip the datasets, which is much slower")] = False,
    force: shared.Force = False,
    threads: shared.Threads = None,
    **options: Unpack[ModelOptions],
) -> Population:
    """Breed every individual from the founders, `generations` back, to the present.

    By default the founders lie at the depth where the whole present population has coalesced
    at every locus. With `output` the run streams to that HDF5 file, in memory that does not
    grow with the generations. Results depend on `seed` and `replicate`, never on `threads`.
    With `crossovers` the file also holds every crossover of a genome of chromosomes, and with
    `fitness` every individual's fitness under selection, as a fraction of its deme's highest.
    """
    threads = resolve_threads(threads)
    population = on_demand(
        model,
        generations=generations,
        seed=seed,
        replicate=replicate,
        checkpoints=checkpoints,
        **options,
    )
    require_breedable(population.model)
    if generations is None:
        require_present_coalescence(population.model)
    if output is None:
        for flag, is_set in (
            ("--crossovers", crossovers),
            ("--fitness", fitness),
            ("--compress", compress),
            ("--force", force),
        ):
            if is_set:
                warn_unused(flag, "there is no output.")
        model = population.model
        require_record_memory(
            model, get_known_generations(population) or estimate_depth(model), threads
        )
        breed_in_memory(population, threads)
        return population
    _check_extension(output)
    check_target(output, force, *list_file_arguments(options))
    provenance = build_provenance(
        "simulate",
        **get_recorded_options(population.model),
        generations=generations,
        seed=population.seed,
        replicate=replicate,
        **({"crossovers": True} if crossovers else {}),
        **({"fitness": True} if fitness else {}),
    )
    store_population(
        population,
        get_known_generations(population),
        output,
        provenance,
        crossovers=crossovers,
        fitness=fitness,
        compress=compress,
        force=force,
        threads=threads,
    )
    return load(output)


def _check_extension(output: PathLike) -> None:
    """Raise for an extension that `export` writes, and warn for that of another format."""
    name = parse_path("--output", output).name
    if name.lower().endswith(_EXPORT_EXTENSIONS):
        raise PopsimError(
            f"simulate writes HDF5, and {name} names another format. Simulate to a .h5 file, and "
            f"then use `popsim export FILE.h5 -o {output}`."
        )
    if name.lower().endswith(_OTHER_EXTENSIONS):
        log.warning("%s will be HDF5, despite its name. export writes other formats.", name)


def store_population(
    population: Population,
    generations: int | None,
    output: PathLike,
    provenance: str,
    *,
    compress: bool,
    force: bool,
    threads: int,
    crossovers: bool,
    fitness: bool,
) -> None:
    """Write the most recent `generations`, or the whole record, as a population file."""
    model, path = population.model, check_target(output, force, population.path)
    require_breedable(model)

    def require_disk_space(generations: int) -> None:
        extra_layouts = build_crossover_layouts(model, generations) if crossovers else {}
        extra_layouts |= build_fitness_layouts(model, generations) if fitness else {}
        extra_bytes = sum(layout.byte_count for layout in extra_layouts.values())
        require_disk(compute_record_bytes(model, generations) + extra_bytes, path, ON_DEMAND_HINT)

    # The search for the depth can be long, so a run that cannot fit fails on an estimate.
    require_disk_space(
        generations or max(estimate_depth(model), model.natural_selection.mutation_start)
    )
    require_memory(
        estimate_forward_bytes(model, threads),
        "carrying the founder alleles",
        "Use fewer loci, or give trace or condition the model and a seed, to work on demand.",
    )
    generations = generations or population.generations
    require_disk_space(generations)
    header = Header(
        model,
        population.seed,
        population.replicate,
        generations,
        provenance,
        bool(crossovers),
        bool(fitness),
    )
    with open_births(population, recycle=True) as get_block:
        write_population(
            path,
            header,
            get_descent(population),
            get_block,
            compress=compress,
            force=force,
            threads=threads,
        )
