"""Payoffs that follow a path until a condition holds."""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import (
    Array,
    Constants,
    Formula,
    JobError,
    Layout,
    Notice,
    Paths,
    Problem,
    Schedule,
    StepModel,
    Trait,
    changed,
    component,
    key,
    supports,
)
from tiltmc_processes.diffusions.bridges import DiffusionModel
from tiltmc_processes.diffusions.corridors import Corridor, between
from tiltmc_processes.diffusions.passage import Passage, boundary, timetable
from tiltmc_processes.formulas import Text, present, scalar
from tiltmc_processes.payoffs.alternatives import alternatives
from tiltmc_processes.payoffs.curves import TIMES, points_of
from tiltmc_processes.payoffs.dates import undated
from tiltmc_processes.payoffs.rule import DEAD_END, JumpingModel, RenewingModel, Rule, State, renewal_of


@component
class AbstractPassage:
    stop: str | None = key("A condition on `x` and `t` that ends a path.", default=None)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)
    max_steps: int = key(
        "With no horizon, the steps after which a path is cut short. That makes the result unreliable.",
        default=100_000,
        least=1,
    )
    back_to: str | None = key(
        "On a chain, a condition that ends a path as `stop` does, but only once the path has been away from it.",
        default=None,
    )
    times: Schedule | None = key(TIMES, default=None)

    @property
    def _texts(self) -> tuple[Text | None, ...]:
        return (self.stop,)

    def _constants(self, layout: Layout) -> Constants:
        return {**layout.constants, **(self.constants or {})}

    def points(self, model: Any) -> list[tuple[float, Any, Any]]:
        return points_of(self, model)

    def _rule(self, model: Any, **texts: Text | None) -> Rule:
        layout = model.layout
        if layout.start is None and not supports(model, StepModel):
            raise JobError("needs a model that moves in time; use `event` or `expression`")
        if {Trait.LEAPING, Trait.REFINABLE} <= Problem(model, None).traits:
            raise JobError("cannot watch a diffusion with jumps at all times; give `model.steps`")
        formulas: dict[str, Any] = {
            name: scalar(text, present(layout), self._constants(layout), name, condition=name != "rate")
            for name, text in {"stop": self.stop, **texts}.items()
            if text is not None
        }
        if self.back_to:
            if not supports(model, RenewingModel):
                raise JobError("needs a network, `ctmc` or `markov-chain`", "back_to")
            counts = present(layout, time=False)
            formulas["back"] = scalar(self.back_to, counts, self._constants(layout), "back_to", condition=True)
        return Rule(**formulas, max_steps=self.max_steps if layout.horizon is None else None).on(model)

    def timetable(self, model: Any, times: Array) -> Array:
        texts = [text for text in self._texts if isinstance(text, str)]
        rows = [row for text in texts for row in timetable(text, model.layout, self._constants(model.layout), times)]
        return np.reshape(rows, (-1, len(times)))

    def reads_dates(self, layout: Layout) -> bool:
        return False

    def values(self, paths: Paths) -> Array:
        return paths.memory["value"]


