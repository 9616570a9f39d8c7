"""A model with a payoff: from noise to checked values."""

from collections.abc import Callable
from typing import Any, Protocol

import attrs
import numpy as np

from tiltmc._arrays import Array
from tiltmc._errors import RunError
from tiltmc._paths import Paths
from tiltmc._protocols import Family, Model, Payoff
from tiltmc._random import Points
from tiltmc._traits import offers


@attrs.frozen(eq=False)
class Terms:
    """The samples of one block. Each adds `value * exp(log_weight)` to the mean.

    `evaluations` is given where it is not one for each sample.
    """

    values: Array
    log_weights: Array | None = None
    evaluations: int | None = None


class Integrand(Protocol):
    """A pure function from a block's points to its terms."""

    @property
    def dim(self) -> int:
        """The uniforms that one sample takes from the sampler."""

    def __call__(self, points: Points) -> Terms: ...


def one_per_sample(returned: Any, paths: Paths) -> Array:
    """Return a payoff's output as `(n,)` floats, or say what is wrong with it."""
    array = np.asarray(returned)
    if array.shape != (len(paths),):
        raise RunError(
            f"the payoff returned shape {array.shape} for states of shape {paths.x.shape}; expected "
            f"({len(paths)},), one number for each row. Reduce along axis 1, as in x.sum(axis=1)."
        )
    if array.dtype.kind not in "biuf":
        raise RunError(f"the payoff returned values of type {array.dtype}; expected real numbers")
    return array.astype(float, copy=False)


def _refuse_undefined(values: Array, paths: Paths) -> None:
    for what, bad in (("NaN", np.isnan(values)), ("infinite", np.isinf(values))):
        if bad.any():
            state = np.array2string(paths.x[bad.argmax()], threshold=12, separator=", ", precision=6)
            raise RunError(
                f"the payoff was {what} on {bad.sum():,} of {len(values):,} samples, for instance at "
                f"x = {state}. Give it a value there, as in `log(y) if y > 0 else 0`."
            )


@attrs.frozen(eq=False)
class Problem:
    """The mean of `payoff` under `model`."""

    model: Model
    payoff: Payoff

    @property
    def traits(self) -> frozenset[str]:
        return offers(self.model) | offers(self.payoff)

    def evaluate(self, noise: Any, *, scored: bool = False, strict: bool = True) -> tuple[Array, Array | None]:
        """Return the values for this noise and, if asked for and the payoff has them, the scores.

        A value that is NaN or infinite is an error, unless `strict` is false.
        """
        with_scores: Callable[[Paths], tuple[Array, Array | None]] | None = getattr(self.payoff, "scored", None)
        with np.errstate(all="ignore"):
            paths = self.model.paths(noise)
            values, scores = with_scores(paths) if scored and with_scores else (self.payoff.values(paths), None)
        values = one_per_sample(values, paths)
        if strict and not np.isfinite(values).all():
            _refuse_undefined(values, paths)
        if scores is not None:
            scores = np.nan_to_num(one_per_sample(scores, paths), nan=-1e300, neginf=-1e300, posinf=1e300)
        return values, scores

    def tilted(self, family: Family, theta: Array) -> "Tilted":
        """Return the integrand that draws from `family` at `theta`."""
        return Tilted(self, family, theta)


@attrs.frozen(eq=False)
class Tilted:
    problem: Problem
    family: Family
    theta: Array

    @property
    def dim(self) -> int:
        return self.family.dim

    def draw(self, points: Points) -> tuple[Any, Array | None]:
        noise, log_weights = self.family.draw(self.theta, points)
        if log_weights is not None:
            if np.shape(log_weights) != (len(points),):
                raise RunError(f"the measure gave log weights of shape {np.shape(log_weights)}, not ({len(points)},)")
            if not log_weights.max() < np.inf:
                raise RunError("the measure gave a weight that is NaN or infinite")
        return noise, log_weights

    def __call__(self, points: Points) -> Terms:
        noise, log_weights = self.draw(points)
        return Terms(self.problem.evaluate(noise)[0], log_weights)
