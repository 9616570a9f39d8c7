"""Tilt a chain by its chance of success from each state, which is solved for on the states that matter.

If that chance is exact, every path succeeds and all weigh the same. Here a path that leaves the listed states
counts as a success, and goes on untilted. So no weight is much above the value of the start, whatever the list
missed. The states are listed for each way to succeed apart, on the species that it depends on.
"""

from contextlib import suppress
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from tiltmc import (
    Array,
    Constants,
    Formula,
    JobError,
    Notice,
    Points,
    Problem,
    Run,
    RunError,
    Trait,
    changed,
    component,
    key,
    note,
    supports,
)
from tiltmc_processes.chains.chances import Chances, Equations, TooCostlyError
from tiltmc_processes.chains.guide import LEAST_FACTOR, LEAST_IF_THINNED, LEAST_VALUE, Guide
from tiltmc_processes.chains.noise import CHAIN, Moves
from tiltmc_processes.chains.scheme import Network
from tiltmc_processes.chains.states import Goal, Listing
from tiltmc_processes.chains.varying import in_spans
from tiltmc_processes.chains.ways import Species, closed_sets, small_sets, species_read
from tiltmc_processes.formulas import present, scalar
from tiltmc_processes.payoffs.alternatives import ways_of
from tiltmc_processes.payoffs.rule import DEAD_END, StatedEvent

_FIRST_STATES, _GROWTH = 1024, 4  # the solves before the last then cost a third as much as it does
_FIRST_IN_TIME = 64  # where rates vary, states far out would set the pace of every span
_MOVES_OF_A_STATE = 16  # a chain with more lists fewer states, so that memory stays in bounds
_WORK_OF_A_STATE = 2**14  # entries of a matrix; with the default `max_states`, about two seconds
_LEAST_WORK = 2**26  # a tenth of a second
_COMPLETE = 0.999  # the share of the upper chance that is sure; the rest is about the relative variance
_USEFUL = 0.05  # below this, tuning by cross-entropy may do better
_MOST_WAYS = 1024  # a step costs a look at each


def _is_network(model: Any) -> bool:
    return supports(model, Network)


@attrs.frozen(eq=False)
class Guided:
    """The one law that a solve gave. It is `bounded` if the ways are chains of their own, and so bound each weight.

    `sure` is the share of its paths that succeed. It keeps its paths from `dead_ends`, and so must tell of them itself.
    """

    guide: Guide | None = None
    bounded: bool = False
    sure: float = 0.0
    dead_ends: bool = False

    dim = 1
    start = np.empty(0)

    def draw(self, theta: Array, points: Points) -> tuple[Moves, Array]:
        if self.dead_ends:
            note(DEAD_END)
        noise = Moves(points, guide=self.guide)
        return noise, noise.log_weights


def _chances(model: Any, equations: Equations, killing: float) -> Chances:
    if model.timed:
        return in_spans(model.scheme, equations)
    if (horizon := model.layout.horizon) is None:
        return equations.without_horizon(killing)
    return equations.in_time(horizon) if model.continuous else equations.in_steps(int(horizon))


def _guide(model: Any, equations: Equations, chances: Chances, sets: Species) -> Guide:
    choices = model.noise.choices
    touching = model.changes.T != 0 if _is_network(model) else np.ones((choices, 1))
    links = np.array(np.nonzero(touching.astype(float) @ sets.T))
    values = np.maximum(chances.upper, LEAST_VALUE, out=chances.upper)
    opening = chances.opening[: len(model.start_chances), 0]
    thinned = ["t" in rate.variables for rate in model.scheme.each_rate] if model.timed else [False] * choices
    floors = np.where(thinned, LEAST_IF_THINNED, LEAST_FACTOR)
    return Guide(values, opening, chances.ends, equations.successors, equations.firsts[:-1], links, floors)


