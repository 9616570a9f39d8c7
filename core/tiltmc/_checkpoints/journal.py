"""What a run has done so far, as data from which it can go on.

A run is a pure function of its job, so resuming it is running it again, with the costly parts looked up:
the outcome of each stage of tuning, and the summary of each series of samples at each count that was read.
"""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from tiltmc._base.tables import Table

SECONDS_BETWEEN_WRITES = 2.0


def as_stored(data: object) -> Any:
    """Return data as it will be after storing, down to the arrays' layout, which can change a product's bits."""
    if isinstance(data, Mapping):
        return {name: as_stored(item) for name, item in data.items()}
    if isinstance(data, list | tuple):
        return [as_stored(item) for item in data]
    if isinstance(data, np.ndarray):
        return np.array(data, order="C")
    return data.item() if isinstance(data, np.generic) else data


@attrs.define(eq=False)
class Journal:
    """`stages` holds outcomes by name. `trails` holds, by name, the marks of a series in rising order."""

    write: Callable[["Journal"], None]
    stages: Table = attrs.field(factory=dict)
    trails: dict[str, list[Table]] = attrs.field(factory=dict)
    _due: float = -math.inf

    @property
    def due(self) -> bool:
        return time.perf_counter() >= self._due

    def save(self) -> None:
        started = time.perf_counter()
        self.write(self)
        now = time.perf_counter()
        self._due = now + max(SECONDS_BETWEEN_WRITES, 20 * (now - started))

    def nearest(self, name: str, held: int, wanted: int, beyond: bool) -> Table | None:
        """Return the mark to go on from, if one is past `held`. It passes `wanted` only if `beyond`."""
        marks = [mark for mark in self.trails.get(name, ()) if mark["samples"] > held]
        enough = next((mark for mark in marks if mark["samples"] >= wanted), None)
        if enough and (beyond or enough["samples"] == wanted):
            return enough
        return next((mark for mark in reversed(marks) if mark["samples"] < wanted), None)

    def mark(self, name: str, mark: Table) -> None:
        """Add a mark. One that is not `read` is kept only until the next, and so is any `resume` in it."""
        marks = self.trails.setdefault(name, [])
        if marks and marks[-1]["samples"] > mark["samples"]:
            return
        if marks and (not marks[-1]["read"] or marks[-1]["samples"] == mark["samples"]):
            marks.pop()
        if marks:
            marks[-1].pop("resume", None)
        marks.append(mark)
        if self.due:
            self.save()
