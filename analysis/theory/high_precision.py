"""Linear algebra on `Decimal` values with 150 digits.

A covariance can be 10⁻³⁰ times the two products whose difference it is, so float64 loses it.
Decimals keep it, and cost far less than fractions.
"""

import decimal
from collections.abc import Sequence
from contextlib import AbstractContextManager
from decimal import Decimal
from fractions import Fraction

import numpy as np

from popsim.analysis.theory.paper_matrices import FractionMatrix
from popsim.utils.arrays import Array

# A standardized value below this is rounding error, and its true value is 0.
DECIMAL_TOLERANCE = Decimal("1e-90")


def use_high_precision() -> AbstractContextManager[decimal.Context]:
    return decimal.localcontext(decimal.Context(prec=150))


def convert_to_decimal(value: Fraction) -> Decimal:
    return Decimal(value.numerator) / value.denominator


def extract_submatrix(matrix: FractionMatrix, states: Sequence[str]) -> Array:
    """Return the transitions among `states`, as Decimal [state, next state]."""
    return np.array(
        [[convert_to_decimal(matrix[row][column]) for column in states] for row in states]
    )


def compute_expected_visits(step: Array) -> Array:
    """Return (I − step)⁻¹ by Gauss–Jordan elimination. A substochastic `step` needs no pivoting."""
    size = len(step)
    identity = np.identity(size, dtype=int).astype(object) * Decimal(1)
    augmented = np.hstack([identity - step, identity])
    for pivot in range(size):
        columns = np.flatnonzero(augmented[pivot])
        augmented[pivot, columns] = pivot_row = augmented[pivot, columns] / augmented[pivot, pivot]
        rows = [row for row in np.flatnonzero(augmented[:, pivot]) if row != pivot]
        augmented[np.ix_(rows, columns)] -= np.outer(augmented[rows, pivot], pivot_row)
    return augmented[:, size:]
