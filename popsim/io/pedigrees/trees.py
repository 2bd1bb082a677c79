"""Reads the pedigree in the individuals table of a tskit file."""

from pathlib import Path
from typing import Any

import numpy as np

from popsim.io.pedigrees.building import build_pedigree
from popsim.io.pedigrees.columns import ColumnOptions
from popsim.io.pedigrees.report import PedigreeReport
from popsim.io.pedigrees.sex_codes import SLIM_CODES
from popsim.io.pedigrees.sexes import decode_sexes
from popsim.io.pedigrees.times import UNIT_BY_ROLE, PedigreeTimes
from popsim.model.pedigrees.pedigree import Pedigree, require_size
from popsim.model.pedigrees.sexes import SexAssignment
from popsim.utils.arrays import Integers
from popsim.utils.errors import PopsimError

TREES_SIGNATURE = b"\x89KAS\r\n\x1a\n"
# The metadata fields in which msprime, SLiM and popsim store an individual's id.
_ID_FIELDS = ("file_id", "pedigree_id", "id")
_SLIM_PARENT_FIELDS = ("pedigree_p1", "pedigree_p2")
_MAX_ARRAY_COUNT = 1000

Metadata = list[dict[str, Any]]


def _check_array_lengths(path: Path) -> None:
    """tskit crashes if a damaged array's length overflows. Each has 64 bytes of the index."""
    with open(path, "rb") as file:
        array_count = int.from_bytes(file.read(64)[12:16], "little")
        lengths = np.fromfile(file, "<u8", 8 * min(array_count, _MAX_ARRAY_COUNT))[4::8]
    if (lengths > path.stat().st_size).any():
        raise ValueError("an array is longer than the file")


def _load_tables(path: Path) -> tuple[Any, Metadata, str]:
    """Return the table collection, each individual's metadata, and the unit of the times."""
    import tskit

    try:
        _check_array_lengths(path)
        tables = tskit.TableCollection.load(path)
        require_size(path, len(tables.individuals))
        metadata = [row.metadata for row in tables.individuals]
        return (
            tables,
            [item if isinstance(item, dict) else {} for item in metadata],
            tables.time_units,
        )
    except PopsimError:
        raise
    except (
        tskit.TskitException,
        tskit.LibraryError,
        tskit.FileFormatError,
        OSError,
        EOFError,
        ValueError,
    ) as error:
        raise PopsimError(f"{path} is a damaged or unsupported tskit file: {error}") from error


def _read_ids(metadata: Metadata, report: PedigreeReport) -> list[str]:
    for field in _ID_FIELDS:
        if field in metadata[0]:
            ids = [str(fields.get(field)) for fields in metadata]
            if len(set(ids)) == len(ids):
                report.add_note(f"tskit tables; ids from the metadata field {field}")
                return ids
    report.add_note("tskit tables; ids are tskit's individual numbers")
    return list(map(str, range(len(metadata))))


def _add_slim_parents(metadata: Metadata, parents: Integers, report: PedigreeReport) -> list[str]:
    """Write the parents in SLiM's metadata to `parents`. Return the ids that have no row."""
    index_by_id = {fields.get("pedigree_id"): index for index, fields in enumerate(metadata)}
    if len(index_by_id) < len(metadata) or None in index_by_id:
        return []
    for index, fields in enumerate(metadata):
        parent_indices = [
            index_by_id.setdefault(value, len(index_by_id))
            if isinstance(value, int) and value >= 0
            else -1
            for value in map(fields.get, _SLIM_PARENT_FIELDS)
        ]
        # The table's own parents take precedence, unless the metadata adds to them.
        if set(parents[index].tolist()) <= {-1, *parent_indices} and -1 in parents[index]:
            parents[index] = parent_indices
    if added := list(map(str, index_by_id))[len(metadata) :]:
        report.add_note(f"founders that only pedigree_p1 and pedigree_p2 name: {len(added):,}")
    if (
        _SLIM_PARENT_FIELDS[0] in metadata[0]
        and (np.equal(*parents.T) & (parents[:, 0] >= 0)).any()
    ):
        report.add_note("one individual as both parents is a selfing: SLiM's tables mark no clones")
    return added


def _read_sexes(metadata: Metadata, parents: Integers, report: PedigreeReport) -> SexAssignment:
    """If SLiM has sexes, the first parent is the mother. Its hermaphrodites have sex -1."""
    cells, indices = np.unique(
        [str(fields.get("sex", "")) for fields in metadata], return_inverse=True
    )
    is_slim = "pedigree_id" in metadata[0]
    mothers = np.full(
        len(parents), 0 if is_slim and SLIM_CODES.keys() & set(cells) else -1, np.int8
    )
    coding = SLIM_CODES if is_slim else None
    return SexAssignment(
        decode_sexes(cells.tolist(), indices, parents, mothers, coding, report), mothers
    )


def read_trees(path: Path, options: ColumnOptions, report: PedigreeReport) -> Pedigree:
    """`options` may only give the unit of the nodes' times, as generation=time or years=time."""
    tables, metadata, time_unit = _load_tables(path)
    no_pedigree = PopsimError(f"{path} holds no pedigree: none of its individuals has a parent")
    if not (count := len(metadata)):
        raise no_pedigree
    ids, owners = _read_ids(metadata, report), tables.nodes.individual
    parent_counts = np.diff(tables.individuals.parents_offset.astype(np.int64))
    flat_parents = tables.individuals.parents
    if parent_counts.max() > 2:
        raise PopsimError(
            f"{path}: individual {ids[parent_counts.argmax()]!r} has more than two parents"
        )
    if (
        max(flat_parents.max(initial=0), owners.max(initial=0)) >= count
        or flat_parents.min(initial=0) < -1
    ):
        raise PopsimError(f"{path} is damaged: it refers to individuals that it does not hold")
    parents = np.full((count, 2), -1)
    parents[np.arange(2) < parent_counts[:, None]] = flat_parents
    added = _add_slim_parents(metadata, parents, report)
    if not (parents >= 0).any():
        raise no_pedigree
    if not set(ids).isdisjoint(added):
        added = [f"pedigree_id:{name}" for name in added]
    parents = np.concatenate([parents, np.full((len(added), 2), -1)])
    values, times = np.full(len(parents), np.nan), None
    values[owners[owners >= 0]] = tables.nodes.time[owners >= 0]
    if np.isfinite(values[:count]).all():
        units = [*map(UNIT_BY_ROLE.get, options.specifiers), time_unit]
        unit = next((unit for unit in units if unit in UNIT_BY_ROLE.values()), "")
        times = PedigreeTimes(values, unit or "", "times are from the nodes", hint="")
    else:
        report.add_note("generations are derived, as some individuals have no node")
    sexes = _read_sexes(metadata, parents, report)
    return build_pedigree(
        np.array(ids + added, object), parents, np.arange(count), report, times=times, sexes=sexes
    )
