"""The public `Model`, which loads the files that its options name and then parses the options.

The readers are imported on first use, because most of them need NumPy, demes or pyarrow, and a
model without files does not.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Any, Unpack

from popsim.model.keywords import require_known_keywords, wrap_public_function
from popsim.model.model import ParsedModel
from popsim.model.options import (
    CHROMOSOME_OPTIONS,
    MAP_FILE_OPTIONS,
    REGION_FILE_OPTIONS,
    ModelOptions,
    format_flag,
)
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_path


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model(ParsedModel):
    """A population's demography, mating, genome and selection.

    The keywords are the command line's options, and they are also the only public attributes.
    Each attribute has a normalized form that `Model` accepts again, or is None where the option
    has no effect. A value by sex is a dict with the keys "female" and "male". Where the graph's
    times are not in generations, a time is text with the unit g, such as "40g".

    Attributes:
        population_size: N, or None with a `demography`.
        demography: The resolved `demes.Graph`.
        selfing: The selfing probability, or None if the graph's rates apply.
        cloning: The cloning probability, or None if it is 0 or the graph's rates apply.
        mating: "two-sexes" or "monogamy", or None for hermaphrodites.
        male_share: Under "two-sexes", the fraction of each deme that is male.
        family_share: The fraction of a deme that belongs to a big family.
        family_chance: The probability of a big family, for each deme and generation.
        family_generations: The generations with a big family, in ascending order.
        recombination: At index l, the probability that a gamete takes loci l and l + 1 from
            different homologues of its parent. It may be by sex.
        loci: The number of loci.
        sequence_length: "NAME=LENGTH" for each chromosome, or None for loci without positions.
        recombination_rate: Each chromosome's crossovers per base and generation, or None with a
            `genetic_map`. It may be by sex.
        genetic_map: The maps that were read, in an internal form that `Model` accepts.
        map_units: Always None, because it only controls how the maps are read.
        map_columns: Always None, likewise.
        map_allow: Always None, likewise.
        inheritance: "NAME=MODE" for each chromosome that is not an autosome by default, or one
            mode for loci without positions. It is `("autosome",)` where that overrides all names.
        interference: The pair (ν, p), which may be by sex, or a dict of those by chromosome.
        positions: "CHROMOSOME:POSITION" for each locus.
        selection: For each selected site, its coefficient, or "A=0.02,B=0.0" by deme.
        dominance: For each selected site, its dominance, in the same form.
        selected_site: For each selected site, its position or its locus's index, as text.
        origin: For each selected site, "GENERATION" or "DEME@GENERATION", or with `since` a deme.
        origin_frequency: For each selected site, a fraction such as "1/10", or None for one copy.
        origin_alleles: For each selected site, a 0 or 1 for every haplotype at its origin.
        selection_from: The generation in which selection begins.
        final_frequency: The minimum and maximum frequency in the present, as fractions in text.
        since: The number of generations since the alleles reached that minimum.
        dfe: For each kind of mutation, a dict with "effects", "share", "dominance" and perhaps
            "breaks".
        dfe_rate: The rate of the DFE's mutations, per base and generation.
        dfe_regions: Their regions, in an internal form that `Model` accepts, or None for the whole
            genome.
        dfe_features: Always None, because it only controls how the regions are read.
        dfe_columns: Always None, likewise.
        dfe_first_base: Always None, likewise.
        dfe_chromosomes: Always None, likewise.
        dfe_outside: Always None, likewise.
        dfe_burn_in: The burn-in in generations, or None if it is a default of 10N or
            `selection_from` replaces it.
    """

    def __init__(self, **options: Unpack[ModelOptions]) -> None:
        super().__init__(**_load_inputs(options))


# `inspect.signature` does not expand `Unpack`, and a notebook's help and completions rely on it.
Model.__init__.__signature__ = Signature(  # type: ignore[attr-defined]
    [Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)]
    + [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation.__origin__)
        for name, annotation in ModelOptions.__annotations__.items()
    ]
)
Model.__init__ = wrap_public_function(Model.__init__, __name__)  # type: ignore[method-assign]


def resolve_model(model: Model | None, options: Mapping[str, Any]) -> Model:
    """Return the model of a function's arguments: `model`, `options`, or `model` with changes."""
    require_known_keywords(options)
    options = {name: value for name, value in options.items() if value is not None}
    if model is None:
        return Model(**options)
    if not isinstance(model, Model):
        raise PopsimError(
            f"expected a Model, not {type(model).__name__}. Give its options by name, such as "
            "population_size=100."
        )
    return Model(**model.input_options | options) if options else model


def _load_inputs(raw_options: Mapping[str, Any]) -> dict[str, Any]:
    """Replace files and other libraries' objects by their content, and drop None values.

    An option that conflicts with the others is left unread, for `ParsedModel` to reject.
    """
    options = {name: value for name, value in raw_options.items() if value is not None}
    if "demography" in options and "population_size" not in options:
        from popsim.io.demes_graphs import load_graph

        options["demography"] = load_graph(options["demography"])
    if "interference" in options and options.keys() & CHROMOSOME_OPTIONS:
        options["interference"] = load_interference(options["interference"])
    if "genetic_map" in options:
        from popsim.io.maps.api import read_maps

        reading_options = [options.pop(name, None) for name in MAP_FILE_OPTIONS]
        options["genetic_map"] = read_maps(options["genetic_map"], *reading_options)
    if "dfe" in options:
        from popsim.io.dfe.mutation_types import load_dfe
        from popsim.io.dfe.regions import read_regions

        options["dfe"] = load_dfe(options["dfe"])
        file_options = {name: options.pop(name) for name in REGION_FILE_OPTIONS if name in options}
        if "dfe_regions" in options:
            options["dfe_regions"] = read_regions(options["dfe_regions"], **file_options)
        elif file_options:
            flag = format_flag(next(iter(file_options)))
            raise PopsimError(f"{flag} needs the file of --dfe-regions")
    return options


def load_interference(raw_value: Any) -> Any:
    """Return a file's values by chromosome and sex, or `raw_value` if it does not name a file."""
    from popsim.model.interference import is_inline_interference, parse_sex_interference

    if not isinstance(raw_value, str | os.PathLike) or is_inline_interference(raw_value):
        return raw_value
    from popsim.io.maps.interference import read_interference

    path = parse_path("--interference", raw_value)
    values_by_chromosome = read_interference(path)
    for name, values in values_by_chromosome.items():
        try:
            parse_sex_interference(values)
        except PopsimError as error:
            raise PopsimError(f"{path}, chromosome {name}: {error}") from error
    return values_by_chromosome
