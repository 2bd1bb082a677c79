"""A pedigree as text, with one row per individual, streamed from the present backwards."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from popsim.exporters.id_escaping import (
    PLINK_FORBIDDEN_PATTERN,
    IdFormatter,
    build_warning_id_formatter,
)
from popsim.io.storage.tables import create_text_file, quote_text
from popsim.model.copies import has_empty_slots
from popsim.model.pedigrees.sexes import MOTHER_IS_VALUES
from popsim.model.size_table import build_size_table
from popsim.sources.ancestry import Ancestry, PopulationAncestry, format_individual_id
from popsim.sources.births import BirthBatch
from popsim.sources.sampling import SampleSet
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike
from popsim.utils.progress import log, track_progress

# The cells of each column, by its name. One entry may hold several of the file's columns, with
# their names and their cells already joined by the separator.
TextColumns = dict[str, Iterable[Any]]


class PedigreeDialect(NamedTuple):
    # As messages call it.
    name: str
    build_columns: Callable[[SampleSet, BirthBatch, IdFormatter], TextColumns]
    separator: str
    # What precedes the line of column names, or None if there is no such line.
    header_prefix: str | None
    # What is escaped in an id, or None if ids are quoted instead.
    forbidden_id_pattern: str | None


def _get_addresses(births: BirthBatch) -> tuple[Integers, Integers]:
    """Return the `steps` and `numbers` of the children."""
    return np.full(len(births.individuals), births.step), births.individuals


def _build_id_columns(births: BirthBatch, format_ids: IdFormatter, missing: str) -> TextColumns:
    """Return id, parent0 and parent1, with `missing` for an unknown parent."""
    columns: TextColumns = {"id": format_ids(*_get_addresses(births))}
    for slot in (0, 1):
        is_known = births.parent_steps[:, slot] >= 0
        ids = np.full(len(births.individuals), missing, object)
        ids[is_known] = format_ids(
            births.parent_steps[is_known, slot], births.parents[is_known, slot]
        )
        columns[f"parent{slot}"] = ids.tolist()
    return columns


def _format_times(ancestry: Ancestry, births: BirthBatch) -> list[Any]:
    times = ancestry.get_times(*_get_addresses(births))
    if (times % 1).any():
        return [str(time).removesuffix(".0") for time in times.tolist()]
    return times.astype(int).tolist()


def _format_demes(ancestry: Ancestry, births: BirthBatch) -> list[str]:
    return np.array(ancestry.deme_names)[ancestry.get_demes(*_get_addresses(births))].tolist()


def _build_msprime_columns(
    sample: SampleSet, births: BirthBatch, format_ids: IdFormatter
) -> TextColumns:
    ancestry, sampled = sample.ancestry, sample.get_individuals_at(births.step)
    columns = _build_id_columns(births, format_ids, ".")
    columns["time"] = _format_times(ancestry, births)
    columns["is_sample"] = np.isin(births.individuals, sampled).astype(int).tolist()
    if len(ancestry.deme_names) > 1:
        columns["population"] = _format_demes(ancestry, births)
    return columns


def _build_plink_columns(
    sample: SampleSet, births: BirthBatch, format_ids: IdFormatter
) -> TextColumns:
    """One family, with no phenotype. Parents keep their order unless the first is the mother."""
    ancestry, count = sample.ancestry, len(births.individuals)
    ids, *parent_columns = _build_id_columns(births, format_ids, "0").values()
    parents, is_mother_first = (
        np.array(parent_columns, object),
        ancestry.get_mother_slots(births) == 0,
    )
    fathers, mothers = np.where(is_mother_first, parents[::-1], parents).tolist()
    sexes = ancestry.get_sexes(*_get_addresses(births))
    return {
        "family": ["popsim"] * count,
        "id": ids,
        "father": fathers,
        "mother": mothers,
        "sex": np.select([sexes == "M", sexes == "F"], [1, 2], 0).tolist(),
        "phenotype": [-9] * count,
    }


def _build_csv_columns(
    sample: SampleSet, births: BirthBatch, format_ids: IdFormatter
) -> TextColumns:
    ancestry, model = sample.ancestry, sample.ancestry.model
    columns, has_sexes = _build_id_columns(births, format_ids, ""), model.mating_system.has_sexes
    if isinstance(ancestry, PopulationAncestry):
        columns["generation"] = _format_times(ancestry, births)
        columns["individual"] = births.individuals.tolist()
    else:
        columns["time"] = _format_times(ancestry, births)
    if model.demography is not None:
        # Demes allows only identifiers as names, so they need no quotes.
        columns["deme"] = _format_demes(ancestry, births)
    if has_sexes or ancestry.has_user_sexes:
        columns["sex"] = ancestry.get_sexes(*_get_addresses(births)).tolist()
    if ancestry.has_user_mothers or (model.genome.sexes_differ and not has_sexes):
        is_founder = (births.parent_steps < 0).all(axis=1)
        mother_slots = np.where(is_founder, -1, ancestry.get_mother_slots(births))
        columns["mother_is"] = MOTHER_IS_VALUES[mother_slots].tolist()
    if model.history.has_cloning:
        is_clone = births.copied_homologs[:, 0] >= 0
        columns["clone_of"] = np.where(is_clone, np.array(columns["parent0"], object), "").tolist()
    locus_count, transmission = model.genome.locus_count, ancestry.compute_transmission(births)
    is_absent = _build_absent_mask(ancestry, births) if has_empty_slots(model) else None
    for slot in (0, 1):
        names = ",".join(f"chrom{slot}_locus{locus}" for locus in range(locus_count))
        columns[names] = _format_homologs(
            transmission[:, slot],
            locus_count,
            births.parent_steps[:, slot] >= 0,
            None if is_absent is None else is_absent[:, slot],
        )
    return columns


def _build_absent_mask(ancestry: Ancestry, births: BirthBatch) -> Array:
    """Return bool [individual, slot, locus]: whether the slot has no copy of the locus."""
    genome, addresses = ancestry.model.genome, _get_addresses(births)
    masks = {
        mode: ancestry.get_absent_mask(mode, *addresses) for mode in set(genome.inheritance_modes)
    }
    locus_modes = map(genome.get_inheritance_mode, range(genome.locus_count))
    return np.stack([masks[mode] for mode in locus_modes], axis=-1)


def _format_homologs(
    bits: Array, locus_count: int, has_parent: Array, is_absent: Array | None
) -> list[str]:
    """Return text like "0,1,1" for each row of `bits`. A cell is empty if there is no meiosis."""
    characters = np.full((len(bits), 2 * locus_count - 1), ord(","), np.uint8)
    homologs = np.unpackbits(bits, axis=-1, count=locus_count, bitorder="little")
    characters[:, ::2] = homologs + ord("0")
    if is_absent is not None:
        # A marker that is removed below.
        characters[:, ::2][is_absent] = ord("-")
    rows = characters.view(f"S{2 * locus_count - 1}").ravel()
    rows[~has_parent] = b"," * (locus_count - 1)
    return [row.replace(b"-", b"").decode() for row in rows.tolist()]


MSPRIME = PedigreeDialect("msprime's format", _build_msprime_columns, " ", "# ", r"[\s#]|^\.$")
PLINK = PedigreeDialect("A .fam file", _build_plink_columns, " ", None, PLINK_FORBIDDEN_PATTERN)
CSV = PedigreeDialect("CSV", _build_csv_columns, ",", "", None)


def estimate_text_bytes(sample: SampleSet, dialect: PedigreeDialect, generations: int) -> float:
    """Return a rough size, from the fraction of each generation that is ancestral to `sample`."""
    model, sample_size = sample.ancestry.model, len(sample.individuals)
    row_count: float = build_size_table(model.history).count_births(generations)
    generation_size = max(1, int(row_count // generations))
    if not sample.is_whole_present:
        selfing_rates = model.history.get_phase(model.history.youngest_generation).selfing
        outcrossing_rate = 1 - float(max(selfing_rates.values()))
        max_ancestors = sample_size * 2.0 ** min(generations, 60) * generations
        row_count = min(outcrossing_rate * 0.8 * row_count, max_ancestors)
    row_count += len(sample.ancestry.user_ids)
    id_bytes = 3 * len(format_individual_id(generations // 2, generation_size // 2))
    meiosis_bytes = 4 * model.genome.locus_count if dialect is CSV else 0
    return row_count * (id_bytes + 12 + meiosis_bytes)


def _build_dialect_formatter(ancestry: Ancestry, dialect: PedigreeDialect) -> IdFormatter:
    if dialect.forbidden_id_pattern is not None:
        return build_warning_id_formatter(ancestry, dialect.forbidden_id_pattern, dialect.name)
    if not ancestry.user_ids:
        return ancestry.get_ids
    return lambda steps, numbers: list(map(quote_text, ancestry.get_ids(steps, numbers)))


def _reject_copies(ancestry: Ancestry, births: BirthBatch, dialect: PedigreeDialect) -> None:
    """Raise for a birth without meiosis that `dialect` would show as a selfing."""
    is_copy = (births.copied_homologs >= 0).any(axis=1) & (births.parent_steps[:, 0] >= 0)
    if not is_copy.any():
        return
    if births.step < ancestry.pedigree_steps:
        name = ancestry.get_ids(*_get_addresses(births))[is_copy.argmax()]
        raise PopsimError(
            f"{name!r} is a doubled haploid, a clone or a twin, and a table of parents and meioses "
            "would show it as selfed. Write .trees or VCF, or in Python save the pedigree's "
            "to_frame()."
        )
    if dialect is not CSV:
        raise PopsimError(
            f"{dialect.name} would show clones as selfed. Write .csv, which marks them."
        )


def _count_unknown_fathers(ancestry: Ancestry, births: BirthBatch) -> int:
    """Count the children in a user's pedigree of whose two parents either may be the father."""
    if births.step >= ancestry.pedigree_steps:
        return 0
    parents_differ = (np.diff(births.parent_steps) != 0) | (np.diff(births.parents) != 0)
    return int(np.count_nonzero(parents_differ[:, 0] & (ancestry.get_mother_slots(births) < 0)))


