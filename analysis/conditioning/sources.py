"""The two kinds of pedigree that `condition` holds fixed.

Each extends its exact solver with a checked sample, and with `ancestry`: the source under the
user's model.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from popsim.analysis.kinship.in_pedigree import PedigreeKinship
from popsim.analysis.kinship.in_population import PopulationKinship
from popsim.analysis.kinship.results import Distribution
from popsim.analysis.states import (
    Demes,
    Sample,
    count_individuals,
    require_coalescence,
    require_copies,
)
from popsim.analysis.tracing.named_individuals import (
    DemeMember,
    build_member_sample,
    get_member_sex,
)
from popsim.io.model_loading import Model
from popsim.model.coalescence import require_common_ancestor, require_present_coalescence
from popsim.model.inheritance import FEMALE, MALE
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.embedded_pedigree import EmbeddedPedigreeAncestry
from popsim.sources.maternity import order_mothers_first
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.sources.population import (
    Source,
    resolve_population,
)
from popsim.sources.resolution import (
    PedigreeArguments,
    build_pedigree_ancestry,
    resolve_pedigree,
)
from popsim.utils.errors import PopsimError


class FixedPopulation(PopulationKinship):
    def __init__(self, ancestry: PopulationAncestry, threads: int) -> None:
        super().__init__(ancestry, threads)
        self.ancestry, self.path, self.seed = ancestry, ancestry.path, ancestry.seed

    def set_locus_model(self, model: Model) -> None:
        """Judge whether and when lineages coalesce by the loci of `model`."""
        self._model = model

    def build_sample(
        self, model: Model, state: str, members: Sequence[DemeMember], demes: Demes
    ) -> Sample:
        """Return the checked sample at the loci of `model`."""
        depth = self.ancestry.known_generations
        population = replace(self.ancestry.population, model=model, _explicit_generations=depth)
        sample = build_member_sample(population, state, members, demes)
        require_coalescence(model, sample)
        if depth is None:
            require_present_coalescence(self.ancestry.model)
        return sample

    def get_sex(self, member: DemeMember) -> int | None:
        return get_member_sex(self._model, member)

    def finalize(self) -> None:
        """Verify the generations of a file that were used, and note any beyond its founders."""
        depth = self.ancestry.compute_generations()
        self.ancestry.verify_births(self.oldest_generation_used, self._threads)
        if self.oldest_generation_used > depth:
            self.notes.append(
                f"IBD counts from the founders, {depth:,} generations ago. Means go on into "
                "the older generations of the same seed."
            )


class FixedPedigree(PedigreeKinship):
    """`ancestry` is None unless the user gave a genome or an ancestral population.

    Only the drops use those.
    """

    seed = None

    def __init__(self, pedigree: Pedigree, ancestry: PedigreeAncestry | None = None) -> None:
        super().__init__(pedigree)
        self.ancestry, self.path = ancestry, pedigree.path
        self.has_ancestral_population = isinstance(ancestry, EmbeddedPedigreeAncestry)
        if ancestry and self.has_ancestral_population:
            depth = ancestry.known_generations
            self.mean_is_conditional = depth is not None
            end = f"its generation {depth:,}" if depth else "they meet"
            self.notes[1:] = [
                f"It counts only ancestors in the pedigree. The drops go on through the seed's "
                f"population until {end}, and only they give a mean."
            ]

    def get_sex(self, member: DemeMember) -> int | None:
        sex = "" if self.pedigree.sexes is None else self.pedigree.sexes[member.index_in_deme]
        return {"F": FEMALE, "M": MALE}.get(sex)

    def build_sample(
        self, model: Model, state: str, members: Sequence[DemeMember], demes: Demes
    ) -> Sample:
        """Return the checked sample at the loci of `model`."""
        if self.ancestry and not self.mean_is_conditional:
            entries = self.ancestry.entry_locations
            require_common_ancestor(model, entries, entries, "So T may be infinite.")
        if demes is not None:
            raise PopsimError("your own pedigree has no demes. Name the --individuals.")
        if not members:
            raise PopsimError(
                f"state {state} needs {count_individuals(state)} named individuals, not 0"
            )
        genome, indices = model.genome, np.array([member.index_in_deme for member in members])
        if genome.sexes_differ:
            self.require_sexes(list(dict.fromkeys(genome.inheritance_modes)), indices)
        mode_i, mode_j = map(genome.get_inheritance_mode, genome.resolve_locus_pair())
        is_sex_linked = mode_i.is_sex_linked or mode_j.is_sex_linked
        sexes = tuple(self._sexes[indices].tolist()) if is_sex_linked else ()
        locations = tuple(member.location for member in members)
        sample = Sample(state, locations, (self.size,) * len(members), (mode_i, mode_j), sexes)
        require_copies(sample, (mode_i, mode_j))
        return sample

    def compute_distribution(
        self, sample: Sample, chosen: Sequence[int], tolerance: float
    ) -> Distribution:
        """The exact distribution ends at the founders, so it has no mean if lineages go on."""
        distribution = super().compute_distribution(sample, chosen, tolerance)
        if self.has_ancestral_population:
            return replace(distribution, mean=math.nan)
        return distribution


FixedSource = FixedPopulation | FixedPedigree


def build_fixed_source(
    source: Source | Pedigree,
    seed: int | None,
    options: dict[str, Any],
    arguments: PedigreeArguments,
    threads: int,
    sexes_differ: bool,
) -> FixedSource:
    """Return `source` as a fixed pedigree.

    `sexes_differ` is for loci that are given beside the source, whatever its own genome is.
    """
    if (pedigree := resolve_pedigree(source, arguments)) is None:
        population = resolve_population(cast(Source, source), seed, **options)
        return FixedPopulation(PopulationAncestry(population), threads)
    pedigree = order_mothers_first(pedigree) if sexes_differ else pedigree
    if options or arguments.past is not None:
        ancestry = build_pedigree_ancestry(pedigree, seed, arguments, options)
        return FixedPedigree(ancestry.pedigree, ancestry)
    return FixedPedigree(pedigree)
