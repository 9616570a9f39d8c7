"""A component under test, with a problem to try it on."""

import pickle
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from tiltmc._app.execute import execute
from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError
from tiltmc._base.random import Points, Stream
from tiltmc._base.tables import ReadOnlyTable
from tiltmc._base.traits import Trait
from tiltmc._config.compose import compose
from tiltmc._config.job import make_component, make_job
from tiltmc._protocols.component import needs
from tiltmc._protocols.problem import Problem
from tiltmc._results.result import Result

T = TypeVar("T")

ERRORS = 4.5  # a sound component fails one check in 150,000

_MARKET = {"type": "black-scholes", "spot": 36, "rate": 0.06, "vol": 0.2, "maturity": 1, "dates": 2}
_DRIFTING = {"type": "sde", "start": 0, "drift": 0, "diffusion": 1, "horizon": 1}
_WALK = {"type": "markov-chain", "matrix": [[1, 0, 0, 0], [0.6, 0, 0.4, 0], [0, 0.6, 0, 0.4], [0, 0, 0, 1]], "start": 1}
_BIRTHS = {
    "type": "reaction-network",
    "species": {"n": 0},
    "reactions": [{"change": {"n": 1}, "rate": 1}],
    "horizon": 1,
}

# Each value is a closed form, but that of the Bermudan put, which is a quadrature of Black and Scholes's formula.
_USUAL: tuple[tuple[ReadOnlyTable, ReadOnlyTable, float | None], ...] = (
    ({"type": "gaussian", "dim": 2}, {"type": "event", "when": "x[0] + x[1] > 2"}, 0.0786496035),
    (_MARKET, {"type": "put", "strike": 40}, 3.8443077916),
    ({"type": "poisson", "mean": [1.0]}, {"type": "event", "when": "x[0] > 2"}, 0.0803013971),
    (_DRIFTING | {"steps": 4}, {"type": "event", "when": "x > 1"}, 0.1586552539),
    (_DRIFTING | {"drift": "-x"}, {"type": "expression", "value": "x * x"}, 0.4323323584),
    (_WALK, {"type": "hit", "target": "x == 3", "stop": "x == 0"}, 4 / 19),
    (_BIRTHS, {"type": "hit", "target": "n > 2"}, 0.0803013971),
    (_MARKET, {"type": "put", "strike": 40, "exercise": "bermudan"}, 4.1984372),
)


def require(holds: object, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def require_near(estimate: float, stderr: float, truth: float, what: str) -> None:
    require(stderr <= 0.05 * abs(truth), f"{what} is too noisy to judge: {estimate:.4g} +/- {stderr:.2g}")
    require(
        abs(estimate - truth) <= ERRORS * stderr + 1e-12, f"{what} is {estimate:.6g} +/- {stderr:.2g}, not {truth:.6g}"
    )


def copied(component: T) -> T:
    import cloudpickle

    return pickle.loads(cloudpickle.dumps(component))


def points(count: int, dim: int, *, pilot: bool = False) -> Points:
    return Points(Stream(1).child("uniforms").uniforms(count, dim), Stream(1), pilot=pilot)


def arrays_of(holder: Any) -> list[Array]:
    """Return copies of an array, or of those among an object's fields."""
    parts = attrs.astuple(holder, recurse=False) if attrs.has(type(holder)) else [holder]
    return [part.copy() for part in parts if isinstance(part, np.ndarray)]


def same(ours: Iterable[ArrayLike], theirs: Iterable[ArrayLike]) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))


@attrs.frozen(eq=False, slots=False)
class Subject:
    kind: str
    component: Any
    model: Any
    payoff: Any
    value: float | None

    @classmethod
    def of(cls, kind: str, given: object, model: object, payoff: object, value: float | None) -> "Subject":
        component = make_component(kind, given)
        if kind == "model":
            if payoff is None and Trait.ENDING in needs(component):
                payoff = {"type": "hit", "target": "sum(x) > 2", "stop": "t > 2"}
            return cls(
                kind, component, component, make_component("payoff", payoff or (lambda x: np.ones(len(x)))), None
            )
        for usual in _USUAL if model is None or (payoff is None and kind != "payoff") else [(model, payoff, value)]:
            with suppress(JobError):
                table = {"model": model or usual[0], "payoff": payoff or usual[1], kind: component}
                job = make_job(table)
                compose(job)
                if kind == "strategy":  # only a run shows whether it serves the problem
                    execute(make_job(table | {"samples": 2, "max_evaluations": 100}))
                known = usual[2] if model is None and payoff is None else None
                return cls(
                    kind,
                    component,
                    job.components["model"],
                    job.components["payoff"],
                    known if value is None else value,
                )
        raise JobError(
            f"this {kind} suits none of the problems tried; give a `model` and a `payoff` that it works with"
        )

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.model, self.payoff).prepared()

    def run(self, checkpoint: Path | None = None, **settings: object) -> Result:
        table = {"model": self.model, "payoff": self.payoff, self.kind: self.component, "seed": 1, "samples": 2**14}
        return execute(make_job(table | settings), checkpoint=checkpoint)

    def truth(self) -> tuple[float, float]:
        """Return the problem's value and its error: as given, or else from plain sampling."""
        if self.value is not None:
            return self.value, 0.0
        plain = execute(
            make_job({"model": self.model, "payoff": self.payoff, "estimator": "crude", "seed": 2, "samples": 2**18})
        )
        return plain.value, plain.stderr
