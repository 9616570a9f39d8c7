"""A payoff that is asked at several times."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from tiltmc import Array, Calendar, JobError, Paths, Points, Problem, changed, supports

TIMES = "Times up to the horizon: a list, or `{count, start, end}`. The result's `curve` gives the value at each."

_MOST_TIMES = 10_000  # each may be a run of its own


class ShortenableModel(Protocol):
    """A model that must do more than change its key `horizon`, to end earlier."""

    def until(self, time: float) -> Any: ...


class SnapshotModel(Protocol):
    """A model that can stop its untilted paths at several times."""

    def snapshots(self, times: Array, points: Points) -> Iterator[Paths]: ...


class _Bounded(Protocol):
    horizon: float | None


def _times(payoff: Any, model: Any) -> Array:
    layout = model.layout
    if layout.horizon is None or not (supports(model, ShortenableModel) or supports(model, _Bounded)):
        raise JobError(
            "needs a model with a `horizon`, or a chain with `steps`. For others, use `tiltmc sweep`", "times"
        )
    try:
        times = Calendar.times_of(payoff.times, layout, "times")
    except JobError as error:
        raise JobError(error.problem.partition(". Carry")[0].replace("maturity", "horizon"), "times") from None
    if len(times) > _MOST_TIMES:
        raise JobError(f"may hold at most {_MOST_TIMES:,} times", "times")
    return np.clip(times, 0, layout.horizon)


def points_of(payoff: Any, model: Any) -> list[tuple[float, Any, Any]]:
    """Return what a `CurvePayoff` does, for one with the key `times`."""
    if payoff.times is None:
        return []
    times, single = _times(payoff, model).tolist(), changed(payoff, times=None)
    try:
        return [
            (t, model.until(t) if supports(model, ShortenableModel) else changed(model, horizon=t), single)
            for t in times
        ]
    except JobError as error:
        raise JobError(error.problem, "times") from None


def values_along(payoff: Any, model: Any, points: Points) -> Array | None:
    """Return what a `SharedCurvePayoff` does, for one that looks only at the final state."""
    if not supports(model, SnapshotModel):
        return None
    problem = Problem(model, payoff)
    return np.array([problem.valued(paths)[0] for paths in model.snapshots(_times(payoff, model), points)])
