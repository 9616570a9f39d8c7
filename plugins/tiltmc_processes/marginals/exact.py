"""Quantiles that are right in both tails, or say that they are not.

SciPy's far quantile stands if `cdf` or `sf` gives its chance back. If not, it is found from the density, or else by
bisection. A sample for which all three fail makes the result unreliable.
"""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, Notice, RunError, keep_time, note
from tiltmc_processes.marginals.lattices import Lattice
from tiltmc_processes.marginals.standard import SMALLEST, Standard, tails_of
from tiltmc_processes.marginals.tails import Tail

_FAR = 1e-4  # up to here, even 1 - cdf keeps twelve digits
_AGREED = 1e-6  # the relative error allowed in a chance
_RESOLVED = 1e-12  # or in a value, next to an end where the chance changes faster than a float can
_LEAST_INTEGER = np.iinfo(np.int64).min


def ordered(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """Map the bits of floats to integers in the same order, and back."""
    return np.where(bits < 0, _LEAST_INTEGER - bits, bits)


def agreed(laws: Sequence[Standard], kinds: NDArray[np.intp], normals: Array) -> Array:
    """Return SciPy's quantile of each normal by its own continuous law, a family at a time; or NaN if it is wrong."""
    values, families = np.full(len(normals), np.nan), dict[object, list[int]]()
    for kind in np.unique(kinds):
        families.setdefault(laws[kind].family, []).append(kind)
    for family, members in families.items():
        shapes = np.array([laws[kind].shapes for kind in members], float)
        for side in (-1, 1) if len(members) > 1 else ():  # a lone law knows better ways
            keep_time()
            own = np.flatnonzero(np.isin(kinds, members) & ((normals > 0) == (side > 0)))
            law = Standard(family, tuple(shapes[np.searchsorted(members, kinds[own])].T))
            found = law.quantile(tails := tails_of(normals[own]), side)
            values[own] = np.where(np.abs(law.tail(found, side) - tails) <= _AGREED * tails, found, np.nan)
    return values


@attrs.frozen(eq=False, slots=False)
class Exact:
    law: Standard
    _tails: dict[int, Tail | None] = attrs.field(factory=dict)

    @cached_property
    def lattice(self) -> Lattice | None:
        return None if self.law.continuous else Lattice.of(self.law)

    def _tail(self, side: int) -> Tail | None:
        """Return the tail from the density, if it holds the mass that it should."""
        if side not in self._tails:
            start = self.law.quantile(np.array([_FAR]), side)
            with np.errstate(all="ignore"):
                tail = Tail.of(self.law, side, start[0], _FAR / self.law.density(start)[0])
            self._tails[side] = tail if abs(tail.mass - self.law.tail(start, side)[0]) < _AGREED * _FAR else None
        return self._tails[side]

    def _agree(self, values: Array, tails: Array, side: int) -> NDArray[np.bool_]:
        law = self.law
        if not law.continuous:
            inner, outer = law.tail(values - (side > 0), side), law.tail(values - (side < 0), side)
            return (
                (outer <= tails) & (tails <= inner) & (np.abs(inner - outer - law.density(values)) <= _AGREED * inner)
            )
        good = np.abs(law.tail(values, side) - tails) <= _AGREED * tails
        if not good.all():
            values, tails = values[~good], tails[~good]
            step = side * (_RESOLVED * np.abs(np.nan_to_num(values)) + SMALLEST)
            with np.errstate(all="ignore"):
                inner, outer = law.tail(values - step, side), law.tail(values + step, side)
                # A step in `1 - cdf` is rounding, unless the density is steep enough for it, or ends there.
                steep = 100 * np.abs(step) * law.density(values - step) >= inner - outer
                ends = (law.density(values + step) == 0) | (np.abs(values - law.end(side)) <= 1e-9 * np.abs(values))
            good[~good] = (outer <= tails) & (tails <= inner) & (steep | ends) & np.isfinite(values)
        return good

    def _bisected(self, tails: Array, side: int) -> Array:
        """Halve the floats between the median and the end. Steps out are short, as `sf` may fail far out."""
        inner = np.full(len(tails), self.law.quantile(np.array([0.5]), side)[0])
        outer, step = inner.copy(), np.maximum(np.abs(inner), 1)
        while (short := (self.law.tail(outer, side) > tails) & (step < 1e290)).any():
            inner[short], outer[short] = outer[short], outer[short] + side * step[short]
            step *= min(max(2, step[0] / 1e6), 1e15)
        near, far = ordered(inner.view(np.int64)), ordered(outer.view(np.int64))
        for _ in range(64):
            keep_time()
            middle = (near >> 1) + (far >> 1) + (near & far & 1)
            short = self.law.tail(ordered(middle).view(float), side) > tails
            near, far = np.where(short, middle, near), np.where(short, far, middle)
        found = np.clip(ordered(far).view(float), *self._ends)
        return found if self.law.continuous else found.round()

    def _side(self, normals: Array, side: int) -> Array:
        tails = tails_of(normals)
        values = self.law.quantile(tails, side)
        doubted = np.flatnonzero((tails < _FAR) | ~np.isfinite(values))
        if doubted.size:
            doubted = doubted[~self._agree(values[doubted], tails[doubted], side)]
        if doubted.size and self.law.continuous and (tail := self._tail(side)):
            values[doubted] = np.where(tails[doubted] < _FAR, tail.values(np.abs(normals[doubted])), np.nan)
            doubted = doubted[np.isnan(values[doubted])]
        if doubted.size:
            values[doubted] = self._bisected(tails[doubted], side)
            if np.isnan(values[doubted]).any():
                raise RunError(f"SciPy cannot compute the quantiles of the input with the law {self.name}")
            if not self._agree(values[doubted], tails[doubted], side).all():
                text = (
                    f"SciPy cannot compute the law {self.name} as far into its {'upper' if side > 0 else 'lower'} "
                    "tail as the samples went. Write the input as a function of one whose law it can."
                )
                note(Notice("inexact-tail", text, doubts=True))
        return np.clip(values, *self._ends)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return self.law.end(-1), self.law.end(1)

    @property
    def name(self) -> str:
        return f"{self.law.family.name}({', '.join(map(str, self.law.shapes))})"

    def values(self, normals: Array) -> Array:
        values = self.lattice.values(normals) if self.lattice else np.full(normals.shape, np.nan)
        if (unknown := np.isnan(values)).any():
            for side, chosen in ((1, unknown & (normals > 0)), (-1, unknown & (normals <= 0))):
                if chosen.any():
                    values[chosen] = self._side(normals[chosen], side)
        return values

    def normals(self, values: Array) -> Array:
        """Return the normals that give these values of a continuous law."""
        from scipy.special import ndtri

        below, above = self.law.tail(values, -1), self.law.tail(values, 1)
        for side, tails in ((-1, below), (1, above)):
            if (far := tails < 1e-15 / _AGREED).any() and (tail := self._tail(side)):  # 1 - cdf is too coarse here
                tails[far] = np.where(np.isnan(chances := tail.chances(values[far])), tails[far], chances)
        return np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), SMALLEST))
