"""A law for normals inside a corner, which is where some half-spaces overlap.

The corner's faces are taken in turn, the tightest first. Each adds an axis, square to those before, on which it
is a bound that depends on the earlier coordinates (Genz 1992). Each coordinate is also shifted, so as to leave room
for the later faces; the shifts of Botev (2017) make the greatest weight least.
"""

from typing import NamedTuple

import numpy as np

from tiltmc import Array
from tiltmc_methods.numerics.truncated import Truncated

PARALLEL = 1 - 1e-7  # what finite differences leave of a cosine of 1
_LEAST_NEW = 0.02  # a face with less of a direction of its own is left to the payoff
_MOST_STEPS = 50  # Newton's method takes under 10 unless the corner is empty


class Corner(NamedTuple):
    """On each row of `axes`, the normals z lie between `low - carries @ z` and `high - carries @ z`."""

    axes: Array
    carries: Array
    low: Array
    high: Array
    softness: Array
    shifts: Array
    centre: Array
    log_mass: float

    @classmethod
    def of(cls, normals: Array, levels: Array, softness: Array) -> "Corner":
        """Return the corner where `normals @ z > levels`, for rows of length 1."""
        cosines = normals @ normals.T
        tops = np.maximum(np.where(cosines < -PARALLEL, -levels, np.inf).min(axis=1), levels + softness)
        rest, reached, axes, faces = normals.copy(), np.zeros(len(levels)), [], []
        while (free := np.flatnonzero((sizes := np.linalg.norm(rest, axis=1)) > _LEAST_NEW)).size:
            low, high = ((end - reached)[free] / sizes[free] for end in (levels, tops))
            laws = Truncated.to(low, high, softness[free])
            faces.append(face := free[tightest := laws.log_mass.argmin()])
            axes.append(axis := rest[face] / sizes[face])
            reached = reached + (along := rest @ axis) * laws.moments()[0][tightest]
            rest -= np.outer(along, axis)
        frame = np.array(axes)
        own = np.einsum("ij,ij->i", normals[faces], frame)
        links = np.tril(normals[faces] @ frame.T, -1) / own[:, None]
        links[np.abs(links) < 1 - PARALLEL] = 0
        low, high, softness = (part[faces] / own for part in (levels, tops, softness))
        pushes = _minimax(links, low, high, softness)
        shifts = links.T @ pushes
        offsets = links @ (means := shifts + pushes) + shifts
        log_mass = Truncated.to(low - offsets, high - offsets, softness).log_mass.sum() + shifts @ (shifts / 2 - means)
        return cls(frame, links @ frame, low, high, softness, shifts, means @ frame, float(log_mass))


def _minimax(links: Array, low: Array, high: Array, softness: Array) -> Array:
    """Return how far each bound pushes its coordinate's mean, at the saddle point of the log weight."""
    coupling = links @ links.T + links + links.T

    def gaps(pushes: Array) -> tuple[Array, Array]:
        means, variances = Truncated.to(low - coupling @ pushes, high - coupling @ pushes, softness).moments()
        return pushes - means, 1 - variances

    pushes, damping = np.zeros(len(low)), 1.0
    gap, slopes = gaps(pushes)
    for _ in range(_MOST_STEPS):
        if np.abs(gap).max() < 1e-6:
            return pushes
        trial = pushes - damping * np.linalg.solve(np.eye(len(low)) + slopes[:, None] * coupling, gap)
        if np.linalg.norm((found := gaps(trial))[0]) < np.linalg.norm(gap):
            pushes, (gap, slopes), damping = trial, found, 1.0
        else:
            damping /= 4
    return pushes
