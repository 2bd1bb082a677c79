"""The exact results that `condition` returns."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from popsim.utils.arrays import Array, Floats
from popsim.utils.results import Result


@dataclass(frozen=True, kw_only=True)
class Distribution(Result):
    """The exact distribution of T at one locus, given the pedigree.

    Attributes:
        mean: The mean of T. See the result's `mean_is_conditional`.
        p_coalesce: The probability of IBD, which is that of coalescing by the founders' generation.
            It is the inbreeding coefficient of one individual, or the kinship of two.
        remaining: The probability that is left over. In a simulated population it is below the
            tolerance, and in your own pedigree it is what reaches the founders.
        p_both: The probability that both loci are IBD. NaN at one locus, and
            past the limit on ancestors.
        times: The values that T can take.
        probabilities: The probability of each.
    """

    mean: float
    p_coalesce: float
    remaining: float
    p_both: float = math.nan
    times: Floats = field(repr=False)
    probabilities: Floats = field(repr=False)

    def to_dict(self) -> dict[str, Array]:
        """A row for each `time`, with its `probability`."""
        return {"time": self.times, "probability": self.probabilities}


@dataclass(frozen=True, kw_only=True)
class Everyone(Result):
    """Exact values for each individual, and for each pair.

    Attributes:
        id: The individuals.
        p_coalesce: The inbreeding coefficient, or the probability that an individual's two copies
            are IBD. NaN if it has fewer than two, as a male has of X.
        mean: The mean of T for those copies. See the result's `mean_is_conditional`.
        pair_p_coalesce: `[a, b]` is `p_coalesce` for a random copy from each, so this is the
            kinship matrix. On the diagonal they are the same copy half the time, with T = 0. It is
            None if no pairs were computed, and NaN for someone with no copy.
        pair_mean: `[a, b]` is `mean` for the same copies, or None.
    """

    id: Array
    p_coalesce: Floats
    mean: Floats
    pair_p_coalesce: Floats | None = field(repr=False)
    pair_mean: Floats | None = field(repr=False)

    def to_dict(self) -> dict[str, Array]:
        """A row for each individual, with `id`, `p_coalesce` and `mean`."""
        return {"id": self.id, "p_coalesce": self.p_coalesce, "mean": self.mean}


def mask_undefined_values(result: Everyone, copy_counts: Array) -> Everyone:
    """Put NaN in the values that need more copies than an individual has in `copy_counts`."""
    for matrix in (result.pair_p_coalesce, result.pair_mean):
        if matrix is not None:
            matrix[copy_counts == 0] = matrix[:, copy_counts == 0] = math.nan
    p_coalesce, mean = np.where(copy_counts < 2, math.nan, [result.p_coalesce, result.mean])
    return replace(result, p_coalesce=p_coalesce, mean=mean)
