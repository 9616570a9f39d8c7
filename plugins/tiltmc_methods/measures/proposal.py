"""Draw the model's inputs from a law that the user gives, and weight them by the ratio of the densities."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import attrs
import numpy as np

from tiltmc import Array, JobError, Model, Paths, Points, RunError, Trait, component, key, supports
from tiltmc_processes import Inputs


class InvertibleModel(Protocol):
    """A model whose state has a density. For any other, a proposal is a law for the normals."""

    @property
    def support(self) -> Array:
        """The least and the greatest value of each entry of `x`, `(2, dim)`."""

    def paths(self, noise: Array) -> Paths: ...

    def invert(self, x: Array) -> tuple[Array, Array]:
        """Return the noise that gives each state, and the state's log density."""


@attrs.frozen(eq=False)
class _Product:
    inputs: Inputs

    def draw(self, points: Points) -> Array:
        return self.inputs.from_normals(points.normals())

    def log_density(self, x: Array) -> Array:
        return self.inputs.log_density(x)


@attrs.frozen(eq=False)
class _Joint:
    law: Any

    def draw(self, points: Points) -> Array:
        x = np.asarray(self.law.rvs(size=len(points), random_state=points.stream.generator()), float)
        shape = points.uniforms.shape
        if x.shape != shape and x.shape != tuple(length for length in shape if length > 1):
            raise RunError(f"the proposal's rvs returned shape {x.shape}; expected {shape}")
        return x.reshape(shape)

    def log_density(self, x: Array) -> Array:
        logs = np.asarray(self.law.logpdf(x.copy()), float)
        if logs.size != len(x):
            raise RunError(f"the proposal's logpdf returned shape {logs.shape}; expected ({len(x)},)")
        return logs.reshape(-1)


@attrs.frozen(eq=False)
class Proposed:
    model: Model
    law: _Product | _Joint

    @property
    def dim(self) -> int:
        return self.model.noise.dim

    @property
    def start(self) -> Array:
        return np.empty(0)

    def _invert(self, x: Array) -> tuple[Array, Array]:
        if supports(self.model, InvertibleModel):
            return self.model.invert(x)
        return x, -(x**2).sum(axis=1) / 2 - self.dim * np.log(2 * np.pi) / 2

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            x = self.law.draw(points)
            noise, log_density = self._invert(x)
            possible = log_density > -np.inf
            return np.where(possible[:, None], noise, 0.0), np.where(
                possible, log_density - self.law.log_density(x), -np.inf
            )

    def statistics(self, noise: Array) -> Array:
        return self.model.paths(noise).x if supports(self.model, InvertibleModel) else noise

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._invert(statistics)[1] - self.law.log_density(statistics)


@component
class Proposal:
    """Any law for the inputs of `gaussian`, `uniform`, `random-vector` or `density`; else for the normals."""

    inputs: Sequence[Any] | None = key(
        "Independent scipy.stats laws, as in `random-vector`. A single one stands for all inputs.",
        default=None,
    )
    law: Any = key("From Python, a joint law: an object with `rvs(size, random_state)` and `logpdf(x)`.", default=None)
    partial: bool = key("Allow a support smaller than the model's, if the payoff is 0 outside it.", default=False)

    def __attrs_post_init__(self) -> None:
        if (self.inputs is None) == (self.law is None):
            raise JobError("give either `inputs` or `law`", "inputs")
        if self.law is not None and not (hasattr(self.law, "rvs") and hasattr(self.law, "logpdf")):
            raise JobError("expected an object with `rvs(size, random_state)` and `logpdf(x)`", "law")

    @property
    def needs(self) -> tuple[Trait, ...]:
        # An object draws for itself, so no sampler can arrange its points.
        return (Trait.GAUSSIAN,) if self.law is None else (Trait.GAUSSIAN, Trait.INDEPENDENT)

    @cached_property
    def _given(self) -> Inputs:
        return Inputs.read(self.inputs or ())

    def _laws(self, dim: int) -> Inputs:
        laws = Inputs.of([attrs.evolve(self._given.laws[0][0], count=dim)]) if self._given.dim == 1 else self._given
        if laws.dim != dim:
            raise JobError(f"has {laws.dim} inputs, but the model has {dim}", "inputs")
        if not all(law.continuous for law, _ in laws.laws):
            raise JobError("each law must have a density", "inputs")
        return laws

    def check(self, model: Model) -> None:
        dim = model.noise.dim
        wanted = model.support if supports(model, InvertibleModel) else np.tile([[-np.inf], [np.inf]], dim)
        if self.inputs is None:
            return
        given = self._laws(dim).support
        if (short := (given[0] > wanted[0]) | (given[1] < wanted[1])).any() and not self.partial:
            at = short.argmax()
            raise JobError(
                f"input {at} is drawn on {given[:, at].tolist()}, but the model's lies on {wanted[:, at].tolist()}, "
                "which would bias the estimate. Widen the law or, if the payoff is 0 outside it, set `partial = true`.",
                "inputs",
            )

    def family(self, model: Model) -> Proposed:
        return Proposed(model, _Joint(self.law) if self.inputs is None else _Product(self._laws(model.noise.dim)))
