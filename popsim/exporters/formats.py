"""The formats of `export`: the writer of each extension, and the options that it accepts."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from popsim.exporters import pedigree_text
from popsim.exporters.id_escaping import PLINK_FORBIDDEN_PATTERN
from popsim.io.storage.outputs import create_output_file
from popsim.io.storage.reader import PopulationFile
from popsim.model.coalescence import estimate_depth, require_present_coalescence
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.population import is_recorded
from popsim.sources.sampling import SampleSet, require_sample_within
from popsim.sources.simulation import store_population
from popsim.utils.provenance import build_provenance
from popsim.utils.resources import require_disk

if TYPE_CHECKING:
    from popsim.genealogies.founders.haplotypes import RealFounders
    from popsim.genealogies.plan import GenealogyPlan

# The approximate size of a pedigree's text after gzip, as a fraction.
_GZIP_RATIO = 0.3


class ExportJob(NamedTuple):
    """The checked arguments of `export`, as a writer takes them."""

    sample: SampleSet
    path: Path
    # The arguments that determine the content, by keyword. They go into the provenance.
    arguments: dict[str, Any]
    model_options: Mapping[str, Any]
    compress: bool
    force: bool
    threads: int
    founders: RealFounders | None = None

    def build_provenance(self) -> str:
        return build_provenance("export", **self.sample.describe_origin(), **self.arguments)


class ExportFormat(NamedTuple):
    write: Callable[[ExportJob], None]
    # Which it accepts of the options that apply to some formats only.
    accepted_options: tuple[str, ...]
    # What is escaped in a user's ids.
    forbidden_id_pattern: str | None = None
    # Whether the file depends on the meioses, and not on the pedigree alone.
    has_meioses: bool = True
    # Whether the sample's ancestors are described as fully as the sample is.
    lists_ancestors: bool = True


def _get_known_depth(sample: SampleSet) -> int | None:
    """Return the founders' generation, or None if it takes a search. Raise if that may not end."""
    depth = sample.generations or sample.ancestry.known_generations
    if depth is None:
        require_present_coalescence(sample.ancestry.model)
    return depth


def _write_population(job: ExportJob) -> None:
    """Write a population's file. A copy of a file keeps its crossovers and fitnesses."""
    ancestry, depth = job.sample.ancestry, _get_known_depth(job.sample)
    assert isinstance(ancestry, PopulationAncestry)
    population = ancestry.population
    crossovers = fitness = False
    if population.path is not None:
        with PopulationFile(population.path) as file:
            crossovers, fitness = file.header.has_crossovers, file.header.has_fitness
    # A record of the default depth may be asked for more generations, which its seed must give.
    if depth and is_recorded(population) and depth > population.generations:
        ancestry.verify_births(depth, job.threads)
        population = replace(population, path=None, _explicit_generations=depth)
    store_population(
        population,
        depth,
        job.path,
        job.build_provenance(),
        crossovers=crossovers,
        fitness=fitness,
        compress=job.compress,
        force=job.force,
        threads=job.threads,
    )


def _write_pedigree_text(dialect: pedigree_text.PedigreeDialect, job: ExportJob) -> None:
    sample = job.sample
    size_ratio = _GZIP_RATIO if job.path.suffix.lower() == ".gz" else 1

    def require_disk_space(generations: int) -> None:
        byte_count = pedigree_text.estimate_text_bytes(sample, dialect, generations)
        require_disk(byte_count * size_ratio, job.path, "Export fewer --generations.")

    # The search for the depth can be long, so an export that cannot fit fails on an estimate.
    require_disk_space(_get_known_depth(sample) or estimate_depth(sample.ancestry.model))
    require_disk_space(sample.depth)
    require_sample_within(sample, sample.depth)
    sample.ancestry.verify_births(sample.depth, job.threads)
    pedigree_text.write_pedigree(sample, dialect, job.path, job.force)


# The next three import late, as loading tskit takes longer than writing a small pedigree.
def _build_plan(job: ExportJob) -> GenealogyPlan:
    from popsim.genealogies.plan import build_genealogy_plan

    chromosome = job.arguments["chromosome"]
    return build_genealogy_plan(job.sample, chromosome, job.threads, job.model_options)


def _write_trees(job: ExportJob) -> None:
    from popsim.genealogies.assembly import assemble_tables, check_assembly_size

    plan = _build_plan(job)
    mutation_rate, _ = check_assembly_size(plan, job.arguments["mutation_rate"])
    tables = assemble_tables(
        plan, mutation_rate, job.arguments["ancestors"], job.build_provenance, lambda tables: tables
    )
    with create_output_file(job.path, job.force) as temporary_path:
        tables.dump(temporary_path)


def _write_vcf(job: ExportJob) -> None:
    if job.founders:
        from popsim.exporters.founder_vcf import write_founder_vcf

        write_founder_vcf(_build_plan(job), job.founders, job.path, job.force)
    else:
        from popsim.exporters.vcf import write_vcf

        write_vcf(_build_plan(job), job.arguments["mutation_rate"], job.path, job.force)


def _build_text_format(dialect: pedigree_text.PedigreeDialect, has_meioses: bool) -> ExportFormat:
    write = functools.partial(_write_pedigree_text, dialect)
    return ExportFormat(write, ("sample_sheet",), dialect.forbidden_id_pattern, has_meioses)


_GENOTYPE_OPTIONS = ("sample_sheet", "chromosome", "mutation_rate")
_VCF_FORMAT = ExportFormat(
    _write_vcf, (*_GENOTYPE_OPTIONS, "founders"), PLINK_FORBIDDEN_PATTERN, lists_ancestors=False
)
_MSPRIME_FORMAT = _build_text_format(pedigree_text.MSPRIME, has_meioses=False)
_CSV_FORMAT = _build_text_format(pedigree_text.CSV, has_meioses=True)
POPULATION_FORMAT = ExportFormat(_write_population, ("compress",))

FORMATS = {
    ".trees": ExportFormat(_write_trees, (*_GENOTYPE_OPTIONS, "ancestors"), lists_ancestors=False),
    ".vcf": _VCF_FORMAT,
    ".vcf.gz": _VCF_FORMAT,
    ".pedigree": _MSPRIME_FORMAT,
    ".txt": _MSPRIME_FORMAT,
    ".fam": _build_text_format(pedigree_text.PLINK, has_meioses=False),
    ".csv": _CSV_FORMAT,
    ".csv.gz": _CSV_FORMAT,
    ".h5": POPULATION_FORMAT,
    ".hdf5": POPULATION_FORMAT,
}
