"""The directions in which the score rises, by finite differences."""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from tiltmc import Array, Oracle
from tiltmc_methods.exploration.moves import resampled
from tiltmc_methods.exploration.population import Population
from tiltmc_methods.numerics.differences import unit_gradients

_MOST_POINTS = 64  # more than the axes that a rotation keeps
_FIRST_POINTS = 4  # enough to see that all gradients agree
_MOST_NUMBERS = 2**25  # differences cost the square of the dimension


def _score(oracle: Oracle, points: Array) -> Array:
    values, scores = oracle.evaluate(points, strict=False)
    return np.abs(values) if scores is None else scores


def uphill(oracle: Oracle, points: Array) -> Array:
    """Return the score's unit gradient at each point, or that of |payoff| if there is no score."""
    return unit_gradients(partial(_score, oracle), points)


def gradients_in_reach(oracle: Oracle, dim: int) -> int:
    return int(min(oracle.evaluations_left / 4 / (dim + 1), _MOST_NUMBERS / dim**2))


@attrs.frozen(eq=False)
class ActiveSubspace:
    """The principal axes of the unit gradients, as columns, with each one's share of their energy.

    `lead` is their common direction, if they have one.
    """

    axes: Array
    shares: Array
    lead: Array | None = None

    def leading(self, most: int, energy: float = 0.99) -> Array:
        return self.axes[:, : min(most, int(np.searchsorted(np.cumsum(self.shares), energy)) + 1)]


def active_subspace(oracle: Oracle, population: Population, strays: Sequence[Population] = ()) -> ActiveSubspace:
    """Take gradients across the population: a few if they all agree or vanish, and otherwise up to 64.

    `strays` are parts that a law left out. They add a quarter more, as a draw from the population could miss them.
    """
    dim, rng = population.points.shape[1], oracle.generator()
    count = min(_MOST_POINTS, gradients_in_reach(oracle, dim) - 1, len(population))
    if count < 1:
        return ActiveSubspace(np.empty((dim, 0)), np.empty(0))
    points = population.points[rng.permutation(resampled(np.arange(len(population)), count, rng))]
    units = uphill(oracle, points[:_FIRST_POINTS])
    if count > _FIRST_POINTS and (dim <= _MOST_POINTS or np.ptp(units, axis=0).max() > 1e-5):
        units = np.concatenate([units, uphill(oracle, points[_FIRST_POINTS:])])
    mean, more = units.mean(axis=0), min(-(-len(units) // 4), gradients_in_reach(oracle, dim) - 1)
    if strays and more > 0:
        points = np.concatenate([part.points for part in strays])
        units = np.concatenate([units, uphill(oracle, rng.choice(points, more))])
    if not units.any():
        return ActiveSubspace(np.empty((dim, 0)), np.empty(0))
    _, sizes, axes = np.linalg.svd(units, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    return ActiveSubspace(axes[kept].T, sizes[kept] ** 2 / (sizes @ sizes), _lead(oracle, population, mean))


def _lead(oracle: Oracle, population: Population, mean: Array) -> Array | None:
    """Prefer the gradient at the population's centre to the mean gradient: it carries no sampling noise."""
    if (length := np.linalg.norm(mean)) < 0.3:
        return None
    mean = mean / length
    central = uphill(oracle, (population.weights @ population.points @ mean) * mean[None])[0]
    return central if central @ mean > 0.98 else mean
