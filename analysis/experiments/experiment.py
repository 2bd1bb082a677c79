"""The interface between the runner and each kind of experiment."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

from popsim.analysis.experiments.directory import ExperimentDirectory
from popsim.analysis.experiments.point import ExperimentPoint, PointKey
from popsim.analysis.plots.figure_options import DEFAULT_DPI, FigureOptions
from popsim.analysis.plots.plottable import PlottableResult


@dataclass(frozen=True, kw_only=True)
class Experiment[Point: ExperimentPoint](ABC):
    """A parsed experiment file. A subclass defines its points, and the outputs made from them."""

    title: str
    # None until the runner has drawn a seed, or read it from the output directory.
    seed: int | None
    figure_size: tuple[float, ...] | None
    dpi: int | None

    # Whether a finished point's batches are merged into one file in times/. Otherwise they are
    # kept, and a later run can add replicates.
    merges_batches: ClassVar[bool] = False
    # For error messages: why a directory's keys may differ, and how to need less disk space.
    key_mismatch_cause: ClassVar[str]
    size_hint: ClassVar[str]

    @property
    @abstractmethod
    def points(self) -> Sequence[Point]:
        """The distinct points, in order."""

    @abstractmethod
    def to_toml(self) -> dict[str, Any]:
        """Return the content of resolved.toml, with every default, range and file expanded."""

    @abstractmethod
    def run_dry(self, output_directory: Path, threads: int) -> PlottableResult:
        """Return a result with the parameters and the estimated cost, without writing a file."""

    @abstractmethod
    def write_outputs(self, directory: ExperimentDirectory, threads: int) -> PlottableResult:
        """Write the tables and the figure from the finished points, and return the result."""

    @property
    def figure_options(self) -> FigureOptions:
        return FigureOptions(self.figure_size or (), self.dpi or DEFAULT_DPI)

    def replace_seed(self, seed: int | None) -> Self:
        return replace(self, seed=seed)

    def parse_stored_keys(
        self, index: Mapping[str, Any], directory: ExperimentDirectory
    ) -> list[PointKey]:
        """Return the keys in the `index` of `directory`. An override upgrades older forms."""
        return [tuple(key) for key in index.get("points", ())]

    def require_local_memory(self, threads: int) -> None:  # noqa: B027
        """Raise PopsimError if this machine cannot compute `threads` batches at once."""

    def build_point_attributes(self, point: Point) -> dict[str, Any]:
        """Return the additional HDF5 attributes of the merged file of `point`."""
        return {}
