"""Coalescence times of two haplotypes at every locus: checks and table columns."""

from collections.abc import Iterator, Mapping

import numpy as np

from popsim.analysis.states import CONFIGURATIONS
from popsim.io.model_loading import Model
from popsim.model.chromosomes import ChromosomalGenome
from popsim.model.coalescence import estimate_coalescence_time
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError

LOCUS_TIMES_FORMAT = "popsim-locus-times"
LOCUS_COLUMN_DESCRIPTIONS = {
    "sample": "The sample, counted from 0.",
    "locus": "The locus, counted from 0.",
    "chromosome": "The name of the locus's chromosome.",
    "position": "The locus's base, counted from 0.",
    "t": "Generations back to the coalescence at this locus. NaN: the founders came first.",
    **dict.fromkeys(("chrom_0", "chrom_1"), "A sampled haplotype, as 2 * individual + c."),
    **dict.fromkeys(("id_0", "id_1"), "The id of that haplotype's individual."),
}


def require_two_haplotype_state(state: str) -> None:
    """Raise `PopsimError` unless `state` has the same two haplotypes at both loci."""
    if sorted(CONFIGURATIONS[state][:2]) != sorted(CONFIGURATIONS[state][2:]):
        raise PopsimError(
            "--all-loci follows the same two haplotypes at every locus, so the state must be q12 "
            f"(one individual) or q11 (two), not {state}"
        )


def require_two_haplotypes(chromosomes: Array) -> None:
    """Raise `PopsimError` unless `chromosomes`, as [copy, sample], are the same at both loci."""
    if (np.sort(chromosomes[:2], axis=0) != np.sort(chromosomes[2:], axis=0)).any():
        raise PopsimError(
            "--all-loci follows the same two haplotypes at every locus, so name them twice, as "
            "in 0 1 0 1"
        )


def is_genealogy_faster(model: Model, sample_count: int) -> bool:
    """Return whether many_loci.py, which traces samples one by one, is faster on demand."""
    has_many_loci = (
        not isinstance(model.genome, ChromosomalGenome) and model.genome.locus_count > 64
    )
    return has_many_loci and (
        sample_count <= 16 or model.genome.locus_count * estimate_coalescence_time(model) > 200_000
    )


def build_locus_columns(model: Model) -> dict[str, Array]:
    """Return the columns that describe the loci of `model`."""
    columns: dict[str, Array] = {"locus": np.arange(model.genome.locus_count)}
    if isinstance(genome := model.genome, ChromosomalGenome):
        names = np.array([chromosome.name for chromosome in genome.chromosomes], dtype=object)
        chromosome_indices, positions = np.transpose(genome.positions)
        columns |= {"chromosome": names[chromosome_indices], "position": positions}
    return columns


def iter_locus_labels(loci: Mapping[str, Array]) -> Iterator[str]:
    """Iterate over labels such as "1:500", or over locus indices for abstract loci."""
    if "position" in loci:
        return map("{}:{}".format, loci["chromosome"], loci["position"], strict=True)
    return map(str, loci["locus"])


def build_locus_time_columns(
    loci: Mapping[str, Array], t: Floats, chromosomes: Integers, ids: Array | None
) -> dict[str, Array]:
    """Return a table with a row per sample and locus, from `t` as [sample, locus]."""
    sample_count, locus_count = t.shape
    columns: dict[str, Array] = {"sample": np.arange(sample_count).repeat(locus_count)}
    columns |= {name: np.tile(column, sample_count) for name, column in loci.items()}
    columns |= {"t": t.ravel()} | {
        f"chrom_{copy}": chromosomes[:, copy].repeat(locus_count) for copy in (0, 1)
    }
    if ids is not None:
        columns |= {f"id_{copy}": ids[:, copy].repeat(locus_count) for copy in (0, 1)}
    return columns
