"""Markov moves that keep normals above a level of the score."""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from tiltmc import Array

_ACCEPTANCE = 0.35  # near the best for random-walk moves in few or many dimensions
_FEWEST_TO_SWAP = 6  # in fewer dimensions, nudges alone mix well

Evaluate = Callable[[Array], tuple[Array, Array | None]]


@attrs.frozen(eq=False)
class Particles:
    points: Array
    values: Array
    scores: Array

    @classmethod
    def at(cls, points: Array, evaluate: Evaluate) -> "Particles":
        values, scores = evaluate(points)
        return cls(points, values, np.zeros(len(points)) if scores is None else scores)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Any) -> "Particles":
        return Particles(self.points[rows], self.values[rows], self.scores[rows])


def resampled(survivors: Any, count: int, rng: np.random.Generator) -> Any:
    """Return `count` of the given rows, each as often as the others but for a fair rounding."""
    return survivors[((np.arange(count) + rng.random()) * (len(survivors) / count)).astype(int) % len(survivors)]


class MoveSizes(NamedTuple):
    """The sizes, up to 1, of the two kinds of move. Both leave the normal law as it is in any dimension.

    `nudge` blends a point with fresh noise (preconditioned Crank-Nicolson). `swap` is the share of its
    coordinates that are drawn afresh, which mixes far better where a few of them hold the score up.
    """

    nudge: float = 0.7
    swap: float = 0.3

    def tuned(self, kind: str, accepted: float) -> "MoveSizes":
        return self._replace(**{kind: min(getattr(self, kind) * np.exp(1.5 * (accepted - _ACCEPTANCE)), 1.0)})


def kinds_of_move(count: int, dim: int) -> list[str]:
    return ["swap" if at % 2 and dim >= _FEWEST_TO_SWAP else "nudge" for at in range(count)]


def move(
    particles: Particles, level: float, kind: str, steps: MoveSizes, evaluate: Evaluate, rng: np.random.Generator
) -> float:
    """Move each particle in place unless that takes it under the level, and return the share that moved."""
    if kind == "nudge":
        points: Array = rng.standard_normal(particles.points.shape)
        points *= steps.nudge
        points += np.sqrt(1 - steps.nudge**2) * particles.points
    else:
        points = particles.points.copy()
        swapped = np.flatnonzero(rng.random(points.size, np.float32) < steps.swap)
        points.ravel()[swapped] = rng.standard_normal(len(swapped))
    proposed = Particles.at(points, evaluate)
    accepted = np.flatnonzero(proposed.scores > level)
    particles.points[accepted] = points[accepted]
    particles.values[accepted] = proposed.values[accepted]
    particles.scores[accepted] = proposed.scores[accepted]
    return len(accepted) / len(particles)
