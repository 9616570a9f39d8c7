"""Find when a condition on the time alone turns true."""

import numpy as np

from tiltmc import Array, Formula, JobError

_MOST_WINDOWS = 100_000
_FAR_OFF = 1e15  # later than any time that a model would name
_JUST_AFTER = 1e-10  # relative; so that a path has not met `t > 25` when it is looked at at 25


def turning_times(condition: Formula, horizon: float | None, opening: bool) -> Array:
    """Halve the windows in which interval arithmetic leaves it open, down to neighbouring floats.

    With `opening`, a condition that holds at 0 turns true then.
    """

    def at(formula: Formula, t: Array, end: Array | None = None) -> Array:
        return formula({"t": t, "end": end}.get, len(t)) if len(t) else t

    low, high = condition.bounds("t", "end")
    last = _FAR_OFF if horizon is None else horizon * (1 + _JUST_AFTER)
    # Positive floats are ordered as their bits are.
    starts, ends = np.zeros(1, np.int64), np.array([last]).view(np.int64)
    while len(starts) and (ends - starts).max() > 1:
        wide, middles = ends - starts > 1, starts + (ends - starts) // 2
        starts, ends = np.append(starts, middles[wide]), np.append(np.where(wide, middles, ends), ends[wide])
        undecided = at(low, starts.view(float), ends.view(float)) != at(high, starts.view(float), ends.view(float))
        starts, ends = starts[undecided], ends[undecided]
        if len(starts) > _MOST_WINDOWS:
            raise JobError("turns true too often, or at times that cannot be told; a `horizon` may help")
    points = np.union1d(0.0, np.append(starts, ends).view(float))
    holds = at(condition, points) != 0
    times = np.array([float(f"{t:.12g}") if t > 1e-300 else 0.0 for t in points[1:][holds[1:] & ~holds[:-1]]])
    times = np.where(at(condition, times) != 0, times, times + _JUST_AFTER * np.maximum(times, 1e-6))
    return np.union1d([0.0] * bool(opening and holds[0]), times)
