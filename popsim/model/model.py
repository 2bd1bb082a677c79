"""`ParsedModel`, which validates a model's options and builds its four parts."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from popsim.model.demography import Demography, build_constant_demography, parse_population_size
from popsim.model.genome import LocusGenome, parse_locus_genome
from popsim.model.graphs import convert_graph, serialize_graph
from popsim.model.inheritance import AUTOSOME
from popsim.model.mating import Mating, parse_mating, require_enough_mates
from popsim.model.options import CHROMOSOME_OPTIONS, LISTED_OPTIONS, OPTIONS
from popsim.model.selection import Selection
from popsim.model.selection_options import PER_SITE_OPTIONS, parse_selection
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_probability, to_list

if TYPE_CHECKING:
    import demes

    from popsim.model.chromosomes import ChromosomalGenome
    from popsim.model.genetic_map import Chromosome
    from popsim.model.interference import InterferenceOption
    from popsim.model.regions import Regions

# Aliases are evaluated lazily, so inspecting the annotations imports neither NumPy nor demes.
type AnyGenome = LocusGenome | ChromosomalGenome
type _Graph = demes.Graph
type _GeneticMap = tuple[Chromosome, ...]
type _Interference = InterferenceOption
type _Regions = Regions
# One tuple, or one for each of "female" and "male".
type _Rates = tuple[float, ...] | dict[str, tuple[float, ...]]

# The repr abbreviates these.
_LARGE_OPTIONS = ("demography", "genetic_map", "dfe_regions", "origin_alleles")
# These may be any iterable, which is stored as a list so that it can be read again.
_ITERABLE_OPTIONS = {
    "recombination",
    "family_generations",
    "final_frequency",
    "inheritance",
    *LISTED_OPTIONS,
    *PER_SITE_OPTIONS,
}


class _Parts:
    """A model's internal attributes. They are slots, so that `vars(model)` has only the options."""

    __slots__ = (
        "_identity",
        "genome",
        "history",
        "input_options",
        "mating_system",
        "natural_selection",
    )
    history: Demography
    mating_system: Mating
    genome: AnyGenome
    natural_selection: Selection
    # The constructor's keywords. Unlike the attributes, they keep values such as "1/N".
    input_options: dict[str, Any]
    _identity: str


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ParsedModel(_Parts):
    """A model whose input files are already loaded. The engine depends only on this class.

    Every instance is in practice a `popsim.Model`, the subclass that loads those files and
    documents each field. The fields are the normalized options, in the order of `ModelOptions`.
    """

    population_size: int | None
    demography: _Graph | None

    selfing: float | None
    cloning: float | None
    mating: str | None
    male_share: float | None
    family_share: float | None
    family_chance: float | None
    family_generations: tuple[int, ...] | None

    recombination: _Rates
    loci: int
    sequence_length: tuple[str, ...] | None
    recombination_rate: _Rates | None
    genetic_map: _GeneticMap | None
    map_units: None
    map_columns: None
    map_allow: None
    inheritance: str | tuple[str, ...] | None
    interference: _Interference | None
    positions: tuple[str, ...] | None

    selection: tuple[float | str, ...] | None
    dominance: tuple[float | str, ...] | None
    selected_site: tuple[str, ...] | None
    origin: tuple[str, ...] | None
    origin_frequency: tuple[str | None, ...] | None
    origin_alleles: tuple[str, ...] | None
    selection_from: int | str | None
    final_frequency: tuple[str, str] | None
    since: int | str | None
    dfe: tuple[dict[str, Any], ...] | None
    dfe_rate: float | None
    dfe_regions: _Regions | None
    dfe_features: None
    dfe_columns: None
    dfe_first_base: None
    dfe_chromosomes: None
    dfe_outside: None
    dfe_burn_in: int | str | None

    def __init__(self, **options: Any) -> None:
        """Parse `options`, none of which is None or the name of a file."""
        if ("population_size" in options) == ("demography" in options):
            raise PopsimError("give either a population size with -N, or a --demography")
        for name in options.keys() & _ITERABLE_OPTIONS:
            if not isinstance(options[name], str | set | frozenset | Mapping):
                options[name] = to_list(options[name])
        graph = options.get("demography")
        size = parse_population_size(options["population_size"]) if graph is None else None
        selfing, cloning = (
            parse_probability(f"--{name}", options[name], size) if name in options else None
            for name in ("selfing", "cloning")
        )
        if size is None:
            history = convert_graph(options["demography"], selfing, cloning)
        else:
            history = build_constant_demography(size, selfing, cloning)
        mating = parse_mating(options, size)
        genome = _parse_genome(options, size, mating.has_sexes)
        require_enough_mates(mating, history)
        _require_sexes_for_linkage(mating, genome)
        selection = parse_selection(options, history, mating, genome, size)
        if selection and isinstance(genome, LocusGenome):
            # Through a selected site, any rate may affect the coalescence times.
            genome = genome._replace(explicit_count=0)

        attributes = {
            **dict.fromkeys(OPTIONS),
            "population_size": size,
            "demography": graph,
            "selfing": float(selfing or 0) if size or selfing is not None else None,
            "cloning": float(cloning) if cloning else None,
            **mating.to_options(),
            **genome.to_options(),
            **selection.to_options(history, genome),
            "history": history,
            "mating_system": mating,
            "genome": genome,
            "natural_selection": selection,
            "input_options": options,
        }
        for name, value in attributes.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "_identity", json.dumps(get_identity_options(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParsedModel) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self.input_options), ()

    def __dir__(self) -> list[str]:
        """Keep the internal attributes out of a notebook's completions."""
        return [name for name in super().__dir__() if name not in _Parts.__slots__]

    def __repr__(self) -> str:
        arguments = (
            f"{name}={'…' if name in _LARGE_OPTIONS else repr(value)}"
            for name, value in vars(self).items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __str__(self) -> str:
        parts = (self.history, self.mating_system, self.genome, self.natural_selection)
        text = ", ".join(filter(None, map(str, parts)))
        return text.replace(", s = 0,", ",") if self.mating_system.has_sexes else text


def _parse_genome(options: Mapping[str, Any], size: int | None, has_sexes: bool) -> AnyGenome:
    if not options.keys() & CHROMOSOME_OPTIONS:
        return parse_locus_genome(options, size)
    # This imports NumPy, which a model of abstract loci does not need.
    from popsim.model.chromosomes import parse_chromosomal_genome

    return parse_chromosomal_genome(options, has_sexes)


def _require_sexes_for_linkage(mating: Mating, genome: AnyGenome) -> None:
    for mode in genome.inheritance_modes:
        if mode.is_sex_linked and not mating.has_sexes:
            raise PopsimError(
                f"a chromosome that is inherited as {mode} needs females and males. Give --mating "
                "two-sexes or monogamy."
            )


def get_recorded_options(model: ParsedModel) -> dict[str, Any]:
    """Return the options for labels and provenance, in JSON's types.

    A genetic map is replaced by its digest, and so is a long list of regions.
    """
    options = {name: value for name, value in vars(model).items() if value is not None}
    if model.demography is not None:
        options["demography"] = serialize_graph(model.demography)
    if model.dfe_regions is not None:
        options["dfe_regions"] = model.dfe_regions.format_summary()
    if not isinstance(model.genome, LocusGenome):
        del options["loci"], options["recombination"]
        if model.genome.has_map:
            options["genetic_map"] = model.genome.digest
    return options


def get_identity_options(model: ParsedModel) -> dict[str, Any]:
    """Return the options from which equality, seeds and the keys of stored results are derived.

    A genome of autosomes has no `inheritance` here, whatever its chromosomes' names. Times are in
    generations, without a unit.
    """
    options = get_recorded_options(model)
    options |= model.natural_selection.format_times(model.history.names, unit="")
    if model.inheritance == (AUTOSOME.name,):
        del options["inheritance"]
    return options


def serialize_options(model: ParsedModel) -> dict[str, Any]:
    """Return options that reproduce `model`, in JSON's types."""
    options = get_recorded_options(model)
    if model.genetic_map is not None:
        options["genetic_map"] = {
            chromosome.name: chromosome.as_dict() for chromosome in model.genetic_map
        }
    if model.dfe_regions is not None and isinstance(options["dfe_regions"], str):
        options["dfe_regions"] = model.dfe_regions.to_dict()
    return options


def is_paper_model(model: ParsedModel) -> bool:
    """Return whether `model` is one constant population of hermaphrodites, as in the paper.

    It may have any selection, and any genome whose transmission does not depend on sex.
    """
    is_plain = not (model.history.has_cloning or model.genome.sexes_differ)
    return is_plain and model.history.is_constant and model.mating_system == Mating()
