"""Figure creation that needs no display and does not change the user's Matplotlib settings."""

import contextlib
import io
import itertools
import operator
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import getp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, ScaledTranslation

from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions
from popsim.io.storage.outputs import create_output_file, find_extension
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike
from popsim.utils.text import pluralize

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLORS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
# A small figure scales its fonts down, but only as far as is legible in print.
_MIN_FONT_SCALE = 0.6
_SCALED_SETTINGS = ("font.size", "axes.labelpad", "axes.titlepad", "axes.linewidth")
# The column count is reduced before panels are scaled down by more than this factor.
_MIN_PANEL_SCALE = 1 / 3
# The height of the text around a row of panels, and of the title and the legend.
_ROW_TEXT_INCHES, _FIGURE_TEXT_INCHES = 1.0, 1.2
# The mean width of a character, as a fraction of the font size.
_CHARACTER_WIDTH = 0.56
_NON_BREAKING_SPACE = re.compile(r" (?== )|(?<= =) |(?<=seed) |(?<=\d) (?=cM|bases)")


class EmbeddableFigure(Figure):
    """A figure that embeds TrueType fonts, as journals require, and displays without pyplot."""

    def savefig(self, *args: Any, **options: Any) -> None:
        fonts: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
        with matplotlib.rc_context(fonts), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


