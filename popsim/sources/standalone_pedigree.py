"""A user's pedigree with no ancestral population: its lineages end at its founders.

Kernels take a genome only as part of a `Model`, and random keys only as part of a population. This
module alone builds the placeholder population of two that carries them. No lineage enters it.
"""

import copy
import json
from typing import Any, Self

import numpy as np

from popsim.io.model_loading import Model, resolve_model
from popsim.model.mating import SELFING, TWO_SEXES
from popsim.model.model import get_recorded_options
from popsim.model.options import format_flag, list_part_options
from popsim.sources.ancestry import Ancestry
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.sources.population import Population, on_demand
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_probability, split_by_sex, to_list

# Tracers stop in this generation of the placeholder, when every lineage has passed every founder.
PLACEHOLDER_GENERATIONS = 1


def build_genome_model(genome_options: dict[str, Any]) -> Model:
    """Return a model that only carries a genome. It has sexes if a chromosome is sex-linked."""
    require_absolute_rates(genome_options.get("recombination", ()))
    model = Model(population_size=2, mating=TWO_SEXES, **genome_options)
    if any(mode.is_sex_linked for mode in model.genome.inheritance_modes):
        return model
    return resolve_model(model, {"mating": SELFING})


def require_absolute_rates(recombination: Any) -> None:
    """Raise for a rate such as 1/N, which has no value without a population."""
    for rates in split_by_sex("--recombination", recombination) or [recombination]:
        for rate in to_list(rates):
            parse_probability("--recombination", rate, None)


def build_placeholder_population(seed: int | None, options: dict[str, Any]) -> Population:
    """Return the population for a standalone pedigree. `options` has no value that is None."""
    genome_options = dict(options)
    replicate = genome_options.pop("replicate", 0)
    for name in genome_options:
        if name not in list_part_options("genome"):
            raise _build_option_error(name)
    model = build_genome_model(genome_options)
    return on_demand(model, generations=PLACEHOLDER_GENERATIONS, seed=seed, replicate=replicate)


def _build_option_error(name: str) -> PopsimError:
    return PopsimError(
        f"with a pedigree, {format_flag(name)} is for the population above its founders. Give "
        "that with -N or --demography."
    )


class StandalonePedigreeAncestry(PedigreeAncestry):
    time_label = "time"

    def __str__(self) -> str:
        return f"{self.name}, {self.model.genome}"

    def _with_population(self, population: Population) -> Self:
        # Only the random keys differ, so the tables are shared.
        other = copy.copy(self)
        Ancestry.__init__(other, population)
        other.path = self.path
        return other

    def get_model_options(self) -> dict[str, Any]:
        options, names = super().get_model_options(), list_part_options("genome")
        return {name: value for name, value in options.items() if name in names}

    def build_file_attributes(self) -> dict[str, Any]:
        attributes, names = super().build_file_attributes(), self.get_model_options()
        options = get_recorded_options(self.model)
        genome = json.dumps({name: value for name, value in options.items() if name in names})
        kept = {name: attributes[name] for name in ("num_loci", "seed", "replicate")}
        return kept | {"genome": genome}

    def resolve_generations(self, generations: int | None) -> int:
        if generations is not None:
            raise _build_option_error("generations")
        return PLACEHOLDER_GENERATIONS

    def get_founder_generation(self, generations: int | None) -> None:
        return None

    def get_selected_alleles(self, steps: Integers, numbers: Integers) -> Array:
        return np.empty((len(steps), 2, 0), np.uint8)

    def is_unknown_parent(self, founder_haplotypes: Integers) -> Array:
        """Such a lineage ends in the child, which has another parent that is known."""
        return (self.table.parents.max(axis=1) >= 0)[founder_haplotypes // 2]
