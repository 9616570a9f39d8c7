"""The key `dates`."""

import numpy as np
from numpy.typing import ArrayLike

from tiltmc import Array, JobError

DATES = "When the model is observed: a count of evenly spaced dates that end at the maturity, or a list of times."


class _LeftOut(int):
    """A default that can be told from the same number in a job."""


ONE_DATE = _LeftOut(1)


def times_of(dates: ArrayLike, maturity: float) -> Array:
    if isinstance(dates, int):
        return np.linspace(0, maturity, dates + 1)[1:]
    times = np.asarray(dates)
    if (np.diff(times) <= 0).any():
        raise JobError("the times must rise", "dates")
    if times[-1] > maturity * (1 + 1e-12):
        raise JobError(f"the time {times[-1]:g} is after the maturity, {maturity:g}", "dates")
    return np.where(times > maturity * (1 - 1e-12), maturity, times)


def is_left_out(dates: object) -> bool:
    return isinstance(dates, _LeftOut)
