"""The table of a source's founders."""

from typing import NamedTuple

import numpy as np

from popsim.model.size_table import build_size_table
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.sources.sampling import SampleSet
from popsim.sources.standalone_pedigree import StandalonePedigreeAncestry
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.resources import require_memory

_BYTES_PER_FOUNDER = 400


class FounderTable(NamedTuple):
    """One entry per founder. In a pedigree, a child's single unknown parent is also a founder."""

    ids: list[str]
    sexes: Array
    demes: Array
    # bool: whether the founder is an ancestor of the sample. In a population, all are assumed to
    # be.
    is_needed: Array
    # [founder, slot]: its haplotypes, numbered as the sources of `TractColumns`. An unknown parent
    # has only one, which is its child's, followed by -1.
    sources: Integers
    steps: Integers


def _build_population_table(sample: SampleSet) -> FounderTable:
    ancestry, history = sample.ancestry, sample.ancestry.model.history
    if sample.generations is None and isinstance(ancestry, PedigreeAncestry):
        raise PopsimError(
            "--founders takes the place of a pedigree's past. Leave out -N or --demography, or "
            "give the --generations at which that population has these founders."
        )
    if sample.generations is None:
        raise PopsimError("--founders needs --generations, to say how long ago they lived")
    founder_count = build_size_table(history).get_total_size(sample.generations)
    require_memory(
        _BYTES_PER_FOUNDER * founder_count,
        f"naming {founder_count:,} founders",
        "Give a smaller N.",
    )
    founders = (
        np.full(founder_count, ancestry.pedigree_steps + sample.generations),
        np.arange(founder_count),
    )
    demes = np.array(history.names, object)[ancestry.get_demes(*founders)]
    sources = np.arange(2 * founder_count).reshape(founder_count, 2)
    is_needed = np.ones(founder_count, bool)
    return FounderTable(
        ancestry.get_ids(*founders),
        ancestry.get_sexes(*founders),
        demes,
        is_needed,
        sources,
        founders[0],
    )


def _build_pedigree_table(ancestry: PedigreeAncestry, sample: SampleSet) -> FounderTable:
    """The hidden founder above a selfed or doubled line goes by the line's id."""
    pedigree = ancestry.pedigree
    founder_rows, half_founder_rows, slots, sexes = ancestry.find_founders()
    rows = np.r_[founder_rows, half_founder_rows]
    owners = ancestry.table.owners[rows]
    ids = [pedigree._id_strings[owner] for owner in owners.tolist()]
    for index in range(len(founder_rows), len(rows)):
        ids[index] = f"unknown parent of {ids[index]}"
    is_needed = np.zeros(len(ancestry.row_steps), bool)
    for births in ancestry.iter_ancestors(
        sample.steps, sample.individuals, ancestry.pedigree_steps
    ):
        is_needed[births.individuals] = True
    demes = np.full(len(rows), "", object) if pedigree.demes is None else pedigree.demes[owners]
    sources = np.r_[
        2 * founder_rows[:, None] + (0, 1),
        np.c_[2 * half_founder_rows + slots, np.full(len(half_founder_rows), -1)],
    ]
    return FounderTable(ids, sexes, demes, is_needed[rows], sources, ancestry.row_steps[rows])


def build_founder_table(sample: SampleSet) -> FounderTable:
    if isinstance(sample.ancestry, StandalonePedigreeAncestry):
        return _build_pedigree_table(sample.ancestry, sample)
    return _build_population_table(sample)
