"""Reads times from a column of numbers or dates, some of which may be unknown."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.pedigrees.columns import TIME_ROLES, ColumnOptions, Roles, suggest_ignoring
from popsim.io.pedigrees.report import PedigreeReport
from popsim.io.pedigrees.text_columns import describe_column, encode_column
from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.io.tables.cells import is_number, parse_numbers
from popsim.io.tables.table import Table
from popsim.utils.arrays import Floats, Integers

UNIT_BY_ROLE = {"generation": "generations", "years": "years"}
_YEAR_LAST_DATE = r"^(\d\d?)[/.-](\d\d?)[/.-](\d{4})$"
_UNKNOWN_DATE = re.compile(r"[0./-]{8,}|nat|\?+", re.IGNORECASE)
_MIN_YEAR, _MAX_YEAR, _UNKNOWN_YEAR = 1000, 3000, 9999
_MIN_COMPACT_DATE, _MAX_COMPACT_DATE = 15000101, 20991231
_MAX_TIME = 1e15


class PedigreeTimes(NamedTuple):
    """A source's times, before they are checked against its parents.

    Attributes:
        values: [individual]: the time into the past, or NaN.
        unit: "generations", "years", or "" if the source does not say.
        description: A note on their origin.
        hint: The end of the error message for a parent that is not older than its child. If it
            is empty, such times are replaced by derived generations instead.
    """

    values: Floats
    unit: str
    description: str
    hint: str


def _parse_dates(table: Table, cells: list[str], date_order: str, line_numbers: Integers) -> Floats:
    """Return each cell as a fractional year, or NaN if it is not a date with a four-digit year."""
    import pandas as pd

    text = pd.Series(cells, dtype="str").str.replace(r"[ T]\d\d?:\d\d.*", "", regex=True)
    fields = text.str.extract(_YEAR_LAST_DATE).astype(float)
    # Dates with dots have the day first everywhere.
    is_ambiguous = (
        fields[0].notna() & (fields[0] != fields[1]) & ~text.str.contains(".", regex=False)
    )
    if not date_order:
        if is_ambiguous.any() and fields[[0, 1]].max(axis=None) <= 12:
            index = is_ambiguous.argmax()
            raise table.build_error(
                line_numbers[index],
                f"the date {cells[index]!r} may have the day or the month first, and no other date "
                "shows which. Add dates=dmy or dates=mdy to --columns.",
            )
        date_order = "mdy" if (fields[1] > 12).any() else "dmy"
    text = text.str.replace(
        _YEAR_LAST_DATE, r"\3-\2-\1" if date_order == "dmy" else r"\3-\1-\2", regex=True
    )
    has_year, has_month_name = text.str.contains(r"\d{4}"), text.str.contains("[A-Za-z]{3}")
    dates = pd.to_datetime(text.where(has_year), format="ISO8601", errors="coerce").fillna(
        pd.to_datetime(text.where(has_year & has_month_name), format="mixed", errors="coerce")
    )
    return (dates.dt.year + (dates.dt.day_of_year - 1) / 365.25).to_numpy(float)


def _parse_times(
    table: Table, index: int, may_be_years: bool, date_order: str
) -> tuple[Floats, bool]:
    """Return each row's value, and whether they are calendar years.

    An unknown time is NaN, and an invalid one is infinite.
    """
    cells, codes = encode_column(table, index)
    first_rows = np.empty(len(cells), np.int64)
    first_rows[codes[::-1]] = np.arange(len(codes))[::-1]
    distinct = table.select_rows(first_rows)
    is_numeric = np.fromiter(map(is_number, cells), bool)
    columns = list(distinct.columns)
    columns[index] = (
        pc.if_else(is_numeric, columns[index], None) if is_numeric.any() else pa.nulls(len(cells))
    )
    values = parse_numbers(dataclasses.replace(distinct, columns=columns), index)
    is_blank = np.array([is_unknown(cell) or bool(_UNKNOWN_DATE.fullmatch(cell)) for cell in cells])
    is_date = ~is_numeric & ~is_blank
    # Among years and dates, 0, -9 and 9999 are unknown.
    is_year = (values > 0) & (values != _UNKNOWN_YEAR)
    numbers = values[is_year]
    if may_be_years and ((numbers >= _MIN_COMPACT_DATE) & (numbers <= _MAX_COMPACT_DATE)).all():
        is_date, is_year = is_date | is_year, np.zeros_like(is_year)
    has_years = bool(((values[is_year] >= _MIN_YEAR) & (values[is_year] < _MAX_YEAR)).all())
    dates = np.full(len(cells), np.nan)
    if is_date.any():
        dates = _parse_dates(table, cells, date_order, distinct.line_numbers)
    has_dates = bool(np.isfinite(dates[is_date]).any())
    is_calendar = has_dates or (may_be_years and has_years and bool(is_year.any()))
    if has_dates:
        # Among dates, a year alone is its middle.
        values += 0.5 if has_years else np.inf
    if is_calendar:
        values[~is_year] = np.nan
    values[is_date] = np.nan_to_num(dates[is_date], nan=np.inf)
    return np.where(np.abs(values) >= _MAX_TIME, np.inf, values)[codes], is_calendar


def read_times(
    table: Table, roles: Roles, options: ColumnOptions, parents: Integers, report: PedigreeReport
) -> PedigreeTimes | None:
    """Return None if generations are to be derived from the parents."""
    if (role := next((role for role in TIME_ROLES if role in roles), None)) is None:
        report.add_note("no time column, so generations are derived from the parents")
        return None
    index, is_specified = roles[role], role in options.specifiers
    column = describe_column(table, index)
    values = np.full(len(parents), np.nan)
    values[: table.row_count], is_calendar = _parse_times(
        table, index, role == "born", options.date_order
    )
    # Breeders also use a column called generation for labels and for cycles of selection.
    is_required = is_specified or (role == "time" and np.isfinite(values).any())
    if np.isinf(values).any() or np.isnan(values).all():
        report.add_note(f"column {column} has no valid times, so generations are derived")
        report.add_errors(
            (
                table.line_numbers[row],
                f"{str(table.columns[index][row].as_py())!r} in column {column} is no number or "
                f"date with a four-digit year. {suggest_ignoring(index)}",
            )
            for row in np.flatnonzero(np.isinf(values) & is_required)
        )
        return None
    counts_forward = is_calendar or role == "born"
    if role in UNIT_BY_ROLE and not is_calendar:
        differences = (values[:, None] - values[parents])[parents >= 0]
        counts_forward = bool(np.sum(differences > 0) > np.sum(differences < 0))
    unit = "years" if is_calendar else UNIT_BY_ROLE.get(role, "")
    # msprime's text format defines its times as generations.
    header = table.layout.header
    is_commented = header and header.line_number in [line.line_number for line in table.comments]
    if is_commented and not unit and {"parent0", "parent1"} <= set(table.names):
        unit = "generations"
    direction = "forward" if counts_forward else "into the past"
    hint = f"In --columns, time= counts into the past and born= forward. {suggest_ignoring(index)}"
    return PedigreeTimes(
        np.nanmax(values) - values if counts_forward else values,
        unit,
        f"times are from column {column}, and count {direction}{f' in {unit}' if unit else ''}",
        hint if is_required else "",
    )
