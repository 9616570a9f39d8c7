"""The job key `payoffs`: several named payoffs on one set of paths. As a payoff, it is their sum."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError
from tiltmc._base.notice import Notice
from tiltmc._base.traits import Trait
from tiltmc._config.schedule import Calendar, View, timeline
from tiltmc._protocols.component import Checked, Pinned, needs, offers
from tiltmc._protocols.model import Model
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._protocols.payoff import Payoff, SettledPayoff
from tiltmc._protocols.problem import Problem
from tiltmc._protocols.walk import StepModel, Walk, Watcher


@contextmanager
def _under(name: str) -> Iterator[None]:
    try:
        yield
    except JobError as error:
        raise error.under(name) from None


def _own(memory: Mapping[str, Array], at: int) -> dict[str, Array]:
    return {name.partition("/")[2]: array for name, array in memory.items() if name.startswith(f"{at}/")}


@attrs.frozen(eq=False)
class _Watchers:
    """Each keeps its memory apart."""

    watchers: Mapping[int, Watcher]

    def look(self, walk: Walk) -> None:
        memory = walk.memory
        for at, watcher in self.watchers.items():
            walk.memory = _own(memory, at)
            watcher.look(walk)
            memory |= {f"{at}/{name}": array for name, array in walk.memory.items()}
        walk.memory = memory


@attrs.frozen(eq=False)
class Several:
    """With `scales`, its value is instead the length of the vector of the payoffs, each over its scale.

    A law that suits that length keeps the sum of their relative variances least.
    """

    payoffs: Mapping[str, Payoff]
    scales: Array | None = None

    @property
    def needs(self) -> frozenset[str]:
        return frozenset().union(*map(needs, self.payoffs.values()))

    @property
    def offers(self) -> frozenset[str]:
        each = list(map(offers, self.payoffs.values()))
        return frozenset.intersection(*each) & {Trait.CONTINUOUS} | frozenset().union(*each) & {Trait.OPAQUE}

    def refuse(self, model: Model) -> None:
        if supports(model, StepModel) and Trait.DIFFUSION not in offers(model):
            raise JobError("cannot share paths that are tilted step by step; give each payoff a job of its own")
        for name, payoff in self.payoffs.items():
            if Problem(model, payoff).curve:
                raise JobError("a curve needs a job of its own", f"{name}.times")
            if offers(payoff) & {Trait.EXERCISABLE, Trait.ENDING, Trait.SOLVER}:
                raise JobError(
                    "it ends its paths, is exercised early or runs a solver, so it needs a job of its own", name
                )

    def check(self, model: Model) -> Iterator[Notice]:
        for name, payoff in self.payoffs.items():
            with _under(name):
                yield from payoff.check(model) or () if supports(payoff, Checked) else ()

    def pinned(self, model: Model) -> dict[str, str]:
        each = (payoff.pinned(model) for payoff in self.payoffs.values() if supports(payoff, Pinned))
        return {key: reason for reasons in each for key, reason in reasons.items()}

    def settled(self, model: Model) -> object:
        return [payoff.settled(model) for payoff in self.payoffs.values() if supports(payoff, SettledPayoff)]

    def prepared(self, model: Model) -> tuple[Model, "Several"]:
        problems = {name: Problem(model, payoff).prepared() for name, payoff in self.payoffs.items()}
        calendar = None
        if any(problem.model is not model for problem in problems.values()):
            calendar = Calendar.of(model, [timeline(problem.model.layout)[1:] for problem in problems.values()])
        views = {name: View(problem.payoff, problem.model.layout, calendar) for name, problem in problems.items()}
        return calendar.model if calendar else model, Several(views)

    def watcher(self, model: Model) -> Watcher | None:
        watchers = (Problem(model, payoff).watcher for payoff in self.payoffs.values())
        return _Watchers(found) if (found := {at: one for at, one in enumerate(watchers) if one}) else None

    def reads_dates(self, layout: Layout) -> bool:
        return any(View(payoff, layout).reads_dates(layout) for payoff in self.payoffs.values())

    def each(self, paths: Paths, *, scored: bool = False, strict: bool = False) -> list[tuple[Array, Array | None]]:
        return [
            Problem(None, payoff).valued(
                attrs.evolve(paths, memory=_own(paths.memory, at)), scored=scored, strict=strict
            )
            for at, payoff in enumerate(self.payoffs.values())
        ]

    def _joined(self, each: list[tuple[Array, Array | None]]) -> Array:
        rows = np.array([values for values, _ in each])
        return rows.sum(axis=0) if self.scales is None else np.linalg.norm(rows / self.scales[:, None], axis=0)

    def values(self, paths: Paths) -> Array:
        return self._joined(self.each(paths))

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        values = self._joined(each := self.each(paths, scored=True))
        scores = [np.where(own != 0, 0.0, -np.inf) if score is None else score for own, score in each]
        # Where something pays, the value itself shows best which directions matter.
        return values, np.where(values != 0, np.abs(values), np.minimum(np.max(scores, axis=0), 0))
