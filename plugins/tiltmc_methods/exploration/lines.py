"""Integrate any payoff along a line of the normals, from two or three evaluations, and with no bias.

Along the main direction, most payoffs have one shape, which the other normals only slide and stretch. That shape is
tabulated once. On each sample's own line, a probe or two tell where it starts, and so give its mean. One more
evaluation, at a random place, adds the weighted gap between the payoff and the shape. The sum is unbiased even if the
line crosses twice or never; the shape only decides the variance.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, Layout, Oracle, Paths, Problem, Trait
from tiltmc_methods.numerics.profiles import FARTHEST_ROOT, STEP, Profile

_BEHIND, _AHEAD = 4, 8  # standard deviations of the shape around its root
_SECTIONS, _ROUNDS = 65, 4  # place the root to 1e-6
_LINES = 128  # show how far the roots scatter, to a tenth
_RIGID = 1e-3  # a stretch under this is not worth a second probe
_NEAR_SHARE = 0.5  # of the checks fall near a jump, where a small slip of the root counts in full
_NEAREST = 1e-4  # their least scatter, far above the table's own error
_MOST_STRETCH = 2.0  # beyond it, a probe has met another part of the payoff


def _moved(normals: Array, line: Array, distances: Array) -> Array:
    moved = np.multiply.outer(line, distances).T
    moved += normals
    return moved


def _gauge(values: Array, scores: Array | None) -> Array:
    return np.abs(values) if scores is None else scores


@attrs.frozen(eq=False)
class Shape:
    """The payoff along a line, as plain data.

    `heights` are the values from the root on, and `gauges` the scores, or the values' sizes, from `behind` steps before
    it. The `first` probe has a fixed place, and the `second`, unless None, lies so far past the root that the first
    implies. Checks scatter around `shift`, and if the payoff jumps, also by about `slip` around the root.
    """

    heights: Array
    gauges: Array
    behind: int
    first: float
    second: float | None
    shift: float
    slip: float = 0.0

    @property
    def evaluations(self) -> int:
        return 2 if self.second is None else 3

    @property
    def unseen(self) -> float:
        """What one broad check stands for: a feature that no check met may hold this much, over their number."""
        return 1 / (1 - _NEAR_SHARE) if self.slip else 1.0

    def distances(self, gauges: Array) -> Array:
        return np.interp(gauges, self.gauges, (np.arange(len(self.gauges)) - self.behind) * STEP)

    def placed(self, gauge_at: Callable[[Array | float], Array]) -> tuple[Array, Array | None]:
        """Return each line's root, and its stretch if there is a second probe."""
        reached = np.nan_to_num(self.distances(gauge_at(self.first)))
        if self.second is None:
            return self.first - reached, None
        gaps = self.second - reached
        again = np.nan_to_num(self.distances(gauge_at(self.first + gaps)))
        with np.errstate(all="ignore"):
            stretches = np.where(np.abs(gaps) > STEP / 8, (again - reached) / gaps, 1.0)
        stretches = np.clip(stretches, 1 / _MOST_STRETCH, _MOST_STRETCH)
        return self.first + gaps - again / stretches, stretches


