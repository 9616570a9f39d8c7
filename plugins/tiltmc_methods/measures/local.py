"""Tilts that depend on the state: a table with a parameter for each cell and each move or Brownian motion.

For a path with N events and an exposure E under each parameter p, the log ratio is the sum of E A(p) - N p.
A is exp(p) - 1 for rates, and p**2 / 2 for drifts. Where holding times are not drawn, E is their mean, and a
last statistic makes the log ratio exact at the theta of the draw. At any other it is an upper bound, with the
same gradient there.

Optimizers see a short theta, which scales parts of a table that was placed from pilots.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Points
from tiltmc_methods.numerics.pooling import crossed, pooled
from tiltmc_processes import Cells, Ledger

MOST_PARAMETERS = 2**16
BINS = (
    "The bins of the score, the time and the state, as a result's `measure` gives them. If absent, pilots place them."
)
TABLE = "The tilt in each bin, as a result's `measure` gives it. The parameters scale parts of it."

_LARGEST = 200.0
_MOST_PARTS = 64
_RARE = 2.0
_FEWEST_VISITORS = 16


def _coarse(bins: Any, most: int) -> Any:
    return bins * most // (bins.max() + 1) if bins.max() >= most else bins


@attrs.frozen(eq=False, slots=False)
class Local:
    """The family whose theta is the whole table. `source(table, points, ledger)` makes the noise.

    `kinds` holds ways to group the columns of the table, from the coarsest to the finest.
    """

    source: Callable[[Array, Points, Ledger | None], Any]
    cells: Cells
    kinds: list[Any]
    counted: bool

    dim = 1
    bounds = (-_LARGEST, _LARGEST)

    @property
    def natural(self) -> Array:
        return np.zeros(self.cells.size * len(self.kinds[0]))

    start = natural

    @cached_property
    def _features(self) -> tuple[list[Any], list[Any]]:
        *axes, column = np.indices((*self.cells.shape, len(self.kinds[0]))).reshape(len(self.cells.shape) + 1, -1)
        return axes, [kind[column] for kind in self.kinds]

    @cached_property
    def tiers(self) -> list[list[Any]]:
        """Groupings by the move alone; by one more feature; by several; and only then by the time with others."""
        (band, time, *states), kinds = self._features
        states = [state for state in states if state.any()]
        bands, times = ([_coarse(axis, most) for most in (4, 16, 64)] for axis in (band, time))
        patterns = [crossed(0 * band, *(_coarse(state, most) for state in states)) for most in (2, 4, 64)]
        ends = (0, 0), (-1, 0), (0, -1), (-1, -1)
        places = (
            (kinds[:1], [0 * band]),
            (kinds[:3], [*bands, *states, *times]),
            (kinds, [*patterns, *(crossed(bands[i], patterns[j]) for i, j in ends)]),
            (kinds, [crossed(own[i], times[j]) for own in (bands, patterns) for i, j in ends]),
        )
        found = {
            (groups := crossed(place, kind)).tobytes(): (tier, groups)
            for tier, (ways, some) in reversed(list(enumerate(places)))
            for place in {place.tobytes(): place for place in some}.values()
            for kind in ways
        }
        return [sorted((g for at, g in found.values() if at == tier), key=np.max) for tier in range(len(places))]

    @cached_property
    def parts(self) -> Any:
        """The grouping whose groups an optimizer may scale."""
        (band, *_), kinds = self._features
        return crossed(_coarse(band, 4), _coarse(kinds[0], _MOST_PARTS // 4))

    def draw(self, theta: Array, points: Points) -> tuple[Any, Array]:
        noise = self.source(theta, points, Ledger(len(points), theta) if points.pilot else None)
        return noise, noise.log_weights

    def _prices(self, theta: Array, last: float) -> Array:
        return np.concatenate([-theta, np.expm1(theta) if self.counted else theta * theta / 2, [last]])

    def statistics(self, noise: Any) -> Any:
        from scipy.sparse import csr_array, hstack

        sums = noise.ledger.total()
        rest = noise.log_weights - sums @ self._prices(noise.ledger.table, 0)[:-1]
        return csr_array(hstack([sums, csr_array(rest[:, None])], format="csr"))

    def log_ratio(self, theta: Array, statistics: Any) -> Array:
        return statistics @ self._prices(theta, 1)

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives of A."""
        return (np.exp(theta),) * 2 if self.counted else (theta, np.ones(len(theta)))

    def fit(self, theta: Array, statistics: Any, weights: Array, shrink: bool) -> Array:
        events, exposures = (weights @ statistics)[:-1].reshape(2, -1)
        squared = (weights**2 @ statistics)[len(theta) : -1]
        return np.clip(pooled(events, exposures, squared, self.tiers, counted=self.counted), *self.bounds)

    def retimed(self, theta: Array) -> list[Array]:
        """Return tilts that start later, and a late one held from the start, for the paths that pay at other times."""
        table = theta.reshape(*self.cells.shape[:2], -1)
        left = np.arange(times := table.shape[1])
        delayed = [table * (left < share * times)[:, None] for share in (0.75, 0.5, 0.25, 0.125, 0.0625)]
        held = [table[:, np.minimum(left, int(share * times))] for share in (0.125, 0.25)]
        return [one.ravel() for one in delayed + held] if times > 1 else []

    def explored(self, theta: Array, statistics: Any, share: float, evenly: bool) -> Array:
        """Raise the rare moves, so that about `share` of the paths that reach a band of the score try one there.

        Unless `evenly`, only the highest bands' are raised, and in proportion. A climb must find the likeliest way
        up, which a shortcut that was made common would hide.
        """
        from scipy.sparse import csr_array

        if not self.counted:
            return theta
        (band, *_), kinds = self._features
        groups = crossed(band, kinds[-1])
        places = np.arange(len(theta)) + len(theta), groups
        firings = statistics @ csr_array((np.exp(theta), places), (statistics.shape[1], groups.max() + 1))
        expected, visitors = firings.sum(axis=0), np.bincount(firings.indices, minlength=firings.shape[1])
        wanted = share / min(kinds[-1].max() + 1, 8) * visitors
        boosts = np.maximum(wanted / np.maximum(expected, 1e-300), 1)
        if not evenly:
            bands = np.zeros(len(boosts), np.intp)
            bands[groups] = band
            top = bands >= bands[visitors >= min(_FEWEST_VISITORS, visitors.max())].max()
            boosts = np.where(top, np.minimum(boosts, boosts[top & (boosts > _RARE)].min(initial=np.inf)), 1)
        return np.minimum(theta + np.log(boosts)[groups], _LARGEST)


