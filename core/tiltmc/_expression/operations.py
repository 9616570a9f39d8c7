"""The operations that an expression can perform.

Every array has the sample axis last, so a vector is `(d, n)` and a constant vector is `(d, 1)`. Truth
values are 0.0 and 1.0, or NaN where they rest on a NaN: an undefined comparison is never just false.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tiltmc._base.arrays import Array

Operation = Callable[..., Array]


def _has_nan(a: Array) -> bool:
    return bool(np.isnan(np.min(a)))


def _compare(relation: np.ufunc, a: Array, b: Array) -> Array:
    truth = relation(a, b).astype(float)
    return np.where(np.isnan(a) | np.isnan(b), np.nan, truth) if _has_nan(a) or _has_nan(b) else truth


def _choose(condition: Array, then: Array, otherwise: Array) -> Array:
    chosen = np.where(condition != 0, then, otherwise)
    return np.where(np.isnan(condition), np.nan, chosen) if _has_nan(condition) else chosen


def _reduce(reduction: Operation, a: Array) -> Array:
    return reduction(a, axis=tuple(range(np.ndim(a) - 1))) if np.ndim(a) > 1 else a


def _stack(*items: Array) -> Array:
    return np.stack(np.broadcast_arrays(*map(np.atleast_1d, items)))


def _take(table: Array, places: Array) -> Array:
    return np.moveaxis(table[..., 0].take(np.nan_to_num(places).astype(int) % len(table), axis=0), 0, -1)


def _special(name: str, a: Array) -> Array:
    import scipy.special

    return getattr(scipy.special, name)(a)


_NUMPY_NAMES = "abs sqrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh floor ceil sign"
_INVERSES = "sin cos tan sinh cosh tanh"
_SCIPY_NAMES = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln", "normal_cdf": "ndtr"}

ELEMENTARY: dict[str, Operation] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    **{prefix + name: getattr(np, f"arc{name}") for name in _INVERSES.split() for prefix in ("a", "arc")},
    **{name: partial(_special, target) for name, target in _SCIPY_NAMES.items()},
}
BINARY: dict[str, Operation] = {"atan2": np.arctan2, "hypot": np.hypot, "pow": np.power}
REDUCTIONS: dict[str, Operation] = {
    name: partial(_reduce, getattr(np, name)) for name in ("sum", "mean", "prod", "min", "max")
}
COMPARISONS: dict[str, Operation] = {
    name: partial(_compare, getattr(np, name))
    for name in ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
}
_ARITHMETIC = "add subtract multiply divide floor_divide remainder negative minimum maximum fmin fmax"

OPERATIONS: dict[str, Operation] = {
    **ELEMENTARY,
    **BINARY,
    **REDUCTIONS,
    **COMPARISONS,
    **{name: getattr(np, name) for name in _ARITHMETIC.split()},
    "choose": _choose,
    "stack": _stack,
    "take": _take,
    "index": lambda a, index: a[index],
}
