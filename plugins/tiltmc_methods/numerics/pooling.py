"""Fit many local tilts from few paths, by sharing what the data cannot tell apart.

Each parameter has a weighted count of events and an exposure. A grouping gives one correction to all the
parameters of a group. Starting from no tilt, the grouping that explains most is applied, shrunk by empirical
Bayes, until none explains more than noise. Finer groupings come in tier by tier, so that a parameter which no
paying path touched follows its neighbours. Left at 0, it would never be learned, and its paths never seen.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tiltmc import Array

_MOST_ROUNDS = 10  # later corrections are noise
_NEARLY = 0.8  # a coarser grouping that explains nearly as much is safer
_STANDS_OUT = 12.0  # squared standard errors that few of thousands of groups reach by chance
_LEAST_GAIN = 4.0  # two standard errors, squared
_FEWEST_GROUPS = 6  # with so few, chance does not make one stand out


def _correction(sums: Sequence[Any], counted: bool) -> tuple[Array, float]:
    """Return each group's shrunk relative residual, and the estimated fall of the squared error in sigmas."""
    residuals, expected, noise = sums
    seen = expected > 0
    expected, noise = np.where(seen, expected, 1), np.where(seen, np.maximum(noise, 1e-300), 1)
    worth = expected * expected / noise
    changes = np.where(seen, residuals / expected, 0)
    if counted:
        ratios = np.maximum(1 + changes, 1e-300)
        squares = 2 * worth * (ratios * np.log(ratios) - changes)
    else:
        squares = worth * changes * changes
    usual = seen & (squares < 4 * _STANDS_OUT)
    excess = (squares[usual] - 1).sum() - np.sqrt(2 * usual.sum())
    prior = max(excess, 0) / max(worth[usual].sum(), 1e-300)
    bar = _STANDS_OUT if seen.sum() > _FEWEST_GROUPS else 2.0
    kept = np.maximum(prior * worth / (prior * worth + 1), 1 - bar / np.maximum(squares, bar)) * seen
    if counted:  # a move that was never seen may still be needed
        kept = np.where(changes < 0, np.minimum(kept, worth / (worth + 1)), kept)
    return kept * changes, float(((2 * kept - kept * kept) * (squares - 1) - kept * kept).sum())


def pooled(events: Array, exposures: Array, squared: Array, tiers: Sequence[Sequence[Any]], *, counted: bool) -> Array:
    """Return the parameters: log multipliers of rates if events are `counted`, and otherwise shifts.

    `events` and `exposures` are sums over paths with their weights, and `squared` the exposures with squared
    weights. Each tier holds groupings, from coarse to fine, as a group number for each parameter.
    """
    theta, used = np.zeros(len(events)), np.flatnonzero(exposures > 0)
    events, exposures, squared = events[used], exposures[used], squared[used]
    groupings: list[tuple[Any, Any, int]] = []
    for tier in tiers:
        groupings += [(groups, groups[used], int(groups.max()) + 1) for groups in tier]
        for _ in range(_MOST_ROUNDS if tier else 0):
            factors = np.exp(theta[used]) if counted else np.ones(len(used))
            residuals = events - exposures * (factors if counted else theta[used])
            columns = np.stack([residuals, exposures * factors, squared * factors])
            options = [_correction([np.bincount(own, c, size) for c in columns], counted) for _, own, size in groupings]
            gains = np.array([gain for _, gain in options])
            if not gains.max() > _LEAST_GAIN:
                break
            best = int(np.argmax(gains >= _NEARLY * gains.max()))
            theta += (np.log1p(options[best][0]) if counted else options[best][0])[groupings[best][0]]
    return theta


def crossed(*features: Any) -> Any:
    """Return the grouping in which a group is one combination of some arrays of whole numbers."""
    combined = 0
    for feature in features:
        combined = combined * (int(np.max(feature)) + 1) + feature
    return combined if np.max(combined) < np.size(combined) else np.unique(combined, return_inverse=True)[1]
