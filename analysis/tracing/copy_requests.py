"""Resolution of the sampling options of `trace` and `draw` into gene copies."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from popsim.analysis.states import (
    STATES,
    Demes,
    Sample,
    count_individuals,
    require_coalescence,
    require_copies,
)
from popsim.analysis.tracing.named_individuals import (
    DemeMember,
    IndividualNames,
    build_member_sample,
    find_deme_member,
    parse_individual_names,
    resolve_state,
)
from popsim.analysis.tracing.sampling import SampledCopies, draw_samples
from popsim.engine.births import DEME_SHIFT
from popsim.engine.numbering import to_deme_numbering
from popsim.engine.rng import ONE, TWO
from popsim.io.model_loading import Model
from popsim.model.coalescence import require_common_ancestor
from popsim.model.demography import Location
from popsim.model.inheritance import SEXES, InheritanceMode, choose_sampled_sex
from popsim.model.size_table import build_size_table
from popsim.sources.ancestry import Ancestry, PopulationAncestry
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.utils.arrays import Integers, Word
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import run_interruptibly
from popsim.utils.parsing import parse_choice, parse_integer

_GENERATIONS_HINT = "Give --generations, without --complete, to stop there."


class CopyRequest(NamedTuple):
    """The user's sampling options, not yet validated."""

    state: str | None
    demes: Demes
    individuals: IndividualNames | None
    chromosomes: Any
    # Loci i and j, or None if all loci are traced.
    loci: tuple[int, int] | None


class ChosenCopies(NamedTuple):
    """The resolved copies. In a pedigree, a copy is 2·individual + slot, in generation 0."""

    copies: SampledCopies
    state: str | None
    demes: Demes
    # None if the chromosomes were named.
    sample: Sample | None = None


def choose_copies(
    ancestry: Ancestry, request: CopyRequest, sample_count: int, key: Word, is_unbounded: bool
) -> ChosenCopies:
    """Return the named copies of `request`, or draw `sample_count` samples with `key`.

    If `is_unbounded`, tracing has no last generation, so the copies must be certain to coalesce.
    """
    model, (state, demes, individuals, chromosomes, loci) = ancestry.model, request
    traced_loci = loci or range(model.genome.locus_count)
    modes = list(map(model.genome.get_inheritance_mode, traced_loci))
    if isinstance(ancestry, PedigreeAncestry):
        if is_unbounded:
            require_common_ancestor(
                model, ancestry.entry_locations, ancestry.entry_locations, _GENERATIONS_HINT
            )
        return _choose_in_pedigree(ancestry, request, modes, sample_count, key)
    assert isinstance(ancestry, PopulationAncestry)
    if chromosomes is not None:
        _require_no_other_options(state, demes, individuals)
        copies = _parse_named_copies(model, chromosomes, is_unbounded)
        _require_carried(ancestry, copies.compute_haplotype_indices(model).T, modes)
        return ChosenCopies(copies, None, None)
    members = _parse_members(individuals, functools.partial(find_deme_member, model))
    state = resolve_state(members, state, demes) if members else _get_default_state(state, modes)
    sample = build_member_sample(
        ancestry.population, state, members, demes, is_unbounded, traced_loci
    )
    sample = sample if loci else _adapt_to_all_loci(sample, modes)
    if is_unbounded:
        require_coalescence(model, sample, _GENERATIONS_HINT)
    member_indices = [member.index_in_deme for member in members]
    copies = run_interruptibly(
        lambda: draw_samples(sample, key, np.arange(sample_count), member_indices)
    )
    return ChosenCopies(copies, sample.state, sample.format_demes(model) or None, sample)


