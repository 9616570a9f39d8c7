"""What an asset model may also do, and what an option then gets from it."""

from typing import Protocol

from tiltmc import Array, Walk


class BridgedModel(Protocol):
    """An asset model whose log prices are Brownian bridges within a step. It gets continuous barriers."""

    def log_variance(self, walk: Walk) -> Array:
        """Return the variance of the log prices over the walk's last step, `(assets, n or 1)`."""


class CorrelatedModel(Protocol):
    """An asset model that says whether its assets move together. Their bridges are then not independent."""

    correlated: bool


class LognormalModel(Protocol):
    """An asset model whose log prices are linear in its normals. An option integrates one direction out."""

    def steepest(self, weights: Array) -> Array:
        """Return the gradient, in the normals, of the sum of the log prices with `(dates, assets)` weights.

        The maturity counts as the last date.
        """
