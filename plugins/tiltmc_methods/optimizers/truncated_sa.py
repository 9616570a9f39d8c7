"""Stochastic approximation with expanding truncations (Lelong 2017, chapter 2).

theta moves against a noisy gradient of the second moment, with gains gain / (n + 1)**exponent. When it
leaves the j-th ball around the start it is reset, and the next ball is larger. The answer is the mean of
the iterates in the moving window (2.7). The gradients differ only in where the batch is drawn.

With no `gain` given, the gradient is divided by the second moment and by the Fisher information, which
makes a gain of 1 right for any payoff, and the family's score is subtracted as a control variate.
"""

from collections import deque
from collections.abc import Iterator
from itertools import count
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from tiltmc import Array, Batch, Oracle, Step, Trait, Tuning, component, key
from tiltmc_methods.numerics.weights import log_sum
from tiltmc_methods.optimizers.incremental import information, log_squares, tune_by_steps
from tiltmc_methods.pilots.climb import CLIMB, NOT_REACHED, level_size, paying_pilot

_LARGEST_BATCH = 2**14  # one block
_STEPS_BETWEEN_KEEPS = 256  # keeping the state costs more than a small step
_BATCH_NUMBERS = 2**21  # 16 MB


@attrs.define(eq=False)
class _Window:
    """The mean of the iterates since the last k with k + width * k**exponent <= n, weighted by batch size."""

    width: float
    exponent: float
    _iterates: deque[tuple[float, int, Array]] = attrs.field(factory=deque)
    _total: Any = 0.0
    _size: int = 0

    def state(self) -> list[Any]:
        return [list(self._iterates), self._total, self._size]

    def add(self, n: float, size: int, theta: Array) -> Array:
        self._iterates.append((n, size, theta))
        self._total, self._size = self._total + size * theta, self._size + size
        while len(self._iterates) > 1 and (k := self._iterates[1][0]) + self.width * k**self.exponent <= n:
            _, size, theta = self._iterates.popleft()
            self._total, self._size = self._total - size * theta, self._size - size
        return self._total / self._size


@component
class TruncatedSa:
    """Stochastic approximation with expanding truncations and a moving average (Lelong 2017)."""

    gradient: Literal["averaged", "u1", "u2", "lemaire-pages"] = key(
        "Where each batch is drawn: at the averaged theta, so that `online` needs no second batch; under the "
        "model's own law (u1); at the iterate (u2); or at minus the iterate.",
        default="averaged",
    )
    gain: float | None = key(
        "The paper's gain, on the raw gradient. If absent, it scales itself.", default=None, above=0
    )
    exponent: float = key("The power at which the gains fall.", default=0.75, above=0.5, most=1)
    window: float = key("The paper's tau, which sets the length of the average; 0 for none.", default=2.0, least=0)
    batch: int | None = key(
        "The samples in each step; 1 in the paper. If absent, it grows.", default=None, least=1, most=10**6
    )
    radius: float = key("That of the first ball; the j-th is j times as wide.", default=10.0, above=0)
    climb: bool = key(CLIMB, default=True)

    offers: ClassVar = (Trait.INCREMENTAL,)

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.TUNABLE, Trait.CONVEX, *([Trait.SHIFT] if self.gradient == "lemaire-pages" else []))

    def tune(self, oracle: Oracle) -> Tuning:
        return tune_by_steps(self.steps(oracle), oracle)

    def steps(self, oracle: Oracle) -> Iterator[Step]:
        family = oracle.family
        if not (memory := oracle.memory):
            start = paying_pilot(oracle, level_size(oracle), True).theta if self.climb else oracle.start
            memory = {"thetas": [start] * 3, "counts": [0.0, 0, 0, 1, 0], "window": [[], 0.0, 0], "moment": -np.inf}
        (start, theta, average), (n, seen, hits, balls, last_reset) = memory["thetas"], memory["counts"]
        largest = int(np.clip(_BATCH_NUMBERS // len(start), 128, _LARGEST_BATCH))
        full = min(max(128, 4 * len(start)), largest)
        iterates, total, weight = memory["window"]
        window, scaling = (
            _Window(self.window, self.exponent, deque(iterates), total, weight),
            _Scaling(memory["moment"]),
        )
        for turn in count():
            if turn % _STEPS_BETWEEN_KEEPS == 0 or not self.batch:
                oracle.keep(
                    thetas=[start, theta, average],
                    counts=[n, seen, hits, balls, last_reset],
                    window=window.state(),
                    moment=scaling.log_moment,
                )
            size = self.batch or min(max(full, seen // 8), largest)
            drawn_at = {"averaged": average, "u1": family.natural, "u2": theta, "lemaire-pages": -theta}[self.gradient]
            batch = oracle.draw(drawn_at, size)
            trouble = None if hits else NOT_REACHED
            if last_reset > seen / 2:
                trouble = "It was still being reset late in the run; lower `gain`, or leave it out."
            yield Step(Tuning(average, trouble), size, batch if np.array_equal(drawn_at, average) else None)
            # A small batch counts as part of a step, so that self-scaled gains do not depend on its size.
            part = 1.0 if self.gain else min(size / full, 1.0)
            n, seen, hits = n + part, seen + size, hits + batch.hits
            with np.errstate(all="ignore"):
                if self.gain:
                    moved = theta - self.gain / (n + 1) ** self.exponent * self._raw_gradient(family, theta, batch)
                else:
                    step = scaling.step(family, theta, batch, part, self.gradient in ("averaged", "u2"))
                    moved = theta - part / (n + 1) ** self.exponent * step
                    moved = np.clip(moved, *((theta + end) / 2 for end in family.bounds))
                inside = np.linalg.norm(moved - start) <= balls * self.radius
            if inside and np.array_equal(moved, np.clip(moved, *family.bounds)):
                theta = moved
            else:
                theta, balls, last_reset = start, balls + 1, seen
            average = window.add(n, size, theta) if self.window else theta
            oracle.record(average)

    def _raw_gradient(self, family: Any, theta: Array, batch: Batch) -> Array:
        logs = log_squares(family, theta, batch)[0]
        if self.gradient == "lemaire-pages":
            logs = logs - family.shift(theta) @ family.shift(theta)
        return family.jacobian(theta, batch.statistics).T @ np.exp(logs) / len(batch)


@attrs.define(eq=False)
class _Scaling:
    """Turns a batch into something like a Newton step, with a running estimate of the second moment."""

    log_moment: float = -np.inf

    def step(self, family: Any, theta: Array, batch: Batch, part: float, controlled: bool) -> Array:
        logs, log_ratios = log_squares(family, theta, batch)
        latest = log_sum(logs) - np.log(len(batch))
        self.log_moment = np.logaddexp(np.log1p(-part) + self.log_moment, np.log(part) + latest)
        if self.log_moment == -np.inf:
            return np.zeros(len(theta))
        shares = np.exp(logs - self.log_moment)
        if controlled:
            shares -= np.exp(np.minimum(batch.log_weights - log_ratios, 3))
        gradient = family.jacobian(theta, batch.statistics).T @ shares / len(batch)
        step = gradient / information(family, theta, batch)
        if part < 1:
            return step
        # In high dimension a step can be nearly all noise, and would undo a good start.
        noise = len(theta) * (shares @ shares) / len(batch) ** 2
        return step * max(1 - noise / max(step @ gradient, 1e-300), 1 / (1 + 4 * noise))
