"""What an asset model may also do, and what an option then gets from it."""

from collections.abc import Callable
from typing import Protocol

from tiltmc import Array, Model, Walk
from tiltmc_processes import Coefficient


class BridgedModel(Protocol):
    """An asset model whose log prices are Brownian bridges within a step. It gets continuous barriers."""

    def log_variance(self, walk: Walk) -> Array:
        """Return the variance of the log prices over the walk's last step, `(assets, n or 1)`."""


class UnbridgedModel(Protocol):
    """A diffusion whose steps may be no Brownian bridges."""

    @property
    def unbridged(self) -> str | None:
        """Why a barrier cannot be watched at all times, if it cannot."""


class CurvedModel(Model, Protocol):
    """An asset model whose drift or variance changes at some times. A continuous barrier looks at the prices then."""

    @property
    def breaks(self) -> Array: ...


class CorrelatedModel(Protocol):
    """An asset model that says whether its assets move together. Their bridges are then not independent."""

    correlated: bool


class LognormalModel(Protocol):
    """An asset model whose log prices are linear in its normals. An option integrates one direction out."""

    def steepest(self, weights: Array) -> Array:
        """Return the gradient, in the normals, of the sum of the log prices with `(dates, assets)` weights.

        The maturity counts as the last date.
        """


class ConditionalModel(Protocol):
    """An asset model whose log prices are linear in one normal, Z, given the rest of its noise."""

    def conditioned(self, weights: Array) -> Model | None:
        """Return the model of that rest, or None. Z should carry the log prices' sum with `(dates, assets)` weights.

        Its paths' memory holds `prices` and `rates`, with a row for each weight that is not 0, in order. Each price
        of the whole model is `prices * exp(rates * Z)`, and no rate is negative.
        """


class QuotedVol(Protocol):
    """A table that stands for one asset's local volatility."""

    def coefficient(self, spot: float, growth: Callable[[Array], Array]) -> Coefficient:
        """`growth` gives the log of the forward over the spot, for an array of times."""
