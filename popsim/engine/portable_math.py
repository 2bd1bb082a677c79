"""`exp` and `log` built from basic arithmetic, accurate to about 15 digits.

A math library's last digit may differ between processors, and the results of a seed must not.
"""

import math

from popsim.utils.jit import inline

_LOG_2, _SQRT_HALF = 0.6931471805599453, 0.7071067811865476


@inline
def exp(x: float) -> float:
    """Return eˣ by its Taylor series, with `x` clamped to ±700."""
    x = max(-700.0, min(700.0, x))
    exponent = math.floor(x / _LOG_2 + 0.5)
    total = 1.0
    remainder = x - exponent * _LOG_2
    for term in range(13, 0, -1):
        total = 1.0 + total * (remainder * (1.0 / term))
    return math.ldexp(total, exponent)


@inline
def log(x: float) -> float:
    """Return the natural logarithm of `x` > 0, by the series of 2·artanh."""
    mantissa, exponent = math.frexp(x)
    if mantissa < _SQRT_HALF:
        mantissa = 2 * mantissa
        exponent -= 1
    ratio = (mantissa - 1) / (mantissa + 1)
    total = 0.0
    for term in range(19, 0, -2):
        total = 1.0 / term + total * (ratio * ratio)
    return exponent * _LOG_2 + 2 * ratio * total
