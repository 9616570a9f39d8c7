"""Fit one normal law, as narrow as the points allow, to weighted points: a thin cone, a slab or a small ball.

Axes that the points cannot tell apart share a mean and a spread, so that hundreds of them are fitted as one.
"""

from typing import Any

import numpy as np

from tiltmc import Array
from tiltmc_methods.exploration.population import Law, Population
from tiltmc_methods.measures.mixture import Mixtures
from tiltmc_methods.numerics.weights import effective_size, log_sum, normalised, tempered

_STANDS_OUT = 4.5  # standard errors that few of thousands of axes reach by chance
_MANY = 8  # so many axes, narrowed alike, are walled in by their sum of squares
_WALLED = 0.6  # a normal tail beyond a plane has a spread near 1 / (1 + its mean)
_POINTS_PER_AXIS = 6  # with fewer, the least principal spread is mostly noise
_WIDENINGS = np.linspace(0, 1, 20) ** 2  # powers of the most, dense near 1, where a large group's best lies
_POWER = 3  # a finite third moment keeps the error bar itself steady


def _groups(values: Array, error: float) -> list[Any]:
    """Split the axes where their values differ by more than noise."""
    waiting, groups = [np.argsort(values)], []
    while waiting:
        gaps = (values[axes := waiting.pop()] - values[axes].mean()) / error
        if gaps @ gaps < len(axes) + 4 * np.sqrt(2 * len(axes)) + 4 and np.abs(gaps).max() < _STANDS_OUT:
            groups.append(axes)
        else:
            counts = np.arange(1, len(axes))
            cut = 1 + int(np.argmax(np.cumsum(gaps)[:-1] ** 2 / (counts * counts[::-1])))
            waiting += [axes[:cut], axes[cut:]]
    return groups


def _along(points: Array, weights: Array, log_masses: Array, blur: float, walled: bool) -> tuple[Array, Array]:
    """Return the mean and the spread of each coordinate. Chance alone scatters their log variances by `blur`."""
    error, means = effective_size(weights) ** -0.5, weights @ points
    variances = np.maximum(weights @ (points - means) ** 2, 1e-300)
    groups = _groups(np.log(variances), np.sqrt(2) * error + blur)
    spreads, squares = np.ones(len(means)), []
    for axes in groups:
        noise = error * np.sqrt(variances[axes].mean())
        for alike in _groups(means[axes], noise):
            common = means[axes[alike]].mean()
            means[axes[alike]] = common * (abs(common) * np.sqrt(len(alike)) > _STANDS_OUT * noise)
        squares.append(((points[:, axes] - means[axes]) ** 2).sum(axis=1))
        spread, reach = np.sqrt(weights @ squares[-1] / len(axes)), np.abs(means[axes]).max()
        if spread < 1 and (walled or len(axes) >= _MANY or not reach or spread * (1 + reach) < _WALLED):
            # Points that fill a ball have less spread than the normal that best reaches its wall.
            spread = min(spread * np.sqrt(1 + 2 * (1 - spread**2) / len(axes)), 1.0)
        else:
            spread = max(spread, 1.0)
        spreads[axes] = 1.0 if abs(spread - 1) * np.sqrt(2 * len(axes)) < _STANDS_OUT * error else spread
    logs = (((points - means) / spreads) ** 2 - points**2).sum(axis=1) / 2
    for axes, square in zip(groups, squares, strict=True):
        # A few points from another region must be able to keep an axis wide.
        factors = max(2, 1.5 / (spread := spreads[axes[0]])) ** _WIDENINGS
        changes = np.outer(factors**-2 - 1, square / spread**2 / 2) + len(axes) * np.log(factors)[:, None]
        best = int(np.argmin([log_sum(log_masses + (_POWER - 1) * (logs + change)) for change in changes]))
        logs, spreads[axes] = logs + changes[best], spread * factors[best]
    return means, spreads


def ellipsoid(population: Population, *, walled: bool) -> Law:
    """Return the law, with its axes along the coordinates or else along the points' principal axes.

    A normal that is narrower than a one-sided tail gives it huge weights. So an axis is narrowed only where the
    points show walls on both sides, or the region is known to be `walled`.
    """
    points, (count, dim) = population.points, population.points.shape
    weights = tempered(population.log_masses, min(count / 4, 100))
    log_masses = np.log(normalised(population.log_masses) + 1e-300) + (_POWER - 1) * population.log_values

    def law(means: Array, spread: Array) -> Law:
        return Law(family := Mixtures(dim, 1, spread), family.pack(np.ones(1), means))

    upright = law(*_along(points, weights, log_masses, 0.0, walled))
    if not 1 < dim <= (size := effective_size(weights)) / _POINTS_PER_AXIS:
        return upright
    # A singular value keeps a spread of 1e-9, where an eigenvalue of the covariance would lose it.
    axes = np.linalg.svd(np.sqrt(weights)[:, None] * (points - weights @ points), full_matrices=False)[2].T
    means, spreads = _along(points @ axes, weights, log_masses, np.sqrt(dim / size), walled)
    turned = law(axes @ means, axes * spreads)
    # Each axis with a spread of its own flatters the law on the points that it was fitted to.
    flattery = 1.2 * np.exp(dim * np.count_nonzero(spreads != np.median(spreads)) / size / 2)
    return turned if flattery * population.second_moment(turned) < population.second_moment(upright) else upright
