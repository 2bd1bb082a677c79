"""Gamma variates from a table of quantiles, bit-identical on every processor.

Each tail is divided into 32 octaves of probability, and each octave into 32 cells. Within a cell, a
parabola interpolates three quantiles. The relative error is about 10⁻⁷.
"""

import functools
import math

import numpy as np

from popsim.engine.portable_math import exp, log
from popsim.utils.arrays import Floats, Word
from popsim.utils.jit import inline, kernel

_OCTAVE_COUNT, _CELL_BITS = 32, 5
_KNOTS_IN_OCTAVE = 2 << _CELL_BITS
_TAIL_LENGTH = _OCTAVE_COUNT * _KNOTS_IN_OCTAVE + 1
TABLE_LENGTH = 2 * _TAIL_LENGTH
# The layout of a float64.
_MANTISSA_BITS = 52
_BITS_OF_ONE = np.uint64(1023 << 52)
_MANTISSA_MASK = np.uint64(2**_MANTISSA_BITS - 1)
_FIRST_CELL = np.uint64(1022 << _CELL_BITS)


@inline
def word_to_fraction(word: Word) -> float:
    """Return the top 52 bits of `word` as a float in [0, 1). Unlike a cast, this vectorizes."""
    return np.uint64(word >> np.uint64(12) | _BITS_OF_ONE).view(np.float64) - 1.0


@inline
def fraction_to_word(fraction: float) -> Word:
    """Invert `word_to_fraction`."""
    return (np.float64(fraction + 1.0).view(np.uint64) & _MANTISSA_MASK) << np.uint64(12)


@inline
def draw_gamma_variate(tables: Floats, start: Word, word: Word) -> float:
    """Return a variate from the quantile table at `tables[start]`.

    The top bit of `word` selects the tail. If the next 31 bits are k, the tail probability of the
    result is (k + ½)/2³².
    """
    bits = np.float64(np.int32(word >> np.uint64(32) & np.uint64(2**31 - 1)) + 0.5).view(np.uint64)
    cell = (bits >> np.uint64(_MANTISSA_BITS - _CELL_BITS)) - _FIRST_CELL
    index = start + (word >> np.uint64(63)) * np.uint64(_TAIL_LENGTH) + cell + cell
    t = word_to_fraction(bits << np.uint64(12 + _CELL_BITS))
    a = tables[index]
    b = tables[index + np.uint64(1)]
    c = tables[index + np.uint64(2)]
    return a + t * (4 * b - 3 * a - c + t * 2 * (a + c - 2 * b))


@inline
def _compute_log_gamma(shape: float) -> float:
    """Return log Γ(shape) by Stirling's series, shifted to where the series has 15 digits."""
    shift_correction = 0.0
    while shape < 30:
        shift_correction += log(shape)
        shape += 1
    series = (1 / 12 - (1 / 360 - (1 / 1260) / (shape * shape)) / (shape * shape)) / shape
    return (shape - 0.5) * log(shape) - shape + 0.9189385332046728 + series - shift_correction


@inline
def _compute_tail_ratio(shape: float, x: float, is_upper: bool, prefactor: float) -> float:
    """Return the tail probability at `x` divided by `prefactor`, which is x times the density."""
    if x < shape + 1:
        term = total = 1 / shape
        while term > 1e-17 * total:
            shape += 1
            term *= x / shape
            total += term
        return 1 / prefactor - total if is_upper else total
    # Legendre's continued fraction, evaluated from its last term.
    remainder = 0.0
    for n in range(int(10 + 150 / x + 4 * math.sqrt(shape)), 0, -1):
        remainder = n * (shape - n) / (x + 2 * n + 1 - shape + remainder)
    upper = 1 / (x + 1 - shape + remainder)
    return upper if is_upper else 1 / prefactor - upper


@kernel
def _fill_quantile_table(shape: float, table: Floats) -> None:
    """Solve for the quantiles from the median outwards, by Newton's method on a log-log scale."""
    log_gamma = _compute_log_gamma(shape)
    for tail in range(2):
        log_x = log(shape)
        for knot in range(_TAIL_LENGTH - 1, -1, -1):
            octave, step = divmod(knot, _KNOTS_IN_OCTAVE)
            log_probability = log(
                math.ldexp(1 + step / _KNOTS_IN_OCTAVE, octave - _OCTAVE_COUNT - 1)
            )
            for _ in range(100):
                x = exp(log_x)
                log_prefactor = shape * log_x - x - log_gamma
                ratio = _compute_tail_ratio(shape, x, tail == 1, exp(log_prefactor))
                change = (log_probability - log_prefactor - log(ratio)) * (
                    -ratio if tail else ratio
                )
                log_x += change
                if abs(change) < 1e-7:
                    break
            table[tail * _TAIL_LENGTH + knot] = exp(log_x)


@functools.lru_cache(maxsize=256)
def build_quantile_table(shape: float) -> Floats:
    """Return float64 [TABLE_LENGTH]: the quantiles of the gamma distribution with a rate of 1."""
    _fill_quantile_table(float(shape), table := np.empty(TABLE_LENGTH))
    return table
