"""The size, resolution and axes of a figure, which are parsed without importing Matplotlib."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_float, parse_integer, to_list
from popsim.utils.progress import warn_unused

FigureSize = float | str | Sequence[float | str] | None

DEFAULT_DPI, MAX_DPI = 130, 1200
MAX_INCHES, MAX_PIXELS = 100, 200_000_000
_UNITS_PER_INCH = {"in": 1, "cm": 2.54, "mm": 25.4}
_LENGTH_PATTERN = re.compile(r"(.*?)\s*(in|cm|mm)?", re.DOTALL)


class FigureOptions(NamedTuple):
    """`inches` is (), (width,) or (width, height). `axes` holds the user's own axes, if any."""

    inches: tuple[float, ...] = ()
    dpi: int = DEFAULT_DPI
    axes: Any = None

    def compute_size(
        self, default_size: tuple[float, float], extra_height: float = 0
    ) -> tuple[float, float]:
        """Return (width, height) in inches. A missing height is scaled from `default_size`."""
        width = self.inches[0] if self.inches else default_size[0]
        default_height = default_size[1] * width / default_size[0] + extra_height
        height = self.inches[1] if len(self.inches) > 1 else default_height
        if width * height * self.dpi**2 > MAX_PIXELS:
            raise PopsimError(
                f"a picture of {width:.3g} by {height:.3g} inches at {self.dpi:,} dpi is past the "
                f"limit of {MAX_PIXELS:,} pixels. Lower --dpi or --figure-size."
            )
        return width, height


def parse_figure_options(
    figure_size: FigureSize, dpi: int | None, is_drawn: bool = True
) -> FigureOptions:
    """Validate `figure_size` and `dpi`, and warn if either is given and `is_drawn` is False."""
    figure_options = FigureOptions(
        () if figure_size is None else _parse_inches(figure_size),
        DEFAULT_DPI if dpi is None else parse_integer("--dpi", dpi, 30, MAX_DPI),
    )
    if figure_options.inches:
        # Raises if the pixel count is too large.
        figure_options.compute_size((4, 3))
    for name, value in (("--figure-size", figure_size), ("--dpi", dpi)):
        if value is not None and not is_drawn:
            warn_unused(name, "no picture is written.")
    return figure_options


def _parse_inches(figure_size: FigureSize) -> tuple[float, ...]:
    """Parse one or two lengths. A unit on the last applies to both, as in 170,120mm."""
    texts = (str(length).strip().lower() for length in to_list(figure_size))
    lengths = [match.groups() for text in texts if (match := _LENGTH_PATTERN.fullmatch(text))]
    try:
        inches = tuple(
            parse_float("", value, 0, 1e6) / _UNITS_PER_INCH[unit or lengths[-1][1] or "in"]
            for value, unit in lengths
        )
    except PopsimError:
        inches = ()
    if len(inches) not in (1, 2) or not 1 <= min(inches) <= max(inches) <= MAX_INCHES:
        raise PopsimError(
            f"figure size must be a width, or a width and a height, from 1 to {MAX_INCHES} inches, "
            f"written like 7 or 7,5 or 170mm,120mm, not {figure_size}"
        )
    return inches
