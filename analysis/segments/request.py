"""The arguments that `ibd` and `tracts` share: a sample, its founders, and the outputs."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, cast

from popsim.analysis.pedigree_effects.unlinked import remove_selection
from popsim.analysis.segments.mosaics import get_planned_chromosomes
from popsim.exporters.sample_sheet import SHEET_EXTENSIONS, write_sheet_file
from popsim.genealogies.plan import GenealogyPlan, build_genealogy_plan, require_genealogy_memory
from popsim.io.storage.outputs import check_output, warn_unused_force
from popsim.io.storage.tables import CSV_EXTENSIONS
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.inheritance import AUTOSOME
from popsim.model.options import list_file_arguments
from popsim.sources.embedded_pedigree import EmbeddedPedigreeAncestry
from popsim.sources.resolution import (
    AnySource,
    PedigreeArguments,
    is_seeded_source,
    resolve_source,
)
from popsim.sources.sampling import Individuals, Samples, take_sample, warn_of_unsampled_parents
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike, parse_path, resolve_threads
from popsim.utils.progress import warn_unused
from popsim.utils.text import pluralize

_MAX_LISTED_NAMES = 5


def build_segment_plan(
    source: AnySource,
    arguments: PedigreeArguments,
    samples: Samples,
    individuals: Individuals,
    chromosome: Any,
    generations: int | None,
    inbred_founders: bool,
    seed: int | None,
    threads: int | None,
    options: Mapping[str, Any],
) -> GenealogyPlan:
    """Return the checked plan. `options` are those of the model."""
    ancestry = resolve_source(source, seed, arguments, options)
    if not isinstance(ancestry.model.genome, ChromosomalGenome):
        raise PopsimError(
            "segments lie on chromosomes, and this genome has only loci. Give a --sequence-length "
            "with a --recombination-rate, or a --genetic-map."
        )
    if isinstance(ancestry, EmbeddedPedigreeAncestry):
        if generations is None:
            warn_unused(
                "the population above the pedigree",
                "descent counts from the pedigree's founders. --generations goes on into it.",
            )
            # The meioses stay the same, so that the options of a VCF can be reused unchanged.
            ancestry = ancestry.to_standalone(remove_selection(ancestry.model))
        elif inbred_founders:
            raise PopsimError(
                "with --generations, a pedigree's founders are members of the population above "
                "it, and as inbred as that makes them. Leave out that or --inbred-founders."
            )
    if seed is not None and samples is None and not is_seeded_source(source):
        warn_unused("--seed", "it only chooses the individuals of --samples.")
    sample = take_sample(ancestry, generations, individuals, samples, seed)
    if sample.generations is None:
        raise PopsimError(
            "give --generations, to say how far back the founders lie. Without an end, all of a "
            "population's genomes are identical by descent."
        )
    plan = build_genealogy_plan(sample, chromosome, resolve_threads(threads), options)
    require_genealogy_memory(plan, all_chromosomes=False)
    if individuals is None and samples is None:
        warn_of_unsampled_parents(sample)
    return plan


def check_outputs(
    plan: GenealogyPlan,
    output: PathLike | None,
    extensions: Iterable[str],
    summary_sheet: PathLike | None,
    sample_sheet: PathLike | None,
    force: bool,
    individuals: Individuals,
    options: Mapping[str, Any],
) -> str:
    """Validate the output paths, and return the extension of `output`, or "" if there is none."""
    inputs = plan.sample.ancestry.path, individuals, *list_file_arguments(options)
    warn_unused_force(output or summary_sheet or sample_sheet, force)
    outputs = [
        ("--output", output, extensions),
        ("--summary-sheet", summary_sheet, CSV_EXTENSIONS),
        ("--sample-sheet", sample_sheet, SHEET_EXTENSIONS),
    ]
    extensions_by_option, options_by_path = {}, dict[str, str]()
    for option, path, allowed_extensions in outputs:
        if path is not None:
            extensions_by_option[option] = check_output(path, allowed_extensions, force, *inputs)
            if (other_option := options_by_path.setdefault(_resolve_path(path), option)) != option:
                raise PopsimError(f"{option} and {other_option} name one file. Give each its own.")
    return extensions_by_option.get("--output", "")


def write_sample_sheet(plan: GenealogyPlan, path: PathLike | None, force: bool) -> None:
    if path is not None:
        write_sheet_file(
            plan.sample, plan.sample.ancestry.get_ids, parse_path("the sheet", path), force
        )


def _resolve_path(path: PathLike) -> str:
    return os.path.realpath(parse_path("the output", path))


def format_title(plan: GenealogyPlan, inbred_founders: bool) -> str:
    """Return the two-line title that describes the source, the sample and its founders."""
    sample, generation = plan.sample, plan.sample.founder_generation
    description = pluralize(len(sample.individuals), "individual")
    if sample.seed != sample.ancestry.seed:
        description += f" from seed {sample.seed}"
    names = [*plan.chromosome_lengths]
    if len(names) < len(cast(ChromosomalGenome, sample.ancestry.model.genome).chromosomes):
        subset = (
            f"chromosome {names[0]}" if len(names) == 1 else f"{len(names):,} of the chromosomes"
        )
        description += f", on {subset}"
    founders = "the founders" if generation is None else f"generation {generation:,}"
    description += f", by descent from {founders}"
    if inbred_founders:
        description += ", taken as inbred"
    return f"{sample.ancestry.format_title()}\n{description}"


def format_autosome_note(plan: GenealogyPlan) -> str:
    """Return a note on the chromosomes that fractions leave out, or "" if all are autosomes."""
    other_names = [
        chromosome.name
        for chromosome in get_planned_chromosomes(plan)
        if chromosome.inheritance_mode != AUTOSOME
    ]
    if len(other_names) == len(plan.chromosome_indices):
        return "There are no shares, as those are of autosomes, and none of these is one."
    names = ", ".join(other_names[:_MAX_LISTED_NAMES])
    if len(other_names) > _MAX_LISTED_NAMES:
        names += ", …"
    return (
        f"Shares are of the autosomes alone. The table also covers {names}." if other_names else ""
    )
