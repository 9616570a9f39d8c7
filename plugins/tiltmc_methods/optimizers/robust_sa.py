"""Robust stochastic approximation (Xu 2016).

theta takes constant steps against the gradient of the second moment, and is projected on a box. The
answer is the mean of the iterates. For n samples the step is D sqrt(1 + 1/2 + ... + 1/n) / (L sqrt(n)),
where D is the distance to the box's farthest corner and L the largest root mean square of the gradient
in it. Gradients are sampled at an auxiliary parameter, which the acceleration chooses.

L grows exponentially with the width of the box, and the step shrinks with it. So with no box given, the
search runs in epochs, each in a small box around the last one's answer, until one holds the optimum.
"""

from collections.abc import Generator, Iterator
from itertools import product
from typing import ClassVar, Literal

import attrs
import numpy as np

from tiltmc import Array, Batch, JobError, NumberOrVector, Oracle, Step, Trait, TunableFamily, Tuning, component, key
from tiltmc_methods.numerics.weights import log_sum
from tiltmc_methods.optimizers.fixed import as_parameter
from tiltmc_methods.optimizers.incremental import information, log_squares, tune_by_steps
from tiltmc_methods.pilots.climb import CLIMB, NOT_REACHED, paying_pilot

_HALF_WIDTH = 0.5  # the paper's default box
_MOST_GRID_POINTS = 125  # the paper's grid in three dimensions
_FIRST_EPOCH = 2048  # as many as the first look at the error
_CHUNK = 2048  # samples drawn at once, to spare Python's overhead
_FEWEST_STEPS = 64  # in an epoch, so that its average means something
_FEWEST_HITS = 5  # to estimate L on
_NEAR_EDGE = 0.02  # of the box's width; a constant step bounces that far off it
_SAME_WAY = 0.3  # a cosine that noise in a few dimensions seldom reaches

_STILL_GROWING = "Its box was still growing; allow more samples."
_ON_EDGE = "The result lies on the edge of the box; widen `lower` and `upper`, or leave them out."


@attrs.frozen(eq=False)
class _Box:
    """With `shared`, only its diagonal is used."""

    low: Array
    high: Array
    shared: bool

    def along(self, gradients: Array) -> Array:
        return np.broadcast_to(gradients.mean(axis=-1, keepdims=True), gradients.shape) if self.shared else gradients

    def clip(self, theta: Array) -> Array:
        return np.clip(theta, self.low, self.high)

    def at_edge(self, theta: Array) -> bool:
        margin = _NEAR_EDGE * (self.high - self.low)
        return bool(((theta < self.low + margin) | (theta > self.high - margin)).any())

    def grid(self, points: int, rng: np.random.Generator) -> Array:
        """Return the paper's grid while it is small, and beyond that its diagonal and a random part."""
        marks, size = np.linspace(0, 1, points), len(self.low)
        fractions = marks[:, None]
        if not self.shared and size * np.log(points) <= np.log(_MOST_GRID_POINTS) + 1e-9:
            fractions = np.array(list(product(marks, repeat=size)))
        elif not self.shared:
            fractions = np.concatenate([fractions.repeat(size, axis=1), rng.choice(marks, (8, size))])
        return self.low + fractions * (self.high - self.low)


def _gradient_size(family: TunableFamily, box: _Box, theta: Array, paying: Batch, count: int) -> float:
    """Return the log of the gradient's root mean square."""
    jacobian = family.jacobian(theta, paying.statistics)
    squares = jacobian.sum(axis=1) ** 2 / len(theta) if box.shared else (jacobian * jacobian).sum(axis=1)
    return (log_sum(2 * log_squares(family, theta, paying)[0] + np.log(squares + 1e-300)) - np.log(count)) / 2


