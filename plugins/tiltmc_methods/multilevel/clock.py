"""Where a problem's coefficients jump or swing in time, and so where its grids must have their points."""

from collections.abc import Callable

import numpy as np

from tiltmc import Array

Schedule = Callable[[Array], Array]

SCANNED_STEPS = 4096  # about a day in ten years; a Python function takes some 40 ms for so many

_STANDING_OUT = 3.0  # a smooth coefficient changes alike in neighbouring cells of the scan
_LEAST_JUMP = 1e-7  # of the coefficient's size: above rounding, and far under any tolerance
_HALVINGS = 56  # enough to end on neighbouring floats
_SLOWEST_PACE = 0.1  # of the mean pace, so that a quiet spell still has steps for its drift


def breaks(schedule: Schedule, times: Array, values: Array) -> Array:
    """Return the times at which a row jumps, from a scan of a schedule. Each is the first with the new value."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    changes = np.abs(np.diff(values))
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(changes, ((0, 0), (2, 2)), "reflect"), 5, axis=1)
    usual = np.sort(windows)[..., 1]
    excess = changes - _STANDING_OUT * usual - _LEAST_JUMP * np.abs(values).max(axis=1, keepdims=True)
    if not len(cells := np.flatnonzero((excess > 0).any(axis=0))):
        return np.empty(0)
    rows = excess[:, cells].argmax(axis=0)
    low, high, before, after = times[cells], times[cells + 1], values[rows, cells], values[rows, cells + 1]
    for _ in range(_HALVINGS):
        between = schedule(middle := (low + high) / 2)[rows, np.arange(len(cells))]
        early = np.abs(between - before) >= np.abs(after - between)
        low, before = np.where(early, (low, before), (middle, between))
        high, after = np.where(early, (middle, between), (high, after))
    return high[np.abs(after - before) > changes[rows, cells] / 2]


def joined(ends: Array, more: Array) -> Array:
    """Return the rising times `ends` with `more`, apart from those that are as good as there already."""
    for time in more:
        if np.abs(np.append(0, ends) - time).min() > 1e-8 * ends[-1]:
            ends = np.sort(np.append(ends, time))
    return ends


def variance_clock(pace: Schedule, ends: Array) -> tuple[Array, Array] | None:
    """Return times, and the variance that has accrued by each; or None if it accrues evenly.

    Steps of equal variance have normals of equal weight, as those of a level's two grids are taken to have.
    """
    times = np.union1d(np.linspace(0, ends[-1], SCANNED_STEPS + 1), ends)
    paces = pace((times[:-1] + times[1:]) / 2)
    if not (np.isfinite(paces).all() and np.ptp(paces) > 1e-9 * paces.max()):
        return None
    return times, np.append(0, np.cumsum(np.maximum(paces / paces.mean(), _SLOWEST_PACE) * np.diff(times)))
