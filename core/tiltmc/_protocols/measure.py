"""A change of measure, its family of laws, and what a family may also do."""

from typing import Any, Protocol

from tiltmc._base.arrays import Array
from tiltmc._base.random import Points
from tiltmc._protocols.model import Model


class Family(Protocol):
    """The laws that a change of measure offers for one model's noise, indexed by a vector theta.

    A stepwise model asks its noise for each step as it goes. The log weights are then an array that the noise
    fills in, and statistics are taken when the paths have ended.
    """

    @property
    def dim(self) -> int:
        """The uniforms that one sample takes from the sampler."""

    @property
    def start(self) -> Array:
        """The theta to use, or to tune from, when none is given."""

    def draw(self, theta: Array, points: Points) -> tuple[Any, Array | None]:
        """Return noise drawn at theta, and each sample's log weight, log dP/dQ; None means all zero."""


class TunableFamily(Family, Protocol):
    """A family that an optimizer can search, from each sample's statistics alone.

    Statistics are an array, dense or sparse, with a row for each sample. Only their family reads them.
    """

    @property
    def natural(self) -> Array:
        """The theta of the model's own law."""

    @property
    def bounds(self) -> tuple[Array | float, Array | float]:
        """The least and the greatest valid theta."""

    def statistics(self, noise: Any) -> Any:
        """Reduce noise to what the log ratio depends on."""

    def log_ratio(self, theta: Array, statistics: Any) -> Array:
        """Return log dP/dQ at theta for each sample."""

    def jacobian(self, theta: Array, statistics: Any) -> Any:
        """Return the gradient of each sample's log ratio: `(n, p)`, dense or sparse."""

    def curvature(self, theta: Array, statistics: Any, weights: Array) -> Any:
        """Return the weighted sum of the log ratios' Hessians: `(p, p)`, or `(p,)` for its diagonal.

        A family that is not convex returns the Fisher information in its place.
        """

    def fit(self, theta: Array, statistics: Any, weights: Array, shrink: bool) -> Array:
        """Return the theta of greatest weighted likelihood, searching from `theta`; weights sum to 1.

        With `shrink`, drop whatever the sample cannot tell from noise.
        """


class DensityFamily(Protocol):
    """A family that can weigh noise that it did not draw, so that a search can find the regions that it misses."""

    def statistics(self, noise: Any) -> Any: ...

    def log_ratio(self, theta: Array, statistics: Any) -> Array: ...


class ShiftFamily(Protocol):
    """A family that moves the mean of the normals. The sampler's best coordinate is then turned that way."""

    def shift(self, theta: Array) -> Array: ...


class WideFamily(Protocol):
    """A family whose statistics are much longer than its theta, so that fewer fit in a pilot."""

    @property
    def statistics_size(self) -> int: ...


class ChangeOfMeasure(Protocol):
    """Chooses the laws under which the noise may be drawn."""

    def family(self, model: Model) -> Family: ...
