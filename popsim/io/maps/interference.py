"""Reads a table of crossover interference by chromosome and sex, as in ped-sim's format."""

import re
from pathlib import Path

import numpy as np

from popsim.io.maps.column_roles import (
    BOTH_SEXES,
    FEMALE,
    MALE,
    detect_sex,
    parse_header,
    split_words,
)
from popsim.io.maps.marker_table import parse_chromosome_label
from popsim.io.tables.cells import is_number, parse_numbers
from popsim.io.tables.reader import read_table
from popsim.io.tables.table import Table, TableFormat
from popsim.model.chromosome_names import normalize_chromosome_name
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

_PARAMETER_WORDS = {"nu": r"(nu|ν|shape)\d*", "p": r"p\d*|escap\w*"}
# The sex and the parameter of each column after the chromosome's.
_FORMATS = (
    [(MALE, "nu"), (MALE, "p"), (FEMALE, "nu"), (FEMALE, "p")],
    [(BOTH_SEXES, "nu"), (BOTH_SEXES, "p")],
)
_MAX_ROW_COUNT = 100_000


def _parse_name(name: str) -> tuple[str, str]:
    """Return the sex and the parameter that a column's name states. Either may be empty."""
    parameters = (
        parameter
        for parameter, pattern in _PARAMETER_WORDS.items()
        if any(re.fullmatch(pattern, word) for word in split_words(name))
    )
    return detect_sex(name) or BOTH_SEXES, next(parameters, "")


_TABLE_FORMAT = TableFormat(
    is_header=lambda cells: len(cells) > 2 and any(_parse_name(x)[1] == "nu" for x in cells),
    is_data=lambda cells, _: sum(map(bool, cells)) > 2 and any(map(is_number, cells[1:])),
    min_columns=3,
)


def _select_columns(table: Table) -> tuple[int, dict[tuple[str, str], int]]:
    """Return the index of the chromosome's column, and that of each sex and parameter."""
    # Row names from R, and a delimiter at the end of each line, give columns without a name.
    has_values = [any(table.get_cells(index)) for index in range(len(table.columns))]
    is_present = list(map(bool, table.names)) if table.layout.header else has_values
    keys = {index: _parse_name(table.names[index]) for index, x in enumerate(is_present) if x}
    name_indices = [x.column_index for x in parse_header(table.names) if x.role == "chromosome"]
    name_index = next(iter(name_indices), 0 if len(keys) % 2 == 0 else min(keys))
    keys.pop(name_index, None)
    for expected in _FORMATS:
        if sorted(key for key in keys.values() if key[1]) == sorted(expected):
            return name_index, {key: index for index, key in keys.items() if key[1]}
        # A header such as nu_0 p_0 nu_1 p_1 does not contradict the format's order.
        if len(keys) == len(expected) and all(
            set(key) <= {"", *other} for key, other in zip(keys.values(), expected, strict=True)
        ):
            return name_index, dict(zip(expected, keys, strict=True))
    raise PopsimError(
        f"{table.source} must have the columns chr, male_nu, male_p, female_nu and female_p, as "
        "ped-sim's files do, or else chr, nu and p"
    )


def read_interference(path: Path) -> dict[str, dict[str, tuple[float, float]]]:
    """Return ν and p by chromosome and sex."""
    table = read_table(path, _TABLE_FORMAT, max_rows=_MAX_ROW_COUNT)
    name_index, indices = _select_columns(table)
    values = np.array([parse_numbers(table, index) for index in indices.values()]).T
    names = map(parse_chromosome_label, table.get_cells(name_index))
    parameters, seen_keys = {}, set()
    for line_number, name, row in zip(table.line_numbers, names, values, strict=True):
        if not name or not np.isfinite(row).all():
            raise table.build_error(line_number, f"expected a chromosome and {len(row)} numbers")
        if (key := normalize_chromosome_name(name)) in seen_keys:
            raise table.build_error(line_number, f"chromosome {name} has a second row")
        seen_keys.add(key)
        by_key = dict(zip(indices, row.tolist(), strict=True))
        sexes = {sex: sex if (sex, "nu") in by_key else BOTH_SEXES for sex in (FEMALE, MALE)}
        parameters[name] = {sex: (by_key[x, "nu"], by_key[x, "p"]) for sex, x in sexes.items()}
    order = ", ".join(" ".join(key).strip() for key in indices)
    layout = table.describe_layout()
    log.info("Read %s (%s): %s for %d chromosomes.", path, layout, order, len(parameters))
    return parameters
