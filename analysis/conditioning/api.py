"""`condition`: coalescence given one fixed pedigree."""

from dataclasses import replace
from typing import Annotated, Any, Unpack

from popsim.analysis.conditioning.loci import (
    LocusOptions,
    format_inheritance_notes,
    require_two_copies,
)
from popsim.analysis.conditioning.output import check_output_format, write_result
from popsim.analysis.conditioning.results import Conditioned
from popsim.analysis.conditioning.sources import FixedPedigree, FixedPopulation, build_fixed_source
from popsim.analysis.conditioning.steps import (
    compute_all_exact,
    compute_sample_exact,
    format_selection_notes,
    require_droppable,
    simulate_sample_drops,
)
from popsim.analysis.conditioning.unused_options import warn_of_unused_options
from popsim.analysis.gene_drops.results import Drops
from popsim.analysis.plots.figure_options import FigureSize, parse_figure_options
from popsim.analysis.states import Demes
from popsim.analysis.tracing.named_individuals import (
    IndividualNames,
    parse_individual_names,
    require_distinct_members,
    resolve_state,
)
from popsim.io.model_loading import Model
from popsim.io.pedigrees.columns import Columns, Marks
from popsim.model import shared_options as shared
from popsim.model.inheritance import AUTOSOME, InheritanceMode
from popsim.model.options import (
    CHROMOSOME_OPTIONS,
    PopulationOptions,
    list_file_arguments,
)
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.sources.population import Source, is_model
from popsim.sources.resolution import PedigreeArguments
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parsing import (
    PathLike,
    Rate,
    parse_float,
    parse_path,
    resolve_threads,
    to_list,
)
from popsim.utils.provenance import build_provenance
from popsim.utils.resources import MemoryLimit, parse_count

_DEFAULT_DROPS = 10_000
_DEFAULT_TOLERANCE = 1e-9


