"""What a tilt that depends on the state is made of: a grid of cells, and each path's statistics in them."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, Walk, supports
from tiltmc_processes.watchers import ScoringWatcher

_ENTRIES_BETWEEN_MERGES = 2**20


@attrs.frozen(eq=False, slots=False)
class Cells:
    """Even bins on several axes, each a row `[low, width, count]`. The outer bins are open-ended.

    The axes are the payoff's score, the square root of the share of the time that is left, and then each
    entry of `x`. Bins of time are therefore short near the horizon, where the best tilt changes fast.
    """

    axes: Array = attrs.field(factory=lambda: np.array([[0.0, 1, 1], [0, 1, 1]]))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(count) for count in self.axes[:, 2])

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def of(self, walk: Walk) -> Any:
        """Return each path's cell, counted with the last axis varying fastest."""
        cell: Any = 0
        for axis, (low, width, count) in enumerate(self.axes.tolist()):
            if count > 1:
                place = np.fmin(np.fmax((self._along(axis, walk) - low) / width, 0), count - 1)
                cell = cell * int(count) + place.astype(np.intp)
        return cell

    def next_edge(self, t: Array, horizon: float) -> Array:
        """Return the time just past the end of each path's bin of time."""
        low, width, count = self.axes[1].tolist()
        place = np.clip(np.floor((np.sqrt(np.maximum(1 - t / horizon, 0)) - low) / width), 0, count - 1)
        return np.where(place > 0, horizon * (1 + 1e-12 - (low + place * width) ** 2), horizon)

    @staticmethod
    def _along(axis: int, walk: Walk) -> Any:
        if axis == 0:
            return walk.watcher.score(walk) if supports(walk.watcher, ScoringWatcher) else 0.0
        if axis == 1:
            return np.sqrt(np.maximum(1 - walk.t / (walk.model.layout.horizon or np.inf), 0))
        return np.atleast_2d(walk.x)[axis - 2]


class Ledger:
    """Sums by path and parameter, for a draw under `table`: the events, and then the exposures."""

    def __init__(self, paths: int, table: Array) -> None:
        self.table, self._shape = table, (paths, 2 * len(table))
        self._entries: list[list[Any]] = []
        self._waiting = 0
        self._total: Any = None

    def add(self, rows: NDArray[np.intp], columns: Any, amounts: Any, *, exposure: bool = False) -> None:
        columns = columns + self._shape[1] // 2 * exposure
        self._entries.append([part.ravel() for part in np.broadcast_arrays(amounts, rows, columns)])
        self._waiting += len(self._entries[-1][0])
        if self._waiting >= _ENTRIES_BETWEEN_MERGES:
            self.total()

    def add_sums(self, rows: NDArray[np.intp], columns: Any, amounts: Array) -> None:
        """Add entries that come row by row and hold no repeats, which saves sorting them."""
        from scipy.sparse import csr_array

        sums = csr_array((amounts, columns, np.searchsorted(rows, np.arange(self._shape[0] + 1))), self._shape)
        self._total = sums if self._total is None else self._total + sums

    def total(self) -> Any:
        """Return the sums so far, as a sparse array."""
        from scipy.sparse import csr_array

        self._total = csr_array(self._shape) if self._total is None else self._total
        if self._entries:
            amounts, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
            self._total = self._total + csr_array((amounts, (rows, columns)), self._shape)
            self._entries, self._waiting = [], 0
        return self._total
