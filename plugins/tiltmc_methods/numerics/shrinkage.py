"""Keep a pilot's noise out of a parameter with many coordinates.

Unshrunk, p coordinates fitted on m effective samples multiply the second moment by about exp(p / m).
"""

import numpy as np

from tiltmc import Array

_STANDS_OUT = 4.0  # standard errors that few of thousands of coordinates reach by chance
_FEWEST = 8  # with fewer coordinates, shrinking gains nothing


def shrunk(means: Array, error: float) -> Array:
    """Keep the coordinates that stand out, and pull the rest to their common mean (James-Stein).

    `error` is the standard error of one coordinate.
    """
    if len(means) < _FEWEST:
        return means
    rest = np.abs(means - np.median(means)) < _STANDS_OUT * error
    count = int(rest.sum())
    if count < _FEWEST // 2:
        return means
    common = means[rest].mean()
    gaps = means[rest] - common
    kept = max(1 - (count - 3) * error**2 / max(gaps @ gaps, 1e-300), 0)
    result = means.copy()
    result[rest] = common + kept * gaps
    return result
