"""The files that `condition` writes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from popsim.analysis.conditioning.results import Conditioned
from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.analysis.plots.plottable import write_output
from popsim.analysis.tracing.results import TIME_COLUMN_DESCRIPTIONS, build_time_columns
from popsim.io.storage.outputs import check_output
from popsim.io.storage.tables import TABLE_EXTENSIONS, write_table
from popsim.model.pedigrees.ids import format_ids
from popsim.utils.arrays import Array
from popsim.utils.parsing import PathLike

_DESCRIPTIONS = TIME_COLUMN_DESCRIPTIONS | {
    "time": "A value that T can take at locus i.",
    "probability": "The exact probability that T equals that time.",
    "kinship": "This drop's realised kinship, over all four pairs of haplotypes. For one "
    "individual, its realised inbreeding. Like share, it is of the autosomes, if there are any.",
    "share": "The share of the bases at which this drop's one sampled pair of haplotypes is "
    "identical by descent. The segments are of that pair.",
    "segment_drop": "The drop that has this identical segment, counted from 0.",
    "segment_chromosome": "The name of the segment's chromosome.",
    "segment_left": "The segment's first base, counted from 0.",
    "segment_right": "The base after the segment's last.",
    "segment_time": "The time back to the segment's common ancestor.",
    "segment_ancestor": "The id of the segment's common ancestor.",
    "id": "The individual.",
    "p_coalesce": "The inbreeding coefficient: the probability that its two copies are IBD. "
    "NaN for someone with fewer than two.",
    "mean": "E[T | pedigree] for its two copies. See the attribute mean_is_conditional.",
    "pair_p_coalesce": "[a, b]: p_coalesce for a random copy from each of rows a and b: kinship.",
    "pair_mean": "[a, b]: the mean for a random copy from each of rows a and b.",
}


def check_output_format(path: PathLike | None, is_all: bool, force: bool, *inputs: object) -> str:
    """Check `path`, and return "csv", "hdf5", "picture", or "" for no output."""
    extensions = TABLE_EXTENSIONS + (() if is_all else PICTURE_EXTENSIONS)
    if not (extension := check_output(path, extensions, force, *inputs)):
        return ""
    if extension in PICTURE_EXTENSIONS:
        return "picture"
    return "csv" if "csv" in extension else "hdf5"


def write_result(
    path: PathLike,
    output_format: str,
    result: Conditioned,
    figure_options: FigureOptions,
    attributes: Mapping[str, Any],
    force: bool,
) -> None:
    if output_format == "picture":
        write_output(result, path, figure_options, force)
        return
    columns = _build_csv_columns(result) if output_format == "csv" else _build_datasets(result)
    if result.everyone and columns["id"].dtype.kind not in "iu":
        columns["id"] = np.array(format_ids(columns["id"]), object)
    labels = {"mean_is_conditional": result.mean_is_conditional, "note": " ".join(result.notes)}
    attributes = {**attributes, **labels, **result._get_scalar_statistics()}
    write_table(path, columns, _DESCRIPTIONS, "popsim-conditioned", attributes, force)


def _build_csv_columns(result: Conditioned) -> dict[str, Array]:
    """The matrices take two columns per individual, so only named individuals get them."""
    if result.everyone and not result._has_named_individuals:
        return result.everyone.to_dict()
    return result.to_dict()


def _build_datasets(result: Conditioned) -> dict[str, Array]:
    """Return every part of `result`. Unlike columns, datasets may differ in length."""
    if result.everyone:
        return {name: data for name, data in vars(result.everyone).items() if data is not None}
    drops = result.drops
    datasets = build_time_columns(drops.t_i, drops.t_j, drops.chromosomes) if drops else {}
    if drops and drops.segments and drops.shares is not None and drops.kinships is not None:
        datasets |= {"kinship": drops.kinships, "share": drops.shares}
        datasets |= {f"segment_{name}": data for name, data in drops.segments.items()}
    return datasets | (result.exact.to_dict() if result.exact else {})
