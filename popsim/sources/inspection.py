"""`info`: a description of a population, and its verification against its seed."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np

from popsim.engine.blocks import BirthBlock
from popsim.engine.forward import estimate_forward_bytes, run_forward
from popsim.engine.rng import GENERATOR
from popsim.io.model_loading import Model
from popsim.io.storage.fitness import compute_load_arrays, iter_fitness_rows
from popsim.io.storage.genomes import build_genome_attributes, iter_crossover_rows
from popsim.io.storage.layout import (
    build_dataset_layouts,
    build_generation_rows,
    build_present_rows,
    build_selection_attributes,
    get_format_version,
)
from popsim.io.storage.outputs import check_output
from popsim.io.storage.reader import PopulationFile
from popsim.io.storage.tables import CSV_EXTENSIONS, write_csv
from popsim.model import shared_options as shared
from popsim.model.copies import build_generation_slot_mask, count_real_copies, has_empty_slots
from popsim.model.options import (
    PopulationOptions,
    list_file_arguments,
)
from popsim.model.size_table import build_size_table
from popsim.sources.population import (
    Population,
    Source,
    breed_in_memory,
    get_descent,
    has_default_depth,
    is_model,
    is_recorded,
    load,
    open_births,
    resolve_population,
)
from popsim.utils.arrays import Array, Floats
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, resolve_threads
from popsim.utils.progress import format_bytes, warn_unused
from popsim.utils.resources import require_memory
from popsim.utils.results import Result, rows_to_columns
from popsim.utils.summaries import format_table


@dataclass(frozen=True, kw_only=True)
class Info(Result):
    """What a population holds.

    Attributes:
        model: Its model.
        generations: The depth of its founders.
        seed: Its seed.
        replicate: Which of that seed's populations it is.
        format_version: The version of its file's format, or None without a file.
        generator: The name of the random number generator.
        file_bytes: The size of its file, or None.
        coalesced_loci: The number of loci at which all present copies share a founder allele.
        provenance: The call, versions and time that made its file. It is empty without a file.
        verified: Whether every value was compared with a new run of the seed.
        crossovers: The number of crossovers, if the file stores them, or else None.
        attempts: Under selection, the number of runs until any condition held, or else None.
        final_frequencies: Each selected allele's frequency in the present.
        has_fitness: Whether its file stores every individual's fitness.
    """

    model: Model
    generations: int
    seed: int
    replicate: int
    format_version: int | None
    generator: str
    file_bytes: int | None
    coalesced_loci: int
    provenance: dict[str, Any]
    verified: bool
    crossovers: int | None = None
    attempts: int | None = None
    final_frequencies: tuple[float, ...] = ()
    has_fitness: bool = False

    def to_dict(self) -> dict[str, Array]:
        """One row, with the model as text and without `provenance`."""
        omitted = ["provenance", "final_frequencies"]
        if self.attempts is None:
            omitted += ["attempts", "has_fitness"]
        row = {name: value for name, value in vars(self).items() if name not in omitted}
        sites = zip(self.model.selected_site or (), self.final_frequencies, strict=True)
        row |= {f"final_frequency:{site}": frequency for site, frequency in sites}
        return rows_to_columns([row | {"model": str(self.model)}])

    def summary(self) -> str:
        rows = {
            "model": str(self.model),
            "generations": f"{self.generations:,}",
            "seed": f"{self.seed}, replicate {self.replicate}",
            "coalesced": f"everyone, at {self.coalesced_loci:,} of {self.model.loci:,} loci",
            "generator": self.generator,
        }
        if (positions := self.model.positions) is not None:
            rows["loci"] = ", ".join(positions if len(positions) <= 6 else [*positions[:5], "…"])
        if self.final_frequencies:
            rows["final frequency"] = ", ".join(f"{value:.6g}" for value in self.final_frequencies)
            rows["attempts"] = f"{self.attempts:,}"
        if self.has_fitness:
            rows["fitness"] = "stored for everyone"
        if self.crossovers is not None:
            rows["crossovers"] = f"{self.crossovers:,}"
        if self.file_bytes is not None:
            rows |= {
                "file": f"{format_bytes(self.file_bytes)}, format version {self.format_version}",
                "written": str(self.provenance.get("time")),
                "verified": "yes: every value equals a new run of the seed"
                if self.verified
                else "no (--verify checks all of it)",
            }
        return format_table(rows.items(), left_aligned=(0, 1))


def info(
    source: Annotated[Source, shared.POPULATION] = None,
    *,
    verify: Annotated[bool, Option("", "check every value against a new run of the seed")] = False,
    seed: shared.SourceSeed = None,
    output: Annotated[
        PathLike | None, shared.describe_output("CSV", "write the description as .csv")
    ] = None,
    force: shared.Force = False,
    threads: shared.Threads = None,
    **options: Unpack[PopulationOptions],
) -> Info:
    """Describe a population: in a file, in memory or on demand.

    With `verify`, read every checksum, and compare every value with a new forward run of the
    seed. Any difference raises `PopsimError`. `output` is a CSV file for the result's table.
    """
    population = resolve_population(source, seed, **options)
    if seed is not None and not is_model(source):
        warn_unused("--seed", "the population has its own.")
    if population.path is not None and options.get("checkpoints") is not None:
        warn_unused("--checkpoints", "a file is checked against a new run.")
    check_output(output, CSV_EXTENSIONS, force, population.path, *list_file_arguments(options))
    if population.path is None:
        result = _describe_without_file(population, verify, resolve_threads(threads))
    else:
        result = _describe_file(population, population.path, verify, threads)
    if output is not None:
        write_csv(output, result.to_dict(), force)
    return result


def _describe_file(population: Population, path: Path, verify: bool, threads: int | None) -> Info:
    if threads is not None and not verify:
        warn_unused("--threads", "it is for --verify.")
    threads = resolve_threads(threads)
    with PopulationFile(path) as file:
        header = file.header
        require_memory(
            estimate_forward_bytes(header.model, threads),
            f"checking {path}",
            "Use a larger machine.",
        )
        try:
            provenance = dict(json.loads(header.provenance))
        except (ValueError, TypeError) as error:
            raise file.build_corruption_error("its provenance is not a JSON object") from error
        if verify:
            _verify_file(file, threads)
        alleles, attempts = file.read("founder_alleles"), file.read_attempts()
    return Info(
        model=header.model,
        generations=header.generations,
        seed=header.seed,
        replicate=header.replicate,
        format_version=get_format_version(header.model),
        generator=GENERATOR,
        file_bytes=file.path.stat().st_size,
        coalesced_loci=_count_coalesced_loci(header.model, alleles),
        provenance=provenance,
        verified=verify,
        crossovers=file.crossover_count,
        attempts=attempts,
        has_fitness=header.has_fitness,
        final_frequencies=_compute_final_frequencies(population),
    )


def _compute_final_frequencies(population: Population) -> tuple[float, ...]:
    if not population.model.natural_selection.sites:
        return ()
    model = population.model
    copy_counts = count_real_copies(
        model,
        model.natural_selection.inheritance_modes,
        build_size_table(model.history).get_sizes(0),
    )
    return tuple((population.selected_alleles.sum(axis=(0, 1)) / copy_counts.sum(axis=0)).tolist())


def _count_coalesced_loci(model: Model, alleles: Array) -> int:
    """Count the loci with one founder allele in `alleles`, which is [individual, slot, locus]."""
    matches_minimum = alleles == alleles.min(axis=(0, 1))
    if has_empty_slots(model):
        matches_minimum |= ~build_generation_slot_mask(model, 0)
    return int(matches_minimum.all(axis=(0, 1)).sum())


def _describe_without_file(population: Population, verify: bool, threads: int) -> Info:
    has_record = is_recorded(population)
    if verify and has_record:
        rerun = replace(population)
        breed_in_memory(rerun, threads)
        for name in build_dataset_layouts(population.model, 1):
            if not np.array_equal(getattr(population, name), getattr(rerun, name), equal_nan=True):
                raise PopsimError(f"the population's {name} are not what its seed and model give")
    elif verify:
        warn_unused("--verify", "a population on demand stores nothing that could be wrong.")
    if has_default_depth(population):
        coalesced_loci = population.model.genome.locus_count
    else:
        if not has_record:
            breed_in_memory(population, threads, with_births=False)
        coalesced_loci = _count_coalesced_loci(population.model, population.founder_alleles)
    history = get_descent(population).selected_history
    return Info(
        model=population.model,
        generations=population.generations,
        seed=population.seed,
        replicate=population.replicate,
        format_version=None,
        generator=GENERATOR,
        file_bytes=None,
        coalesced_loci=coalesced_loci,
        provenance={},
        verified=verify and has_record,
        attempts=history.attempt_count if history else None,
        final_frequencies=_compute_final_frequencies(population),
    )


def _verify_file(file: PopulationFile, threads: int) -> None:
    """Raise unless every dataset and attribute equals that of a new run of the file's seed."""

    def verify_block(block: BirthBlock, heterozygosity: Floats) -> None:
        for name, rows in build_generation_rows(descent, block, heterozygosity).items():
            file.read_verified(name, block.start, rows)

    descent = get_descent(population := load(file.path))
    with open_births(population, recycle=True) as get_block:
        alleles = run_forward(
            file.header.model, file.header.generations, get_block, verify_block, threads
        )
    for name, rows in build_present_rows(descent, alleles).items():
        file.read_verified(name, 0, rows)
    file.check_attributes(
        build_genome_attributes(descent.model) | build_selection_attributes(descent)
    )
    for name, rows in compute_load_arrays(descent).items():
        if name in file and len(file.read_verified(name, 0, rows)) < len(file.read(name)):
            raise file.build_corruption_error(f"/{name} has more rows than its seed and model give")
    if file.header.has_fitness:
        for name, start, rows in iter_fitness_rows(descent, population.generations):
            file.read_verified(name, start, rows)
    if file.crossover_count is not None:
        for name, start, rows in iter_crossover_rows(descent, population.generations, threads):
            file.read_verified(name, start, rows)
