"""Decides which differently written ids are one individual, and rejects rounded ids."""

import re
import unicodedata
from collections import defaultdict
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from popsim.io.pedigrees.id_table import IdTable
from popsim.io.pedigrees.report import PedigreeReport
from popsim.io.pedigrees.text_columns import to_mask
from popsim.model.pedigrees.ids import FLOAT_PATTERN, FORMATTED_INTEGER_PATTERN, normalize_integer

# A float holds every integer below this. Spreadsheets and R keep 15 digits.
_MAX_EXACT_FLOAT, _KEPT_DIGITS = 2**53, 15
# A spreadsheet displays six digits of a number that has twelve or more, and saves those.
_DISPLAYED_FLOAT = re.compile(r"\d[.,]\d{2,5}E\+(1[1-9]|[2-9]\d)")
# This many long integers are not all representable as floats by chance.
_MIN_ROUNDED_COUNT = 10


def find_formatted_labels(id_table: IdTable) -> dict[str, int]:
    """Return the codes of the labels that are integers in another format than plain digits."""
    labels = id_table.labels
    # These comparisons exclude most labels at a fraction of the regular expression's cost.
    mask = to_mask(pc.less(labels, ":"))
    if mask.any():
        mask &= ~to_mask(pc.ascii_is_decimal(labels)) | to_mask(pc.starts_with(labels, "0"))
        mask[mask] = to_mask(
            pc.match_substring_regex(labels.filter(mask), FORMATTED_INTEGER_PATTERN)
        )
    return id_table.get_codes(mask)


def _may_be_rounded(number: int) -> bool:
    """Return whether a float that has lost digits could be printed as `number`."""
    if number < _MAX_EXACT_FLOAT:
        return number >= 10**_KEPT_DIGITS and number % 10 == 0
    return any(Decimal(f"{float(number):.{digits}g}") == number for digits in (15, 16, 17, 40))


def check_rounded_ids(id_table: IdTable, formatted: dict[str, int], report: PedigreeReport) -> None:
    """Report ids that have lost digits, if they are parents or have several rows."""
    rounded = {
        label: code
        for label, code in formatted.items()
        if _DISPLAYED_FLOAT.fullmatch(label)
        or (
            len(digits := normalize_integer(label)) > _KEPT_DIGITS
            and digits.isdecimal()
            and re.fullmatch(FLOAT_PATTERN, label)
            and int(digits) >= _MAX_EXACT_FLOAT
            and _may_be_rounded(int(digits))
        )
    }
    is_long = pc.binary_length(id_table.labels).to_numpy() > _KEPT_DIGITS
    if not (rounded or is_long.any()):
        return
    is_long[is_long] = to_mask(
        pc.match_substring_regex(id_table.labels.filter(is_long), r"^[1-9]\d{15,39}$")
    )
    row_counts = np.bincount(id_table.ids, minlength=len(is_long))
    is_parent = id_table.build_mask(id_table.parents)
    # Plain digits show rounding only by a whole column, and a few of them only by repeated rows.
    for codes in (id_table.ids, *id_table.parents.T):
        long_ids = id_table.get_codes(is_long & id_table.build_mask(codes))
        if all(_may_be_rounded(int(label)) for label in long_ids):
            is_certain = len(long_ids) >= _MIN_ROUNDED_COUNT
            rounded |= {
                label: code
                for label, code in long_ids.items()
                if is_certain or row_counts[code] > 1
            }
    report.add_errors(
        (
            id_table.find_line(code),
            f"the id {label!r} has lost its last digits in a float or a spreadsheet, so it may be "
            "several individuals. Take the ids from their source again, as text. To use them as "
            "they are, add ids=exact to --columns.",
        )
        for label, code in rounded.items()
        if is_parent[code] or row_counts[code] > 1
    )


