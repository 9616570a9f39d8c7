"""Reach a region that a pilot misses, by cross-entropy steps up the levels of the score."""

from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Batch, Oracle
from tiltmc_methods.numerics.weights import log_terms, tempered

ELITE_SHARE = 0.1  # the usual choice in the cross-entropy method
_MOST_LEVELS = 120  # reaches 1e-120
_PATIENCE = 5  # a score in steps may rest for a few levels

CLIMB = "If too few pilot samples pay, climb by the score and start there."
NOT_REACHED = "No sample reached the region where the payoff pays; check it, or leave the method to `auto`."


@attrs.frozen(eq=False)
class Climb:
    """The last batch, and whether enough of it paid."""

    batch: Batch
    reached: bool


def level_size(oracle: Oracle) -> int:
    """Return a batch size that resolves one level, within the budget."""
    wanted = int(np.clip(8 * len(oracle.start), 2048, 8192))
    return max(int(min(wanted, oracle.evaluations_left / 12)), 20)


def _elite(batch: Batch, share: float) -> tuple[Any, float]:
    """Return the best rows and their level. A score that moves in steps must get past its plateau."""
    assert batch.scores is not None
    level = np.quantile(batch.scores, 1 - share, method="higher")
    rows = np.flatnonzero(batch.scores >= level)
    above = np.flatnonzero(batch.scores > level)
    rows = above if len(above) and len(rows) > 2 * share * len(batch) else rows
    return rows, float(batch.scores[rows].min())


def climb(oracle: Oracle, theta: Array, size: int, share: float = ELITE_SHARE, shrink: bool = True) -> Climb:
    """Move from `theta` until about `share` of a batch pays, or the score stops rising."""
    family, best, stalled = oracle.family, -np.inf, 0
    for _ in range(_MOST_LEVELS):
        batch = oracle.draw(theta, size)
        if batch.hits >= share * size:
            return Climb(batch, True)
        if batch.scores is not None:
            rows, level = _elite(batch, share)
            elite = batch.take(rows)
            log_weights = elite.log_weights
        elif batch.hits:
            elite, level = batch.paying(), batch.hits
            log_weights = log_terms(elite)
        else:
            break
        best, stalled = max(best, level), 0 if level > best else stalled + 1
        if stalled >= _PATIENCE:
            break
        theta = family.fit(theta, elite.statistics, tempered(log_weights, len(elite) / 4), shrink)
        oracle.record(theta)
    return Climb(batch, batch.hits > 0)


def paying_pilot(oracle: Oracle, size: int, may_climb: bool, share: float = ELITE_SHARE, shrink: bool = True) -> Batch:
    """Return a pilot drawn at the start or, if too few of it pay to fit the parameters, nearer the payoff."""
    pilot = oracle.draw(oracle.start, size)
    if not may_climb or pilot.hits >= min(50 * len(oracle.start), share * size):
        return pilot
    top = climb(oracle, oracle.start, level_size(oracle), share, shrink)
    if not top.reached:
        return pilot
    paying = top.batch.paying()
    theta = oracle.family.fit(paying.theta, paying.statistics, tempered(log_terms(paying), len(paying) / 8), shrink)
    oracle.record(theta)
    return oracle.draw(theta, int(max(min(size, oracle.evaluations_left), 1)))
