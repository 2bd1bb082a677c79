"""The base class of results that have a figure."""

from typing import TYPE_CHECKING, Any

from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.io.storage.outputs import find_extension
from popsim.io.storage.tables import CSV_EXTENSIONS, write_csv
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike
from popsim.utils.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_OR_CSV = PICTURE_EXTENSIONS + CSV_EXTENSIONS


class PlottableResult(Result):
    """A result that can be plotted."""

    # The return annotation is quoted so that inspect.signature works without importing Matplotlib.
    def plot(
        self, ax: Any = None, *, figure_size: FigureSize = None, dpi: int | None = None
    ) -> "Figure":  # noqa: UP037
        """The command's picture, as a Matplotlib figure.

        Args:
            ax: Your own axes to draw on, or a list or array with one for each panel. The title
                is then left to you.
            figure_size: The width, or the width and height, of a new figure: in inches, or as
                text such as "170mm,120mm".
            dpi: Dots per inch of a new figure (130).

        Returns:
            The new figure, or the one that holds `ax`.
        """
        if ax is not None and (figure_size is not None or dpi is not None):
            raise PopsimError("give either ax, or the figure_size and dpi of a new figure")
        return self._draw_figure(parse_figure_options(figure_size, dpi)._replace(axes=ax))

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        raise NotImplementedError


def write_output(
    result: PlottableResult, path: PathLike, figure_options: FigureOptions, force: bool
) -> None:
    """Write the figure or the table of `result`, according to the extension of `path`."""
    if find_extension(path, PICTURE_OR_CSV) in CSV_EXTENSIONS:
        write_csv(path, result.to_dict(), force)
    else:
        from popsim.analysis.plots.canvas import save_figure

        save_figure(result._draw_figure(figure_options), path, force)
