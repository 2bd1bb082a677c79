"""Placing a pedigree's founders in an ancestral population."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from popsim.engine.rng import ZERO, derive_key, draw_index_pair
from popsim.io.model_loading import Model
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Integers, Word
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import MAX_GENERATIONS, to_list

# One deme for all founders, with ID=DEME for the exceptions, or else a deme for each id.
FounderDemes = str | Sequence[str] | Mapping[Any, str] | None

# Each sex has its own stream, at an index far beyond the draws for founders of no sex.
_SEX_STREAMS = {"F": 2**62, "M": 2**62 + 1}


def parse_founder_demes(model: Model, pedigree: Pedigree, demes: FounderDemes) -> Integers:
    """Return int64 [individual]: the deme from `demes` or else the pedigree, or -1 for none."""
    names, labels = model.history.names, np.full(len(pedigree.ids), "", object)
    if isinstance(demes, Mapping):
        defaults, exceptions = [], list(demes.items())
    else:
        entries = [] if demes is None else [str(entry) for entry in to_list(demes)]
        defaults = [entry for entry in entries if "=" not in entry]
        exceptions = [entry.rpartition("=")[::2] for entry in entries if "=" in entry]
    if len(defaults) > 1:
        raise PopsimError(
            "with a pedigree, --demes names one deme for its founders, and the exceptions by id, "
            "as in A,Bert=B"
        )
    if defaults:
        labels[:] = defaults[0].strip()
    elif pedigree.demes is not None and len(names) > 1:
        # R writes NA for no deme, and that may also be a deme's name.
        missing_labels = list(filter(is_unknown, set(pedigree.demes.tolist()) - set(names)))
        labels[:] = np.where(np.isin(pedigree.demes, missing_labels), "", pedigree.demes)
    for name, deme in exceptions:
        labels[pedigree._find_row(name)] = str(deme).strip()
    indices = {"": -1} | {name: index for index, name in enumerate(names)}
    if invalid := set(labels.tolist()) - indices.keys():
        deme = min(invalid)
        hint = " A founder's generation is the pedigree's to say." if "@" in deme else ""
        raise PopsimError(f"there is no deme {deme!r}. The model has {', '.join(names)}.{hint}")
    return np.array([indices[deme] for deme in labels.tolist()], np.int64)


def resolve_founder_demes(
    model: Model, generations: Integers, demes: Integers, describe_founder: Callable[[int], str]
) -> Integers:
    """Return `demes`, checked to exist in `generations`. A -1 becomes the only deme that does."""
    if generations.max() > MAX_GENERATIONS:
        raise PopsimError(f"a founder must lie within {MAX_GENERATIONS:,} generations")
    model.history.require_living(int(generations.min()))
    names = model.history.names
    is_alive = build_size_table(model.history).get_sizes(generations) > 0
    demes = np.where((demes < 0) & (is_alive.sum(axis=1) == 1), is_alive.argmax(axis=1), demes)
    is_invalid = (demes < 0) | ~is_alive[np.arange(len(demes)), demes]
    if is_invalid.any():
        index = int(is_invalid.argmax())
        deme = demes[index]
        cause = "has no deme" if deme < 0 else f"is of {names[deme]}, which is not alive"
        raise PopsimError(
            f"{describe_founder(index)} {cause}. Its generation {generations[index]:,} has "
            f"{', '.join(np.array(names)[is_alive[index]])}. Say which with --demes, as in A or "
            "A,ID=B."
        )
    return demes


def _draw_distinct(key: Word, size: int, count: int) -> Integers:
    """Return the first `count` distinct values of a stream of uniform integers below `size`."""
    draw_count = 2 * count
    while True:
        draws, _ = draw_index_pair(derive_key(key, np.arange(draw_count)), np.uint64(size), ZERO)
        if len(first_indices := np.unique(draws, return_index=True)[1]) >= count:
            return draws[np.sort(first_indices)[:count]].astype(np.int64)
        draw_count *= 2


def _draw_members_by_sex(key: Word, size: int, female_count: int, sexes: Array) -> Integers:
    """Return a distinct member for each of `sexes`, from a deme that numbers its females first.

    An individual of no sex gets any member that remains.
    """
    members = np.full(len(sexes), -1)
    for sex, offset, pool_size in (
        ("F", 0, female_count),
        ("M", female_count, size - female_count),
    ):
        if count := int(np.count_nonzero(sexes == sex)):
            sex_key = derive_key(key, _SEX_STREAMS[sex])
            members[sexes == sex] = offset + _draw_distinct(sex_key, pool_size, count)
    candidates = _draw_distinct(key, size, len(sexes))
    unused = candidates[~np.isin(candidates, members)]
    members[sexes == ""] = unused[: np.count_nonzero(sexes == "")]
    return members


def _require_deme_capacity(
    model: Model, generation: int, deme: int, size: int, sexes: Array
) -> None:
    """Raise unless a deme of `size` has enough members, and of each sex, for `sexes`."""
    female_count = model.mating_system.count_females(size)
    subject = "N is" if model.population_size else f"the deme {model.history.names[deme]} has"
    for sex, count, capacity in (
        ("", len(sexes), size),
        ("female ", np.count_nonzero(sexes == "F"), female_count),
        ("male ", np.count_nonzero(sexes == "M"), size - female_count),
    ):
        if count > capacity:
            detail = f", with {capacity:,} {sex.strip()}" if sex else ""
            raise PopsimError(
                f"the pedigree has {count:,} {sex}founders and unknown parents in generation "
                f"{generation:,}, who must be distinct members of the population, and {subject} "
                f"{size:,}{detail}. Give a larger population, or a part of the pedigree."
            )


def draw_founder_members(
    model: Model, key: Word, generations: Integers, demes: Integers, sexes: Array, ranks: Array
) -> Integers:
    """Return int64 [founder]: a distinct random member of the founder's generation, deme and sex.

    Within a generation and deme, the draws are assigned by ascending `ranks`.
    """
    size_table, numbers = build_size_table(model.history), np.empty(len(demes), np.int64)
    if not model.mating_system.has_sexes:
        sexes = np.zeros_like(sexes)
    order = np.lexsort((ranks, demes, generations))
    offsets = np.flatnonzero(np.diff(generations[order]) | np.diff(demes[order])) + 1
    for group in np.split(order, offsets):
        generation, deme = int(generations[group[0]]), int(demes[group[0]])
        size = int(size_table.get_sizes(generation)[deme])
        _require_deme_capacity(model, generation, deme, size, sexes[group])
        deme_key = derive_key(derive_key(key, generation), deme)
        female_count = model.mating_system.count_females(size)
        members = _draw_members_by_sex(deme_key, size, female_count, sexes[group])
        numbers[group] = members + size_table.get_deme_offset(deme, generation)
    return numbers
