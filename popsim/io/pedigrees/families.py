"""Decides whether ids are unique across families or within each. One rule holds for all ids."""

import numpy as np

from popsim.io.pedigrees.id_table import UNKNOWN, IdTable
from popsim.io.pedigrees.report import PedigreeReport
from popsim.io.pedigrees.text_columns import encode_column
from popsim.io.tables.columns import normalize_column_name


def qualify_ids_by_family(id_table: IdTable, is_specified: bool, report: PedigreeReport) -> None:
    """If ids are scoped by family, rename each that is used in several families to FAMILY:ID.

    An id with rows in several families indicates that scope, and a parent whose row is in another
    family contradicts it. With neither, only PLINK's format is scoped. `is_specified` is whether
    --columns names the family column.
    """
    column_index, label_count = id_table.roles["family"], len(id_table.labels)
    families, family_codes = encode_column(id_table.table, column_index)
    is_plink = normalize_column_name(id_table.table.names[column_index]) in ("", "fid")
    codes = np.column_stack([id_table.ids, id_table.parents])
    keys = family_codes[:, None] * label_count + codes
    member_keys = np.unique(keys[:, 0])
    absent_keys = np.setdiff1d(keys[codes != UNKNOWN], member_keys)
    member_counts, absent_counts = (
        np.bincount(subset % label_count, minlength=label_count)
        for subset in (member_keys, absent_keys)
    )
    is_reused, is_foreign = member_counts > 1, (member_counts == 1) & (absent_counts > 0)
    is_shared = member_counts + absent_counts > 1
    if not (is_reused.any() or (is_plink and is_shared.any() and not is_foreign.any())):
        report.add_note("ids are unique across families, so parents may be in any")
        return
    if is_foreign.any() and not is_specified:
        is_child = is_foreign[codes] & (codes != UNKNOWN) & ~np.isin(keys, member_keys)
        row, side = np.argwhere(is_child)[0]
        report.add_error(
            id_table.table.line_numbers[row],
            f"the parent {id_table.get_label(codes[row, side])!r} is in another family, yet "
            f"{id_table.get_label(int(is_reused.argmax()))!r} has a row in several. Add "
            f"ignore={column_index + 1} to --columns if an id is one individual in all families, "
            f"or family={column_index + 1} if each family has its own ids.",
        )
    is_renamed = is_shared[codes] & (codes != UNKNOWN)
    renamed_keys, inverse = np.unique(keys[is_renamed], return_inverse=True)
    names = id_table.labels.take(renamed_keys % label_count).to_pylist()
    qualified_names = [
        f"{families[family]}:{name}"
        for family, name in zip((renamed_keys // label_count).tolist(), names, strict=True)
    ]
    codes[is_renamed] = id_table.add_labels(qualified_names)[inverse]
    id_table.ids, id_table.parents = codes[:, 0], codes[:, 1:]
    report.add_note(
        f"ids are scoped by family: the {is_shared.sum():,} used in several are named FAMILY:ID"
    )