@attrs.frozen(eq=False, slots=False)
class AlongLine:
    """Both the model and the payoff of a problem with the same mean as `problem`, and far smoother."""

    problem: Problem
    line: Array
    shape: Shape

    offers: ClassVar = (Trait.CONTINUOUS,)

    @property
    def noise(self) -> Any:
        return self.problem.model.noise

    @property
    def layout(self) -> Layout:
        return self.problem.model.layout

    @property
    def evaluations(self) -> int:
        return self.problem.cost * self.shape.evaluations

    @cached_property
    def _profiles(self) -> tuple[Profile, Profile]:
        return (profile := Profile(self.shape.heights)), profile.stretching

    def _checks(self, along: Array, roots: Array) -> tuple[Array, Array]:
        """Turn each sample's own place on the line into that of its check, and return it with its weight."""
        from scipy.special import ndtr, ndtri

        shift, slip = self.shape.shift, self.shape.slip
        if not slip:
            return along + shift, np.exp(-shift * (along + shift / 2))
        uniforms = np.clip(ndtr(along) / _NEAR_SHARE, 1e-15, None)
        broad = shift + ndtri(np.clip((uniforms - 1) * _NEAR_SHARE / (1 - _NEAR_SHARE), 1e-15, 1 - 1e-15))
        places = np.where(uniforms < 1, roots + slip * np.tan(np.pi * (uniforms - 0.5)), broad)
        near = np.sqrt(2 / np.pi) * slip / (slip * slip + (places - roots) ** 2)
        density = _NEAR_SHARE * near + (1 - _NEAR_SHARE) * np.exp(-((places - shift) ** 2) / 2)
        weights = np.exp(-places * places / 2) / density
        # The payoff need not be defined where the weight is as good as 0.
        return np.clip(places, -FARTHEST_ROOT, FARTHEST_ROOT + _AHEAD), weights

    def paths(self, noise: Array) -> Paths:
        problem, along = self.problem, noise @ self.line

        def gauge_at(places: Array | float) -> Array:
            return _gauge(*problem.evaluate(_moved(noise, self.line, places - along), scored=True, strict=False))

        roots, stretches = self.shape.placed(gauge_at)
        roots = np.clip(roots, -FARTHEST_ROOT, FARTHEST_ROOT)
        places, weights = self._checks(along, roots)
        means, guesses = self._profiles[0].means(roots), self._profiles[0](places - roots)
        if stretches is not None:
            means += (stretches - 1) * self._profiles[1].means(roots)
            guesses += (stretches - 1) * self._profiles[1](places - roots)
        paths = problem.paths(_moved(noise, self.line, places - along))
        return Paths(self.layout, paths.x, memory={"terms": means + weights * (problem.valued(paths)[0] - guesses)})

    def values(self, paths: Paths) -> Array:
        return paths.memory["terms"]


def along_line(problem: Problem, line: Array, shape: Mapping[str, Any]) -> Problem:
    return Problem(both := AlongLine(problem, line, Shape(**shape)), both)


def _rising(gauges: Array, around: int) -> slice:
    """Return the longest stretch around an index in which the gauges rise."""
    breaks = np.flatnonzero(~(np.diff(gauges) > 0) | np.isinf(gauges[1:]))
    return slice(breaks[breaks < around].max(initial=-1) + 1, breaks[breaks >= around].min(initial=len(gauges)) + 1)


def shape_along(oracle: Oracle, centre: Array, line: Array) -> dict[str, Any] | None:
    """Tabulate the payoff on the line through a tilt's centre, and set the probes. None means that it has no root."""
    shift = float(centre @ line)
    low, high = shift - _AHEAD, shift + _BEHIND

    def at(places: Array) -> tuple[Array, Array | None]:
        return oracle.evaluate(_moved(centre, line, places - shift), strict=False)

    for _ in range(_ROUNDS):
        pays = np.nan_to_num(at(places := np.linspace(low, high, _SECTIONS))[0]) != 0
        if pays[0] or not pays.any():
            return None
        low, high = places[pays.argmax() - 1 : pays.argmax() + 1]
    behind = round(_BEHIND / STEP)
    values, scores = at(high + STEP * np.arange(-behind, round(_AHEAD / STEP)))
    rising = _rising(gauges := _gauge(values, scores), behind)
    heights = values[behind:][np.logical_and.accumulate(np.isfinite(values[behind:]))]
    if min(len(heights), len(gauges[rising])) * STEP < 1:
        return None
    jumps, rng = abs(heights[0]) > abs(heights[1]) / 2, oracle.generator()
    # A jump is best probed at the root, and a kink where the value lies, which is about as far again past the shift.
    second = 0.0 if jumps and scores is not None else max((shift - high) / 2, 0.25)
    shape = Shape(heights, gauges[rising], behind - rising.start, high + 4 * second + (scores is None), second, shift)
    starts = centre + rng.standard_normal((_LINES, len(line)))

    def gauge_at(places: Array | float) -> Array:
        return _gauge(*oracle.evaluate(_moved(starts, line, places - starts @ line), strict=False))

    roots = shape.placed(gauge_at)[0]
    # Without a score, a probe learns nothing unless it pays.
    first = np.median(roots) + 3 * second + (5 * roots.std() if scores is None else 0)
    roots, stretches = (shape := attrs.evolve(shape, first=float(first))).placed(gauge_at)
    if stretches is not None and np.median(np.abs(stretches - 1)) < _RIGID:
        roots = (shape := attrs.evolve(shape, second=None)).placed(gauge_at)[0]
    slips = np.nan_to_num(shape.distances(gauge_at(roots))) if jumps else None
    return attrs.asdict(shape) | {"slip": 0.0 if slips is None else max(float(np.sqrt(np.mean(slips**2))), _NEAREST)}
