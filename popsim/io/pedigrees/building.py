"""Builds a `Pedigree` from linked individuals: checks its structure, and completes its times."""

from collections.abc import Callable

import numpy as np

from popsim.io.pedigrees.report import MAX_ERROR_COUNT, PedigreeReport
from popsim.io.pedigrees.times import PedigreeTimes
from popsim.model.pedigrees.ordering import (
    derive_generations,
    fill_missing_times,
    find_cycles,
    sort_children_first,
)
from popsim.model.pedigrees.pedigree import Pedigree, find_time_violations, require_size
from popsim.model.pedigrees.records import (
    BreedingRecords,
    find_ortets,
    iter_contradictions,
    resolve_clone_parents,
)
from popsim.model.pedigrees.sexes import SexAssignment, find_parent_roles, infer_sexes
from popsim.utils.arrays import Array, Floats, Integers

_MAX_CYCLE_LENGTH_SHOWN = 8


def build_pedigree(
    ids: Array,
    parents: Integers,
    line_numbers: Integers,
    report: PedigreeReport,
    *,
    times: PedigreeTimes | None,
    sexes: SexAssignment | None,
    records: BreedingRecords | None = None,
    demes: Array | None = None,
) -> Pedigree:
    """`ids` are strings. The individuals beyond `line_numbers` are founders without a row."""
    require_size(report.source, len(ids))
    # A clone's source takes the place of its parents.
    sources = parents if records is None else resolve_clone_parents(parents, records)
    order = sort_children_first(sources)

    def describe_individual(index: int) -> str:
        has_row = index < len(line_numbers)
        location = f"{report.row_noun} {line_numbers[index]}" if has_row else "no row"
        return f"{ids[index]!r} ({location})"

    def describe_cycle(cycle: list[int]) -> str:
        names = list(map(describe_individual, cycle[:_MAX_CYCLE_LENGTH_SHOWN]))
        if len(cycle) > len(names):
            names.append("…")
        names.append(repr(ids[cycle[0]]))
        return f"a cycle, in which each is a parent of the next: {' → '.join(names)}"

    if len(order) < len(ids):
        report.add_errors(
            (line_numbers[cycle[0]], describe_cycle(cycle)) for cycle in find_cycles(sources)
        )
        report.raise_errors()
    if records is not None:
        report.add_errors(
            (line_numbers[min(index, len(line_numbers) - 1)], cause)
            for index, cause in iter_contradictions(parents, records, describe_individual)
        )
        # A clone has the birth of its source.
        ortet_indices = find_ortets(records)
        parents = parents[ortet_indices]
        sexes = sexes and sexes._replace(mother_slots=sexes.mother_slots[ortet_indices])
        records = records._replace(
            doubled_haploid=records.doubled_haploid[ortet_indices],
            selfed=records.selfed[ortet_indices],
        )
    time_values, time_unit = None, "generations"
    if times:
        values = fill_missing_times(sources, order, times.values)
        if _check_times(times, values, sources, records, line_numbers, describe_individual, report):
            time_values, time_unit = values, times.unit
    report.raise_errors()
    all_sexes = mothers = None
    if sexes:
        all_sexes, mothers = infer_sexes(parents, sexes, records)
        _check_sexes(parents, sexes, all_sexes, describe_individual, report)
    return Pedigree(
        ids=ids,
        parents=parents,
        times=derive_generations(sources, order, records) if time_values is None else time_values,
        path=report.path,
        demes=demes,
        sexes=all_sexes if all_sexes is not None and (all_sexes != "").any() else None,
        _records=records,
        _explicit_mother_slots=mothers,
        _time_unit=time_unit,
    )


def _check_times(
    times: PedigreeTimes,
    values: Floats,
    sources: Integers,
    records: BreedingRecords | None,
    line_numbers: Integers,
    describe_individual: Callable[[int], str],
    report: PedigreeReport,
) -> bool:
    """Return whether each parent is older than its child in `values`, the completed `times`."""
    is_invalid = find_time_violations(sources, values)
    if records is not None:
        is_invalid[(records.clone_of >= 0) & (values[records.clone_of] == values)] = False
    if not is_invalid.any():
        report.add_note(times.description)
        if unknown_count := np.isnan(times.values[: len(line_numbers)]).sum():
            report.add_note(
                f"{unknown_count:,} unknown times were filled in from children and parents"
            )
        return True
    errors = []
    for child, side in np.argwhere(is_invalid)[: MAX_ERROR_COUNT + 1]:
        parent = sources[child, side]
        relation = "younger than" if values[parent] < values[child] else "no older than"
        parent_name, child_name = map(describe_individual, (parent, child))
        cause = f"the parent {parent_name} is {relation} its child {child_name}"
        errors.append((line_numbers[child], cause))
    line_number, cause = errors[0]
    if times.hint:
        report.add_errors([(line_number, f"{cause}. {times.hint}"), *errors[1:]])
    else:
        report.add_note(f"generations are derived from the parents, since as given {cause}")
    return False


def _check_sexes(
    parents: Integers,
    assignment: SexAssignment,
    sexes: Array,
    describe_individual: Callable[[int], str],
    report: PedigreeReport,
) -> None:
    def list_individuals(mask: Array) -> str:
        indices = np.flatnonzero(mask)
        examples = ", ".join(map(describe_individual, indices[:3]))
        return f"({len(indices):,}): {examples}{', …' if len(indices) > 3 else ''}"

    is_mother, is_father = find_parent_roles(parents, assignment.mother_slots)
    for mask, description in (
        (is_father & (assignment.sexes == "F"), "females that are given as a father"),
        (is_mother & (assignment.sexes == "M"), "males that are given as a mother"),
    ):
        if mask.any():
            report.add_warning(f"{description} {list_individuals(mask)}. They keep their sex.")
    first, second = np.append(sexes, "")[parents.T]
    if (mask := (first == second) & (first != "") & (assignment.mother_slots < 0)).any():
        report.add_warning(f"individuals whose parents are of one sex {list_individuals(mask)}")
    if (mask := is_mother & is_father & (sexes == "")).any():
        report.add_note(f"both a mother and a father, and so of no sex {list_individuals(mask)}")
