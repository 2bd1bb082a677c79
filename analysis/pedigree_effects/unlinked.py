"""The model and sample of a command that follows unlinked loci on one pair of chromosomes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from popsim.analysis.states import Demes, Sample, parse_sample, require_coalescence
from popsim.analysis.theory.formulas import parse_whole_genome_state
from popsim.io.model_loading import Model, resolve_model
from popsim.model.inheritance import AUTOSOME
from popsim.model.options import format_flag, list_part_options
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log, warn_unused


def resolve_unlinked_model(model: Model | None, options: Mapping[str, Any]) -> Model:
    """Resolve the model as `resolve_model` does, and warn that its genome options are not used.

    The genome determines only the inheritance mode, which is that of its first locus.
    """
    model = resolve_model(model, options)
    genome_options = [
        name
        for name in options
        if name in list_part_options("genome") and options[name] is not None
    ]
    if (mode := model.genome.get_inheritance_mode(0)) != AUTOSOME:
        genome_options = [name for name in genome_options if name != "inheritance"]
    if genome_options and model.natural_selection:
        log.warning(
            "The genome only places the selected sites. This result is for loci that are unlinked "
            "to all of them."
        )
    elif not model.natural_selection and (genome_options or model.genome.explicit_count):
        unused_flags = " and ".join(map(format_flag, genome_options)) or "the model's genome"
        has_several_modes = len({*model.genome.inheritance_modes}) > 1
        suffix = f", with the {mode} inheritance of the first" if has_several_modes else ""
        warn_unused(unused_flags, f"this result is for single or unlinked loci{suffix}.")
    return model


def resolve_neutral_unlinked_model(
    model: Model | None, options: Mapping[str, Any], command: str
) -> Model:
    """Resolve the model of a `command` that needs the neutral chain, and raise under selection."""
    has_selection_options = any(
        options.get(name) is not None for name in list_part_options("selection")
    )
    if has_selection_options or getattr(model, "natural_selection", None):
        raise PopsimError(
            f"{command} is for neutral models, as there is no exact covariance of two loci under "
            "selection. curves and condition show what selection does to unlinked loci."
        )
    return resolve_unlinked_model(model, options)


def require_two_meioses(model: Model, command: str) -> None:
    """Raise unless each haplotype is a random copy of a parent, as averages.py assumes."""
    mode = model.genome.get_inheritance_mode(0)
    if mode != AUTOSOME or model.history.has_cloning:
        raise PopsimError(
            f"{command} takes every chromosome to come from a meiosis, which is not so with "
            f"{'cloning' if mode == AUTOSOME else f'{mode} inheritance'}. exact has the covariance "
            "of unlinked loci, which is the variance between pedigrees, and curves shows them."
        )


def remove_selection(model: Model) -> Model:
    if not model.natural_selection:
        return model
    cleared_options: dict[str, Any] = dict.fromkeys(list_part_options("selection"))
    return dataclasses.replace(model, **cleared_options)


def build_whole_genome_sample(model: Model, state: object, demes: Demes) -> Sample:
    sample = parse_sample(model, parse_whole_genome_state(state), demes, [0])
    require_coalescence(model, sample)
    return sample


def format_unlinked_title(model: Model, sample: Sample) -> str:
    """Describe the model without its genome, and the sample."""
    demes = sample.format_demes(model)
    model_text = str(model).replace(f", {model.genome}", "")
    if sample.modes[0] != AUTOSOME:
        model_text += f", {sample.modes[0]} inheritance"
    return f"{model_text}, {sample.state}" + (f" from {demes}" if demes else "")
