"""Find the lines of a portfolio's factors along which large losses lie, by the saddlepoint estimate of their chance."""

import numpy as np

from tiltmc import Array
from tiltmc_methods.numerics.clusters import expectation_maximisation, memberships
from tiltmc_methods.numerics.portfolio import Portfolio
from tiltmc_methods.numerics.weights import effective_size, normalised, tempered

_ROUNDS, _DAMPING = 24, 0.6  # an undamped step can jump between two sectors for ever
_START = 4.0  # deviations along a factor, at which its own sector has taken over
_APART = 0.8  # deviations, within which one line serves two points
_NEGLIGIBLE = 12.0  # in the log of the chance: under 1e-5 of the likeliest way
_LINES_PER_FACTOR, _MOST_LINES = 4, 32  # each has its own tables of the defaults' tilt
_SAMPLES, _MOST_NUMBERS = 2048, 2**22  # some tens for each line, unless an array would pass 32 MB
_REFITS = 3  # each reaches about a deviation further along a ridge
_EVEN = 0.2  # the effective share of samples around a lone point whose edge is flat is about 0.35


def _likeliest(portfolio: Portfolio) -> tuple[Array, Array]:
    """Return the likeliest points and their shares, sought from 0 and from both ends of each axis.

    Each step goes to the likeliest point of the plane that touches the loss's distance (Hasofer and Lind).
    """
    axes = _START * np.eye(portfolio.effects.shape[1])
    points, kept = np.hstack([0 * axes[:, :1], axes, -axes]), list[int]()
    for _ in range(_ROUNDS):
        distances, slopes = portfolio.slopes(points)
        steps = slopes * ((slopes * points).sum(axis=0) - distances) / (1 + (slopes**2).sum(axis=0)) - points
        points += _DAMPING * steps
        if np.abs(steps).max() < 0.02:
            break
    costs = ((points**2).sum(axis=0) + np.maximum(portfolio.saddle(points).distances, 0) ** 2) / 2
    for at in np.argsort(costs):
        apart = np.linalg.norm(points.T[kept] - points.T[at], axis=1) > _APART
        kept += [at] * bool(costs[at] < costs.min() + _NEGLIGIBLE and apart.all() and len(kept) < _MOST_LINES)
    return points.T[kept], normalised(-costs[kept])


def directions_of(portfolio: Portfolio) -> Array:
    """Return a row for each line, whose length is its share. Where losses lie along a ridge, lines fan out over it."""
    from scipy.special import log_ndtr

    (means, shares), rng = _likeliest(portfolio), np.random.default_rng(0)
    size, count = min(_SAMPLES, _MOST_NUMBERS // len(portfolio.sizes)), _LINES_PER_FACTOR * means.shape[1]
    for refit in range(_REFITS):
        points = means[rng.choice(len(means), size, p=shares)] + rng.standard_normal((size, means.shape[1]))
        logs = log_ndtr(-portfolio.saddle(points.T).distances) - memberships(points, np.log(shares), means)[1]
        if not refit and effective_size(normalised(logs)) > _EVEN * size:
            break
        weights, more = tempered(logs, size / 16), max(min(count, _MOST_LINES) - len(means), 0)
        means = np.vstack([means, points[rng.choice(size, more, replace=False, p=weights)]])
        clusters = expectation_maximisation(points, weights, np.full(len(means), 1 / len(means)), means, steps=3)
        means, shares = clusters.means, clusters.floored_weights()
    return means / np.linalg.norm(means, axis=1, keepdims=True) * shares[:, None]
