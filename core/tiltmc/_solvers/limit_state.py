"""A Python function of one sample as a payoff."""

import inspect
import math
from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, RunError, brief, suggest
from tiltmc._base.tables import Table
from tiltmc._config.component import component, unlisted
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._solvers.attempt import Failure, Solver
from tiltmc._solvers.payoff import AbstractSolverPayoff, input_names, input_shapes, with_state


@attrs.frozen
class _Call:
    g: Callable[..., object]
    layout: Layout
    by_place: list[str]
    by_name: list[str]

    def __call__(self, inputs: Table) -> dict[str, float]:
        given = {name: array if array.ndim else float(array) for name, array in with_state(inputs, self.layout).items()}
        returned = self.g(*(given[name] for name in self.by_place), **{name: given[name] for name in self.by_name})
        if (margin := np.asarray(returned)).size != 1 or margin.dtype.kind not in "iuf":
            raise RunError(f"the limit state returned {brief(returned)}; expected one number, under 0 where it fails")
        if math.isnan(margin.item()):
            raise Failure("it returned NaN")
        return {"margin": float(margin.item())}


@component
class LimitState(AbstractSolverPayoff):
    """The probability that `g(R=..., S=...) < 0`, where `g` takes the inputs of one sample by their names.

    Each call is a task for the executor. `on_error` says what a call that fails does, and `log` is a file that keeps
    every call, so that none is repeated.
    """

    g: Callable[..., object] = unlisted(kw_only=False)

    executor: ClassVar = "processes"

    def __attrs_post_init__(self) -> None:
        if not callable(self.g):
            raise JobError(f"expected a function of the inputs, got {brief(self.g)}", "g")

    def identity(self) -> dict[str, object]:
        return {"the solver": self.g}

    def solver(self, layout: Layout) -> Solver:
        try:
            arguments = inspect.signature(self.g).parameters.values()
        except ValueError:
            raise JobError("its arguments have no names that can be read; wrap it in a function", "g") from None
        known, by_place, by_name = input_shapes(layout), list[str](), list[str]()
        for argument in arguments:
            if argument.kind == argument.VAR_KEYWORD:
                by_name += [name for name in input_names(layout) if name not in (*by_place, *by_name)]
            elif argument.kind != argument.VAR_POSITIONAL and argument.name in known:
                (by_place if argument.kind == argument.POSITIONAL_ONLY else by_name).append(argument.name)
            elif argument.kind != argument.VAR_POSITIONAL and argument.default is argument.empty:
                raise JobError(f"its argument `{argument.name}` names no input. {suggest(argument.name, known)}", "g")
        if not by_place + by_name:
            raise JobError(f"it takes none of the inputs. Name its arguments after them: {', '.join(known)}", "g")
        return _Call(self.g, layout, by_place, by_name)

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        (margins,), failed = self._outputs(paths, ["margin"])
        scores = np.where(failed, self._stand_in, -margins)
        return (scores > 0).astype(float), scores
