"""Markov moves that keep normals above a level of the score."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from tiltmc import Array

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
    return survivors[
        ((np.arange(count) + rng.random()) * (len(survivors) / count)).astype(int) % len(survivors)
    ]


def move(
    particles: Particles, level: float, step: float, evaluate: Evaluate, rng: np.random.Generator
) -> float:
    """Take one preconditioned Crank-Nicolson step in place, and return the share that was accepted.

    The proposal leaves the normal law as it is in any dimension, so only the level can reject it.
    """
    points = rng.standard_normal(particles.points.shape)
    points *= step
    points += np.sqrt(1 - step * step) * particles.points
    proposed = Particles.at(points, evaluate)
    accepted = np.flatnonzero(proposed.scores > level)
    particles.points[accepted] = points[accepted]
    particles.values[accepted] = proposed.values[accepted]
    particles.scores[accepted] = proposed.scores[accepted]
    return len(accepted) / len(particles)
