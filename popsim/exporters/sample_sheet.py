"""The sample sheet: one row per sampled individual, in the order of the export."""

import re
from pathlib import Path

import numpy as np

from popsim.exporters.id_escaping import IdFormatter
from popsim.io.storage.outputs import check_output, find_extension
from popsim.io.storage.tables import CSV_EXTENSIONS, create_text_file, quote_text, write_csv
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.sampling import SampleSet
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike, parse_path
from popsim.utils.progress import log

SHEET_EXTENSIONS = (*CSV_EXTENSIONS, ".tsv", ".txt")
_NEEDS_TSV_QUOTES = re.compile(r'[\t\n\r]|^"')


def check_sheet_path(raw_path: PathLike, output: Path, force: bool, *inputs: object) -> Path:
    """Return the sheet's path, checked to be writable and distinct from `output` and `inputs`."""
    path = parse_path("--sample-sheet", raw_path)
    if path.resolve() == output.resolve():
        raise PopsimError(f"the output and the sample sheet are both {path}. Give two names.")
    check_output(path, SHEET_EXTENSIONS, force, *inputs)
    return path


def _find_meiotic_parents(sample: SampleSet) -> tuple[Integers, Integers, Array]:
    """Return the step, number and role of the parent whose meiosis made each haplotype.

    Each array is [individual, slot]. The step is -1 if there is none, and the role is "F" for a
    mother, "M" for a father, or "". So twins have their own parents, and a clone has those of its
    source. In a population, where a line of clones may have no end, both are the source itself.
    """
    ancestry, count = sample.ancestry, len(sample.steps)
    steps, numbers = sample.steps.repeat(2), sample.individuals.repeat(2)
    last_step = ancestry.pedigree_steps + (sample.generations or np.inf)
    # The slot that each lineage has reached, or -1 once its parent is found.
    slots, roles = np.tile([0, 1], count), np.full(2 * count, "", "U1")
    while (is_pending := slots >= 0).any():
        step = int(steps[is_pending].min())
        lineages = np.flatnonzero(is_pending & (steps == step))
        if step >= last_step:
            steps[lineages] = slots[lineages] = -1
            continue
        births = ancestry.compute_births(step, numbers[lineages])
        cells = np.arange(len(lineages)), slots[lineages]
        steps[lineages], numbers[lineages] = births.parent_steps[cells], births.parents[cells]
        copied, is_in_population = births.copied_homologs[cells], step >= ancestry.pedigree_steps
        mother_slots = ancestry.get_mother_slots(births)
        mother_slots = np.where(is_in_population & (copied >= 0), -1, mother_slots)
        is_mother = mother_slots == slots[lineages]
        roles[lineages] = np.select([is_mother, mother_slots >= 0], ["F", "M"], "")
        slots[lineages] = np.where(is_in_population | (steps[lineages] < 0), -1, copied)
    return steps.reshape(count, 2), numbers.reshape(count, 2), roles.reshape(count, 2)


def _build_clone_mask(sample: SampleSet) -> Array:
    batches = (
        sample.ancestry.compute_births(step, sample.get_individuals_at(step))
        for step in np.unique(sample.steps).tolist()
    )
    return np.concatenate([births.copied_homologs[:, 0] >= 0 for births in batches])


def _build_columns(sample: SampleSet, format_ids: IdFormatter) -> dict[str, Array]:
    ancestry, addresses = sample.ancestry, (sample.steps, sample.individuals)
    parent_steps, parent_numbers, roles = _find_meiotic_parents(sample)
    is_known, parent_ids = parent_steps >= 0, np.full(parent_steps.shape, "", object)
    parent_ids[is_known] = format_ids(parent_steps[is_known], parent_numbers[is_known])

    def select_parents(role: str) -> Array:
        return np.select(list((roles == role).T), list(parent_ids.T), "")

    columns = {
        "id": np.array(format_ids(*addresses), object),
        "deme": ancestry.get_deme_labels(*addresses),
        "generation" if ancestry.has_generation_times else "time": ancestry.get_times(*addresses),
        "sex": ancestry.get_sexes(*addresses),
        "parent0": parent_ids[:, 0],
        "parent1": parent_ids[:, 1],
        "mother": select_parents("F"),
        "father": select_parents("M"),
    }
    if isinstance(ancestry, PopulationAncestry) and ancestry.model.history.has_cloning:
        columns["clone_of"] = np.where(_build_clone_mask(sample), parent_ids[:, 0], "")
    return columns


def _format_tsv_cell(value: object) -> str:
    """PLINK and awk do not parse quotes, so text is quoted only where it must be."""
    if isinstance(value, str):
        return quote_text(value) if _NEEDS_TSV_QUOTES.search(value) else value
    return "" if value is None or value != value else str(value).removesuffix(".0")


def _warn_of_apostrophes(ids: Array) -> None:
    prefixed_ids = (name for name in ids if quote_text(name)[1] == "'" != name[0])
    if example := next(prefixed_ids, None):
        log.warning(
            "In CSV the id %r gets an apostrophe, so that no spreadsheet runs it. A sample sheet "
            "that ends in .tsv has none.",
            example,
        )


def write_sheet_file(sample: SampleSet, format_ids: IdFormatter, path: Path, force: bool) -> None:
    """Write the sheet of `sample` as CSV or as tab-separated text, by the extension of `path`."""
    columns = _build_columns(sample, format_ids)
    if find_extension(path, SHEET_EXTENSIONS) in CSV_EXTENSIONS:
        _warn_of_apostrophes(columns["id"])
        write_csv(path, columns, force)
        return
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    with create_text_file(path, force) as file:
        file.write("\t".join(columns) + "\n")
        file.writelines("\t".join(map(_format_tsv_cell, row)) + "\n" for row in rows)
