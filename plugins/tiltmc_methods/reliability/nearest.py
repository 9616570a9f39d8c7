"""The points of an event's boundary that are locally nearest to the origin of the normals.

Each is the least `|u|**2` that keeps some margins on the far side of 0, by SciPy's SLSQP. A corner is thus found as
well as a smooth side is. A point stands only if it is on the boundary, and no probe around it is nearer.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from tiltmc import Array

Ways = Sequence[Sequence[int]]

_STEP = 1e-4  # of the differences: well above a solver's rounding, and far under any radius of curvature
_MOST_AXES = 40  # SLSQP takes their cube in time; with more, it works in the span of the gradients
SAME = 0.4  # standard deviations between two points that count as one
_FRUITLESS, _MOST_STARTS = 4, 48  # in a row and in all
_PROBES, _PROBE_REACH, _GAIN = 24, 0.4, 0.004  # a probe lies that far aside, and that much nearer to the origin
_UNDEFINED = 1e299  # a score that stands for NaN or infinity


def score_of(values: Array, ways: Ways) -> Array:
    """Return, from `(n, m)` margins, a score that is positive where all those of one way are."""
    return np.max([values[:, list(way)].min(axis=1) for way in ways], axis=0)


def directions(points: Array) -> Array:
    return points / np.maximum(np.linalg.norm(points, axis=-1, keepdims=True), 1e-300)


@attrs.frozen(eq=False, slots=False)
class Boundary:
    """`margins` maps `(n, dim)` normals to `(n, m)` values. The event holds where those of one way are positive."""

    margins: Callable[[Array], Array]
    ways: Ways
    dim: int
    generator: np.random.Generator

    @cached_property
    def side(self) -> int:
        """-1 if the event holds at the origin, and otherwise 1."""
        return -1 if score_of(self.margins(np.zeros((1, self.dim))), self.ways)[0] > 0 else 1

    def depth(self, points: Array) -> Array:
        """Return a score that is positive across the boundary from the origin."""
        return self.side * score_of(self.margins(points), self.ways)

    def _columns(self, point: Array) -> list[int]:
        """Return the margins that decide the side of the points around this one."""
        values = self.margins(point[None])[0]
        if self.side < 0:
            return sorted({min(way, key=values.__getitem__) for way in self.ways})
        return list(max(self.ways, key=lambda way: values[list(way)].min()))

    def _slopes(self, point: Array, axes: Array, columns: list[int]) -> Array:
        values = np.clip(self.margins(np.vstack([point, point + _STEP * axes]))[:, columns], -_UNDEFINED, _UNDEFINED)
        return self.side * (values[1:] - values[0]).T / _STEP

    def _within(self, axes: Array, start: Array, columns: list[int], sizes: Array) -> Array:
        from scipy.optimize import minimize

        constraint = {
            "type": "ineq",
            "fun": lambda z: self.side * self.margins((z @ axes)[None])[0, columns] / sizes,
            "jac": lambda z: self._slopes(z @ axes, axes, columns) / sizes[:, None],
        }
        keys = {"bounds": [(-40, 40)] * len(axes), "options": {"maxiter": 50, "ftol": 1e-7}}
        found = minimize(
            lambda z: (z @ z / 2, z), axes @ start, jac=True, method="SLSQP", constraints=constraint, **keys
        )
        return found.x @ axes

    def _solved(self, point: Array, columns: list[int]) -> Array | None:
        from scipy.linalg import orth

        every, spanning = np.eye(self.dim), [directions(point)]
        for _ in range(_MOST_AXES // 2):
            sizes = np.linalg.norm(slopes := self._slopes(point, every, columns), axis=1)
            if not (np.isfinite(sizes).all() and sizes.any()):
                return None
            sizes = np.where(sizes > 0, sizes, sizes.max())
            if self.dim <= _MOST_AXES:
                return self._within(every, point, columns, sizes)
            spanning += list(directions(slopes))
            point, last = self._within(orth(np.transpose(spanning), 1e-6).T, point, columns, sizes), point
            if np.linalg.norm(point - last) < 1e-3:
                break
        return point

    def descend(self, start: Array, columns: Sequence[int] = ()) -> Array | None:
        """Return the nearest point that a start leads to. A saddle is left by way of a probe that is nearer."""
        for _ in range(3):
            with np.errstate(all="ignore"):
                point = self._solved(start, list(columns) or self._columns(start))
            if point is None or not np.isfinite(point).all():
                return None
            if (distance := np.linalg.norm(point)) < _GAIN:
                return point
            aside = directions(self.generator.standard_normal((_PROBES, self.dim)))
            aside *= min(_PROBE_REACH, distance / 2) * np.linspace(0, 1, _PROBES)[:, None]
            probes = directions(point + aside) * (distance - _GAIN)
            beyond, *depths = self.depth(np.vstack([point * (1 + _GAIN / distance), probes]))
            if max(depths) <= 0:
                # Along its ray, a thin corner may be crossed within the gain, or only touched.
                here = self.depth(point[None])[0]
                return point if beyond > 0 or abs(here) < 0.1 * abs(depths[0]) else None
            start, columns = probes[np.argmax(depths)], ()
        return None

    def points(self, starts: Array) -> Iterator[Array]:
        """Yield the distinct points that each way leads to, and then the starts in the directions least tried."""
        found: list[Array] = []

        def is_new(point: Array | None) -> bool:
            if point is None or any(np.linalg.norm(point - known) < SAME for known in found):
                return False
            found.append(point)
            return True

        for way in self.ways[:_MOST_STARTS] if self.side > 0 else [()]:
            if is_new(self.descend(0.05 * directions(self.generator.standard_normal(self.dim)), way)):
                yield found[-1]
        tried, fruitless = list[Array](), 0
        while fruitless < _FRUITLESS and len(tried) < min(len(starts), _MOST_STARTS):
            known = directions(np.reshape([*found, *tried], (-1, self.dim)))
            tried.append(starts[(directions(starts) @ known.T).max(axis=1, initial=-1).argmin()])
            fruitless += 1
            if is_new(self.descend(tried[-1])):
                fruitless = 0
                yield found[-1]
