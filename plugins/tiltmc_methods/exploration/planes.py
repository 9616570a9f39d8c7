"""Stand a plane in for each of a payoff's margins, in the space of the normals, and measure how well it fits.

Only a margin's direction and its sign are used, so its units do not matter.
"""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, Margins, Oracle, Problem
from tiltmc_methods.numerics.corners import PARALLEL, Corner

Rows = NDArray[np.integer]

_STEPS = (1e-6, 4.0)  # of a difference: the second finds the slope of a discrete input
_REACH = 2.0 ** np.arange(-1, 6)  # a tail beyond 32 standard deviations is under 1e-224
_HALVINGS, _SHARPEST = 24, 1e-6  # they place a plane to about a tenth of that softness
_ROUGH_HALVINGS = 8  # are enough for a curved edge
_WITNESSES = 12  # points on a plane, which give its misfit to about a third
_SPILL = 0.03  # of the samples fall outside flat faces, so that the error never rests on a few
_ROUNDS = 4  # a design point seldom moves after that
_MOST_PER_ROUND = 2**14  # evaluations; a whole exploration by the score costs about as much
_MOST_MISFIT = 1.0  # standard deviations, beyond which a shifted normal does better
_WIDE_POINTS = 256  # meet a second side of a margin about ten times


def margins_at(problem: Problem, normals: Array) -> Margins | None:
    with np.errstate(all="ignore"):
        return problem.payoff.margins(problem.paths(normals, strict=False))


def least_softness(normals: Array, levels: Array, corner: bool) -> Array:
    """Return the softness at which a few samples in a hundred spill over the flat faces of a corner or a union."""
    steepness = np.maximum(levels, 0) + 1
    if not corner:
        return _SPILL / steepness
    widths = np.where(normals @ normals.T < -PARALLEL, np.abs(np.add.outer(levels, levels)), np.inf).min(axis=1)
    return np.maximum(_SPILL * np.minimum(1 / steepness.sum(), widths), _SHARPEST)


