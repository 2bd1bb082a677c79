"""The units of a map's columns: as stated, and checked against what real chromosomes have."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from popsim.io.maps.column_roles import EXPLICIT
from popsim.io.maps.marker_table import Markers, MarkerTable
from popsim.model.genetic_map import MAX_BASES, MAX_PLAUSIBLE_MORGANS
from popsim.utils.arrays import Floats
from popsim.utils.errors import PopsimError

_BASES_PER_UNIT = {"bp": 1, "kb": 1e3, "Mb": 1e6}
# By unit: the divisor that gives Morgans, or Morgans per base.
UNIT_DIVISORS = {"cM": 100, "Morgans": 1} | {
    f"{genetic_unit}/{physical_unit}": divisor * base_count
    for genetic_unit, divisor in (("cM", 100), ("M", 1))
    for physical_unit, base_count in _BASES_PER_UNIT.items()
}
# Rates without a unit are in Morgans per base if none is higher, and otherwise in cM/Mb.
MAX_RATE_PER_BASE = 1e-4
# A shorter map could be in Morgans, and probably is if its mean rate is also lower.
_MIN_CM, _MIN_CM_PER_MB = 10, 0.1
# Few species but yeasts have a higher rate, but kb that are read as bases nearly always do.
_MAX_CM_PER_MB = 100
# Fractional positions that reach this value are midpoints in bases.
_MIN_FRACTIONAL_BASES = 2e6


def integrate_rates(positions: Floats, rates: Floats) -> Floats:
    """Return the total cM of rates in cM/Mb that hold after their rows, and before their rows."""
    megabases = np.diff(positions) / 1e6
    return np.array([np.nansum(megabases * rates[:-1]), np.nansum(megabases * rates[1:])])


def is_consistent(length: float, totals: Iterable[float]) -> bool:
    return any(0.8 * total <= length <= 1.25 * total for total in totals)


def _build_position_unit_error(state: MarkerTable, evidence: str) -> PopsimError:
    options = [state.columns.update("position", unit=x).format_option() for x in _BASES_PER_UNIT]
    return PopsimError(
        f"the unit of the positions in {state.source} is ambiguous: {evidence}. Give "
        f"{' or '.join(options)}."
    )


def convert_positions(state: MarkerTable) -> None:
    """Convert the positions and the ends to whole bases."""
    position, end = state.columns["position"], state.columns.get("end")
    max_position = max(np.fmax.reduce(group.positions, initial=0) for group in state.groups)
    is_settled = position.unit in ("kb", "Mb") or (position.unit and position.rank == EXPLICIT)
    if not is_settled and max_position < _MIN_FRACTIONAL_BASES:  # noqa: SIM102
        if any((group.positions % 1 > 0).any() for group in state.groups):
            evidence = f"they are not whole numbers, and reach {max_position:,.12g}"
            raise _build_position_unit_error(state, evidence)
    unit = position.unit or "bp"
    for index, group in enumerate(state.groups):
        positions = np.round(group.positions * _BASES_PER_UNIT[unit])
        ends = np.round(group.ends * _BASES_PER_UNIT[end.unit or unit]) if end else group.ends
        if (is_too_large := (positions > MAX_BASES) | (ends > MAX_BASES)).any():
            cause = f"read as {unit}, a position is above the limit of {MAX_BASES:,} bases."
            if unit != "bp":
                option = state.columns.update("position", unit="bp").format_option()
                cause += f" If it is in bases, give {option}."
            raise state.build_error(group, is_too_large.argmax(), cause)
        state.groups[index] = replace(group, positions=positions, ends=ends)


def _build_genetic_unit_error(state: MarkerTable, evidence: str) -> PopsimError:
    return PopsimError(
        f"the genetic unit of {state.source} is ambiguous: {evidence}. Give --map-units cM or "
        "--map-units Morgans."
    )


def _compute_increments(markers: Markers, unit: str) -> tuple[Floats, Floats]:
    """Return the bases and the cM between consecutive markers."""
    scale = 100 / UNIT_DIVISORS[unit]
    if "/" in unit:
        widths = np.diff(markers.positions)
        return widths, widths * markers.rates[:-1] * scale
    return np.diff(markers.positions, prepend=0), np.diff(markers.distances, prepend=0) * scale


def _require_plausible_length(state: MarkerTable, unit: str, is_named: bool) -> None:
    if "/" in unit:
        longest = max(state.groups, key=lambda group: _compute_increments(group, unit)[1].sum())
    else:
        longest = max(state.groups, key=lambda group: group.distances[-1])
    widths, increments = _compute_increments(longest, unit)
    length = increments.sum()
    if unit.startswith("cM"):
        is_slow = length * 1e6 < _MIN_CM_PER_MB * widths[increments > 0].sum()
        is_implausible = 0 < length < _MIN_CM and (is_slow or (unit == "cM" and not is_named))
    else:
        is_implausible = length > 100 * MAX_PLAUSIBLE_MORGANS
    if is_implausible:
        size = f"{length:,.4g} cM in {longest.positions[-1]:,.0f} bases"
        raise _build_genetic_unit_error(state, f"read as {unit}, {longest} has {size}")


def _check_against_rates(state: MarkerTable, unit: str, is_explicit: bool) -> bool:
    """Return whether rates confirm the distances, and raise a PopsimError if they conflict."""
    columns = state.columns
    if not (rate := columns.get("rate")):
        return False
    length = sum(100 * np.ptp(group.distances) for group in state.groups) / UNIT_DIVISORS[unit]
    totals = np.sum([integrate_rates(x.positions, x.rates) for x in state.groups], axis=0)
    is_per_base = not any((group.rates > MAX_RATE_PER_BASE).any() for group in state.groups)
    totals *= 1e8 / UNIT_DIVISORS[rate.unit or ("M/bp" if is_per_base else "cM/Mb")]
    if not totals.any() or is_consistent(length, totals):
        return bool(totals.any())
    # Scripts that convert to HapMap's format often write a constant placeholder.
    if len(np.unique(np.concatenate([group.rates[:-1] for group in state.groups]))) == 1:
        return False
    evidence = f"read as {unit} it has {length:,.4g} cM, but its rates add up to {totals[0]:,.4g}"
    if not is_consistent(length, [*totals * 100, *totals / 100]):
        raise PopsimError(
            f"the columns of {state.source} contradict each other: {evidence}. Select one, with "
            f"{columns.drop('rate').format_option()} or {columns.drop('distance').format_option()}."
        )
    if not is_explicit:
        raise _build_genetic_unit_error(state, evidence)
    return False


def resolve_genetic_unit(state: MarkerTable, explicit_unit: str | None) -> str:
    """Return the unit of the distances, or else of the rates. `explicit_unit` is --map-units."""
    if not (distance := state.columns.get("distance")):
        named_unit = state.columns["rate"].unit
        if explicit_unit:
            unit = "cM/Mb" if explicit_unit == "cM" else "M/bp"
            return named_unit if named_unit[:1] == unit[0] else unit
        is_per_base = not any((group.rates > MAX_RATE_PER_BASE).any() for group in state.groups)
        unit = named_unit or ("M/bp" if is_per_base else "cM/Mb")
        _require_plausible_length(state, unit, bool(named_unit))
        return unit
    unit = explicit_unit or distance.unit or "cM"
    if _check_against_rates(state, unit, bool(explicit_unit)):
        return unit
    if not explicit_unit:
        _require_plausible_length(state, unit, bool(distance.unit))
    longest = max(state.groups, key=lambda group: group.distances[-1])
    length, base_count = 100 * longest.distances[-1] / UNIT_DIVISORS[unit], longest.positions[-1]
    if not state.columns["position"].unit and length * 1e6 > _MAX_CM_PER_MB * base_count:
        evidence = f"{longest} has {length:,.4g} cM in only {base_count:,.0f} bases"
        raise _build_position_unit_error(state, evidence)
    return unit
