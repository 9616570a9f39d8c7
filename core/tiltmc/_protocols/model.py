"""A model that turns noise into whole paths, and what any model may also do."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array
from tiltmc._protocols.noise import Noise
from tiltmc._protocols.paths import Layout, Paths


class Model(Protocol):
    """Declares its noise, and turns noise into paths. It knows nothing of tilting."""

    @property
    def noise(self) -> Noise: ...

    @property
    def layout(self) -> Layout: ...

    def paths(self, noise: Any) -> Paths:
        """Return a path for each row of `noise`, which must be left as it is."""


class CompositeModel(Protocol):
    """A model of which one sample evaluates the user's payoff several times."""

    @property
    def evaluations(self) -> int: ...


class ControlledModel(Protocol):
    """A model that has control variates: figures of its paths whose means are exactly 0."""

    def controls(self, paths: Paths) -> Array:
        """Return a few of them, `(k, n)`."""


class ComposedModel(Protocol):
    """A model whose keys may ask for more than its own members simulate, such as a random rate."""

    def composed(self) -> Model:
        """Return the model to sample, which may be this one."""


def composed(model: Model) -> Model:
    return model.composed() if supports(model, ComposedModel) else model


class DatedModel(Protocol):
    """A model whose dates a payoff may choose, as a contract does."""

    def on_dates(self, dates: Array) -> Model:
        """Return the same model, observed at these rising times."""


class AlignedModel(Protocol):
    """A model whose time grid could change by a leap when a key moves a little."""

    def aligned(self, base: Self) -> Model:
        """Return this model with its steps shared out as those of `base` are."""


class InputsModel(Protocol):
    """A model whose state is a vector of inputs, each a rising function of one normal. It offers `Trait.INPUTS`."""

    def input_normals(self, noise: Array) -> Array:
        """Return those normals, `(n, d)`: the noise itself, unless the inputs are correlated."""


class RefinableModel(Protocol):
    """A model in continuous time. It offers `Trait.REFINABLE`, and needs `Trait.REFINING`."""

    def refined(self, times: Array) -> Any:
        """Return the model on the grid whose steps end at these times."""


class ScheduledModel(Protocol):
    """A model whose coefficients vary in time. Its grids are refined until they see each swing."""

    def schedule(self, times: Array) -> Array:
        """Return a row for each coefficient, at the starting state and each of the times."""


class UnnormalizedModel(Protocol):
    """A model whose density is known up to a constant. It offers `Trait.UNNORMALIZED`."""

    def log_weights(self, paths: Paths) -> Array:
        """Return the log of the density over that of the noise, up to a constant."""


class DifferentiableModel(Protocol):
    """A model whose keys only change how likely each path is, so that sensitivities come by likelihood ratio."""

    def differentiated(self, payoff: object, neighbours: Sequence[tuple[Self, Self, float]]) -> Model:
        """Return the model that also keeps `scores`, given for each key the models a step down and up, and that step.

        Raise `JobError` if a key changes more than the likelihood.
        """

    def scores(self, noise: object) -> Array | None:
        """Return `(2, keys, n)` for the paths just drawn: the derivatives of their log likelihoods and their values."""
