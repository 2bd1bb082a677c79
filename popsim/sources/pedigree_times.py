"""Whether a pedigree's times are generations, and their conversion if they are not."""

import dataclasses

import numpy as np

from popsim.model.pedigrees.ordering import derive_generations, sort_children_first
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.model.pedigrees.records import build_empty_records, count_meioses, resolve_clone_parents
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log


def _compute_generation_time(pedigree: Pedigree) -> float:
    """Return the median time per meiosis from an individual to its younger parent."""
    records = pedigree._records or build_empty_records(len(pedigree.ids))
    parents, times = resolve_clone_parents(pedigree.parents, records), pedigree.times
    gaps = np.where(parents < 0, np.inf, times[parents]).min(axis=1) - times
    gaps = (gaps / count_meioses(pedigree.parents, records))[np.isfinite(gaps)]
    return float(np.median(gaps)) if len(gaps) else 1.0


def _derive_generations(pedigree: Pedigree) -> Floats:
    parents, records = pedigree.parents, pedigree._records
    parents = np.array(parents if records is None else resolve_clone_parents(parents, records))
    return derive_generations(parents, sort_children_first(parents), records)


def has_generation_times(pedigree: Pedigree) -> bool:
    """Return whether the times are whole generations, by their stated unit or by their spacing."""
    if (pedigree.times % 1).any():
        return False
    return (
        pedigree._time_unit == "generations"
        or _compute_generation_time(pedigree) <= 1
        or bool((_derive_generations(pedigree) == pedigree.times).all())
    )


def convert_to_generations(pedigree: Pedigree) -> Pedigree:
    """Return the pedigree with times in whole generations, derived from the parents if need be.

    Raises PopsimError if the times could be either generations or a shorter unit.
    """
    if has_generation_times(pedigree):
        return pedigree
    if not (pedigree._time_unit or (pedigree.times % 1).any()):
        generation_time = _compute_generation_time(pedigree)
        raise PopsimError(
            "mutations and an ancestral population need generations, but the pedigree's times "
            f"have no stated unit, and a parent is typically {generation_time:g} older "
            "than its child. Give the time column's unit in --columns: years=time for one "
            "generation at each meiosis, or generation=time to take the times as generations. "
            "If the column has another name, write that in place of time."
        )
    log.warning(
        "A model and its rates count whole generations, and the pedigree's times do not. So they "
        "are set aside, and generations are derived from the parents."
    )
    return dataclasses.replace(
        pedigree, times=_derive_generations(pedigree), _time_unit="generations"
    )