@component
class RobustSa:
    """Projected stochastic approximation with a constant step and averaged iterates (Xu 2016)."""

    lower: NumberOrVector | None = key(
        "The box's lower ends. With no box, one grows to hold the optimum.", default=None
    )
    upper: NumberOrVector | None = key("The box's upper ends.", default=None)
    acceleration: Literal["none", "directsub", "sa", "saa"] = key(
        "How the first sample that pays chooses the parameter at which gradients are sampled.", default="none"
    )
    shared: bool = key("Move all parameters together (the paper's `dimreduc`).", default=False)
    grid: int = key(
        "The points on each side of the box at which L is estimated (`npart`).", default=5, least=2, most=100
    )
    probe: int = key(
        "The samples that L is estimated on (`sampsize`); more if none pays.",
        default=1024,
        least=1,
        most=10**6,
    )
    batch: int | None = key(
        "The samples in each step; 1 in the paper. If absent, as many as is stable.",
        default=None,
        least=1,
        most=10**6,
    )
    climb: bool = key(CLIMB + " Not with a box.", default=True)

    needs: ClassVar = (Trait.TUNABLE, Trait.CONVEX)
    offers: ClassVar = (Trait.INCREMENTAL,)

    def __attrs_post_init__(self) -> None:
        if (self.lower is None) != (self.upper is None):
            raise JobError("give both `lower` and `upper`, or neither", "lower" if self.lower is None else "upper")

    def tune(self, oracle: Oracle) -> Tuning:
        return tune_by_steps(self.steps(oracle), oracle)

    def _box(self, low: Array, high: Array, centre: Array) -> _Box:
        if self.shared:
            low, high = centre + (low - centre).max(), centre + (high - centre).min()
        return _Box(low, high, self.shared)

    def _given_box(self, oracle: Oracle) -> _Box | None:
        if self.lower is None or self.upper is None:
            return None
        low, high = (
            as_parameter(self.lower, oracle, "optimizer.lower"),
            as_parameter(self.upper, oracle, "optimizer.upper"),
        )
        box = self._box(low, high, np.clip(oracle.start, low, high))
        if (box.low >= box.high).any():
            raise JobError("must lie under `upper`", "optimizer.lower")
        return box

    def _box_around(self, family: TunableFamily, centre: Array, probe: Batch) -> _Box:
        reach = _HALF_WIDTH / np.sqrt(np.maximum(len(centre) * information(family, centre, probe), 1))
        low, high = ((centre + end) / 2 for end in family.bounds)
        return self._box(np.maximum(centre - reach, low), np.minimum(centre + reach, high), centre)

    def steps(self, oracle: Oracle) -> Iterator[Step]:
        given, probe = self._given_box(oracle), None
        if not (memory := oracle.memory):
            probe = oracle.draw(oracle.start, self.probe)
            if probe.hits < _FEWEST_HITS and self.climb and not given:
                probe = paying_pilot(oracle, self.probe, True)
            centre = given.clip(probe.theta) if given else probe.theta
            memory = {"state": [probe.theta, centre, 0 * centre, oracle.size if given else _FIRST_EPOCH, True]}
        probed, centre, drift, length, moving = memory["state"]
        while True:
            if probe is None:
                oracle.keep(state=[probed, centre, drift, length, moving])
                probe = oracle.draw(probed, self.probe)
            if probe.hits:
                box = given or self._box_around(oracle.family, centre, probe)
                answer = yield from self._epoch(oracle, box, centre, probe, length, moving)
                # Two moves the same way mean that the optimum lies further on (Kesten's rule).
                drift, before = answer - centre, drift
                moving = not given and bool(
                    drift @ before >= _SAME_WAY * np.linalg.norm(drift) * np.linalg.norm(before)
                )
                centre, length = answer, length if moving else 2 * length
            else:
                yield Step(Tuning(centre, None if drift.any() else NOT_REACHED), self.probe)
            probe = None

    def _auxiliary(
        self, family: TunableFamily, box: _Box, grid: Array, centre: Array, probe: Batch, log_gain: float
    ) -> Array:
        wait = int(np.flatnonzero(probe.values)[0])
        first = probe.take(slice(wait, wait + 1))
        slope = box.along(family.jacobian(centre, first.statistics).T @ np.ones(1))
        match self.acceleration:
            case "directsub":
                moved = box.clip(centre - np.exp(log_gain + log_squares(family, centre, first)[0]) * slope)
                return centre + (moved - centre) / (wait + 2)
            case "sa":
                return box.clip(centre - slope / (wait + 1) ** 0.7)
            case "saa":
                return grid[np.argmin([family.log_ratio(theta, first.statistics)[0] for theta in grid])]
        return probe.theta

    def _log_gain(
        self, family: TunableFamily, box: _Box, grid: Array, centre: Array, probe: Batch, length: int
    ) -> float:
        paying = probe.paying()
        log_l = max(_gradient_size(family, box, theta, paying, len(probe)) for theta in grid)
        farthest = np.linalg.norm(np.maximum(box.high - centre, centre - box.low))
        harmonic = np.log(length) + np.euler_gamma + 1 / (2 * length)
        return float(np.log(farthest * np.sqrt(harmonic / length)) - log_l)

    def _epoch(
        self, oracle: Oracle, box: _Box, centre: Array, probe: Batch, length: int, moving: bool
    ) -> Generator[Step, None, Array]:
        """Run the paper's algorithm for `length` samples. Return its answer."""
        family, grid = oracle.family, box.grid(self.grid, oracle.generator())
        log_gain = self._log_gain(family, box, grid, centre, probe, length)
        auxiliary = self._auxiliary(family, box, grid, centre, probe, log_gain)
        if auxiliary is not probe.theta and (moved := oracle.draw(auxiliary, self.probe)).hits:
            probe, log_gain = moved, self._log_gain(family, box, grid, centre, moved, length)
        log_moment = log_sum(log_squares(family, centre, probe)[0]) - np.log(len(probe))
        stable = 0.25 / np.exp(log_gain + log_moment) / information(family, centre, probe).max()
        size = self.batch or int(max(min(stable, _CHUNK, length / _FEWEST_STEPS), 16))
        # Once the box has come to rest, the last epoch's answer still counts.
        carried = 0 if moving else length // 2
        theta, average, total, seen, on_edge = centre, centre, carried * centre, 0, 0
        while True:
            trouble = _STILL_GROWING if moving and length == _FIRST_EPOCH else None
            if self.lower is not None:
                trouble = _ON_EDGE if 2 * on_edge > seen else None
            rows = self.batch or size * (min(_CHUNK, max(length // 8, size)) // size)
            yield Step(Tuning(average, trouble), rows * (seen < length))
            if seen >= length:
                return average
            chunk = oracle.draw(auxiliary, rows)
            for at in range(0, rows, size):
                total = total + size * theta
                if len(paying := chunk.take(slice(at, at + size)).paying()):
                    shares = np.exp(np.minimum(log_gain + log_squares(family, theta, paying)[0], 50))
                    theta = box.clip(theta - box.along(family.jacobian(theta, paying.statistics).T @ shares))
                on_edge += size * box.at_edge(theta)
            seen += rows
            average = total / (carried + seen)
            oracle.record(average)
