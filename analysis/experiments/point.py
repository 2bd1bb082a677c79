"""The unit of an experiment's work: a point, whose replicates are computed in batches."""

from typing import Any, NamedTuple, Protocol

from popsim.io.model_loading import Model
from popsim.utils.arrays import Array

# JSON scalars that identify a point's results. They are stored, so their form must not change.
PointKey = tuple[Any, ...]


class BatchFormat(NamedTuple):
    """The layout of the HDF5 files that hold a point's batches."""

    name: str
    column_descriptions: dict[str, str]
    attribute_names: tuple[str, ...] = ()


class ReplicateBatch(NamedTuple):
    """The results of consecutive replicates of one point."""

    # The first axis of each array is the replicate. Text has the dtype object.
    columns: dict[str, Array]
    # When batches are joined, the result has the attributes of the first.
    attributes: dict[str, Any]


class ExperimentPoint(Protocol):
    """A set of independent replicates. Points are hashable, and are pickled for Dask workers."""

    @property
    def key(self) -> PointKey:
        """Everything that the results depend on."""

    @property
    def model(self) -> Model:
        """The model of a typical replicate."""

    @property
    def replicate_count(self) -> int: ...

    @property
    def replicate_cost(self) -> float:
        """The cost of one replicate, relative to those of the experiment's other points."""

    @property
    def batch_size(self) -> int | None:
        """The replicates in a batch, or None to derive that from the measured throughput."""

    @property
    def batch_format(self) -> BatchFormat: ...

    @property
    def estimated_bytes(self) -> float:
        """The approximate disk space of all the results."""

    def compute_batch(self, indices: range) -> ReplicateBatch:
        """Compute the replicates `indices`. A replicate's result must not depend on its batch."""
