"""From the `source` argument of a command, and the arguments that go with it, to an `Ancestry`."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from popsim.io.model_loading import Model
from popsim.io.storage.reader import is_hdf5
from popsim.model.keywords import require_known_keywords
from popsim.model.options import POPULATION_OPTIONS
from popsim.model.pedigrees.pedigree import Pedigree, make_founders_inbred
from popsim.sources.ancestry import Ancestry, PopulationAncestry
from popsim.sources.founders import FounderDemes
from popsim.sources.population import Source, is_model, on_demand, resolve_population
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import run_interruptibly
from popsim.utils.parsing import parse_path

if TYPE_CHECKING:
    from popsim.io.pedigrees.columns import Columns, Marks
    from popsim.sources.pedigree_ancestry import PedigreeAncestry

AnySource = Source | Pedigree


class PedigreeArguments(NamedTuple):
    """The arguments of a command that apply when its source is a user's pedigree."""

    # The model of the ancestral population. The options -N and --demography give one too.
    past: Model | None = None
    # The founders' demes in that population.
    demes: FounderDemes = None
    # How to read a pedigree's file, as for `read_pedigree`.
    columns: Columns | None = None
    missing: Marks | None = None
    # Whether each founder is a doubled haploid.
    inbred_founders: bool = False


def _is_pedigree_file(source: object) -> bool:
    """Any file that is not HDF5 is taken for a pedigree."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = parse_path("a population or a pedigree", source)
    return path.suffix.lower() not in (".h5", ".hdf5") and not is_hdf5(path)


def is_seeded_source(source: object) -> bool:
    """Return whether the seed determines the source's births or meioses, and not only a sample."""
    return is_model(source) or isinstance(source, Pedigree) or _is_pedigree_file(source)


def resolve_source(
    source: AnySource,
    seed: int | None,
    arguments: PedigreeArguments,
    options: Mapping[str, Any],
    *,
    needs_generations: bool = False,
    samples_from_demes: bool = False,
) -> Ancestry:
    """Return the `Ancestry` of any source.

    Args:
        options: The options of a model, and those of a population on demand.
        needs_generations: Whether a pedigree's times must be generations, as for mutations.
        samples_from_demes: Whether the command uses `arguments.demes` for a population's sample.
    """
    if (pedigree := resolve_pedigree(source, arguments)) is not None:
        return build_pedigree_ancestry(pedigree, seed, arguments, options, needs_generations)
    population = resolve_population(cast(Source, source), seed, **options)
    if arguments.demes is not None and not samples_from_demes:
        raise PopsimError(
            "--demes places a pedigree's founders. For a sample, give --samples A=10."
        )
    return PopulationAncestry(population)


def resolve_pedigree(source: AnySource, arguments: PedigreeArguments) -> Pedigree | None:
    """Return the pedigree that `source` is or names, or None for a population or a model."""
    if _is_pedigree_file(source):
        source = _read_pedigree_file(source, arguments)
    elif arguments.columns is not None or arguments.missing is not None:
        raise PopsimError("--columns and --missing are for a pedigree in a text file")
    if isinstance(source, Pedigree):
        return make_founders_inbred(source) if arguments.inbred_founders else source
    if arguments.inbred_founders:
        raise PopsimError(
            "a population's founders are as inbred as its history makes them. To declare them "
            "inbred, export its --generations as .csv, and give that pedigree."
        )
    if arguments.past is not None:
        raise PopsimError("past= is for the founders of a pedigree. A population has its own.")
    return None


def _read_pedigree_file(path: Any, arguments: PedigreeArguments) -> Pedigree:
    # The table reader loads pyarrow, which a population does not need.
    from popsim.io.pedigrees.api import read_pedigree

    try:
        return read_pedigree(path, columns=arguments.columns, missing=arguments.missing)
    except PopsimError as error:
        if not os.fspath(path).lower().endswith((".yaml", ".yml")):
            raise
        raise PopsimError(
            f"{path} is no population or pedigree. A Demes file goes after --demography."
        ) from error


def build_pedigree_ancestry(
    pedigree: Pedigree,
    seed: int | None,
    arguments: PedigreeArguments,
    options: Mapping[str, Any],
    needs_generations: bool = False,
) -> PedigreeAncestry:
    """Return `pedigree` under the ancestral population of `past` or `options`, or else alone."""
    from popsim.sources.embedded_pedigree import EmbeddedPedigreeAncestry
    from popsim.sources.pedigree_times import convert_to_generations
    from popsim.sources.standalone_pedigree import (
        StandalonePedigreeAncestry,
        build_placeholder_population,
    )

    require_known_keywords({name: None for name in options if name not in POPULATION_OPTIONS})
    options = {name: value for name, value in options.items() if value is not None}
    if arguments.past is None and not options.keys() & {"population_size", "demography"}:
        if arguments.demes is not None:
            options["demes"] = arguments.demes
        placeholder = build_placeholder_population(seed, options)
        pedigree = convert_to_generations(pedigree) if needs_generations else pedigree
        return run_interruptibly(lambda: StandalonePedigreeAncestry(pedigree, placeholder))
    population = on_demand(arguments.past, seed=seed, **options)
    if pedigree.sexes is not None:
        _require_ancestral_sexes(population.model)
    pedigree = convert_to_generations(pedigree)
    return run_interruptibly(
        lambda: EmbeddedPedigreeAncestry(pedigree, population, arguments.demes)
    )


def _require_ancestral_sexes(model: Model) -> None:
    """Raise if hermaphrodite founders would make X diploid in the pedigree's males too."""
    if model.mating_system.has_sexes:
        return
    for name, mode in model.genome.inferred_modes.items():
        if mode.is_sex_linked:
            raise PopsimError(
                f"the pedigree has sexes and a chromosome {name}, but the population above its "
                "founders is of hermaphrodites. Give --mating two-sexes, or --inheritance "
                f"{name}=autosome if every individual has two copies."
            )
