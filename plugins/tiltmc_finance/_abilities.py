"""What an asset model may also do, and what an option then gets from it."""

from typing import Protocol

from tiltmc import Array, Walk
from tiltmc_processes import Period


class BridgedModel(Protocol):
    """An asset model whose log prices are Brownian bridges within a step. It gets continuous barriers."""

    def log_variance(self, walk: Walk) -> Array:
        """Return the variance of the log prices over the walk's last step, `(assets, n or 1)`."""


class CorrelatedModel(Protocol):
    """An asset model that says whether its assets move together. Their bridges are then not independent."""

    correlated: bool


class PeriodicModel(Protocol):
    """An asset model that can go on from any state, a date at a time. It gets early exercise."""

    @property
    def initial(self) -> Array:
        """The whole state today, `(m,)`: the prices, and then whatever else the future depends on."""

    def period(self, date: int) -> Period:
        """Return the way to the date with this number, from 0. The maturity counts as the last date."""


class LognormalModel(Protocol):
    """An asset model whose log prices are linear in its normals. An option integrates one direction out."""

    def steepest(self, weights: Array) -> Array:
        """Return the gradient, in the normals, of the sum of the log prices with `(dates, assets)` weights.

        The maturity counts as the last date.
        """
