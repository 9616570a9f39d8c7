"""Payoffs written as expressions of the final state and the path."""

from functools import cached_property
from typing import ClassVar

from tiltmc import Array, Constants, Formula, JobError, Layout, Model, Paths, Trait, component, key


class ScalarFormula:
    """An expression with one number for each sample, compiled once for each model that it meets."""

    def __init__(self, text: str, constants: Constants | None, name: str, *, condition: bool) -> None:
        self._settings = text, constants, name, condition
        self._compiled: dict[tuple[tuple[str, tuple[int, ...]], ...], Formula] = {}

    def on(self, layout: Layout) -> Formula:
        names = tuple(layout.variables.items())
        if names not in self._compiled:
            text, constants, name, condition = self._settings
            formula = Formula(text, layout.variables, constants, key=name, condition=condition)
            if formula.shape:
                raise JobError(
                    f"gives shape {formula.shape} for one sample, not a single number. "
                    "Take one entry, as in x[0], or reduce it with sum, mean, min or max.",
                    name,
                )
            self._compiled[names] = formula
        return self._compiled[names]


@component
class Expression:
    """The mean of an expression.

    Forms such as `max(a, 0)`, `a if c else 0` and `(c) * a` give it a score.
    """

    value: str | float = key("An expression of `x`, and of `t` and `path` if the model has them.", kw_only=False)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)
    discount: bool = key("Discount from the maturity, at the asset model's rate.", default=False)

    @cached_property
    def _formula(self) -> ScalarFormula:
        return ScalarFormula(str(self.value), self.constants, "value", condition=False)

    @property
    def offers(self) -> tuple[Trait, ...]:
        return (Trait.CONTINUOUS,) if Formula.is_continuous(str(self.value)) else ()

    def check(self, model: Model) -> None:
        self._formula.on(model.layout)
        if self.discount and model.layout.rate is None:
            raise JobError("this model has no interest rate to discount at", "discount")

    def constant(self, model: Model) -> float | None:
        value = self._formula.on(model.layout).constant
        return None if value is None else value * self._factor(model.layout)

    def values(self, paths: Paths) -> Array:
        return self._formula.on(paths.layout)(paths.variable, len(paths)) * self._factor(paths.layout)

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        values, scores = self._formula.on(paths.layout).scored(paths.variable, len(paths))
        return values * self._factor(paths.layout), scores

    def _factor(self, layout: Layout) -> float:
        return layout.discount if self.discount else 1.0


@component
class Condition:
    """The probability that a condition holds at the end.

    Its score is a comparison's margin, the least of them for `and`, and the greatest for `or`.
    """

    when: str = key("A condition on `x`, and on `t` and `path` if the model has them.", kw_only=False)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    offers: ClassVar = (Trait.EVENT,)

    @cached_property
    def _formula(self) -> ScalarFormula:
        return ScalarFormula(self.when, self.constants, "when", condition=True)

    def check(self, model: Model) -> None:
        self._formula.on(model.layout)

    def constant(self, model: Model) -> float | None:
        return self._formula.on(model.layout).constant

    def values(self, paths: Paths) -> Array:
        return self._formula.on(paths.layout)(paths.variable, len(paths))

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        return self._formula.on(paths.layout).scored(paths.variable, len(paths))