def _choose_in_pedigree(
    ancestry: PedigreeAncestry,
    request: CopyRequest,
    modes: list[InheritanceMode],
    sample_count: int,
    key: Word,
) -> ChosenCopies:
    """Choose copies in the named individuals, or else in individuals that have no children."""
    state, demes, individuals, chromosomes, loci = request
    if chromosomes is not None:
        _require_no_other_options(state, individuals)
        copies = SampledCopies(
            _parse_haplotype_pairs(chromosomes, ancestry.individual_count).reshape(-1, 4).T
        )
        _require_carried(ancestry, copies.chromosomes.astype(np.int64), modes)
        return ChosenCopies(copies, None, demes)
    members = _parse_members(
        individuals, lambda name: DemeMember(Location(0, 0), ancestry.find_row(name))
    )
    if members:
        state = resolve_state(members, state, None)
        candidates = np.array([member.index_in_deme for member in members])
    else:
        state = parse_choice("--state", _get_default_state(state, modes), STATES)
        candidates = ancestry.find_childless()
    individual_count, sex, sex_label = count_individuals(state), choose_sampled_sex(modes), ""
    sexes: tuple[int, ...] = ()
    if sex is not None:
        candidate_sexes = ancestry.get_known_sexes(
            max(modes, key=lambda candidate_mode: candidate_mode.is_sex_linked),
            *ancestry.locate_individuals(candidates).T,
        )
        sexes = tuple(candidate_sexes.tolist()) if members else (sex,) * individual_count
        sex_label = f" {SEXES[sex]}s"
        candidates = candidates if members else candidates[candidate_sexes == sex]
    if individual_count > len(candidates):
        raise PopsimError(
            f"state {state} needs {individual_count} individuals, and "
            f"{len(candidates)}{sex_label} of the pedigree have no children. "
            "Name the --individuals."
        )
    ancestry.require_sexes(*ancestry.locate_individuals(candidates).T)
    sample = Sample(
        state,
        (Location(0, 0),) * individual_count,
        (len(candidates),) * individual_count,
        (modes[0], modes[-1]),
        sexes,
    )
    require_copies(sample, modes)
    sample = sample if loci else _adapt_to_all_loci(sample, modes)
    drawn = draw_samples(sample, key, np.arange(sample_count), range(len(members))).chromosomes
    copies = SampledCopies(TWO * candidates.astype(np.uint64)[drawn >> ONE] + (drawn & ONE))
    return ChosenCopies(copies, state, demes, sample)


def _adapt_to_all_loci(sample: Sample, modes: list[InheritanceMode]) -> Sample:
    """Return `sample` with the mode that has the most slots, so that all slots can be drawn."""
    mode = max(
        modes,
        key=lambda mode: sum(
            len(sample.get_slots(mode, slot)) for slot in (0, 2)[: len(sample.locations)]
        ),
    )
    return sample._replace(modes=(mode, mode))


def _get_default_state(state: str | None, modes: list[InheritanceMode]) -> str:
    """Return `state` if it is set, or else the default for these inheritance modes."""
    if state is not None:
        return state
    return "q11" if any(mode.is_haploid for mode in modes) else "q12"


def _require_carried(
    ancestry: Ancestry, chromosomes: Integers, modes: list[InheritanceMode]
) -> None:
    """Raise `PopsimError` unless the named `chromosomes`, as [copy, sample], carry their loci."""
    ancestry.require_sexes(*ancestry.locate_individuals(np.unique(chromosomes // 2)).T)
    for first_copy, mode in dict.fromkeys(
        (2 * (locus % 2), mode) for locus, mode in enumerate(modes)
    ):
        haplotypes = chromosomes[first_copy : first_copy + 2].ravel()
        is_carried = ancestry.get_carried_mask(
            mode, *ancestry.locate_individuals(haplotypes // 2).T
        )[np.arange(len(haplotypes)), haplotypes % 2]
        if not is_carried.all():
            raise PopsimError(
                f"haplotype {haplotypes[is_carried.argmin()]} is no real copy under {mode} "
                "inheritance. The one from the mother is 2·individual, and the one from the father "
                "the next."
            )


def _parse_members(
    individuals: IndividualNames | None, find: Callable[[object], DemeMember]
) -> list[DemeMember]:
    return list(map(find, parse_individual_names(individuals, find)))


def _require_no_other_options(*options: object) -> None:
    if any(option is not None for option in options):
        raise PopsimError("give either --chromosomes, or a state, demes or individuals, not both")


def _parse_haplotype_pairs(chromosomes: Any, individual_count: int) -> Word:
    """Return the validated `chromosomes` as uint64 [pair, copy]."""
    raw_indices = np.atleast_2d(np.array(chromosomes, dtype=object))
    if raw_indices.ndim != 2 or raw_indices.shape[1] != 4 or not len(raw_indices):
        raise PopsimError("--chromosomes must come in fours: the copies i0, i1, j0 and j1")
    indices = [
        parse_integer("each haplotype of --chromosomes", raw_index, 0, 2 * individual_count - 1)
        for raw_index in raw_indices.flat
    ]
    pairs = np.array(indices, np.uint64).reshape(-1, 2)
    if (pairs[:, 0] == pairs[:, 1]).any():
        raise PopsimError("the two copies of a locus must be on different haplotypes")
    return pairs


def _parse_named_copies(model: Model, chromosomes: Any, must_coalesce: bool) -> SampledCopies:
    model.history.require_living(0)
    pairs = to_deme_numbering(
        model,
        _parse_haplotype_pairs(chromosomes, build_size_table(model.history).get_total_size(0)),
        0,
    )
    for deme_x, deme_y in (
        np.unique(pairs >> DEME_SHIFT + 1, axis=0).tolist() if must_coalesce else ()
    ):
        require_common_ancestor(
            model, [Location(deme_x, 0)], [Location(deme_y, 0)], _GENERATIONS_HINT
        )
    return SampledCopies(pairs.reshape(-1, 4).T)
