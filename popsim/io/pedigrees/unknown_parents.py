"""Finds the cells of the parent columns that name no individual."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.pedigrees.id_table import UNKNOWN, IdTable
from popsim.io.pedigrees.report import PedigreeReport, format_examples
from popsim.io.pedigrees.text_columns import to_mask
from popsim.io.pedigrees.unknown_codes import get_unknown_pattern, is_unknown
from popsim.io.tables.columns import normalize_column_name
from popsim.io.tables.table import SPREADSHEET_ERROR
from popsim.model.pedigrees.ids import normalize_integer

# Normalized words that denote a different parent each time. WILD1 is one particular animal.
_GROUP_WORD = re.compile(
    r"|wild(caught|born|type)?|op|open(pollinat(ed|ion))?|polycross|(pollen)?(mix|bulk)|mult(iple)?"
    r"|(unk|unknown|no|missing)(sire|dam|father|mother|parent|male|female)?|na|nd|nk|nil|unkn|undet"
    r"|not(known|recorded|available|applicable)|un(recorded|assigned|identified|determined)"
    r"|unbekannt|inconnue?|desconocid[oa]|onbekend|upg\d*|dh|doubled?haploid|clone"
)
# Some programs add a row for every parent that has none, even for these.
_GROUP_WORDS_WITH_ROWS = ("wild", "op", "mult", "bulk")
_MAX_CODE_LENGTH = 7
_SELF_WORD = re.compile(r"self(ed|ing|pollinated)?|⊗", re.IGNORECASE)
_NEGATIVE_NUMBER = r"^-\d+$"
_PLACEHOLDER = re.compile(r"9{3,}|x{2,}|z{2,}|founders?|base|import(ed)?", re.IGNORECASE)
# This many matings with disjoint sires and dams show that the species has two sexes.
_MIN_SEXED_MATINGS = 20


def _format_missing_option(markers: set[str]) -> str:
    return f"--missing={','.join(sorted(markers - {''})) or 'NA'}"


def resolve_unknown_parents(
    id_table: IdTable, missing: list[str] | None, report: PedigreeReport
) -> None:
    """Set each unknown parent to UNKNOWN, and replace the word "self" by the other parent."""
    labels = id_table.labels
    has_row, is_parent = id_table.build_mask(id_table.ids), id_table.build_mask(id_table.parents)
    rowless = id_table.get_codes(is_parent & ~has_row)
    words = [label for label in rowless if not label[-1:].isdigit() or label[0] in "-0uU"]
    self_words = set(filter(_SELF_WORD.fullmatch, words))
    group_words = {word for word in words if _GROUP_WORD.fullmatch(normalize_column_name(word))}
    # Breeders number groups of unknown parents below zero, where there are no ids.
    negatives = {
        word for word in words if re.match(_NEGATIVE_NUMBER, word) and not is_unknown(word)
    }
    if (
        negatives
        and not pc.any(pc.match_substring_regex(labels.filter(has_row), _NEGATIVE_NUMBER)).as_py()
    ):
        group_words |= negatives
    group_words = {word for word in group_words - self_words if not is_unknown(word)}
    markers = group_words | set(filter(is_unknown, words))
    if missing is None:
        _check_marker_rows(id_table, has_row & is_parent, markers, report)
        if {"0", "-1"} <= markers and not group_words:
            report.add_error(
                id_table.find_line(rowless["0"]),
                "'0' has no row, and beside '-1' it may be a real parent. Give "
                f"{_format_missing_option(markers - {'0'})} if it is, or "
                f"{_format_missing_option(markers)} if not.",
            )
        marker_codes = {label: rowless[label] for label in markers}
    else:
        listed = pa.array({"", *missing, *map(normalize_integer, missing)})
        marker_codes = id_table.get_codes(to_mask(pc.is_in(labels, listed)) & is_parent)
        if unlisted := sorted(markers - marker_codes.keys()):
            report.add_warning(
                f"{format_examples(unlisted)}: not in --missing, so each is read as one individual."
            )
    markers = set(marker_codes)
    report.add_note(f"unknown parents: {format_examples(sorted(markers)) or 'none are marked'}")
    id_table.parents[np.isin(id_table.parents, list(marker_codes.values()))] = UNKNOWN
    report.add_errors(
        (
            id_table.find_line(rowless[word]),
            f"the parent {word!r} is a formula that failed. Correct it, or give "
            f"{_format_missing_option(markers | {word})}.",
        )
        for word in words
        if SPREADSHEET_ERROR.fullmatch(word) and word not in markers
    )
    for word in self_words - markers:
        _replace_self_word(id_table, rowless[word], markers, report)
    if missing is None:
        founders = {label: rowless[label] for label in rowless.keys() - markers - self_words}
        _check_placeholders(id_table, founders, markers, report)


def _check_marker_rows(
    id_table: IdTable, mask: np.ndarray, markers: set[str], report: PedigreeReport
) -> None:
    """A code such as 0 that has a row is an id if another marker is in use.

    A word such as WILD that has a row is an id if that row has a known parent.
    `mask` selects the labels that are both a parent and an id.
    """
    mask = mask & (pc.binary_length(id_table.labels).to_numpy() <= _MAX_CODE_LENGTH)
    # Without this, every numeric id would be matched against the pattern.
    mask &= to_mask(pc.or_(pc.less(id_table.labels, "1"), pc.greater(id_table.labels, ":")))
    pattern = f"{get_unknown_pattern().pattern}|^({'|'.join(_GROUP_WORDS_WITH_ROWS)})$"
    mask[mask] = to_mask(pc.match_substring_regex(id_table.labels.filter(mask), pattern))
    for label, code in id_table.get_codes(mask).items():
        parents = set(map(id_table.get_label, id_table.parents[id_table.ids == code].ravel()))
        is_individual = markers if is_unknown(label) else parents - markers
        if is_individual and label not in parents:
            report.add_note(f"{label!r} is a real id")
            continue
        report.add_error(
            id_table.find_line(code),
            f"{label!r} is an id here, but it may also mark an unknown parent. Give "
            f"{_format_missing_option(markers | {label})} if it does, or "
            f"{_format_missing_option(markers)} if not.",
        )
        report.raise_errors()


def _replace_self_word(
    id_table: IdTable, code: int, markers: set[str], report: PedigreeReport
) -> None:
    parents, word = id_table.parents, id_table.get_label(code)
    rows = np.flatnonzero((parents == code).any(axis=1))
    parents[rows] = np.where(parents[rows] == code, UNKNOWN, parents[rows]).max(
        axis=1, keepdims=True
    )
    report.add_note(f"{word!r} is read as the other parent")
    report.add_errors(
        (
            id_table.table.line_numbers[row],
            f"{id_table.get_label(id_table.ids[row])!r} is selfed, but its parent is not named. "
            f"Name it, or give {_format_missing_option(markers | {word})}.",
        )
        for row in rows[parents[rows, 0] == UNKNOWN]
    )


def _check_placeholders(
    id_table: IdTable, founders: dict[str, int], markers: set[str], report: PedigreeReport
) -> None:
    """Report `founders`, the parents without a row, that may be a marker such as 9999."""
    if not founders:
        return
    parents = id_table.parents
    is_selfed = (parents[:, 0] == parents[:, 1]) & (parents[:, 0] != UNKNOWN)
    suspects = []
    for label in filter(_PLACEHOLDER.fullmatch, founders):
        counts = (parents == founders[label]).sum(axis=0)
        # Among many numbered founders, 999 is as likely as 998.
        if counts.sum() > 1 and (not label.isdecimal() or len(founders) <= 3 or counts.all()):
            suspects.append(label)
    # A marker makes founders look like the offspring of the only individual that selfs.
    selfing_codes = np.unique(parents[is_selfed, 0])
    if len(selfing_codes) == 1 and (label := id_table.get_label(selfing_codes[0])) in founders:
        is_mating = ((parents != UNKNOWN) & (parents != selfing_codes[0])).all(axis=1)
        matings = np.unique(parents[is_mating], axis=0)
        has_sexes = len(matings) >= _MIN_SEXED_MATINGS and not np.isin(*matings.T).any()
        offspring_mate = np.isin(matings, id_table.ids[is_selfed]).all(axis=1).any()
        if is_selfed.sum() > 1 and (has_sexes or (offspring_mate and not markers)):
            suspects.append(label)
    report.add_errors(
        (
            id_table.find_line(founders[label]),
            f"the parent {label!r} has no row, and may mark an unknown parent. Give "
            f"{_format_missing_option(markers.union(suspects))} if it does, or "
            f"{_format_missing_option(markers)} if it is one individual.",
        )
        for label in sorted(set(suspects))
    )
