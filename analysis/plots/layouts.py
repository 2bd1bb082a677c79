"""The coordinates of the individuals in a drawn pedigree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popsim.analysis.plots.crossing_reduction import compute_family_coordinates, reduce_crossings
from popsim.model.size_table import build_size_table
from popsim.sources.ancestors import AncestorTable
from popsim.sources.ancestry import Ancestry
from popsim.utils.arrays import Array, Floats, Integers

_DEME_GAP = 1.2
# In units of x: the width of an individual without its label, and of each character of a label.
_BASE_WIDTH, _CHARACTER_WIDTH, _MAX_LABEL_LENGTH = 0.9, 0.14, 24

# An axis's label, and its tick positions and tick labels, which are empty for default ticks.
Axis = tuple[str, Sequence[float], list[str]]


class PedigreeLayout(NamedTuple):
    """The first six fields have an entry for each row of an `AncestorTable`."""

    x: Floats
    y: Array
    parents: Integers
    selfed: Array
    sexes: Array
    labels: list[str]
    x_axis: Axis
    y_axis: Axis
    # float64 [band, (y, left, width)]: the generations of demes in which a big family was born.
    big_family_bands: Floats = np.empty((0, 3))
    # Each individual's index within its generation, if there are no labels.
    numbers: Integers | None = None
    # The indices of the clones, and of the absent haplotypes as 2 · index + slot.
    clones: Integers = np.empty(0, int)
    absent_copies: Integers = np.empty(0, int)


def build_deme_layout(
    ancestry: Ancestry, table: AncestorTable, has_big_family: Array, paths: list[Integers]
) -> PedigreeLayout:
    """Give each deme a column as wide as its largest generation, and centre its rows in it.

    `has_big_family` is bool [row, deme]. Within a deme, the individuals are ordered so that the
    lineages' `paths` have few crossings.
    """
    history, steps, first_step = ancestry.model.history, table.steps, table.steps[0]
    size_table, demes = build_size_table(history), ancestry.get_demes(steps, table.numbers)
    sizes = size_table.get_sizes(np.arange(first_step, steps[-1] + 1))
    widths = sizes.max(axis=0)
    padded_widths = np.where(widths, widths + _DEME_GAP, 0)
    centers = padded_widths.cumsum() - padded_widths + (widths - 1) / 2
    indices_in_deme = table.numbers - size_table.get_deme_offset(demes, steps)
    x = centers[demes] + indices_in_deme - (sizes[steps - first_step, demes] - 1) / 2
    x = reduce_crossings(x, steps, demes, table.parents, paths)
    if len(history.names) > 1:
        shown_demes = np.flatnonzero(widths)
        x_axis = (
            "individuals by deme",
            centers[shown_demes].tolist(),
            [history.names[deme] for deme in shown_demes],
        )
    else:
        x_axis = "individuals", [], []
    rows, band_demes = np.nonzero(has_big_family)
    bands = np.c_[
        rows + first_step,
        centers[band_demes] - sizes[rows, band_demes] / 2,
        sizes[rows, band_demes],
    ]
    sexes = ancestry.get_sexes(steps, table.numbers)
    y_axis: Axis = "generations back", [], []
    return PedigreeLayout(
        x,
        steps,
        table.parents,
        _find_selfed(table),
        sexes,
        [],
        x_axis,
        y_axis,
        bands,
        table.numbers,
    )


def build_family_layout(
    ancestry: Ancestry, table: AncestorTable, untangle: bool = False
) -> PedigreeLayout:
    """Give each time a row, with each individual as nearly above its children as possible.

    That suffices for a sample's ancestors. For a whole family, set `untangle` to reduce crossings.
    """
    individuals = table.steps, table.numbers
    times, y = np.unique(ancestry.get_times(*individuals), return_inverse=True)
    labels = [shorten_label(name) for name in ancestry.get_ids(*individuals)]
    spacing, x = _BASE_WIDTH + _CHARACTER_WIDTH * max(map(len, labels)), np.zeros(len(y))
    for row in range(len(times)):
        members = np.flatnonzero(y == row)
        for index in members:
            children, slots = np.nonzero(table.parents == index)
            x[index] = np.mean(x[children] + spacing * (slots - 0.5) / 2) if len(children) else 0
        members = members[np.argsort(x[members], kind="stable")]
        offsets = spacing * np.arange(len(members))
        spaced_x = np.maximum.accumulate(x[members] - offsets) + offsets
        x[members] = spaced_x + np.mean(x[members] - spaced_x)
    if untangle:
        x = spacing * compute_family_coordinates(x / spacing, y, table.parents)
    unit = f"{ancestry.time_label} back"
    y_axis = unit, np.arange(len(times)).tolist(), [f"{time:.6g}" for time in times]
    return PedigreeLayout(
        x,
        y,
        table.parents,
        _find_selfed(table),
        ancestry.get_sexes(*individuals),
        labels,
        ("individuals", [], []),
        y_axis,
    )


def add_inheritance_marks(
    layout: PedigreeLayout, ancestry: Ancestry, table: AncestorTable, loci: tuple[int, int]
) -> PedigreeLayout:
    """Mark the clones, and as absent the haplotypes that carry neither of the two `loci`."""
    modes = map(ancestry.model.genome.get_inheritance_mode, loci)
    is_absent = np.all(
        [ancestry.get_absent_mask(mode, table.steps, table.numbers) for mode in modes], axis=0
    )
    is_clone = (table.copied_homologs[:, 1] == 1) & (table.parents[:, 1] >= 0)
    return layout._replace(clones=np.flatnonzero(is_clone), absent_copies=np.flatnonzero(is_absent))


def _find_selfed(table: AncestorTable) -> Array:
    """Return a mask of the selfed individuals. A clone also has one parent, but no meiosis."""
    first_parents, second_parents = table.parents.T
    return (
        (first_parents == second_parents) & (first_parents >= 0) & (table.copied_homologs[:, 0] < 0)
    )


def shorten_label(name: str) -> str:
    name = " ".join(name.split())
    return (
        name if len(name) <= _MAX_LABEL_LENGTH else f"{name[:10]}…{name[11 - _MAX_LABEL_LENGTH :]}"
    )
