"""Find the flat sides of a region that shows only one score, as `5 - x.max(axis=1)` does in Python.

A segment from a point that pays to one that does not crosses a side, and the score's gradient there is that side's
normal. In a union, a paying point that lies beyond no known side shows a new one. In a corner, so does a point that
lies within all known sides and does not pay.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, Oracle, Points, Stream
from tiltmc_methods.exploration.gradients import uphill
from tiltmc_methods.exploration.moves import Particles
from tiltmc_methods.exploration.planes import least_softness
from tiltmc_methods.exploration.subset import subset_simulation
from tiltmc_methods.measures.half_spaces import Corners
from tiltmc_methods.numerics.corners import Corner

_BATCH = 1024  # shows a side that 1% of the points reach some ten times
_AT_ONCE = 16  # segments in a round; more would mostly meet the same sides
_HALVINGS = 20  # place a side to 1e-5
_MOST_SIDES, _MOST_EVALUATIONS = 256, 2**16  # a curved edge would take sides without end
_CLEAN_ROUNDS = 2  # in a row, since one may be lucky
_SAME = 1e-3  # standard deviations; a point so near a known side lies on it
_WITNESSES = 12  # points on each side that must show it to be flat


class Facets(NamedTuple):
    """The region is where `normals @ z > levels` holds for any row, or in a corner for all."""

    normals: Array
    levels: Array

    def gaps(self, points: Array) -> Array:
        return points @ self.normals.T - self.levels

    def extended(self, oracle: Oracle, inner: Array, outer: Array) -> "Facets | None":
        """Add the sides that some segments cross. None means that one has no slope, or that there are too many."""
        for _ in range(_HALVINGS):
            pays = _pays(oracle, middle := (inner + outer) / 2)[:, None]
            inner, outer = np.where(pays, middle, inner), np.where(pays, outer, middle)
        facets = self
        for point in inner:
            if not (np.abs(facets.gaps(point)) < _SAME).any():
                if not (normal := uphill(oracle, point[None])).any():
                    return None
                facets = Facets(np.vstack([facets.normals, normal]), np.append(facets.levels, normal @ point))
        count, dim = facets.normals.shape
        return facets if len(self.levels) < count <= min(_MOST_SIDES, _MOST_EVALUATIONS / (dim + _HALVINGS)) else None

    def beside(self, points: Array, distances: Array) -> Array:
        """Return some of the points for each side, moved to lie so far beyond it."""
        rows = np.arange(len(self.levels)).repeat(_WITNESSES)
        points, each = points[np.arange(len(rows)) % len(points)], np.arange(len(rows))
        return points + (distances[rows] - self.gaps(points)[each, rows])[:, None] * self.normals[rows]


def _pays(oracle: Oracle, points: Array) -> NDArray[np.bool]:
    return np.nan_to_num(oracle.evaluate(points, strict=False)[0]) != 0


def has_flat_sides(oracle: Oracle, dim: int) -> bool:
    """Tell whether the score's gradient keeps its direction near a random point."""
    slopes = uphill(oracle, np.cumsum(np.array([[2], [_SAME]]) * oracle.generator().standard_normal((2, dim)), axis=0))
    return bool(slopes.any() and np.abs(slopes[0] - slopes[1]).max() < _SAME / 100)


def union(oracle: Oracle, dim: int) -> Facets | None:
    facets, rng, clean = Facets(np.empty((0, dim)), np.empty(0)), oracle.generator(), 0
    if _pays(oracle, np.zeros((1, dim)))[0]:
        return None
    while clean < _CLEAN_ROUNDS:
        widest = max(facets.levels.min() / 1.2, 2) if len(facets.levels) else 6
        usual, softness = rng.standard_normal((_BATCH, dim)), least_softness(*facets, False)
        if len(softness) and _pays(oracle, facets.beside(usual, softness / 2)).mean() < 0.5:
            return None
        points = np.vstack([facets.beside(usual, -softness / 2), np.geomspace(1.2, widest, _BATCH)[:, None] * usual])
        points = points[(facets.gaps(points) < -_SAME).all(axis=1)]
        strays = points[_pays(oracle, points)][:_AT_ONCE] if len(points) else points
        if not (clean := (clean + 1) * (not len(strays))):
            if not (more := facets.extended(oracle, strays, 0 * strays)):
                return None
            facets = more
    return facets if len(facets.levels) else None


def corner(oracle: Oracle, dim: int) -> Facets | None:
    rng = oracle.generator()
    start = Particles.at(rng.standard_normal((_BATCH // 2, dim)), oracle.evaluate)
    if not len(inside := subset_simulation(oracle, start, 0.2, 2).population.points):
        return None
    facets, points, centre = Facets(np.empty((0, dim)), np.empty(0)), start.points, inside.mean(axis=0)
    if not _pays(oracle, centre[None])[0]:
        return None
    while len(strays := points[~_pays(oracle, points)][:_AT_ONCE]):
        if not (more := facets.extended(oracle, centre + 0 * strays, strays)) or more.gaps(inside).min() < -_SAME:
            return None
        facets, softness = more, least_softness(*more, True)
        if _pays(oracle, facets.beside(inside, -softness / 2)).any():
            return None
        law = Corners([Corner.of(*facets, softness)])
        points = law.draw(law.start, Points(rng.random((_BATCH // 2, law.dim)).clip(1e-16), Stream(0)))[0]
        if not len(points := points[(facets.gaps(points) > _SAME).all(axis=1)]):
            return None
    return facets if len(facets.levels) else None
