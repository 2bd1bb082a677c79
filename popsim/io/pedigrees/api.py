"""`read_pedigree`: a user's pedigree, from a file or from a table in memory."""

import dataclasses
import os
from pathlib import Path
from typing import IO, Any

import numpy as np

from popsim.io.pedigrees.columns import ColumnOptions, Columns, Marks, parse_column_options
from popsim.io.pedigrees.detection import assign_roles
from popsim.io.pedigrees.files import check_row_lengths, read_pedigree_table
from popsim.io.pedigrees.pipeline import convert_table
from popsim.io.pedigrees.report import PedigreeReport
from popsim.io.pedigrees.trees import TREES_SIGNATURE, read_trees
from popsim.io.storage.genotype_files import reject_genotype_file
from popsim.io.storage.reader import read_first_bytes
from popsim.model.model import ParsedModel
from popsim.model.pedigrees.pedigree import Pedigree
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_path, to_list


def read_pedigree(
    source: Any,
    *,
    columns: Columns | None = None,
    missing: Marks | None = None,
) -> Pedigree:
    """Read PLINK's .fam or .ped, msprime's text format, a table of ids and parents, or .trees.

    A table may be text, a workbook, an open file, a data frame, columns in a dict or a tuple of
    arrays, or a list or array of rows. In memory, ids may be of any type, and None or NaN is
    unknown.

    `columns` gives the id, parent0 and parent1 columns, by name or by number from 1. As father and
    mother, the parents' columns also say which is which. It may add, or give alone, the roles
    family, time (into the past), born (forward), generation, years, sex, deme, doubled_haploid,
    selfed, selfed_total, clone_of, twin, cross_type and ignore, and the settings ids=exact,
    ids=loose, dates=dmy and dates=mdy. `missing` lists what marks an unknown parent. Neither is
    needed unless the table is ambiguous, and then the error names the value to give.
    How the table was interpreted is logged as a warning, so that it shows by default.
    """
    # Of all the possible sources, only a `Population` has a model.
    if isinstance(getattr(source, "model", None), ParsedModel):
        raise PopsimError("popsim.pedigree gives the pedigree of a population")
    options = parse_column_options(columns)
    markers = None if missing is None else [str(marker).strip() for marker in to_list(missing)]
    if isinstance(source, str | os.PathLike):
        pedigree, report = _read_path(parse_path("a pedigree", source), options, markers)
    elif callable(getattr(source, "read", None)):
        name = getattr(source, "name", None)
        path = Path(name if name and isinstance(name, str) else "the open file")
        pedigree, report = _read_file(path, source, options, markers)
    else:
        pedigree, report = _read_memory(source, options, markers)
    first, second = pedigree.parents.T
    report.add_note(
        f"individuals: {len(first):,}; founders: {np.sum((first < 0) & (second < 0)):,}; with one "
        f"known parent: {np.sum((first < 0) != (second < 0)):,}; selfed: "
        f"{np.sum((first == second) & (first >= 0)):,}"
    )
    report.log_summary()
    return pedigree


def _read_path(
    path: Path, options: ColumnOptions, missing: list[str] | None
) -> tuple[Pedigree, PedigreeReport]:
    reject_genotype_file(path)
    if not (path.is_file() and read_first_bytes(path, len(TREES_SIGNATURE)) == TREES_SIGNATURE):
        return _read_file(path, None, options, missing)
    time_units = [{}, {"generation": "time"}, {"years": "time"}]
    if missing is not None or options.ignored or options.specifiers not in time_units:
        raise PopsimError(
            "--columns and --missing are for a pedigree in a text file. A tskit file takes only "
            "--columns generation=time or years=time."
        )
    report = PedigreeReport(str(path), "individual", path)
    return read_trees(path, options, report), report


def _read_file(
    path: Path, file: IO[Any] | None, options: ColumnOptions, missing: list[str] | None
) -> tuple[Pedigree, PedigreeReport]:
    table = read_pedigree_table(path, file, options)
    report = PedigreeReport(
        table.source, table.layout.row_noun, path if file is None or path.is_file() else None
    )
    report.add_note(table.describe_layout())
    roles, ignored = assign_roles(table, options)
    check_row_lengths(table, roles, report)
    return convert_table(table, roles, ignored, options, missing, report), report


def _read_memory(
    source: Any, options: ColumnOptions, missing: list[str] | None
) -> tuple[Pedigree, PedigreeReport]:
    # That module loads pandas.
    from popsim.io.pedigrees import memory

    frame = memory.build_frame(source, options)
    table = memory.convert_pedigree_frame(frame)
    report = PedigreeReport(table.source, table.layout.row_noun, None)
    roles, ignored = assign_roles(table, options)
    memory.require_exact_floats(table, roles)
    pedigree = convert_table(table, roles, ignored, options, missing, report)
    ids = memory.restore_id_types(pedigree.ids, frame, table, roles)
    return dataclasses.replace(pedigree, ids=ids), report