class Canvas(NamedTuple):
    """The panels of one figure. `owns_figure` is False if they are the user's axes."""

    figure: Figure
    panels: list[Any]
    owns_figure: bool

    def estimate_character_count(self, panel: Any = None) -> int:
        """Estimate how many characters fit across `panel`, or across the figure."""
        width_fraction = 1 if panel is None else panel.get_position().width
        points = 72 * self.figure.get_figwidth() * width_fraction
        return max(12, int(points / (_CHARACTER_WIDTH * matplotlib.rcParams["font.size"])))

    def add_legend(self, handles: Sequence[Any] | None = None) -> None:
        """Add one legend below the panels, in as many columns as fit.

        By default it has each label of the panels once. Matplotlib omits from those any label that
        starts with an underscore, so pass `handles` if the labels are the user's names.
        """
        if handles is None:
            all_handles = (
                handle for panel in self.panels for handle in panel.get_legend_handles_labels()[0]
            )
            handles = list({handle.get_label(): handle for handle in all_handles}.values())
        if not handles:
            return
        last_panel = None if self.owns_figure else self.panels[-1]
        owner: Any = last_panel or self.figure
        placement: dict[str, Any] = {"loc": "outside lower center"}
        if last_panel:
            anchor_transform = last_panel.transAxes + build_offset_transform(
                last_panel, 0, -3.2 * matplotlib.rcParams["font.size"]
            )
            placement = {
                "loc": "upper center",
                "bbox_to_anchor": (0.5, 0),
                "bbox_transform": anchor_transform,
            }
            if existing_legend := last_panel.get_legend():
                last_panel.add_artist(existing_legend).set_clip_on(False)
        row_counts = range(1, len(handles) + 1)
        for column_count in sorted({-(-len(handles) // rows) for rows in row_counts}, reverse=True):
            legend = owner.legend(handles=handles, frameon=False, ncols=column_count, **placement)
            if column_count == 1 or legend.get_window_extent().width <= owner.bbox.width:
                return
            legend.remove()


def build_offset_transform(panel: Any, right: float, up: float) -> ScaledTranslation:
    """Return a translation by `right` and `up`, in points."""
    return ScaledTranslation(right / 72, up / 72, panel.figure.dpi_scale_trans)


@contextlib.contextmanager
def open_canvas(
    figure_options: FigureOptions,
    title: str,
    panel_count: int,
    columns: int,
    panel_size: tuple[float, float],
) -> Iterator[Canvas]:
    """Yield a canvas on the user's axes, or on a new figure with `panel_count` panels.

    `panel_size` is the default (width, height) of a panel in inches, and `columns` is the maximum
    number of columns.
    """
    if figure_options.axes is not None:
        panels = _parse_axes(figure_options.axes, panel_count)
        yield Canvas(panels[0].figure.figure, panels, owns_figure=False)
        for panel in panels:
            _shrink_for_legends(panel)
        return
    rows, columns, inches, scale = _fit_panel_grid(figure_options, panel_count, columns, panel_size)
    settings: Any = matplotlib.rcParams
    with matplotlib.rc_context({name: scale * settings[name] for name in _SCALED_SETTINGS}):  # type: ignore[misc]
        figure = EmbeddableFigure(figsize=inches, dpi=figure_options.dpi, layout="constrained")
        panels = [figure.add_subplot(rows, columns, 1 + index) for index in range(panel_count)]
        for panel in panels:
            panel.spines[["top", "right"]].set_visible(False)
            # Ticks are created when the figure is drawn, which is outside this rc_context.
            panel.tick_params(which="both", labelsize=settings["font.size"])
        canvas = Canvas(figure, panels, owns_figure=True)
        figure.suptitle(
            wrap_title(title, int(canvas.estimate_character_count() / 1.2)), parse_math=False
        )
        yield canvas
    _scale_lines(figure, scale)


def _fit_panel_grid(
    figure_options: FigureOptions,
    panel_count: int,
    max_columns: int,
    panel_size: tuple[float, float],
) -> tuple[int, int, tuple[float, float], float]:
    """Return the row count, the column count, the figure's size in inches, and the font scale."""

    def get_default_size(columns: int) -> tuple[float, float]:
        return panel_size[0] * columns, panel_size[1] * -(-panel_count // columns) + 0.4

    def get_fit_ratio(columns: int) -> float:
        return min(
            map(operator.truediv, figure_options.inches, get_default_size(columns), strict=False),
            default=1,
        )

    columns = max(
        range(max_columns, 0, -1),
        key=lambda column_count: min(get_fit_ratio(column_count), _MIN_PANEL_SCALE),
    )
    rows, scale = -(-panel_count // columns), min(1, max(get_fit_ratio(columns), _MIN_FONT_SCALE))
    # Once the fonts are at their minimum scale, add height so that the panels keep their space.
    extra_height = max(0, scale - get_fit_ratio(columns)) * (
        rows * _ROW_TEXT_INCHES + _FIGURE_TEXT_INCHES
    )
    return (
        rows,
        columns,
        figure_options.compute_size(get_default_size(columns), extra_height),
        scale,
    )


def _shrink_for_legends(panel: Any) -> None:
    """Shrink `panel` so that its outside legends fit, unless a layout engine does that."""
    figure, (left, bottom, right, top) = panel.figure, panel.bbox.extents
    engine = figure.figure.get_layout_engine()
    if engine and not isinstance(engine, PlaceHolderLayoutEngine):
        return
    boxes = [legend.get_window_extent() for legend in panel.findobj(Legend)]
    extra_width = max((box.x1 - right for box in boxes if box.x0 > right), default=0)
    extra_height = max((box.height for box in boxes if box.y1 < bottom), default=0)
    if extra_width or extra_height:
        bottom = min(bottom + extra_height, (bottom + top) / 2)
        right = max(right - extra_width, (left + right) / 2)
        panel.set_position(
            Bbox([(left, bottom), (right, top)]).transformed(figure.transSubfigure.inverted())
        )
        # `set_position` excludes the panel from a later `tight_layout`, so include it again.
        panel.set_in_layout(True)


def _scale_lines(figure: Figure, scale: float) -> None:
    """Scale the line widths, markers and ticks like the fonts, in the legends too."""
    settings: Any = matplotlib.rcParams
    panels: list[Any] = figure.axes
    for panel, axis, which in itertools.product(panels, ("x", "y"), ("major", "minor")):
        tick_sizes = {
            name: settings[f"{axis}tick.{which}.{name}"] for name in ("size", "width", "pad")
        }
        panel.tick_params(
            axis, which=which, **{name: scale * tick_sizes[name] for name in tick_sizes}
        )
    legends = [*figure.legends, *filter(None, (panel.get_legend() for panel in figure.axes))]
    artists = [artist for panel in figure.axes for artist in (*panel.lines, *panel.collections)]
    for artist in artists + [line for legend in legends for line in legend.findobj(Line2D)]:
        if isinstance(artist, Line2D):
            artist.set(**{name: scale * getp(artist, name) for name in ("lw", "ms", "mew")})
        elif isinstance(artist, LineCollection):
            artist.set_linewidth(np.multiply(scale, artist.get_linewidth()).tolist())


def wrap_title(text: str, width: int) -> str:
    """Wrap `text`, without breaking around "=", after "seed" or before a unit."""
    lines = _NON_BREAKING_SPACE.sub("\0", text).split("\n")
    return "\n".join(textwrap.fill(line, width) for line in lines).replace("\0", " ")


def _parse_axes(axes: Any, panel_count: int) -> list[Any]:
    panels = list(np.ravel(np.array(axes, object)))
    if len(panels) != panel_count or not all(isinstance(panel, Axes) for panel in panels):
        expected = (
            "one Matplotlib Axes" if panel_count == 1 else f"a list or array of {panel_count} Axes"
        )
        raise PopsimError(
            f"this picture has {pluralize(panel_count, 'panel')}: ax must be {expected}"
        )
    return panels


def save_figure(figure: Figure, path: PathLike, force: bool) -> None:
    file_format = find_extension(path, PICTURE_EXTENSIONS).removeprefix(".")
    with create_output_file(path, force) as temporary_path:
        figure.savefig(temporary_path, format=file_format, dpi="figure")
