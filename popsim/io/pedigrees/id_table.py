"""A pedigree's table with its ids and parents dictionary-encoded."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.pedigrees.columns import WIDE_ROLES, Roles
from popsim.io.pedigrees.text_columns import get_text
from popsim.io.tables.table import Table
from popsim.utils.arrays import Array, Integers

UNKNOWN = -1
_MAX_ROW_NUMBER_DIGITS = 8


@dataclass
class IdTable:
    """The steps of reading modify it in place.

    Attributes:
        labels: The distinct cells of the id and parent columns. A code is an index into them.
        ids: [row]: the code of the id.
        parents: [row, 2]: the codes of the parents, or UNKNOWN.
    """

    table: Table
    roles: Roles
    labels: pa.StringArray
    ids: Integers
    parents: Integers

    def get_label(self, code: int) -> str:
        return str(self.labels[code].as_py())

    def get_codes(self, mask: Array) -> dict[str, int]:
        """Return the code of each label that the bool [code] `mask` selects."""
        codes = np.flatnonzero(mask)
        return dict(zip(self.labels.take(codes).to_pylist(), codes.tolist(), strict=True))

    def build_mask(self, codes: Integers) -> Array:
        """Return bool [code]: whether it is in `codes`."""
        mask = np.zeros(len(self.labels) + 1, bool)
        mask[codes] = True
        return mask[:UNKNOWN]

    def find_line(self, code: int) -> int:
        """Return the line number of the code's own row, or else of its first child's."""
        is_match = self.ids == code
        row = (is_match if is_match.any() else (self.parents == code).any(axis=1)).argmax()
        return int(self.table.line_numbers[row])

    def add_labels(self, labels: list[str]) -> Integers:
        """Append `labels`, and return their codes."""
        self.labels = pa.concat_arrays([self.labels, pa.array(labels, pa.string())])
        return np.arange(len(self.labels) - len(labels), len(self.labels))

    def replace_codes(self, replacements: Mapping[int, int]) -> None:
        if replacements:
            new_codes = np.append(np.arange(len(self.labels)), UNKNOWN)
            new_codes[list(replacements)] = list(replacements.values())
            self.ids, self.parents = new_codes[self.ids], new_codes[self.parents]

    def keep_rows(self, rows: Array) -> None:
        self.table = self.table.select_rows(rows)
        self.ids, self.parents = self.ids[rows], self.parents[rows]


def _encode_row_numbers(cells: pa.ChunkedArray) -> tuple[pa.StringArray, Integers] | None:
    """Return labels and codes without hashing, if all cells are small integers in plain digits."""
    lengths = pc.binary_length(cells)
    if (
        pc.max(lengths).as_py() > _MAX_ROW_NUMBER_DIGITS
        or not pc.all(pc.ascii_is_decimal(cells)).as_py()
    ):
        return None
    numbers = cells.cast(pa.int64()).to_numpy()
    if numbers.max() > len(numbers):
        return None
    is_used = np.zeros(numbers.max() + 1, bool)
    is_used[numbers] = True
    labels, codes = (
        pa.array(np.flatnonzero(is_used)).cast(pa.string()),
        (is_used.cumsum() - 1)[numbers],
    )
    # A cell such as 007 is longer than its label.
    label_bytes = pc.binary_length(labels).to_numpy()[codes].sum()
    return (labels, codes) if label_bytes == pc.sum(lengths).as_py() else None


def _encode_strings(cells: pa.ChunkedArray) -> tuple[pa.StringArray, Integers]:
    chunks = cells.dictionary_encode().chunks
    return chunks[0].dictionary, np.concatenate([chunk.indices for chunk in chunks], dtype=np.int64)


def encode_ids(table: Table, roles: Roles) -> IdTable:
    cells = pa.chunked_array([get_text(table, roles[role]) for role in WIDE_ROLES])
    labels, codes = _encode_row_numbers(cells) or _encode_strings(cells)
    ids, *parents = codes.reshape(len(WIDE_ROLES), -1)
    return IdTable(table, roles, labels, ids, np.column_stack(parents))
