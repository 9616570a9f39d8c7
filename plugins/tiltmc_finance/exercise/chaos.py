"""A Wiener chaos expansion, and its martingale, without the whole design matrix.

A term is a product of Hermite polynomials of the normals, each scaled to a variance of 1. Its conditional mean
is 0 until its last normal is known, and the term itself from then on. So a term is a prefix, of lower order in
earlier normals, times a polynomial of its last. Only the prefixes are stored, and the rest is matrix products.
"""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array


def terms_of(dim: int, order: int) -> int:
    """Return the terms of an expansion, the constant included."""
    return math.comb(dim + order, order)


@attrs.frozen(eq=False, slots=False)
class Chaos:
    dim: int
    order: int

    @cached_property
    def _prefixes(self) -> tuple[list[tuple[Any, Any, Any]], Any, Any]:
        """Each generation's parents, powers and last normals; and every prefix's order and last normal."""
        generations, orders, lasts, first = list[Any](), np.zeros(1, int), np.full(1, -1), 0
        while True:
            later = np.arange(self.dim) > lasts[first:, None, None]
            fits = orders[first:, None, None] + np.arange(1, self.order + 1)[:, None] < self.order
            parents, powers, normals = np.nonzero(later & fits)
            if not len(parents):
                return generations, orders, lasts
            generations.append((parents + first, powers, normals))
            first, orders = len(orders), np.append(orders, orders[parents + first] + powers + 1)
            lasts = np.append(lasts, normals)

    @cached_property
    def _places(self) -> list[tuple[Any, Any]]:
        """For each power of the last normal, the prefixes that it may follow, and which normals come after each."""
        _, orders, lasts = self._prefixes
        chosen = [np.flatnonzero(orders + power < self.order) for power in range(self.order)]
        return [(rows, np.arange(self.dim)[:, None] > lasts[rows]) for rows in chosen]

    @property
    def peers(self) -> Array:
        """For each coefficient, the number of terms of its order."""
        places = enumerate(self._places)
        orders = np.concatenate([(self._prefixes[1][rows] + power)[np.nonzero(ok)[1]] for power, (rows, ok) in places])
        return np.bincount(orders)[orders].astype(float)

    def expanded(self, normals: Array) -> tuple[Array, Array]:
        """Return the polynomials, `(order, dim, n)`, and the prefixes of `(dim, n)` normals."""
        powers = [np.ones(normals.shape), normals]
        for k in range(1, self.order):
            powers.append((normals * powers[k] - k**0.5 * powers[k - 1]) / (k + 1) ** 0.5)
        polynomials, prefixes = np.stack(powers[1:]), np.ones((1, normals.shape[1]))
        for parents, power, last in self._prefixes[0]:
            prefixes = np.vstack([prefixes, prefixes[parents] * polynomials[power, last]])
        return polynomials, prefixes

    def increments(self, coefficients: Array, polynomials: Array, prefixes: Array) -> Array:
        """Return what the martingale gains as each normal becomes known, `(dim, n)`."""
        total, at = np.zeros(polynomials.shape[1:]), 0
        for polynomial, (rows, allowed) in zip(polynomials, self._places, strict=True):
            matrix, count = np.zeros(allowed.shape), int(np.count_nonzero(allowed))
            matrix[allowed], at = coefficients[at : at + count], at + count
            total += polynomial * (matrix @ prefixes[rows])
        return total

    def gradient(self, weights: Array, polynomials: Array, prefixes: Array) -> Array:
        """Return the gradient, in the coefficients, of the sum of the increments times `(dim, n)` weights."""
        pairs = zip(polynomials, self._places, strict=True)
        return np.concatenate(
            [((weights * polynomial) @ prefixes[rows].T)[allowed] for polynomial, (rows, allowed) in pairs]
        )
