"""Draw from any tilt of the normal law, by a rising, piecewise linear map of a standard normal u.

The weights are those of the map itself, so they are exact however coarse it is.
"""

from functools import cached_property

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array

_REACH = 8.0  # of u, which a uniform of 52 bits cannot pass by much
_LEAST_SLOPE = 1e-6  # keeps the map one to one where the tilted law ends

Rows = NDArray[np.intp]


@attrs.frozen(eq=False, slots=False)
class Lines:
    """Piecewise linear functions of u, one for each row of `values`, which are given at even nodes.

    Beyond the nodes they go on with the slope `beyond`.
    """

    values: Array
    beyond: float = 1.0

    @property
    def nodes(self) -> Array:
        return np.linspace(-_REACH, _REACH, self.values.shape[1])

    @cached_property
    def slopes(self) -> Array:
        """Those of the cells, with one more cell at each end."""
        return np.pad(np.diff(self.values) / np.diff(self.nodes), ((0, 0), (1, 1)), constant_values=self.beyond)

    @cached_property
    def _intercepts(self) -> Array:
        starts = np.maximum(np.arange(-1, len(self.nodes)), 0)
        return self.values[:, starts] - self.slopes * self.nodes[starts]

    def cells(self, rows: Rows, u: Array) -> Rows:
        """Return the flat index of the cell of each of `(d, n)` points. Row i follows the function `rows[i]`."""
        count = len(self.nodes)
        places = u * ((count - 1) / (2 * _REACH))
        places += (count + 1) / 2
        cells = np.clip(places, 0, count, out=places).astype(np.intp)
        if rows.any():
            cells += rows.reshape(len(u), -1) * (count + 1)
        return cells

    def at(self, cells: Rows, u: Array) -> Array:
        values = self.slopes.take(cells)
        values *= u
        values += self._intercepts.take(cells)
        return values


@attrs.frozen(eq=False, slots=False)
class Transport:
    """`log_masses` holds the log of each tilt's mean under the normal law."""

    lines: Lines
    log_masses: Array

    @classmethod
    def of(cls, grid: Array, log_tilts: Array, nodes: int) -> "Transport":
        """Follow each row's `exp(log_tilts)`, given at an even `grid`, times the normal density."""
        from scipy.special import ndtri

        logs = log_tilts - grid**2 / 2
        densities = np.exp(np.maximum(logs - (tops := logs.max(axis=1))[:, None], -600))
        masses = densities[:, 1:] + densities[:, :-1]
        below, above = np.cumsum(masses, axis=1), np.cumsum(masses[:, ::-1], axis=1)[:, ::-1]
        totals = below[:, -1:]
        below, above = below[:, :-1] / totals, above[:, 1:] / totals
        normals = ndtri(np.minimum(below, above)) * np.where(below < above, 1, -1)
        u = np.linspace(-_REACH, _REACH, nodes)
        values = np.array([np.interp(u, row, grid[1:-1]) for row in normals]) + _LEAST_SLOPE * u
        return cls(Lines(values), tops + np.log(totals[:, 0] * (grid[1] - grid[0]) / np.sqrt(8 * np.pi)))

    @cached_property
    def _log_slopes(self) -> Array:
        return np.log(self.lines.slopes)

    def moved(self, rows: Rows, u: Array) -> tuple[Array, Array]:
        """Return the images of `(d, n)` normals, and each column's log ratio of the normal law to theirs."""
        z = self.lines.at(cells := self.lines.cells(rows, u), u)
        squares = np.einsum("ij,ij->j", u, u) - np.einsum("ij,ij->j", z, z)
        return z, squares / 2 + self._log_slopes.take(cells).sum(axis=0)

    def sources(self, rows: Rows, z: Array) -> Array:
        """Return the normals that are moved to these."""
        nodes, values = self.lines.nodes, self.lines.values[rows]
        inside = np.array([np.interp(row, own, nodes) for row, own in zip(z, values, strict=True)])
        return inside + z - np.clip(z, values[:, :1], values[:, -1:])
