"""A scipy.stats law with no `loc` or `scale`, behind calls that neither warn nor fail."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from tiltmc import Array

SMALLEST = 1e-300  # the least chance, 37 standard deviations out, whose reciprocal is still safe

# Filters for warnings belong to the whole process, so threads take turns.
_FILTERS = threading.RLock()


def tails_of(normals: Array) -> Array:
    """Return the chance beyond each normal, on its own side."""
    from scipy.special import ndtr

    return np.maximum(ndtr(-np.abs(normals)), SMALLEST)


def normal_density(normals: Array) -> Array:
    return np.exp(-normals * normals / 2) / np.sqrt(2 * np.pi)


@attrs.frozen
class Standard:
    """`side` is 1 for the upper tail, and -1 for the lower. Where SciPy cannot answer, the answer is NaN."""

    family: Any
    shapes: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[object, ...]:
        """SciPy's own families go by name, so that a worker knows them as its own."""
        from scipy import stats

        if vars(stats).get(self.family.name) is self.family:
            return Standard.named, (self.family.name, self.shapes)
        return Standard, (self.family, self.shapes)

    @staticmethod
    def named(name: str, shapes: tuple[float, ...]) -> "Standard":
        from scipy import stats

        return Standard(vars(stats)[name], shapes)

    @property
    def continuous(self) -> bool:
        from scipy.stats import rv_discrete

        return not isinstance(self.family, rv_discrete)

    @property
    def is_searched(self) -> bool:
        """Whether SciPy has no formula for a quantile, and searches for each one alone, in a millisecond or more."""
        from scipy.stats import rv_continuous

        return type(self.family)._ppf is rv_continuous._ppf

    def _asked(self, method: Callable[..., Array], points: Array) -> Array:
        with _FILTERS, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                return np.array(method(points, *self.shapes), float)
            except (ArithmeticError, RuntimeError, ValueError, MemoryError):
                return np.full(np.broadcast(points, *self.shapes).shape, np.nan)

    def end(self, side: int) -> float:
        return float(self.family.support(*self.shapes)[side > 0])

    def density(self, values: Array) -> Array:
        return self._asked(self.family.pdf, values) if self.continuous else self._asked(self.family.pmf, values.round())

    def tail(self, values: Array, side: int) -> Array:
        return self._asked(self.family.sf if side > 0 else self.family.cdf, values)

    def quantile(self, tails: Array, side: int) -> Array:
        return self._asked(self.family.isf if side > 0 else self.family.ppf, tails)
