"""What the payoffs that run a solver have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, brief
from tiltmc._base.tables import Table
from tiltmc._base.traits import Trait
from tiltmc._config.component import component, key, unlisted
from tiltmc._protocols.model import Model
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._solvers.attempt import Attempt, Solver
from tiltmc._solvers.runs import Runs


def input_names(layout: Layout) -> list[str]:
    """Return the names that between them hold the whole state: those that it has, and `x` if any part has none."""
    unnamed = np.ones(layout.shape, bool)
    for part in layout.names.values():
        unnamed[part] = False
    return [*layout.names, *["x"] * bool(unnamed.any())]


def input_shapes(layout: Layout) -> dict[str, tuple[int, ...]]:
    return {name: layout.variables[name] for name in ("x", *layout.names)}


def with_state(inputs: Table, layout: Layout) -> dict[str, Array]:
    """Return a sample's inputs as arrays, with `x` among them."""
    x = np.array(inputs.get("x", np.empty(layout.shape)), float)
    for name, part in layout.names.items():
        x[part] = inputs[name]
    return {"x": x} | {name: np.array(inputs[name], float) for name in layout.names}


def _samples(paths: Paths) -> list[Table]:
    names = input_names(paths.layout)
    columns = (np.asarray(paths.variable(name), float).T.tolist() for name in names)
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _file(given: object) -> str | None:
    if not isinstance(given, str | PathLike | None):
        raise JobError(f"expected the path of a file, got {brief(given)}", "log")
    return None if given is None else str(Path(given))


@component
class AbstractSolverPayoff(ABC):
    """An event that a solver decides. During a job, `runs` hands the solver's runs to the executor."""

    on_error: Literal["stop", "failure", "safe"] = key(
        "What a failed run does: it stops the job, or counts as meeting the event, or as not meeting it.",
        default="stop",
    )
    log: str | None = unlisted(default=None, converter=_file)
    _runs: Runs | None = unlisted(default=None)

    offers: ClassVar = (Trait.EVENT, Trait.OPAQUE, Trait.SOLVER)

    @abstractmethod
    def solver(self, layout: Layout) -> Solver:
        """Return the solver for a model's inputs, or raise `JobError` if it does not fit them."""

    @abstractmethod
    def identity(self) -> dict[str, object]:
        """Return, by name, all that decides the solver's outputs."""

    @abstractmethod
    def scored(self, paths: Paths) -> tuple[Array, Array | None]: ...

    def check(self, model: Model) -> None:
        self.solver(model.layout)

    def reads_dates(self, layout: Layout) -> bool:
        return False

    def values(self, paths: Paths) -> Array:
        return self.scored(paths)[0]

    def weighed(self, paths: Paths, log_weights: Array, law: str) -> None:
        if self._runs:
            self._runs.weigh(partial(_samples, paths), log_weights, law)

    def _outputs(self, paths: Paths, names: Sequence[str]) -> tuple[Array, NDArray[np.bool_]]:
        """Return the outputs, `(len(names), n)`, and which runs failed."""
        runs = self._runs or Runs(Attempt(self.solver(paths.layout), self.on_error == "stop"))
        found = [entry.get("outputs") for entry in runs.entries(_samples(paths))]
        outputs = np.array([[(one or {}).get(name, np.nan) for one in found] for name in names], float)
        return outputs, np.array([one is None for one in found], bool)

    @property
    def _stand_in(self) -> float:
        """The score of a failed run. It is infinite, so that no method takes it for a margin."""
        return np.inf if self.on_error == "failure" else -np.inf