@attrs.frozen(eq=False, slots=False)
class Scaled:
    """The family whose theta scales each part of `table`: 1 is the table itself, and 0 the model's own law."""

    local: Local
    table: Array

    dim = 1
    # A pilot cannot show the harm of a tilt far from the one it was drawn under.
    bounds = (0.7, 1.15)
    statistics_size = 1024

    @cached_property
    def _basis(self) -> Any:
        from scipy.sparse import csr_array

        used = np.flatnonzero(self.table)
        parts = np.unique(self.local.parts[used], return_inverse=True)[1]
        return csr_array((self.table[used], (used, parts)), (len(self.table), parts.max(initial=0) + 1))

    @property
    def natural(self) -> Array:
        return np.zeros(self._basis.shape[1])

    @property
    def start(self) -> Array:
        return self.natural + 1

    def draw(self, theta: Array, points: Points) -> tuple[Any, Array]:
        return self.local.draw(self._basis @ theta, points)

    def statistics(self, noise: Any) -> Any:
        return self.local.statistics(noise)

    def log_ratio(self, theta: Array, statistics: Any) -> Array:
        return self.local.log_ratio(self._basis @ theta, statistics)

    def jacobian(self, theta: Array, statistics: Any) -> Array:
        from scipy.sparse import csr_array, vstack

        rising = self._basis * self.local.slopes(self._basis @ theta)[0][:, None]
        return (statistics @ vstack([-self._basis, rising, csr_array((1, len(theta)))], format="csr")).toarray()

    def curvature(self, theta: Array, statistics: Any, weights: Array) -> Array:
        exposures = (weights @ statistics)[len(self.table) : -1]
        return (exposures * self.local.slopes(self._basis @ theta)[1]) @ self._basis**2

    def fit(self, theta: Array, statistics: Any, weights: Array, shrink: bool) -> Array:
        from scipy.sparse import csr_array

        mean, one, fitted = csr_array((weights @ statistics)[None]), np.ones(1), theta
        # Shrinking counts the present theta as worth a few events.
        prior = 4 * shrink * (weights @ weights) * (self._basis**2).max(axis=0).toarray().ravel() + 1e-12
        for _ in range(12):
            gradient = self.jacobian(fitted, mean)[0] + prior * (fitted - theta)
            step = np.clip(gradient / (self.curvature(fitted, mean, one) + prior), -0.25, 0.25)
            fitted = np.clip(fitted - step, *self.bounds)
        return fitted


@attrs.frozen(eq=False)
class Given:
    """The one law that the user gave. `source(points)` makes its noise."""

    source: Callable[[Points], Any]

    dim = 1
    start = np.empty(0)

    def draw(self, theta: Array, points: Points) -> tuple[Any, Array]:
        noise = self.source(points)
        return noise, noise.log_weights
