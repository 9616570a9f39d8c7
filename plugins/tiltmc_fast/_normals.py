"""Normal quantiles in a loop that vectorises; the twin of `scipy.special.ndtri`.

With w = -log(4u(1 - u)), the quantile divided by 2u - 1 is a smooth function of w (the form is due to
Giles, 2011). For w < 6.25, which holds 99.9% of the points, one polynomial gives it. A second
pass mends the tails.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfinv

from tiltmc import Array
from tiltmc_fast._compile import inlined, kernel
from tiltmc_fast._elementary import logarithm

_CACHED, _SCANNED = 1024, 64
_REACH = 6.25
_EDGE = math.sqrt(-math.expm1(-_REACH)) / 2


def _quantile_ratio(t: Any) -> Any:
    centred = np.sqrt(-np.expm1(-(t + 1) * _REACH / 2))
    return math.sqrt(2) * erfinv(centred) / centred


_RATIO = chebyshev.cheb2poly(chebyshev.chebinterpolate(_quantile_ratio, 23))[::-1].copy()


@kernel
def _tail_quantile(u: float) -> float:
    p = min(u, 1 - u)
    log_p = math.log(p)
    z = math.sqrt(-2 * log_p - math.log(-4 * math.pi * log_p))
    for _ in range(4):  # Newton's method on the log of the tail probability
        tail = math.erfc(z / math.sqrt(2)) / 2
        z += (math.log(tail) - log_p) * tail * math.sqrt(2 * math.pi) * math.exp(z * z / 2)
    return z if u > 0.5 else -z


@kernel
def _fill(uniforms: Array, out: Array) -> None:
    # Two short loops keep more points in flight than one long one.
    for i in range(len(uniforms)):
        u = uniforms[i]
        out[i] = logarithm(4 * u * (1 - u)) * (-2 / _REACH) - 1
    for i in range(len(uniforms)):
        u, t = uniforms[i], out[i]
        odd = even = 0.0
        for k in range(0, len(_RATIO), 2):
            odd = odd * (t * t) + _RATIO[k]
            even = even * (t * t) + _RATIO[k + 1]
        out[i] = (2 * u - 1) * (odd * t + even)


@inlined
def _mend_tails(uniforms: Array, out: Array) -> None:
    outside = 0
    for i in range(len(uniforms)):  # this count vectorises, and is mostly 0
        outside += abs(uniforms[i] - 0.5) > _EDGE
    for i in range(len(uniforms) if outside else 0):
        if abs(uniforms[i] - 0.5) > _EDGE:
            out[i] = _tail_quantile(uniforms[i])


@kernel
def fill_quantiles(uniforms: Array, out: Array) -> None:
    for start in range(0, len(uniforms), _CACHED):
        some, theirs = uniforms[start : start + _CACHED], out[start : start + _CACHED]
        _fill(some, theirs)
        for at in range(0, len(some), _SCANNED):
            _mend_tails(some[at : at + _SCANNED], theirs[at : at + _SCANNED])


def normal_quantiles(uniforms: Array) -> Array:
    """Return the normal quantiles of `(n, dim)` uniforms in (0, 1), stored column by column."""
    columns = np.ascontiguousarray(uniforms.T)
    out = np.empty_like(columns)
    fill_quantiles(columns.reshape(-1), out.reshape(-1))
    return out.T
