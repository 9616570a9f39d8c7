"""A function of the state and the time, written as an expression or in Python."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Assembly, Constants, Formula, JobError, RunError
from tiltmc_processes.formulas import scalar, stacked

Function = Callable[[Array, float], Any]

# Gauss's rule, which on four nodes gives a sine's mean over half its period to 1e-5.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@attrs.frozen(eq=False)
class Coefficient(ABC):
    """An expression or a Python function of `x` and `t`, with the shape that it gives for one sample."""

    shape: tuple[int, ...]

    @staticmethod
    def of(given: Any, start: Array | None, constants: Constants | None, name: str) -> "Coefficient":
        """Read a job key, for states like `start`. With no `start`, it takes a number to a number."""
        if not callable(given):
            read, shape = (scalar, ()) if start is None else (stacked, start.shape)
            formula = read(given, {"x": shape, "t": ()}, constants, name)
            return _Written(formula.shape, formula)
        if start is None:
            return _Called((), given, name)
        count = start.size + 6  # unlike any axis of the state
        shape = np.shape(given(np.repeat(start[None], count, axis=0), 0.0))
        if shape and shape[0] != count:
            raise JobError(
                f"returned shape {shape} for x of shape {(count, *start.shape)}; expected a row for each", name
            )
        return _Called(shape[1:], given, name)

    @abstractmethod
    def __call__(self, x: Array, t: float) -> Array:
        """Return `(*shape, n)` values, for `x` with the sample axis last."""

    def reads(self, name: str) -> bool:
        """Whether it may depend on `x`, or on `t`."""
        return True

    def assemble(self, assembly: Assembly) -> Any:
        """Add it to a compiled loop's program, and return its registers; or None if it is a Python function."""
        return None

    def over_step(self, x: Array, t: float, length: float, *, squared: bool = False) -> Array:
        """Return the values that stand for a step, to second order at least: those at its middle, or their mean.

        If `squared`, that is the mean which keeps a diffusion's variance.
        """
        return self(x, t + length / 2)

    def over_time(self, x: Array, times: Any) -> Array:
        """Return rows of its values at a few states, at each of the times; no rows if it cannot depend on them."""
        return np.column_stack([self(x, t).ravel() for t in times.tolist()])


@attrs.frozen(eq=False)
class _Written(Coefficient):
    formula: Formula

    def __call__(self, x: Array, t: float) -> Array:
        return self.formula({"x": x, "t": t}.get, x.shape[-1])

    def reads(self, name: str) -> bool:
        return name in self.formula.variables

    def assemble(self, assembly: Assembly) -> Any:
        return self.formula.assemble(assembly)[0]

    def over_step(self, x: Array, t: float, length: float, *, squared: bool = False) -> Array:
        if self.formula.variables != {"t"}:
            return self(x, t + length / 2)
        values = self.formula(lambda _: t + length / 2 * (1 + _NODES), len(_NODES))
        mean = values @ _WEIGHTS / 2
        mean = np.copysign(np.sqrt(values**2 @ _WEIGHTS / 2), mean) if squared else mean
        return np.broadcast_to(mean[..., None], (*self.shape, x.shape[-1]))

    def over_time(self, x: Array, times: Any) -> Array:
        if not self.reads("t"):
            return np.empty((0, len(times)))
        x = x if self.reads("x") else x[..., :1]
        pairs = {"x": np.repeat(x, len(times), axis=-1), "t": np.tile(times, x.shape[-1])}
        return self.formula(pairs.get, len(pairs["t"])).reshape(-1, len(times))


@attrs.frozen(eq=False)
class _Called(Coefficient):
    function: Function
    name: str

    def __call__(self, x: Array, t: float) -> Array:
        count, values = x.shape[-1], np.asarray(self.function(np.array(x.T, order="C"), t), float)
        if values.shape not in ((), (count, *self.shape)):
            raise RunError(f"`{self.name}` returned shape {values.shape}; expected {(count, *self.shape)}")
        return np.moveaxis(values, 0, -1) if values.ndim else np.broadcast_to(values, (*self.shape, count))
