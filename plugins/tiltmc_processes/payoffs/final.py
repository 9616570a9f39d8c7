"""Payoffs written as expressions of the final state and the path."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from tiltmc import (
    Array,
    Constants,
    Formula,
    JobError,
    Layout,
    Margins,
    Model,
    Notice,
    Paths,
    Points,
    Schedule,
    StepModel,
    Trait,
    changed,
    component,
    key,
    supports,
)
from tiltmc_processes.formulas import scalar
from tiltmc_processes.payoffs.alternatives import alternatives
from tiltmc_processes.payoffs.curves import TIMES, points_of, values_along
from tiltmc_processes.payoffs.dates import undated
from tiltmc_processes.payoffs.rule import JumpingModel, Rule

_TIE_BREAK = 1e-6


class SteadyPartsModel(Protocol):
    """A model that knows some named parts of its state to keep their starting values."""

    @property
    def unchanging(self) -> Mapping[str, float]: ...


class _Compiled:
    """An expression, compiled once for each kind of model that it meets."""

    def __init__(self, text: str, constants: Constants | None, name: str, *, condition: bool) -> None:
        self._text, self._constants, self._name, self._condition = text, constants or {}, name, condition
        self._formulas: dict[Any, Formula] = {}

    def constants(self, layout: Layout) -> Constants:
        return {**layout.constants, **self._constants}

    def on(self, layout: Layout) -> Formula:
        if (names := (*layout.variables.items(), *layout.constants)) not in self._formulas:
            given = self._text, layout.variables, self.constants(layout), self._name
            self._formulas[names] = scalar(*given, condition=self._condition)
        return self._formulas[names]


@component
class Expression:
    """The mean of an expression.

    Forms such as `max(a, 0)`, `a if c else 0` and `(c) * a` give it a score.
    """

    value: str | float = key("An expression of `x`, and of `t` and `path` if the model has them.", kw_only=False)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)
    discount: bool = key("Discount from the maturity, at the asset model's rate.", default=False)
    times: Schedule | None = key(TIMES, default=None)

    @cached_property
    def _formula(self) -> _Compiled:
        return _Compiled(str(self.value), self.constants, "value", condition=False)

    @property
    def offers(self) -> tuple[Trait, ...]:
        return (Trait.CONTINUOUS,) if Formula.is_continuous(str(self.value)) else ()

    def points(self, model: Model) -> list[tuple[float, Any, Any]]:
        return points_of(self, model)

    def along(self, model: Model, points: Points) -> Array | None:
        return values_along(self, model, points)

    def check(self, model: Model) -> list[Notice]:
        self.points(model)
        dated = self.reads_dates(model.layout)
        if self.discount and model.layout.rate is None:
            raise JobError("this model has no interest rate to discount at", "discount")
        return list(undated(model, "`path`")) if dated else []

    def constant(self, model: Model) -> float | None:
        formula = self._formula.on(model.layout)
        value, fixed = formula.constant, model.unchanging if supports(model, SteadyPartsModel) else {}
        if value is None and formula.variables <= fixed.keys():
            value = found if np.isfinite(found := float(formula(fixed.get, 1)[0])) else None
        if value is None or (self.discount and model.layout.bond):
            return None
        return value * model.layout.discount if self.discount else value

    def reads_dates(self, layout: Layout) -> bool:
        return "path" in self._formula.on(layout).variables

    def values(self, paths: Paths) -> Array:
        return self._formula.on(paths.layout)(paths.variable, len(paths)) * self._factor(paths)

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        values, scores = self._formula.on(paths.layout).scored(paths.variable, len(paths))
        return values * self._factor(paths), scores

    def margins(self, paths: Paths) -> Margins | None:
        return self._formula.on(paths.layout).margins(paths.variable, len(paths))

    def summands(self, paths: Paths) -> Array | None:
        return self._formula.on(paths.layout).summands(paths.variable, len(paths))

    def beyond(self, level: float, *, upward: bool) -> "Condition | None":
        when = f"({self.value}\n) {'>=' if upward else '<='} {float(level)!r}"
        return None if self.discount else Condition(when, constants=self.constants)

    def _factor(self, paths: Paths) -> Array | float:
        return paths.discount if self.discount else 1.0


@component
class Condition:
    """The probability that a condition holds at the end.

    Its score is a comparison's margin, the least of them for `and`, and the greatest for `or`.
    """

    when: str = key("A condition on `x`, and on `t` and `path` if the model has them.", kw_only=False)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)
    times: Schedule | None = key(TIMES, default=None)

    offers: ClassVar = (Trait.EVENT,)

    @cached_property
    def _formula(self) -> _Compiled:
        return _Compiled(self.when, self.constants, "when", condition=True)

    def points(self, model: Model) -> list[tuple[float, Any, Any]]:
        return points_of(self, model)

    def along(self, model: Model, points: Points) -> Array | None:
        return values_along(self, model, points)

    def check(self, model: Model) -> list[Notice]:
        self.points(model)
        return list(undated(model, "`path`")) if self.reads_dates(model.layout) else []

    def constant(self, model: Model) -> float | None:
        return self._formula.on(model.layout).constant

    def reads_dates(self, layout: Layout) -> bool:
        return "path" in self._formula.on(layout).variables

    def watcher(self, model: Any) -> Rule | None:
        """A tilt may depend on how near the condition is to holding."""
        if not supports(model, StepModel) or self.reads_dates(model.layout):
            return None
        formula, horizon = self._formula.on(model.layout), model.layout.horizon
        # Where a chain must keep to a condition, the time for which it does is all that tells two failures apart.
        lasting = supports(model, JumpingModel) and horizon and "t" not in formula.variables
        return Rule(formula, rate=formula if lasting else None, passive=True).on(model)

    def margins(self, paths: Paths) -> Margins | None:
        return self._formula.on(paths.layout).margins(paths.variable, len(paths))

    def stated(self, model: Any) -> dict[str, Any] | None:
        keys = {"target": self.when, "final": True, "constants": self.constants}
        return None if self.reads_dates(model.layout) else keys

    def summands(self, paths: Paths) -> Array | None:
        return self._formula.on(paths.layout).summands(paths.variable, len(paths))

    def branches(self, model: Model) -> list["Condition"]:
        variables, constants = model.layout.variables, self._formula.constants(model.layout)
        ways = alternatives(self.when, lambda text: Formula(text, variables, constants).shape)
        return [changed(self, when=way) for way in ways]

    def values(self, paths: Paths) -> Array:
        return self._formula.on(paths.layout)(paths.variable, len(paths))

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        values, scores = self._formula.on(paths.layout).scored(paths.variable, len(paths))
        if scores is not None and "value" in paths.memory and paths.layout.horizon:
            scores = scores + _TIE_BREAK * np.nan_to_num(paths.memory["value"]) / paths.layout.horizon
        return values, scores