def write_pedigree(
    sample: SampleSet, dialect: PedigreeDialect, path: PathLike, force: bool
) -> None:
    """Write `sample` and its ancestors to `path`, one batch of births at a time."""
    ancestry, header_prefix = sample.ancestry, dialect.header_prefix
    format_ids = _build_dialect_formatter(ancestry, dialect)
    step_count, previous_step, unknown_father_count = ancestry.pedigree_steps + sample.depth, 0, 0
    with (
        create_text_file(path, force) as file,
        track_progress(step_count, "generations") as advance,
    ):
        for births in sample.iter_births():
            _reject_copies(ancestry, births, dialect)
            columns = dialect.build_columns(sample, births, format_ids)
            if header_prefix is not None:
                file.write(header_prefix + dialect.separator.join(columns) + "\n")
                header_prefix = None
            template = dialect.separator.join(["%s"] * len(columns)) + "\n"
            file.writelines(template % row for row in zip(*columns.values(), strict=True))
            advance(births.step - previous_step)
            previous_step = births.step
            if dialect is PLINK:
                unknown_father_count += _count_unknown_fathers(ancestry, births)
    if unknown_father_count:
        log.warning(
            "CHECK: for %s individuals the pedigree does not say which parent is the father, and "
            "the first is written as such. Give it a sex column, or read it with --columns "
            "ID,father=COLUMN,mother=COLUMN.",
            f"{unknown_father_count:,}",
        )
