"""The datasets of a population file. docs/file-format.md describes them."""

from typing import Any, NamedTuple

import numpy as np

from popsim.engine.blocks import (
    BirthBlock,
    get_gamete_bytes,
    get_index_dtype,
    get_max_generation_size,
)
from popsim.engine.descent import Descent
from popsim.engine.founder_alleles import get_founder_allele_dtype
from popsim.model.copies import has_empty_slots
from popsim.model.model import ParsedModel, is_paper_model
from popsim.model.size_table import build_size_table
from popsim.model.source_rules import SPECIFICATION_RULE
from popsim.utils.arrays import Array, Floats

FORMAT = "popsim"
NEWEST_VERSION = 4
# The first version whose graphs follow the Demes specification's source rule.
SPECIFICATION_RULE_VERSION = 4


class DatasetLayout(NamedTuple):
    """The shape and dtype of an HDF5 dataset, with its axis labels and description."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[str, ...]
    description: str

    @property
    def byte_count(self) -> float:
        return float(np.prod(self.shape, dtype=float)) * self.dtype.itemsize


def get_format_version(model: ParsedModel) -> int:
    """Return the oldest format that can describe `model`, so that older releases can read it."""
    if model.history.source_rule == SPECIFICATION_RULE and model.history.depends_on_source_rule:
        return SPECIFICATION_RULE_VERSION
    if model.natural_selection or model.history.has_cloning or not model.genome.is_plain:
        return 3
    return 1 if is_paper_model(model) and model.positions is None else 2


def build_dataset_layouts(model: ParsedModel, generations: int) -> dict[str, DatasetLayout]:
    """Return the layouts of the datasets that the forward run writes, by name.

    Format 2 differs from format 1 in having one flat axis for all births, and an axis for the
    demes. Format 3 adds selection, clones, and chromosomes that are not plain autosomes. Format 4
    has the same datasets as format 3.
    """
    size_table = build_size_table(model.history)
    locus_count = model.genome.locus_count
    deme_count = len(model.history.demes)
    present_size = size_table.get_total_size(0)
    max_size = get_max_generation_size(model)
    is_flat = get_format_version(model) > 1
    birth_shape = (
        (size_table.count_births(generations),) if is_flat else (generations, present_size)
    )
    birth_axes: tuple[str, ...]
    group_shape: tuple[int, ...]
    group_axes: tuple[str, ...]
    if is_flat:
        birth_axes, birth_index = ("birth",), "offsets[g] + k"
        group_shape, group_axes = (generations + 1, deme_count), ("generation", "deme")
        group_text = "[g, d, l]: the share of deme d in generation g"
    else:
        birth_axes, birth_index = ("generation", "individual"), "g, k"
        group_shape, group_axes = (generations + 1,), ("generation",)
        group_text = "[g, l]: the share of generation g"
    has_absent_copies = has_empty_slots(model)
    layouts = {
        "parents": DatasetLayout(
            (*birth_shape, 2),
            get_index_dtype(max_size),
            (*birth_axes, "chromosome"),
            f"[{birth_index}, c]: who in generation g+1 gave haplotype c of individual k of "
            "generation g. Generation 0 is the present, and all indices count from 0.",
        ),
        "transmission": DatasetLayout(
            (*birth_shape, 2, get_gamete_bytes(model)),
            np.dtype(np.uint8),
            (*birth_axes, "chromosome", "byte"),
            f"[{birth_index}, c, l // 8], bit l % 8 from the lowest: which of that parent's "
            "haplotypes gave locus l.",
        ),
        "founder_alleles": DatasetLayout(
            (present_size, 2, locus_count),
            get_founder_allele_dtype(model),
            ("individual", "chromosome", "locus"),
            "[k, c, l]: the founder haplotype (2 * individual + c, in generation G) that this "
            "present copy descends from."
            + (" The type's largest value stands for no copy." if has_absent_copies else ""),
        ),
        "heterozygosity": DatasetLayout(
            (*group_shape, locus_count),
            np.dtype(np.float64),
            (*group_axes, "locus"),
            f"{group_text} whose two copies of locus l descend from different founder haplotypes."
            + (" Only those with two copies count." if has_absent_copies else ""),
        ),
    }
    size_layouts = {
        "deme_sizes": DatasetLayout(
            (generations + 1, deme_count),
            np.dtype(np.uint32),
            ("generation", "deme"),
            "[g, d]: the size of deme d in generation g. A generation numbers its individuals "
            "one deme after another.",
        ),
        "offsets": DatasetLayout(
            (generations + 1,),
            np.dtype(np.int64),
            ("generation",),
            "[g]: the births before those of generation g.",
        ),
    }
    if model.history.has_cloning:
        layouts["cloned"] = DatasetLayout(
            birth_shape,
            np.dtype(np.uint8),
            birth_axes,
            f"[{birth_index}]: 1 where this individual is a clone of its one parent, and not "
            "selfed.",
        )
    if site_count := len(model.natural_selection.sites):
        layouts["allele_frequencies"] = DatasetLayout(
            (generations + 1, deme_count, site_count),
            np.dtype(np.float64),
            ("generation", "deme", "site"),
            "[g, d, s]: the frequency of the selected allele at site s, in deme d of generation g.",
        )
        layouts["selected_alleles"] = DatasetLayout(
            (present_size, 2, site_count),
            np.dtype(np.uint8),
            ("individual", "chromosome", "site"),
            "[k, c, s]: 1 where this haplotype of the present has the selected allele at site s.",
        )
    return layouts | size_layouts if is_flat else layouts


def build_birth_rows(model: ParsedModel, block: BirthBlock) -> dict[str, tuple[int, Array]]:
    """Return (index of the first row, rows) for each dataset of the births in `block`."""
    arrays = {"parents": block.parents, "transmission": block.transmission}
    if block.clone_flags is not None:
        arrays["cloned"] = block.clone_flags
    if get_format_version(model) > 1:
        row_offset = build_size_table(model.history).count_births(block.start)
        return {name: (row_offset, array) for name, array in arrays.items()}
    generation_count = len(block.generations)
    return {
        name: (block.start, array.reshape(generation_count, -1, *array.shape[1:]))
        for name, array in arrays.items()
    }


def build_generation_rows(
    descent: Descent, block: BirthBlock, heterozygosity: Floats
) -> dict[str, Array]:
    """Return the rows of the per-generation datasets, from `block.start` on."""
    if get_format_version(model := descent.model) == 1:
        return {"heterozygosity": heterozygosity[:, 0]}
    offsets = block.offsets[: len(heterozygosity)]
    rows: dict[str, Array] = {
        "heterozygosity": heterozygosity,
        "deme_sizes": np.diff(offsets).astype(np.uint32),
        "offsets": offsets[:, 0] + build_size_table(model.history).count_births(block.start),
    }
    if (selected_history := descent.selected_history) and model.natural_selection.sites:
        rows["allele_frequencies"] = selected_history.compute_frequencies(
            range(block.start, block.start + len(offsets))
        )
    return rows


def build_present_rows(descent: Descent, founder_alleles: Array) -> dict[str, Array]:
    """Return the datasets that have a row for each individual of generation 0."""
    selected_history = descent.selected_history
    rows = {"founder_alleles": founder_alleles}
    if selected_history and selected_history.model.natural_selection.sites:
        rows["selected_alleles"] = selected_history.compute_alleles(0)
    return rows


def build_selection_attributes(descent: Descent) -> dict[str, Any]:
    selected_history = descent.selected_history
    if not selected_history:
        return {}
    return {
        "attempts": selected_history.attempt_count,
        "origins": np.array(selected_history.origins, np.int64),
    }


def compute_record_bytes(model: ParsedModel, generations: int) -> float:
    return sum(layout.byte_count for layout in build_dataset_layouts(model, generations).values())
