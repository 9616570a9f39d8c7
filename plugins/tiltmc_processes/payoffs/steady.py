"""The long-run mean of a chain."""

from typing import Any, ClassVar

import numpy as np

from tiltmc import Array, Constants, Formula, JobError, Layout, Paths, Trait, Walk, component, key, supports
from tiltmc_processes.formulas import Text, present, scalar
from tiltmc_processes.payoffs.passage import Accumulate, Hit
from tiltmc_processes.payoffs.rule import RenewingModel, Rule, State, renewal_of, worth_of


@component
class _Entry(Hit):
    """A `hit` that counts by the size of what `worth` adds up to while a path stays where it met the target.

    A way that is seldom taken, but slow to be repaired, then gets its due from a tilt and from an audit.
    """

    worth: str = key("An expression of `x`.")
    chain: Any = key("The model, whose rates tell how long a stay is.")

    def stated(self, model: Any) -> dict[str, Any]:
        return (super().stated(model) or {}) | {"worth": self.worth}

    def values(self, paths: Paths) -> Array:
        worth = scalar(self.worth, present(paths.layout), self._constants(paths.layout), "value")
        return paths.memory["value"] * worth_of(self.chain, worth, np.atleast_2d(paths.x.T))

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        return self.values(paths), paths.memory["best"]


@component
class SteadyState:
    """The long-run share of time for which a condition holds on a chain, or the long-run mean of an expression."""

    value: Text = key("A condition or an expression of `x`.", kw_only=False)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)
    renew_at: State | None = key(
        "The state at which cycles renew: counts, or a listed state. If absent, where a pilot spends most time.",
        default=None,
    )
    max_steps: int = key(
        "The steps after which a cycle is cut short. That makes the result unreliable.", default=100_000, least=1
    )

    needs: ClassVar = (Trait.RENEWING,)
    offers: ClassVar = (Trait.ENDING,)

    def _formula(self, layout: Layout) -> Formula:
        return scalar(self.value, present(layout), {**layout.constants, **(self.constants or {})}, "value")

    def check(self, model: Any) -> None:
        if not supports(model, RenewingModel):
            raise JobError("needs a network, `ctmc` or `markov-chain`")
        if model.layout.horizon is not None:
            raise JobError("is about the long run, so leave the model's `horizon` or `steps` out")
        if model.timed:
            raise JobError("needs a model that has no timed events")
        if "t" in self._formula(model.layout).variables:
            raise JobError("cannot use the time `t`", "value")
        if self.renew_at is not None:
            renewal_of(model, self.renew_at)

    def constant(self, model: Any) -> float | None:
        return self._formula(model.layout).constant

    def value_at(self, model: Any, state: Array) -> float:
        return float(self._formula(model.layout)(Walk(model, None, state[:, None], np.arange(1)).variable, 1)[0])

    def entry(self, model: Any, excess: str, home: str) -> Hit:
        """Return the payoff of a cycle's first coming to a state in which `excess` is not 0."""
        return _Entry(
            excess, worth=excess, chain=model, back_to=home, constants=self.constants, max_steps=self.max_steps
        )

    def watcher(self, model: Any) -> Rule:
        """A path gives the integral of the value."""
        return Accumulate(self.value, constants=self.constants, max_steps=self.max_steps).watcher(model)

    def reads_dates(self, layout: Layout) -> bool:
        return False

    def values(self, paths: Paths) -> Array:
        return paths.memory["value"]
