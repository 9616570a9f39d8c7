"""The value of a path in a corridor from each state, by backward recursion on a grid, and the law that it implies.

With V the value after a step, the law of the step's normal z that leaves no variance is proportional to
phi(z) V(step(x, z)). Each node of the grid gets a map from a standard normal to that law. A path's likelihood ratio is
that of the maps as they were applied, so an error in V costs variance and adds no bias.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from tiltmc import Array, Points, compiled
from tiltmc_methods.numerics.transport import KNOTS, NOTHING, quantile_maps, transported
from tiltmc_processes import Track

# The normals at which a step is taken: close where most laws lie, and out to where a float's tail ends.
_TAIL = np.array([5, 5.5, 6, 7, 8, 10, 13, 18, 26, 38.0])
_NORMALS = np.concatenate([-_TAIL[::-1], np.arange(-4.5, 4.6, 0.3), _TAIL])
_SLACK = 0.01  # of a normal, to each side of a bound: more than interpolation between nodes misplaces it
_RISING = [0.05, 0.14]  # more such gaps for the last step, as a pay may rise from 0 at a mark
_SECANTS = 2  # steps toward the normal that meets a bound; a linear step needs none


class _Landing(NamedTuple):
    """Where a step takes each node, for each of its `normals`: its `places` among the nodes, and its `sides`."""

    normals: Array
    places: Array
    sides: Any

    @property
    def line(self) -> Array:
        """If the places are linear in the node and the normal, the three coefficients, which spare a draw the model."""
        (first, last), nodes = self.places[[0, -1]], np.arange(len(self.places))[:, None]
        rise = (first[-1] - first[0]) / (self.normals[0, -1] - self.normals[0, 0])
        low, high = np.array([first[0], last[0]]) - rise * self.normals[[0, -1], 0]
        slope = (high - low) / (len(nodes) - 1)
        linear = np.abs(low + slope * nodes + rise * self.normals - self.places).max() < 1e-7
        return np.array([low, slope, rise]) if linear else np.full(3, np.nan)


@attrs.frozen(eq=False, slots=False)
class Guide:
    """`nodes` lie evenly over `span`, on the scale of the states or of their logs; so do the columns of `pays`.

    A path is in one of a few cases: inside the corridor, or out of it on a side. Those whose pay varies have maps.
    """

    track: Track
    span: tuple[float, float]
    nodes: int
    logarithmic: bool
    bounds: Array
    pays: Array
    defence: float

    def places(self, states: Array) -> Array:
        scaled = np.log(np.maximum(states, 0)) if self.logarithmic else states
        return (scaled - self.span[0]) * ((self.nodes - 1) / (self.span[1] - self.span[0]))

    @cached_property
    def _states(self) -> Array:
        return np.exp(np.linspace(*self.span, self.nodes)) if self.logarithmic else np.linspace(*self.span, self.nodes)

    @cached_property
    def _cases(self) -> tuple[Array, Any, int]:
        """Each case's pay, the case of each of the corridor's sides, and how many cases have maps. Those come first."""
        exits, of_side = np.unique(self.pays[1:], axis=0, return_inverse=True)
        order = np.argsort(steady := np.ptp(exits, axis=1) == 0, kind="stable")
        sides = np.append(0, 1 + np.argsort(order)[of_side.ravel()])
        return np.vstack([self.pays[:1], exits[order]]), sides, 1 + int((~steady).sum())

    def _moved(self, step: int, normals: Array) -> Array:
        """Return the places to which a row of normals for each node takes it."""
        moved = self.track.moves[step](self._states.repeat(normals.shape[1]), normals.ravel())
        return np.nan_to_num(self.places(moved), posinf=1e9, neginf=-1e9).reshape(normals.shape)

    def _landing(self, step: int, marks: Array, probe: Array) -> _Landing:
        """The normals hold two close to each of the `marks`, which are the places where the value may jump."""
        rise = (probe[:, 1:] - probe[:, :1]) / 2
        meeting = np.clip(np.nan_to_num((marks - probe.mean(axis=1, keepdims=True)) / rise), -30, 30)
        for _ in range(_SECANTS * bool(len(marks))):
            meeting += np.clip(np.nan_to_num((marks - self._moved(step, meeting)) / rise), -0.5, 0.5)
        gaps = np.outer([-1, 1], [_SLACK, *_RISING * (step == len(self.bounds) - 1)]).ravel()
        normals = np.sort(np.hstack([np.tile(_NORMALS, (self.nodes, 1)), *(meeting + gap for gap in gaps)]))
        places, (lower, upper) = self._moved(step, normals), self.places(self.bounds[step])
        return _Landing(normals, places, np.where(places <= lower, 1, 2 * (places >= upper)))

    def _log_values(self, landing: _Landing, width: int) -> Callable[[Array], Array]:
        """Return the function that reads a table with a row for each case at the landing, for each case with maps."""
        _, of_side, mapped = self._cases
        places = np.clip(landing.places * ((width - 1) / (self.nodes - 1)), 0, width - 1 - 1e-9)
        columns = places.astype(np.intp)
        at = np.vstack(
            [of_side[landing.sides] * width + columns, *(case * width + columns for case in range(1, mapped))]
        )
        shares = np.tile(places - columns, (mapped, 1))
        return lambda table: (1 - shares) * table.take(at) + shares * table.take(at + 1)

    def _marks(self, step: int) -> Array:
        marks = self.places(self.bounds[step])
        if step == len(self.bounds) - 1:  # where the pay begins
            paying = self._cases[0] > 0
            cases, columns = np.nonzero(np.diff(paying))
            edges = np.unique(columns + paying[cases, columns]) * ((self.nodes - 1) / (paying.shape[1] - 1))
            marks = np.append(marks, edges)
        return marks[(marks > -1) & (marks < self.nodes)]

    @cached_property
    @np.errstate(all="ignore")
    def solved(self) -> tuple[Array, Array | None]:
        """The maps, `(steps, cases, nodes, knots + 1)`; and the steps' `line`s, if all have one."""
        (pays, _, mapped), steps = self._cases, len(self.bounds)
        maps, probes = np.empty((steps, mapped, self.nodes, KNOTS + 1)), np.tile([-1.0, 1.0], (self.nodes, 1))
        logs, known = np.fmax(np.log(pays[:, :1]), NOTHING).repeat(self.nodes, axis=1), np.empty(0)
        lines = np.empty((steps, 3))
        for step in reversed(range(steps)):
            probe, marks, last = self._moved(step, probes), self._marks(step), step == steps - 1
            # Most models take the same step again and again.
            latest = np.concatenate([probe.ravel(), marks, np.clip(self.places(self.bounds[step]), -1, self.nodes)])
            if known.shape != latest.shape or np.abs(known - latest).max() > 1e-7:
                landing, known = self._landing(step, marks, probe), latest[: 0 if last else None]
                read = self._log_values(landing, pays.shape[1] if last else self.nodes)
                normals, line = np.tile(landing.normals, (mapped, 1)), landing.line
            weights = np.fmax(np.log(read(pays)), NOTHING) if last else read(logs)
            own, masses = quantile_maps(normals, weights, self.defence / steps)
            maps[step], logs[:mapped], lines[step] = own.reshape(maps.shape[1:]), masses.reshape(mapped, -1), line
        return maps, lines if np.isfinite(lines).all() else None

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @property
    def start(self) -> Array:
        return np.empty(0)

    @np.errstate(all="ignore")
    def draw(self, theta: Array, points: Points) -> tuple[Array, Array]:
        normals, (maps, lines) = np.ascontiguousarray(points.normals().T), self.solved
        states, cases = np.full(len(points), self.track.start), np.zeros(len(points), np.intp)
        weights, move_normals = np.outer([1.0, 0.0], np.ones(len(points))), compiled("transport", transported)
        places, bounds, of_side = self.places(states), self.places(self.bounds), self._cases[1]
        for step, (own, (lower, upper)) in enumerate(zip(normals, bounds, strict=True)):
            move_normals(maps[step], places, cases, own, weights)
            if lines is None:
                places = self.places(states := self.track.moves[step](states, own))
            else:
                places = lines[step, 0] + lines[step, 1] * places + lines[step, 2] * own
            left = np.flatnonzero(((places <= lower) | (places >= upper)) & (cases == 0))
            cases[left] = of_side[1 + (places[left] >= upper)]
        return normals.T, np.log(weights[0]) + weights[1]
