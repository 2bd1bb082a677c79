"""Warnings for the options of `condition` that have no effect on its answer."""

import math
from typing import Any

from popsim.analysis.conditioning.results import Conditioned
from popsim.analysis.conditioning.sources import FixedPedigree, FixedSource
from popsim.model.copies import has_empty_slots
from popsim.model.options import MAP_FILE_OPTIONS, format_flag, list_part_options
from popsim.model.unused_options import list_options_unused_by_pedigree
from popsim.utils.progress import warn_unused

# The options that can determine how a locus is inherited.
_INHERITANCE_OPTIONS = (
    "inheritance",
    "positions",
    "sequence_length",
    "genetic_map",
    *MAP_FILE_OPTIONS,
)


def warn_of_unused_options(
    result: Conditioned,
    fixed: FixedSource,
    exact: bool,
    arguments: dict[str, Any],
    model_options: dict[str, Any],
) -> None:
    """Warn of the `arguments` of `condition` itself, and of the source's `model_options`."""
    drops, reasons = result.drops, {}
    drops_two_loci = drops and drops.t_j is not None
    uses_two_loci = drops_two_loci or (result.exact and not math.isnan(result.exact.p_both))
    if not uses_two_loci and drops:
        reasons = {"recombination": "one locus is dropped"}
    elif not uses_two_loci:
        reason = "the exact answers here are for one locus, and there are no drops"
        reasons = dict.fromkeys(list_part_options("genome"), reason)
    has_non_autosomes = fixed.ancestry and has_empty_slots(fixed.ancestry.model)
    if has_non_autosomes:
        reasons = {name: reasons[name] for name in reasons if name not in _INHERITANCE_OPTIONS}
    if not drops:
        reasons["seed"] = "it is the seed of the drops, and there are none"
    if not (result.exact or result.everyone):
        reasons["tolerance"] = "there is no exact answer"
    elif isinstance(fixed, FixedPedigree):
        reasons["tolerance"] = "exact answers follow your own pedigree all the way to its founders"
    if not exact:
        reasons["memory_limit"] = "it is for the exact answer, and none is asked for"
    if isinstance(fixed, FixedPedigree) and not drops:
        reasons["threads"] = "exact answers in your own pedigree take one thread"
    if not result.everyone:
        reasons["no_pairs"] = "only --all has matrices"
    _warn_of_explicit(arguments, reasons)

    if isinstance(fixed, FixedPedigree):
        uses_genome = uses_two_loci or has_non_autosomes
        if fixed.ancestry and not drops and (fixed.has_ancestral_population or not uses_genome):
            warn_unused("a pedigree's model or genome", "it is for drops, and there are none.")
        return
    if drops_two_loci and str(model_options.get("loci")) == "1":
        reasons["loci"] = "--state drops two loci, whatever the population has"
    # Under selection, options of the genome also shape the pedigree.
    used = {*list_part_options("genome")} - {*list_options_unused_by_pedigree(fixed.ancestry.model)}
    reasons = {name: reason for name, reason in reasons.items() if name not in used}
    suffix = " (it bears only on the default --generations)"
    _warn_of_explicit(model_options, reasons, "" if "generations" in model_options else suffix)


def _warn_of_explicit(options: dict[str, Any], reasons: dict[str, str], suffix: str = "") -> None:
    for name, value in options.items():
        if value is not None and name in reasons:
            warn_unused(format_flag(name), f"{reasons[name]}{suffix}.")
