"""How heavy the tail of the weighted values is."""

import numpy as np

from tiltmc._base.arrays import Array

_FEWEST = 20  # a Pareto fit to fewer is noise


def tail_index(largest: Array, count: int) -> float | None:
    """Estimate the Pareto index from the greatest of `count` terms, given in rising order.

    The variance is finite below 1/2, and the mean below 1. A generalised Pareto law is fitted to the
    excesses by the posterior mean of Zhang and Stephens (2009). Returns None if too few are distinct.
    """
    size = int(min(count / 5, 3 * count**0.5, len(largest) - 1))
    if size < _FEWEST:
        return None
    excess = largest[-size:] - largest[-size - 1]
    quartile = excess[size // 4]
    if quartile <= 1e-12 * largest[-1]:
        return None
    grid = np.arange(30) + 0.5
    slopes = 1 / excess[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
    shapes = np.log1p(-slopes[:, None] * excess).mean(axis=1)
    with np.errstate(all="ignore"):
        likelihood = np.nan_to_num(size * (np.log(-slopes / shapes) - shapes - 1), nan=-np.inf)
    posterior = np.exp(likelihood - likelihood.max())
    return float(np.log1p(-(posterior @ slopes) / posterior.sum() * excess).mean())