def condition(  # type: ignore[misc]  # A named parameter replaces a model's option.
    source: Annotated[Source | Pedigree, shared.POPULATION_OR_PEDIGREE] = None,
    *,
    individuals: Annotated[
        IndividualNames | None,
        Option(
            "ID",
            "one for its two copies, or two for a random copy from each; in a population, g20i1 "
            "is individual 1 of generation 20; with --all any number, or a file with one on each "
            "line",
            is_variadic=True,
        ),
    ] = None,
    state: Annotated[
        str | None,
        Option(
            "Q",
            "place the copies as in q1 … q12, in those individuals or in random ones; q12 is both"
            " haplotypes of one, and q11 is one from each of two",
        ),
    ] = None,
    demes: Annotated[Demes, shared.SAMPLE_OR_FOUNDER_DEMES] = None,
    all: Annotated[
        bool,
        Option(
            "", "exact values for everyone, or for all --individuals; on X with --inheritance X"
        ),
    ] = False,
    pairs: Annotated[bool, Option("", "with --all, omit the matrices of pairs")] = True,
    drops: Annotated[
        int | None,
        Option(
            "K",
            "gene drops (default 10,000); with a file, --loci and --recombination set theirs; "
            "with chromosomes, they are of whole genomes, and give the realised kinship or "
            "inbreeding",
        ),
    ] = None,
    exact: Annotated[bool, Option("", "give only the sampled result")] = True,
    loci: int | None = None,
    recombination: Rate | None = None,
    tolerance: Annotated[
        float | None,
        Option(
            "P", "probability that an exact answer in a population may leave over (default 1e-9)"
        ),
    ] = None,
    memory_limit: Annotated[
        float | None,
        Option("MB", "megabytes for exact answers (default 100; 4,000 for your own pedigree)"),
    ] = None,
    past: Model | None = None,
    columns: Annotated[Columns | None, shared.COLUMNS] = None,
    missing: Annotated[Marks | None, shared.MISSING] = None,
    inbred_founders: shared.InbredFounders = False,
    seed: shared.SourceSeed = None,
    output: Annotated[
        PathLike | None,
        shared.describe_output(
            "OUT", "write the result as .csv or .h5, or plot a pair's as .png, .pdf or .svg"
        ),
    ] = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[PopulationOptions],
) -> Conditioned:
    """Hold a pedigree fixed, and ask what it implies for inbreeding, kinship and coalescence.

    An option that plays no part in the answer is named in a warning. In a pedigree that selection
    made, the answers are for loci on chromosomes with no selected site.

    Args:
        source: A population, a pedigree, the file of either, or a model.
        individuals: One means its two copies, and two mean a random copy from each. "g20i1" is
            individual 1 of generation 20, and T counts from the youngest. It may be a file with an
            id on each line.
        state: Places the copies in those individuals or, without any, in new ones from `demes` for
            each drop. "q12" is both haplotypes of one, and "q11" is one from each of two.
        exact: Whether to give the exact distribution at locus i, if that fits `memory_limit`.
        loci: Beside a population or a pedigree, the drops' 1 or 2, with `recombination` between
            them, and one word of `inheritance`, such as "X", for all answers. Beside a model, these
            are its options.
        past: The population above a pedigree's founders, who are from `demes`. A model's options
            give one too.
    """
    model_options: dict[str, Any] = dict(options)
    if is_model(source) or any(model_options.get(name) is not None for name in CHROMOSOME_OPTIONS):
        model_options |= {"loci": loci, "recombination": recombination}
        loci = recombination = inheritance = None
    else:
        inheritance = model_options.pop("inheritance", None)
    locus_options = LocusOptions(loci, recombination, inheritance)
    model_options = {name: value for name, value in model_options.items() if value is not None}
    explicit_arguments = {
        "loci": loci,
        "recombination": recombination,
        "seed": None if is_model(source) else seed,
        "tolerance": tolerance,
        "memory_limit": memory_limit,
        "threads": threads,
        "no_pairs": None if pairs else True,
    }
    threads = resolve_threads(threads)
    tolerance = _DEFAULT_TOLERANCE if tolerance is None else tolerance
    tolerance = parse_float("--tolerance", tolerance, 1e-15, 0.5)
    if all and (not exact or any(value is not None for value in (state, demes, drops))):
        raise PopsimError("--all is exact: it takes no state, demes or drops")
    if not all and individuals is None and state is None and demes is None:
        raise PopsimError("say whose copies to follow: --individuals A [B], --state Q or --all")
    drop_count = parse_count("--drops", _DEFAULT_DROPS if drops is None else drops, 0)
    if not (drop_count or exact):
        raise PopsimError("with no drops and no exact answer there is nothing to compute")

    arguments = PedigreeArguments(past, demes, columns, missing, inbred_founders)
    fixed = build_fixed_source(
        source, seed, model_options, arguments, threads, locus_options.sexes_differ
    )
    if inheritance is not None and isinstance(fixed, FixedPopulation):
        one_locus = LocusOptions(1, None, inheritance)
        fixed.set_locus_model(one_locus.build_model(fixed, two_by_default=False))
    # With a pedigree's ancestral population, `demes` are those of its founders.
    sample_demes = None if isinstance(fixed, FixedPedigree) and fixed.ancestry else demes
    output_format = check_output_format(
        output, all, force, fixed.path, individuals, *list_file_arguments(model_options)
    )
    figure_options = parse_figure_options(figure_size, dpi, output_format == "picture")
    if memory_limit is None:
        memory_limit = fixed.default_memory_limit
    limit = MemoryLimit(parse_float("--memory-limit, in MB,", memory_limit, 0, 1e9))
    names = parse_individual_names(individuals, fixed.find_member)
    members = [fixed.find_member(name) for name in names]

    everyone = distribution = gene_drops = None
    if all:
        require_distinct_members(members, names)
        with_pairs = pairs and (output_format != "csv" or bool(members))
        modes = [locus_options.get_mode(fixed)]
        everyone = compute_all_exact(fixed, modes[0], members, tolerance, limit, with_pairs)
        if not pairs:
            everyone = replace(everyone, pair_p_coalesce=None, pair_mean=None)
    else:
        model = locus_options.build_model(fixed, two_by_default=state is not None)
        modes = list(map(model.genome.get_inheritance_mode, range(model.genome.locus_count)))
        state = resolve_state(members, state, sample_demes)
        if state == "q12" and members:
            require_two_copies(modes, names[0], fixed.get_sex(members[0]))
        sample = fixed.build_sample(model, state, members, sample_demes)
        indices = [member.index_in_deme for member in members]
        if drops is not None and drop_count:
            require_droppable(fixed, model)
        if exact:
            distribution = compute_sample_exact(
                fixed, model, sample, indices, tolerance, limit, is_required=not drop_count
            )
        if drop_count:
            gene_drops, seed = simulate_sample_drops(
                fixed, model, sample, indices, drop_count, seed, threads
            )
            locus_count = fixed.ancestry.model.genome.locus_count if fixed.ancestry else 1
            if model.genome.locus_count == 2 and recombination is None and locus_count > 2:
                fixed.notes.append(
                    f"The drops are at the first two of the {locus_count:,} loci, and the other "
                    "rates play no part."
                )
    if isinstance(fixed, FixedPopulation):
        fixed.finalize()

    seed = seed if gene_drops else fixed.seed
    selection_notes = format_selection_notes(fixed, gene_drops is not None)
    title = _format_sample_title(names, all, state, sample_demes)
    result = Conditioned(
        state=state,
        seed=seed,
        mean_is_conditional=fixed.mean_is_conditional,
        exact=distribution,
        drops=gene_drops,
        everyone=everyone,
        notes=(*selection_notes, *format_inheritance_notes(fixed, modes, everyone), *fixed.notes),
        _title=title + _format_locus_title(modes[0], bool(selection_notes), gene_drops),
        _has_named_individuals=bool(members),
        _inheritance_mode=modes[0],
    )
    warn_of_unused_options(result, fixed, exact, explicit_arguments, model_options)
    if output is not None:
        provenance = build_provenance(
            "condition",
            source=fixed.path,
            individuals=names,
            state=state,
            **({} if demes is None else {"demes": to_list(demes)}),
            **({"inbred_founders": True} if inbred_founders else {}),
            all=all,
            drops=drops,
            loci=loci,
            recombination=recombination,
            **({} if inheritance is None else {"inheritance": str(modes[0])}),
            tolerance=tolerance,
            seed=seed,
        )
        attributes = fixed.ancestry.build_file_attributes() if fixed.ancestry else {}
        attributes["provenance"] = provenance
        path = parse_path("--output", output)
        write_result(path, output_format, result, figure_options, attributes, force)
    return result


def _format_sample_title(names: list[Any], is_all: bool, state: str | None, demes: Demes) -> str:
    noun = "Individual" if len(names) == 1 else "Individuals"
    individuals = "" if is_all else " and ".join(map(str, names)) or "chosen at random"
    origin = "" if demes is None else f" from {','.join(map(str, to_list(demes)))}"
    return f"{noun} {individuals}, {state}{origin}"


def _format_locus_title(mode: InheritanceMode, has_selection: bool, drops: Drops | None) -> str:
    """Return what the title says of the locus. Whole-genome drops are of no single locus."""
    if drops and drops.segments:
        return ""
    inheritance = "" if mode == AUTOSOME else f", {mode} inheritance"
    return inheritance + (", at a locus unlinked to selection" if has_selection else "")