@component
class Hit(AbstractPassage):
    """The probability that `target` holds at some time, before `stop` does.

    It looks at the start and after every step, jump or date, and `target` wins a tie. A condition on `t` is also
    looked at just before each jump.
    """

    target: str = key("A condition on `x` and `t`.", kw_only=False)

    offers: ClassVar = (Trait.EVENT, Trait.ENDING)

    @property
    def _texts(self) -> tuple[str, str | None]:
        return self.target, self.stop

    def watcher(self, model: Any) -> Rule:
        return self._rule(model, target=self.target)

    def check(self, model: Any) -> Iterator[Notice]:
        rule, _ = self.watcher(model), self.points(model)
        if rule.dead is not None and model.layout.horizon is None and rule.dead[model.starts].all():
            yield DEAD_END
        if not supports(model, StepModel):
            yield from undated(model, "`hit`")

    def constant(self, model: Any) -> float | None:
        rule, layout = self.watcher(model), model.layout
        if rule.dead is not None and rule.scores is not None and (rule.scores[model.starts] == -np.inf).all():
            return 0.0
        if layout.start is None:
            return None
        x = np.asarray(layout.start)[..., None]
        start = {"t": 0.0, "x": x} | {name: x[part] for name, part in layout.names.items()}
        for formula, value in ((rule.target, 1.0), (rule.stop, 0.0)):
            if formula and (holds := formula(start.get, 1)[0]) != 0:
                return value if holds == 1 else None
        return None

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        return paths.memory["value"], paths.memory["best"]

    def _boundaries(self, layout: Layout) -> list[Formula] | None:
        found = [boundary(text, layout, self._constants(layout)) for text in self._texts if text]
        return [*filter(None, found)] if all(found) else None

    def in_the_limit(self, model: Any) -> "Hit | Passage":
        found = self._boundaries(model.layout)
        return Passage(found) if found and supports(model, DiffusionModel) else self

    def corridor(self, model: Any, times: Array, scan: Array) -> Corridor | None:
        found = self._boundaries(model.layout)
        return between(found, model.layout.shape, times, scan) if found and not model.layout.names else None

    def stated(self, model: Any) -> dict[str, Any] | None:
        keys = {"target": self.target, "stop": self.stop, "constants": self.constants}
        return keys | ({"back_to": self.back_to} if self.back_to else {})

    def branches(self, model: Any) -> list["Hit"]:
        variables, constants = present(model.layout), self._constants(model.layout)
        ways = alternatives(self.target, lambda text: Formula(text, variables, constants).shape)
        stop = f"({self.target}\n) or ({self.stop or 0}\n)"
        return [changed(self, target=way, stop=stop) for way in ways] if len(ways) > 1 else [self]


@component
class Accumulate(AbstractPassage):
    """The mean of `rate`, summed over a chain's steps or integrated over time, until `stop` or the horizon.

    With a rate of 1 it is the mean time to reach `stop`.
    """

    rate: Text = key("An expression of `x` and `t`, taken at the start of each step.", default=1.0, kw_only=False)
    renew_at: State | None = key(
        "For a chain with no horizon, the state at which cycles renew: counts, or a listed state. If absent, it is "
        "where a pilot spends most time, and cycles are used only if paths are long.",
        default=None,
    )

    @property
    def offers(self) -> tuple[Trait, ...]:
        return (Trait.ENDING,) if self.stop or self.back_to else ()

    @property
    def _texts(self) -> tuple[Text, str | None]:
        return self.rate, self.stop

    def watcher(self, model: Any) -> Rule:
        return self._rule(model, rate=self.rate)

    def realised(self) -> "Accumulate":
        return _Realised(
            self.rate, stop=self.stop, back_to=self.back_to, constants=self.constants, max_steps=self.max_steps
        )

    def renews(self, model: Any) -> bool:
        """Tell whether its mean is a ratio over cycles, as nothing depends on the time."""
        timeless = model.layout.horizon is None and supports(model, RenewingModel) and not model.timed
        return timeless and bool(self.stop) and not self.back_to and not self.watcher(model).timed

    def check(self, model: Any) -> None:
        rule, between = self.watcher(model), model.moving_between_jumps if supports(model, JumpingModel) else ()
        for name, formula in (("rate", rule.rate), ("stop", rule.stop)):
            if formula and (moving := formula.variables & set(between)):
                raise JobError(f"cannot use `{min(moving)}`, which changes between this model's jumps", name)
        self.points(model)
        if self.renew_at is not None:
            if not self.renews(model):
                raise JobError(
                    "needs a chain with a `stop`, and with no horizon, `t`, timed event or `back_to`", "renew_at"
                )
            if Hit(self.stop or "", constants=self.constants).constant(model.renewed(renewal_of(model, self.renew_at))):
                raise JobError("must be a state in which `stop` does not hold", "renew_at")

    def constant(self, model: Any) -> float | None:
        return 0.0 if self.stop and Hit(self.stop, constants=self.constants).constant(model) == 1 else None


class _Realised(Accumulate):
    """Each path's own total. For the mean alone, a chain's holding times are replaced by their means."""

    def watcher(self, model: Any) -> Rule:
        return attrs.evolve(super().watcher(model), clocked=True)