def merge_number_formats(
    id_table: IdTable, formatted: dict[str, int], is_exact: bool, report: PedigreeReport
) -> None:
    """Give each integer one code: that of its row, if it has one."""
    has_row = id_table.build_mask(id_table.ids)
    # Zero padding is irrelevant if every parent has a row as it is written.
    ignores_padding = not is_exact and any(
        label.strip("0") for label in id_table.get_codes(~has_row)
    )
    variants: dict[str, dict[str, int]] = defaultdict(dict)
    for label, code in formatted.items():
        # 0 and 00 stay apart, as one may be an id and the other the code for unknown.
        if label.strip("0") and (ignores_padding or not label.isdecimal()):
            variants[normalize_integer(label)][label] = code
    if not variants:
        return
    plain_codes = pc.index_in(pa.array(list(variants)), id_table.labels).to_pylist()
    # Beside 3.1 and 3.2, the id 3.0 is a label.
    has_fractions = pc.any(pc.match_substring_regex(id_table.labels, r"^\d+\.\d*[1-9]\d*$")).as_py()
    replacements: dict[int, int] = {}
    relabelled: dict[int, str] = {}
    for (digits, codes), plain_code in zip(variants.items(), plain_codes, strict=True):
        if plain_code is not None:
            codes[digits] = plain_code
        with_rows = [label for label, code in codes.items() if has_row[code]]
        if len(with_rows) > 1 and (has_fractions or all(map(str.isdecimal, with_rows))):
            continue
        kept = min(with_rows or codes, key=lambda label: (label != digits, len(label), label))
        replacements |= {code: codes[kept] for label, code in codes.items() if label != kept}
        is_float = re.fullmatch(FLOAT_PATTERN, kept) and not has_fractions
        if not with_rows and kept != digits and (is_float or len(codes) > 1):
            relabelled[codes[kept]] = digits
    # 7 and 007 as the parents of one child were meant as two individuals.
    parents = id_table.parents
    is_affected = np.isin(parents, list(replacements)).any(axis=1) & (
        parents[:, 0] != parents[:, 1]
    )
    for pair in parents[is_affected].tolist():
        is_merged = len({replacements.get(code, code) for code in pair}) == 1
        if is_merged and all(id_table.get_label(code).isdecimal() for code in pair):
            replacements = {old: new for old, new in replacements.items() if old not in pair}
    id_table.replace_codes(replacements)
    new_codes = id_table.add_labels(list(relabelled.values())).tolist()
    id_table.replace_codes(dict(zip(relabelled, new_codes, strict=True)))
    if replacements:
        old, new = map(id_table.get_label, next(iter(replacements.items())))
        report.add_note(
            f"{len(replacements):,} ids are numbers in another format, such as {old!r} for {new!r}"
        )


def match_spelling_variants(id_table: IdTable, is_loose: bool, report: PedigreeReport) -> None:
    """Report parents without a row that resemble another id, or merge them if `is_loose`."""
    has_row, is_parent = id_table.build_mask(id_table.ids), id_table.build_mask(id_table.parents)
    is_rowless = is_parent & ~has_row
    if not is_rowless.any():
        return
    keys = pc.utf8_lower(pc.utf8_normalize(id_table.labels, "NFKC"))
    keys = pc.ascii_ltrim(pc.replace_substring_regex(keys, r"[^\pL\pM\pN]+", ""), "0")
    is_similar = to_mask(pc.is_in(keys, keys.filter(is_rowless))) & (has_row | is_parent)
    groups: dict[object, list[int]] = defaultdict(list)
    for (label, code), key in zip(
        id_table.get_codes(is_similar).items(), keys.filter(is_similar).to_pylist(), strict=True
    ):
        # Signs and the boundaries of numbers are significant: 1-12 is not 11-2.
        groups[key, *re.findall(r"^-(?=\d)|[1-9]\d*", unicodedata.normalize("NFKC", label))].append(
            code
        )
    replacements, conflicts = {}, []
    for codes in groups.values():
        targets = [code for code in codes if has_row[code]] or codes[:1]
        for code in codes:
            if code not in targets:
                if is_loose and len(targets) == 1:
                    replacements[code] = targets[0]
                else:
                    conflicts.append((code, targets))
    id_table.replace_codes(replacements)
    if replacements:
        report.add_note(f"{len(replacements):,} parents were matched to an id in another spelling")
    report.add_errors(
        (
            id_table.find_line(code),
            f"the parent {id_table.get_label(code)!r} has no row, and differs from "
            f"{' and '.join(repr(id_table.get_label(target)) for target in targets[:2])} only in "
            "case, punctuation or leading zeros. "
            + (
                "Add ids=loose to --columns if such ids are one individual, or ids=exact if not."
                if len(targets) == 1
                else "Correct it, or add ids=exact to --columns if it is another individual."
            ),
        )
        for code, targets in conflicts
    )
