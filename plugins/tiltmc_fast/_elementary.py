"""The logarithm and the exponential from bits and series, as a library call would stop a loop from vectorising."""

import math

import numpy as np

from tiltmc import Array
from tiltmc_fast._compile import inlined, kernel

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH = 2 / np.arange(19.0, 0, -2)
_TAYLOR = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
# log 2 in two parts, the first so short that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.693145751953125, 1.4286068203094173e-06
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


@inlined
def logarithm(x: float) -> float:
    """Return the log of a positive, normal float."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for k in range(len(_ATANH)):
        series = series * (s * s) + _ATANH[k]
    return np.int32(exponent) * math.log(2) + s * series


@inlined
def _power_of_two(exponent: float) -> float:
    return np.int64(np.float64(exponent + (_ROUNDER + 1023)).view(np.int64) << 52).view(np.float64)


@inlined
def exponential(x: float) -> float:
    """Return the exponential of any float. The power of two comes in halves, to overflow and underflow as it should."""
    x = 710.0 if x > 710 else -746.0 if x < -746 else x
    exponent = np.rint(x * (1 / math.log(2)))
    rest = x - exponent * _LOG_2_HIGH - exponent * _LOG_2_LOW
    odd = even = 0.0
    for k in range(0, len(_TAYLOR), 2):
        odd = odd * (rest * rest) + _TAYLOR[k]
        even = even * (rest * rest) + _TAYLOR[k + 1]
    half = np.rint(exponent / 2)
    return (odd * rest + even) * _power_of_two(half) * _power_of_two(exponent - half)


@kernel
def _exponentiate(values: Array) -> None:
    for i in range(len(values)):
        values[i] = exponential(values[i])


def exponentials(logs: Array) -> Array:
    """The twin of `np.exp`, which may overwrite its input."""
    values = np.require(logs, float, ["C", "W"])
    _exponentiate(values.reshape(-1))
    return values
