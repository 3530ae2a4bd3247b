"""exp, log and a cosine for compiled kernels, by Taylor series with no branches or calls.

Unlike a loop over numba's own, a loop over these is vectorised.
"""

from functools import partial
from math import factorial

import numpy as np

from xlidar.kernels.compiler import bits_of, from_bits, helper

_ROUNDER = 1.5 * 2.0**52  # adding this rounds a double to a whole number, which its last bits hold
_LOG_2 = np.log(2.0)
# The same in two parts. The first has few bits, so that its multiples are exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.693145751953125, 1.4286068203094173e-06
# The series' coefficients, from the highest power down. The last two are of f(x) / x, in x^2.
_EXP_SERIES = np.array([1 / factorial(power) for power in range(13, -1, -1)])
_ARTANH_SERIES = 1 / np.arange(21.0, 0, -2)
_SINE_SERIES = np.array([(-1) ** k / factorial(2 * k + 1) for k in range(10, -1, -1)])
_fused = partial(helper, fastmath={"contract"})  # a product and a sum are one instruction


@_fused
def exp(x: float) -> float:
    """exp(x) for x within 700 of zero, as 2^k exp(r) with r small."""
    rounded = _ROUNDER + x * (1 / _LOG_2)
    k = rounded - _ROUNDER
    r = (x - k * _LOG_2_HEAD) - k * _LOG_2_TAIL
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    return series * from_bits((bits_of(rounded) + 1023) << 52)


@_fused
def log(x: float) -> float:
    """log(x) for a positive x that is not subnormal.

    x is 2^k m with m near one, and log m = 2 artanh((m - 1) / (m + 1)).
    """
    k = (bits_of(x) - bits_of(np.sqrt(0.5))) >> 52
    m = from_bits(bits_of(x) - (k << 52))
    s = (m - 1) / (m + 1)
    k_as_double = from_bits(bits_of(_ROUNDER) + k) - _ROUNDER  # AVX2 cannot convert integers
    series = 0.0
    for coefficient in _ARTANH_SERIES:
        series = series * (s * s) + coefficient
    return k_as_double * _LOG_2 + 2 * s * series


@_fused
def cos_pi(x: float) -> float:
    """cos(pi x) for x from zero to one, as the sine of pi (1 / 2 - x)."""
    angle = np.pi * (0.5 - x)
    series = 0.0
    for coefficient in _SINE_SERIES:
        series = series * (angle * angle) + coefficient
    return angle * series