@attrs.define(eq=False)
class Planes:
    """Margin i holds about where `normals[i] @ z > levels[i]`, give or take `misfits[i]`."""

    oracle: Oracle
    problem: Problem
    ways: Sequence[Sequence[int]]
    normals: Array
    levels: Array
    misfits: Array

    @classmethod
    def fitted(cls, oracle: Oracle, problem: Problem) -> "Planes | None":
        """Return None unless the payoff has several margins, and all are nearly flat."""
        dim = problem.model.noise.dim
        if not (found := oracle.apply(partial(margins_at, problem), np.zeros((1, dim)))[0]):
            return None
        count, rng = found.values.shape[1], oracle.generator()
        if count * dim > _MOST_PER_ROUND * 16:
            return None
        planes = cls(oracle, problem, found.ways, np.zeros((count, dim)), np.zeros(count), np.zeros(count))
        # Off the origin, where a symmetric margin has no slope.
        planes._place(np.arange(count), 0.1 * rng.standard_normal((1, dim)))
        if not planes._drop_the_settled(rng):
            return None
        curved = planes._curved(np.unique(np.concatenate(planes.ways)), rng)
        for _ in range(_ROUNDS if 0 < len(curved) * (dim + 1) <= _MOST_PER_ROUND else 0):
            before = planes.normals[curved]
            planes._place(curved, planes._feet(curved))
            if not np.isfinite(planes.levels[curved]).all():
                return None
            if np.abs(planes.normals[curved] - before).max() < 0.02:
                break
        if not (planes._measure(curved, rng) and planes._one_sided(rng)):
            return None
        planes.ways = [way for way in planes.ways if not planes._contradicts_itself(list(way))]
        return planes if planes.ways else None

    @property
    def softness(self) -> Array:
        """Twice the misfit keeps the variance finite where the edge is a parabola."""
        least = np.ones(len(self.levels))
        for way in map(list, self.ways):
            least[way] = np.minimum(least[way], least_softness(self.normals[way], self.levels[way], True))
        return np.maximum(least, 2 * self.misfits)

    def corners(self) -> list[Corner]:
        parts = self.normals, self.levels, self.softness
        return [Corner.of(*(part[list(way)] for part in parts)) for way in self.ways]

    def _contradicts_itself(self, way: list[int]) -> bool:
        normals, levels = self.normals[way], self.levels[way] - 5 * self.misfits[way] - _SHARPEST
        return bool(((normals @ normals.T < -PARALLEL) & (np.add.outer(levels, levels) > 0)).any())

    def _values(self, points: Array) -> Array:
        parts = self.oracle.apply(partial(margins_at, self.problem), points)
        return np.concatenate([part.values for part in parts if part])

    def _holds(self, rows: Rows, starts: Array, distances: Array) -> NDArray[np.bool]:
        points = starts + distances[:, None] * self.normals[rows]
        return self._values(points)[np.arange(len(rows)), rows] > 0

    def _crossings(self, rows: Rows, starts: Array, halvings: int = _HALVINGS) -> Array:
        """Return how far along its normal each margin starts to hold: infinity if never, and minus that if always."""
        near, far = np.zeros(len(rows)), np.full(len(rows), np.inf)
        held = self._holds(rows, starts, near)
        signs = np.where(held, -1.0, 1.0)
        for turn in range(len(_REACH) + halvings):
            searching = turn < len(_REACH)
            if len(at := np.flatnonzero(np.isinf(far) == searching)):
                tried = np.full(len(at), _REACH[turn]) if searching else (near[at] + far[at]) / 2
                crossed = self._holds(rows[at], starts[at], signs[at] * tried) != held[at]
                near[at], far[at] = np.where(crossed, near[at], tried), np.where(crossed, tried, far[at])
        return signs * (near + far) / 2

    def _place(self, rows: Rows, points: Array) -> None:
        """Take each margin's slope at its own point, or all at a single one, and find its edge along that."""
        dim, slopes = points.shape[1], np.zeros((len(rows), points.shape[1]))
        for step in _STEPS:
            if len(flat := np.flatnonzero(~slopes.any(axis=1))):
                own = points[flat] if len(points) > 1 else points
                moves = np.vstack([step * np.eye(dim), -step * np.eye(dim) if step > 1 else np.zeros(dim)])
                values = self._values((own[:, None] + moves).reshape(-1, dim)).reshape(len(own), len(moves), -1)
                values = values[np.arange(len(flat)) % len(own), :, rows[flat]]
                with np.errstate(all="ignore"):
                    rises = values[:, :dim] - values[:, dim:]
                    slopes[flat] = np.nan_to_num(rises / np.abs(rises).max(axis=1, keepdims=True))
        self.normals[rows] = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1)
        points = np.broadcast_to(points, slopes.shape)
        self.levels[rows] = np.einsum("ij,ij->i", points, self.normals[rows]) + self._crossings(rows, points)

    def _drop_the_settled(self, rng: np.random.Generator) -> bool:
        """Drop the margins that always hold, and the ways with one that never changes. Tell if the rest have planes."""
        if len(lost := np.flatnonzero(np.isposinf(self.levels))):
            values = self._values(4 * rng.standard_normal((_WITNESSES, self.normals.shape[1])))[:, lost]
            if not (values == values[0]).all():
                return False
        kept = ([row for row in way if self.levels[row] > -np.inf] for way in self.ways if not set(way) & set(lost))
        self.ways = list(kept)
        return bool(self.ways) and all(self.ways)

    def _feet(self, rows: Rows, scatter: Array | float = 0.0) -> Array:
        """Return, on each margin's plane, the point nearest to the centre of its likeliest way, once scattered."""
        centres = np.zeros_like(self.normals)
        for corner, way in sorted(zip(self.corners(), self.ways, strict=True), key=lambda pair: pair[0].log_mass):
            centres[list(way)] = corner.centre
        points, normals = centres[rows] + scatter, self.normals[rows]
        return points + (self.levels[rows] - np.einsum("ij,ij->i", points, normals))[:, None] * normals

    def _witnesses(self, rows: Rows, rng: np.random.Generator) -> tuple[Rows, Array]:
        each = rows.repeat(_WITNESSES)
        return each, self._feet(each, rng.standard_normal((len(each), self.normals.shape[1])))

    def _curved(self, rows: Rows, rng: np.random.Generator) -> Rows:
        each, points = self._witnesses(rows, rng)
        nudges = self.softness[each] / 2
        flat = self._holds(each, points, nudges) & ~self._holds(each, points, -nudges)
        return rows[~flat.reshape(-1, _WITNESSES).all(axis=1)]

    def _measure(self, rows: Rows, rng: np.random.Generator) -> bool:
        """Move each plane to the mean of its margin's edge, and note the misfit. Tell whether all are near."""
        if len(rows) * _WITNESSES * _ROUGH_HALVINGS > _MOST_PER_ROUND:
            return False
        if len(rows):
            gaps = self._crossings(*self._witnesses(rows, rng), _ROUGH_HALVINGS).reshape(-1, _WITNESSES)
            # A point from which the margin never holds only wastes samples.
            gaps = np.minimum(gaps, _MOST_MISFIT)
            if not np.sqrt((gaps**2).mean(axis=1)).max() < _MOST_MISFIT:
                return False
            self.levels[rows] += gaps.mean(axis=1)
            self.misfits[rows] = np.maximum(gaps.std(axis=1, ddof=1), _REACH[0] / 2**_ROUGH_HALVINGS)
        return True

    def _one_sided(self, rng: np.random.Generator) -> bool:
        """Tell whether no margin holds far behind its plane. No search of the whole payoff sees that in a corner."""
        rows = np.unique(np.concatenate(self.ways))
        widths = np.geomspace(1, np.clip(self.levels[rows].max() / 1.5, 1.5, 6), _WIDE_POINTS)[:, None]
        points = widths * rng.standard_normal((_WIDE_POINTS, self.normals.shape[1]))
        behind = self.levels[rows] - points @ self.normals[rows].T - 5 * self.softness[rows] * widths**2
        return not ((self._values(points)[:, rows] > 0) & (behind > 0)).any()
