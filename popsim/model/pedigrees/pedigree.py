"""A checked pedigree with overlapping generations."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from popsim.model.pedigrees.ids import (
    find_formatted_integers,
    format_id,
    format_ids,
    normalize_id,
    normalize_integer,
)
from popsim.model.pedigrees.records import (
    BreedingRecords,
    build_empty_records,
    resolve_clone_parents,
)
from popsim.model.pedigrees.sexes import MOTHER_IS_VALUES, infer_mother_slots
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.results import Tabular

MAX_INDIVIDUALS = 5_000_000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Pedigree(Tabular):
    """From `read_pedigree` or `pedigree`, in the source's order. Parents with no row come last.

    To edit a pedigree, change its `to_frame()` or `to_dict()` and give that to `read_pedigree`.

    Attributes:
        ids: Each individual's id.
        parents: `[k]` holds the two row numbers of k's parents, with -1 for unknown.
        times: Each individual's time, counted into the past.
        path: The file that it was read from, or None.
        demes: Each individual's deme, with "" for unknown, or None if no deme is known.
        sexes: Each individual's sex, as "F", "M" or "", or None if no sex is known. The mother may
            be either of the `parents`.
    """

    ids: Array
    parents: Integers
    times: Floats
    path: Path | None = None
    demes: Array | None = None
    sexes: Array | None = None
    _records: BreedingRecords | None = None
    # int8 [individual]: as `_mother_slots`, if the source says more than the sexes imply.
    _explicit_mother_slots: Array | None = None
    # "generations", "years", or "" if the source does not say.
    _time_unit: str = ""

    def __post_init__(self) -> None:
        # Kernels index by these arrays, so they are checked even if a user constructed them.
        count = len(self.ids)
        if cause := self._find_invalid_parent():
            raise PopsimError(
                f"each parent must be -1, or the row of someone with a larger time, but {cause}"
            )
        optional = (self.demes, self.sexes, self._explicit_mother_slots, *(self._records or ()))
        extra_arrays = [array for array in optional if array is not None]
        if any(len(array) != count for array in extra_arrays):
            raise PopsimError("demes, sexes and records must have one entry for each individual")
        if self.sexes is not None and not np.isin(self.sexes, ["F", "M", ""]).all():
            raise PopsimError('each sex must be "F", "M" or ""')
        for array in (self.ids, self.parents, self.times, *extra_arrays):
            array.flags.writeable = False

    def _find_invalid_parent(self) -> str:
        """Return what is wrong with `parents` and `times`, or "" if they are valid."""
        count, parents, times = len(self.ids), self.parents, self.times
        if (parents.shape, times.shape) != ((count, 2), (count,)):
            return f"for {count} ids, parents has shape {parents.shape} and times {times.shape}"
        if not -1 <= parents.min(initial=-1) <= parents.max(initial=-1) < count:
            return f"parents range from {parents.min()} to {parents.max()}, with {count} ids"
        if not np.isfinite(times).all():
            return "not all times are finite"
        if (is_violation := find_time_violations(parents, times)).any():
            child, slot = np.argwhere(is_violation)[0]
            parent = parents[child, slot]
            return (
                f"parents[{child}, {slot}] = {parent}, and times[{parent}] = {times[parent]:g} is "
                f"not greater than times[{child}] = {times[child]:g}"
            )
        return ""

    def __repr__(self) -> str:
        return f"<Pedigree of {len(self.ids):,}{f' from {self.path}' if self.path else ''}>"

    @functools.cached_property
    def _mother_slots(self) -> Array:
        """int8 [individual]: which of its `parents` is the mother, 0 or 1, or -1 if unknown."""
        if self._explicit_mother_slots is None:
            return self._infer_mother_slots()
        return self._explicit_mother_slots

    def _infer_mother_slots(self) -> Array:
        if self.sexes is None:
            return np.full(len(self.ids), -1, np.int8)
        return infer_mother_slots(self.parents, self.sexes)

    @functools.cached_property
    def _id_strings(self) -> list[str]:
        """The ids as text, by which they are found and written."""
        return format_ids(self.ids)

    @functools.cached_property
    def _rows_by_id(self) -> dict[str, int]:
        """The first row of each id."""
        return dict(zip(self._id_strings[::-1], range(len(self.ids))[::-1], strict=True))

    @functools.cached_property
    def _rows_by_number(self) -> dict[str, int]:
        """For ids like 1e+05 and 12.0. One like 007 is a label, and must be given as it is."""
        names = (name for name in find_formatted_integers(self._id_strings) if not name.isdigit())
        return {normalize_integer(name): self._rows_by_id[name] for name in names}

    def _find_row(self, name: object) -> int:
        """Return the row of the id `name`, or raise with the ids that resemble it."""
        if (text := format_id(name)) in self._rows_by_id:
            return self._rows_by_id[text]
        number = text if text.isdigit() else normalize_integer(text)
        if (row := self._rows_by_id.get(number, self._rows_by_number.get(number))) is not None:
            return row
        normalized = normalize_id(text)
        similar = [
            other
            for other in self._id_strings
            if other.endswith(f":{text}") or normalize_id(other) == normalized
        ]
        hint = f" Did you mean {' or '.join(map(repr, similar[:3]))}?" if similar else ""
        raise PopsimError(f"the pedigree has no individual {text!r}.{hint}")

    def to_dict(self) -> dict[str, Array]:
        """The columns id, parent0, parent1 and time, with None for an unknown parent.

        Where they are in use, deme, sex, doubled_haploid, selfed, clone_of and mz_twin follow.
        If the sexes do not show each mother, as in plants, mother_is says "parent0" or "parent1".
        """
        # Row -1 selects the appended None.
        padded_ids = np.append(self.ids.astype(object), np.array([None]))
        columns = {
            "id": self.ids.copy(),
            "parent0": padded_ids[self.parents[:, 0]],
            "parent1": padded_ids[self.parents[:, 1]],
            "time": self.times.copy(),
        }
        if self.demes is not None:
            columns["deme"] = self.demes.copy()
        if self.sexes is not None:
            columns["sex"] = self.sexes.astype(object)
        if (self._mother_slots != self._infer_mother_slots()).any():
            columns["mother_is"] = MOTHER_IS_VALUES[self._mother_slots]
        if self._records is not None:
            doubled, selfed, clone_of, twin = self._records
            for name, is_used, column in (
                ("doubled_haploid", doubled, doubled.copy()),
                ("selfed", selfed, selfed.copy()),
                ("clone_of", clone_of >= 0, padded_ids[clone_of]),
                ("mz_twin", twin >= 0, padded_ids[twin]),
            ):
                if is_used.any():
                    columns[name] = column
        return columns


def make_founders_inbred(pedigree: Pedigree) -> Pedigree:
    """Return `pedigree` with each founder a doubled haploid, whose copies coalesce just above."""
    records = pedigree._records or build_empty_records(len(pedigree.ids))
    is_founder = resolve_clone_parents(pedigree.parents, records).max(axis=1) < 0
    doubled = records.doubled_haploid | is_founder
    return replace(pedigree, _records=records._replace(doubled_haploid=doubled))


def find_time_violations(parents: Integers, times: Floats) -> Array:
    """Return bool [child, slot]: whether that parent is known, and not older than the child."""
    padded_times = np.append(times, np.inf)
    return np.array([padded_times[column] <= times for column in parents.T]).T


def require_size(path: Path | str, count: int) -> None:
    if count > MAX_INDIVIDUALS:
        raise PopsimError(f"{path} has more than the limit of {MAX_INDIVIDUALS:,} individuals")