def _solved(model: Any, goal: Goal, sets: Species, max_states: int, killing: float | None = None) -> Guided:
    """List more states until few paths succeed only by leaving them. With `killing`, the ways are not closed."""
    most = max(max_states * min(_MOVES_OF_A_STATE / model.noise.choices, 1) // len(sets), 2)
    best, size, listed = Guided(), max((_FIRST_IN_TIME if model.timed else _FIRST_STATES) // len(sets), 16), 0
    with suppress(RunError, TooCostlyError), np.errstate(all="ignore"):
        listings = [Listing(model, goal, free) for free in sets]
        while best.sure < _COMPLETE:
            for listing in listings:
                listing.grow(int(min(size, most)))
            if listed == (listed := sum(map(len, listings))):
                break
            size, graphs = size * _GROWTH, [listing.graph() for listing in listings]
            # A way that fails with the other species held may yet succeed with their help, and would be starved.
            if not (any if killing is None else all)(graph.paying.any() for graph in graphs):
                continue
            equations = Equations(graphs, max(_WORK_OF_A_STATE * max_states, _LEAST_WORK))
            chances = _chances(model, equations, killing or 0.0)
            starts = equations.firsts[:-1, None] + np.arange(len(model.start_chances))
            upper, lower = model.start_chances @ chances.opening[starts].sum(axis=0)
            if lower > LEAST_VALUE and lower / upper > max(best.sure, _USEFUL):
                dead = model.layout.horizon is None and len(sets) == 1 and equations.dead_ends
                best = Guided(
                    _guide(model, equations, chances, sets), killing is None and not model.timed, lower / upper, dead
                )
    return best


_OTHER_TARGET = Notice(
    "other-target",
    "The measure steers toward a `target` that is not known to be the payoff's own event. Whatever is paid on paths "
    "that miss that target is left out. Leave `target` out, or leave the method to `auto`.",
    doubts=True,
)
_latest: WeakKeyDictionary[Any, tuple[str, Guided]] = WeakKeyDictionary()


@component
class ValueFunction:
    """Tilt a chain by its chance of success from each state, which a solve gives. Nothing is tuned."""

    target: str | None = key("The condition to steer toward. If absent, the payoff's own.", default=None)
    stop: str | None = key("A condition that ends a path as a failure.", default=None)
    back_to: str | None = key("A condition that counts as `stop` once a path has been away from it.", default=None)
    worth: str | None = key(
        "What a path earns in a unit of time at the target. Ways that earn more are favoured.", default=None
    )
    final: bool = key("Whether `target` must hold at the horizon, and not just at some time.", default=False)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)
    max_states: int = key("The most states to list, which also bounds the work.", default=2**16, least=2)

    needs: ClassVar = (CHAIN,)
    offers: ClassVar = (Trait.STEPWISE, Trait.ON_REQUEST)

    def _condition(self, model: Any, text: str, name: str) -> Formula:
        constants = {**model.layout.constants, **(self.constants or {})}
        return scalar(text, present(model.layout, time=False), constants, name, condition=name != "worth")

    def _goal(self, model: Any, target: str) -> Goal:
        if self.final and (model.layout.horizon is None or self.stop or self.back_to):
            raise JobError("needs a model with a horizon, and goes with no `stop`", "final")
        texts = {"stop": self.stop, "back_to": self.back_to, "worth": self.worth}
        stop, back, worth = (self._condition(model, text, name) if text else None for name, text in texts.items())
        return Goal(self._condition(model, target, "target"), stop, self.final, back, worth)

    def check(self, model: Any) -> None:
        if self.target is not None:
            self._goal(model, self.target)

    def keys_for(self, problem: Problem) -> dict[str, Any]:
        """Return the keys that steer toward a problem's own event."""
        if not supports(problem.payoff, StatedEvent) or (keys := problem.payoff.stated(problem.model)) is None:
            raise JobError("is needed, unless the payoff is `hit` or `event`", "measure.target")
        try:
            changed(self, **keys).check(problem.model)
        except JobError:
            raise JobError(
                "is needed, as the payoff's conditions use `t`. Give one without it.", "measure.target"
            ) from None
        return keys

    def placed(self, run: Run) -> dict[str, Any]:
        """A guide never draws a path that is sure to miss its target, so it must not be another event's."""
        if self.target is None:
            return self.keys_for(run.problem)
        try:
            own = {"stop": None, "back_to": None, "final": False} | self.keys_for(run.problem)
        except JobError:
            own = {}
        if own and run.settings.start:
            return own
        if run.settings.start or (own and changed(self, **own)._identity != self._identity):
            run.notices.append(_OTHER_TARGET)
        return {}

    @property
    def _identity(self) -> str:
        constants = {name: np.asarray(value).tolist() for name, value in (self.constants or {}).items()}
        return repr((self.target, self.stop, self.back_to, self.worth, self.final, self.max_states, constants))

    def family(self, model: Any) -> Guided:
        if self.target is None or model.layout.horizon == 0:
            return Guided()
        if (kept := _latest.get(model)) is None or kept[0] != self._identity:
            _latest[model] = kept = self._identity, self._law(model, self.target)
        return kept[1]

    def _law(self, model: Any, target: str) -> Guided:
        goal = self._goal(model, target)
        if not _is_network(model):
            return _solved(model, goal, np.ones((1, 1), bool), self.max_states)
        variables, constants = present(model.layout), {**model.layout.constants, **(self.constants or {})}
        events = model.scheme.events
        # The list of states holds no time, and time that has no end cannot be cut into spans.
        if events and (
            any("t" in one.variables for one in events.actions) or (model.timed and not model.layout.horizon)
        ):
            return Guided()
        texts = ways_of(target, lambda text: Formula(text, variables, constants).shape, _MOST_WAYS)
        try:
            ways = np.array([species_read(model, self._condition(model, text, "target")) for text in texts])
            stopping = np.any(
                [0 * ways[0], *(species_read(model, one) for one in (goal.stop, goal.back) if one)], axis=0
            )
            closed, small = closed_sets(model, ways | stopping), small_sets(model, ways)
        except OverflowError:
            return Guided()
        found = _solved(model, goal, closed, self.max_states) if len(closed) else Guided()
        if found.guide or len(small) < 2 or events:
            return found
        # A way cannot see a `stop` in other species. A path is taken to last as long as it stays at the start.
        local = not (stopping & ~small).any()
        killing = 0.0 if local else model.options(model.at_start())[0].sum()
        return _solved(
            model, goal if local else attrs.evolve(goal, stop=None, back=None), small, self.max_states, killing
        )
