"""A law's far tail from its density alone, which keeps its digits where `1 - cdf` has none.

The distance from the start is `scale * (exp(u) - 1)`, or toward a finite end, the share `1 - exp(-u)` of the way. The
density is summed inward over cells of u, and u is interpolated against the normal that has the same tail.
"""

import attrs
import numpy as np

from tiltmc import Array
from tiltmc_processes.marginals.standard import SMALLEST, Standard, normal_density, tails_of

_EDGES = np.expm1(np.linspace(0, 6.5, 1025))  # exp(u) reaches the largest floats, in cells that start at 1 / 157
_POINTS = 8  # of Gauss and Legendre in each cell


@attrs.frozen(eq=False)
class Tail:
    """`mass` is the chance beyond `start`. `normals` are sizes, whatever the side."""

    start: float
    end: float
    scale: float
    mass: float = np.nan
    normals: Array = attrs.field(factory=lambda: np.empty(0))
    slopes: Array = attrs.field(factory=lambda: np.empty(0))

    def _at(self, u: Array) -> tuple[Array, Array]:
        """Return the values, and the sizes of their derivatives in u."""
        if np.isfinite(self.end):
            left = (self.end - self.start) * np.exp(-u)
            return self.end - left, np.abs(left)
        return self.start + self.scale * np.expm1(u), abs(self.scale) * np.exp(u)

    @classmethod
    def of(cls, law: Standard, side: int, start: float, scale: float) -> "Tail":
        from scipy.special import ndtri

        tail, (points, weights) = cls(start, law.end(side), side * scale), np.polynomial.legendre.leggauss(_POINTS)
        halves = np.diff(_EDGES)[:, None] / 2
        with np.errstate(all="ignore"):
            values, rates = tail._at(np.hstack([_EDGES[:-1, None], _EDGES[:-1, None] + halves * (points + 1)]))
            densities = np.nan_to_num(law.density(values) * rates, posinf=0)
            densities[np.maximum.accumulate(densities.sum(axis=1) <= 0)] = 0  # further out, a formula may overflow
            beyond = np.cumsum((densities[:, 1:] * halves @ weights)[::-1])[::-1]
            # The last cells before the density gives out say little, as what lies past them is not counted.
            last = beyond[np.count_nonzero(beyond > 0) - 1]
            known = np.minimum.accumulate((beyond > 1e8 * last) & (densities[:, 0] > 0) & (beyond > SMALLEST / 1e5))
            normals = -ndtri(beyond[known])
            count = int(np.minimum.accumulate(np.diff(normals, prepend=-np.inf) > 0).sum())
            slopes = normal_density(normals[:count]) / densities[:count, 0]
        return attrs.evolve(tail, mass=float(beyond[0]), normals=normals[:count], slopes=slopes)

    def values(self, normals: Array) -> Array:
        """Return the quantiles, or NaN where the density does not reach."""
        from scipy.interpolate import CubicHermiteSpline

        if len(self.normals) < 2:
            return np.full(normals.shape, np.nan)
        spline = CubicHermiteSpline(self.normals, _EDGES[: len(self.normals)], self.slopes, extrapolate=False)
        last = self._at(_EDGES[len(self.normals) - 1 :][:1])[0][0]
        # Where the floats run out beside a finite end, all that lies further out is as good as there.
        most = self.normals[-1] if abs(last - self.end) <= 1e-9 * abs(last) else np.inf
        return self._at(spline(np.clip(normals, self.normals[0], most)))[0]

    def chances(self, values: Array) -> Array:
        """Return the chance beyond each value, or NaN."""
        from scipy.interpolate import CubicHermiteSpline

        if len(self.normals) < 2:
            return np.full(values.shape, np.nan)
        with np.errstate(all="ignore"):
            finite = np.isfinite(self.end)
            u = np.log(
                (self.end - self.start) / (self.end - values) if finite else 1 + (values - self.start) / self.scale
            )
        return tails_of(
            CubicHermiteSpline(_EDGES[: len(self.normals)], self.normals, 1 / self.slopes, extrapolate=False)(u)
        )
