"""A step that keeps a quantity from falling under 0, and keeps its mean and variance."""

import numpy as np

from tiltmc import Array

_SWITCH = 1.5  # both forms exist for a squared ratio of deviation to mean from 1 to 2


def matched(means: Array, variances: Array, normals: Array) -> Array:
    """Return a scaled square of a normal; or, near 0, an exponential with an atom at 0 (Andersen 2008)."""
    from scipy.special import log_ndtr

    ratios = variances / np.maximum(means * means, 1e-300)
    low = np.minimum(ratios, _SWITCH)
    widths = np.sqrt(low / (2 - low + np.sqrt(4 - 2 * low)))
    later = means * (1 + widths * normals) ** 2 / (1 + widths * widths)
    if (tail := ratios > _SWITCH).any():
        chances = np.maximum(2 / (ratios[tail] + 1), 1e-300)
        later[tail] = means[tail] * np.maximum(np.log(chances) - log_ndtr(-normals[tail]), 0) / chances
    return later
