"""`export`: a population or a pedigree in the format of the output's extension."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Unpack

from popsim.exporters.formats import FORMATS, POPULATION_FORMAT, ExportJob
from popsim.exporters.id_escaping import build_id_formatter
from popsim.exporters.sample_sheet import check_sheet_path, write_sheet_file
from popsim.genealogies.founders.options import Files, parse_founder_options
from popsim.io.founders.samples import SampleTable
from popsim.io.model_loading import Model
from popsim.io.pedigrees.columns import Columns, Marks
from popsim.io.storage.outputs import check_output
from popsim.model import shared_options as shared
from popsim.model.options import ReplicateOptions, format_flag, list_file_arguments
from popsim.model.unused_options import list_options_unused_by_pedigree
from popsim.sources.ancestry import Ancestry, PopulationAncestry
from popsim.sources.resolution import (
    AnySource,
    FounderDemes,
    PedigreeArguments,
    is_seeded_source,
    resolve_source,
)
from popsim.sources.sampling import (
    Individuals,
    Samples,
    SampleSet,
    take_sample,
    warn_of_unsampled_parents,
)
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, parse_path, resolve_threads
from popsim.utils.progress import warn_unused


def export(
    source: Annotated[AnySource, shared.POPULATION_OR_PEDIGREE] = None,
    *,
    output: Annotated[
        PathLike,
        shared.describe_output(
            "OUT", ".trees, .vcf, .vcf.gz, .pedigree (msprime), .fam, .csv, .csv.gz or .h5"
        ),
    ],
    generations: shared.Generations = None,
    individuals: Annotated[Individuals, shared.INDIVIDUALS] = None,
    samples: Annotated[Samples, shared.SAMPLES] = None,
    sample_sheet: shared.SampleSheet = None,
    chromosome: shared.Chromosome = None,
    mutation_rate: Annotated[
        float | None,
        Option("RATE", "neutral mutations per base and generation, for VCF and .trees"),
    ] = None,
    ancestors: Annotated[
        bool | None,
        Option(
            "",
            "whether a .trees has individuals above the sample (default: for abstract loci, and a"
            " pedigree with no past)",
        ),
    ] = None,
    founders: Annotated[Files | None, shared.FOUNDERS] = None,
    founder_samples: Annotated[SampleTable | None, shared.FOUNDER_SAMPLES] = None,
    assign: shared.Assign = None,
    unphased: shared.Unphased = None,
    inbred_founders: shared.InbredFounders = False,
    founder_sheet: shared.FounderSheet = None,
    selected_variant: shared.SelectedVariant = None,
    past: Model | None = None,
    demes: Annotated[FounderDemes, shared.FOUNDER_DEMES] = None,
    columns: Annotated[Columns | None, shared.COLUMNS] = None,
    missing: Annotated[Marks | None, shared.MISSING] = None,
    seed: shared.SourceSeed = None,
    compress: Annotated[bool, Option("", "gzip the datasets of a .h5")] = False,
    force: shared.Force = False,
    threads: shared.Threads = None,
    **options: Unpack[ReplicateOptions],
) -> Path:
    """Write .trees, .vcf, .vcf.gz, msprime's .pedigree, PLINK's .fam, .csv, .csv.gz or .h5.

    The source is a population, its file, or a model with a `seed`. `generations` keeps only the
    most recent ones. `individuals` such as `[3, "g20i1"]`, or random `samples` such as 20 or
    `{"A": 10, "B@100": 5}`, keep only these and their ancestors. `individuals` may also be "all",
    or a file with an id on each line. `sample_sheet` names a .csv or .tsv for the sample's ids,
    demes, generations, sexes and parents.

    .trees and VCF hold the `genealogy`, which explains `chromosome`, `ancestors`, and a pedigree
    as the source. msprime adds mutations to it, at `mutation_rate` per base and generation.

    Or else a VCF has the sites of `founders`, a VCF or BCF or a list of them, whose haplotypes go
    to a pedigree's founders, or to a population's at `generations`.

    Args:
        founder_samples: A list of the samples to assign, a dict of them by founder, or a table's
            file with the column sample and any of founder, sex and deme.
        inbred_founders: Gives each founder one haplotype twice.
    """
    # Resolve the source. A selected variant is not yet known, so its model starts out neutral.
    founder_options = parse_founder_options(
        founders,
        founder_samples,
        assign,
        unphased,
        inbred_founders,
        founder_sheet,
        selected_variant,
    )
    model_options: dict[str, Any] = dict(options)
    initial_options = model_options
    if founder_options:
        if mutation_rate is not None:
            raise PopsimError("with --founders the sites are theirs, so leave out --mutation-rate")
        model_options = founder_options.add_contig_lengths(source, past, model_options)
        initial_options = founder_options.get_neutral_options(model_options)
    # Real founders are made inbred as their calls are read, and not in the pedigree.
    pedigree_arguments = PedigreeArguments(
        past, demes, columns, missing, inbred_founders and not founder_options
    )
    has_mutations = mutation_rate is not None
    ancestry = resolve_source(
        source, seed, pedigree_arguments, initial_options, needs_generations=has_mutations
    )
    threads = resolve_threads(threads)

    # Check the outputs, and the arguments against their format, before any long work.
    path = parse_path("--output", output)
    inputs = [ancestry.path, individuals, *list_file_arguments(model_options)]
    inputs += founder_options.inputs if founder_options else []
    extension = check_output(path, FORMATS, force, *inputs)
    file_format = FORMATS[extension]
    has_explicit_sample = individuals is not None or samples is not None
    genome_arguments = {
        "chromosome": chromosome,
        "mutation_rate": mutation_rate,
        "ancestors": ancestors,
    }
    _require_accepted(
        extension, compress=compress or None, sample_sheet=sample_sheet, **genome_arguments
    )
    if founder_options:
        # A selected variant shapes the pedigree, and so affects every format.
        _require_accepted(extension, founders=None if founder_options.selected else founders)
        founder_options.check_sheet(force, [path, sample_sheet], *inputs)
    if file_format is POPULATION_FORMAT:
        _require_whole_population(ancestry, has_explicit_sample)
    sheet_path = None
    if sample_sheet is not None:
        sheet_path = check_sheet_path(sample_sheet, path, force, *inputs)
    if seed is not None and samples is None and not (has_mutations or is_seeded_source(source)):
        warn_unused("--seed", "it only chooses the individuals of --samples, and mutations.")

    # Take the sample, and assign the real founders' haplotypes.
    sample, real_founders = take_sample(ancestry, generations, individuals, samples, seed), None
    if founder_options:
        from popsim.genealogies.founders.selected_variants import attach_founders

        sample, real_founders = attach_founders(
            founder_options, sample, model_options, source, pedigree_arguments
        )
    if not file_format.has_meioses:
        _warn_of_unused_model(extension, sample, generations, model_options)
    if not has_explicit_sample and (sheet_path or not file_format.lists_ancestors):
        warn_of_unsampled_parents(sample)

    # Write. Breeding and tracing happen here, as the format's writer asks for births.
    arguments: dict[str, Any] = {"individuals": individuals, "samples": samples}
    arguments["demes"] = demes and str(demes)
    arguments |= {"inbred_founders": True} if inbred_founders else {}
    arguments |= genome_arguments
    file_format.write(
        ExportJob(sample, path, arguments, model_options, compress, force, threads, real_founders)
    )
    if real_founders:
        real_founders.write_sheet(force)
    if sheet_path:
        format_ids = build_id_formatter(ancestry, file_format.forbidden_id_pattern)
        write_sheet_file(sample, format_ids, sheet_path, force)
    return path


def _require_accepted(extension: str, **arguments: object) -> None:
    """Raise for any of `arguments` that is not None and does not apply to `extension`."""
    for name, value in arguments.items():
        if value is not None and name not in FORMATS[extension].accepted_options:
            extensions = ", ".join(
                other for other in FORMATS if name in FORMATS[other].accepted_options
            )
            hint = ". Or else end the name in .csv.gz or .vcf.gz." if name == "compress" else ""
            raise PopsimError(
                f"{format_flag(name)} is for {extensions}, and not for {extension}{hint}"
            )


def _require_whole_population(ancestry: Ancestry, has_explicit_sample: bool) -> None:
    if not isinstance(ancestry, PopulationAncestry):
        raise PopsimError("a .h5 file holds a simulated population. Write a pedigree as .csv.")
    if has_explicit_sample:
        raise PopsimError("a .h5 file holds every individual, so it takes no sample")


def _warn_of_unused_model(
    extension: str, sample: SampleSet, generations: int | None, options: Mapping[str, Any]
) -> None:
    """Warn of the `options` that have no effect on a format without meioses."""
    names = [name for name, value in options.items() if value is not None]
    if sample.population_depth:
        # Without `generations`, the genome still determines the default depth.
        model = sample.ancestry.model
        unused = [] if generations is None else list_options_unused_by_pedigree(model)
        names = [name for name in names if name in unused]
    for name in names:
        warn_unused(format_flag(name), f"{extension} holds the pedigree alone, with no meioses.")
