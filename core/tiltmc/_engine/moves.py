"""What the names in a job's `sensitivities` move, and the problems that result."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.errors import JobError
from tiltmc._base.traits import Trait
from tiltmc._config.convert import keys_of
from tiltmc._config.keys import KeyPath, parsed, replaced, value_at
from tiltmc._engine.run import Pipeline
from tiltmc._protocols.component import Checked, Pinned, Shiftable
from tiltmc._protocols.model import AlignedModel, DifferentiableModel, Model, composed
from tiltmc._protocols.noise import ParametricNoise
from tiltmc._protocols.payoff import SettledPayoff
from tiltmc._protocols.problem import Problem
from tiltmc._protocols.walk import StepModel

TINY = 1e-7  # balances rounding and curvature in a forward difference

_SCORE_STEP = 1e-6  # a central difference of rates then has ten digits, and still shows a kink
_MOST_FIGURES = 2000  # each holds a copy of the model
_STENCILS = (0, 1, -1, 2, -2), (0, 1, 2, 3, 4), (0, -1, -2, -3, -4)
_TODAY = ("model", "today")

Path = tuple[str | int, ...]
Moves = tuple[tuple[Path, float], ...]


@attrs.frozen
class Derivative:
    """One figure: the derivative in each of `paths`, one or two. `entry` is its place in a list-valued key."""

    name: str
    paths: tuple[Path, ...]
    # Its text names a series in users' checkpoints, so it cannot be changed.
    entry: tuple[int, ...] = attrs.field(default=(), repr=lambda at: repr(at[0] if len(at) == 1 else at or None))


def _settled(problem: Problem) -> tuple[object, bool]:
    decided = problem.payoff.settled(problem.model) if supports(problem.payoff, SettledPayoff) else None
    return decided, problem.constant is not None


def _is_pair(path: Sequence[str | int]) -> bool:
    return len(path) == 4 and path[1] == "correlation"


def _stepped(parts: Any, path: Path, step: float) -> Any:
    """A correlation matrix stays symmetric, with ones on its diagonal."""
    value = value_at(parts, list(path[:2] if _is_pair(path) else path))
    if _is_pair(path) or (path[-1] == "correlation" and np.ndim(value) == 2):
        moved = 1 - np.eye(size := parts["model"].layout.shape[0])
        matrix = value * moved + np.eye(size)
        if _is_pair(path):
            moved = np.zeros((size, size))
            moved[np.array(path[2:]), np.array(path[:1:-1])] = 1
        return replaced(parts, list(path[:2]), matrix + step * moved)
    return replaced(
        parts, list(path), value.shifted(step) if supports(value, Shiftable) else float((value or 0) + step)
    )


@attrs.define(eq=False)
class Mover:
    """Makes the problems near a job's own, which is `given` as the job has it, before it is prepared."""

    given: Problem
    _known: dict[Moves, Problem] = attrs.field(factory=dict)

    @property
    def _parts(self) -> dict[str, Any]:
        return {"model": self.given.model, "payoff": self.given.payoff}

    def __call__(self, moves: Moves) -> Problem:
        if moves not in self._known:
            self._known[moves] = self._moved(moves) if moves else self.given.prepared()
        return self._known[moves]

    def _moved(self, moves: Moves) -> Problem:
        parts, base = self._parts, self(())
        for path, step in moves:
            parts = _stepped(parts, path, step)
        given = Problem(**parts)
        if supports(given.payoff, Checked):
            list(given.payoff.check(composed(given.model)) or ())
        moved = given.prepared()
        ours, theirs = base.model.noise, moved.model.noise
        if ours.dim != theirs.dim or (supports(ours, ParametricNoise) and not ours.covers(theirs)):
            raise JobError("moving it adds noise that the model does not have now")
        if _settled(given) != _settled(self.given):
            raise JobError("moving it changes what the start decides, so the value jumps")
        return Problem(moved.model.aligned(base.model), moved.payoff) if supports(moved.model, AlignedModel) else moved

    def scale(self, path: Path) -> float:
        value = None if _is_pair(path) else value_at(self._parts, list(path))
        return abs(value) or 1.0 if isinstance(value, int | float) else 0.1

    def entries(self, text: str) -> list[tuple[Path, tuple[int, ...]]]:
        """Return the path of each figure that a name asks for, with its place if there is a list of them."""
        path: KeyPath = list(_TODAY) if text.strip() == "time" else parsed(text)
        path = ["payoff", *path] if path[0] == "payoffs" else path
        for part in self._parts.values():
            if supports(part, Pinned) and (why := part.pinned(self.given.model).get(".".join(map(str, path)))):
                raise JobError(f"it cannot be moved, as {why}")
        if tuple(path) == _TODAY:
            if _TODAY[1] not in keys_of(self.given.model.__class__):
                raise JobError("needs a model of asset prices, with the key `today`")
            return [(_TODAY, ())]
        if _is_pair(path):
            value_at(self._parts, path[:2])
            if path[2] == path[3] or not {*path[2:]} <= {*range(self.given.model.layout.shape[0])}:
                raise JobError("must name two different variables, counted from 0")
            return [(tuple(path), ())]
        value = value_at(self._parts, path)
        quoted = isinstance(value, np.ndarray) and (value.ndim == 1 or _moves(value_at(self._parts, path[:-1])))
        if quoted or (isinstance(value, tuple) and all(map(_moves, value))):
            return [((*path, *at), at) for at in np.ndindex(np.shape(value) if quoted else len(value))]
        in_a_law = isinstance(value, int) and path[-1] != "count" and {"inputs", "size"} & set(path)
        if not (_moves(value) or in_a_law or path[1:] == ["correlation"]):
            raise JobError("must name a key that holds a real number or a curve, or a list of them")
        return [(tuple(path), ())]


def _moves(value: object) -> bool:
    return isinstance(value, float) or supports(value, Shiftable)


def stencil_of(move: Callable[[Moves], Problem], path: Path, step: float) -> tuple[int, ...]:
    """Return the multiples of the step to use: on both sides, or on one where the key is at its limit."""
    reasons = []
    for stencil in _STENCILS:
        try:
            for multiple in {min(stencil), max(stencil)} - {0}:
                move(((path, multiple * step),))
        except JobError as error:
            reasons.append(error.problem)
        else:
            return stencil
    raise JobError(f"the key cannot be moved: {reasons[1]}")


def differentiated(mover: Mover, wanted: Sequence[Derivative]) -> Model:
    """Return a `DifferentiableModel` that keeps the scores of these derivatives."""
    neighbours, base = [], mover(())
    for one in wanted:
        if len(one.paths) > 1 or (path := one.paths[0])[0] != "model":
            raise JobError("a likelihood ratio gives only first derivatives in the model's rates; use `tiltmc sweep`")
        step = _SCORE_STEP * mover.scale(path)
        try:
            neighbours.append((mover(((path, -step),)).model, mover(((path, step),)).model, step))
        except JobError as error:
            raise JobError(f"it sets a start, an event or where a rate is 0; if it moves, {error.problem}") from None
    return base.model.differentiated(base.payoff, neighbours)


def _refusal(traits: frozenset[str], model: Model) -> str | None:
    if Trait.UNNORMALIZED in traits:
        return "for a density known up to a constant"
    if traits & {Trait.EXERCISABLE, Trait.REFINABLE}:
        return None if Trait.IN_PARTS in traits else "by this estimator; use `auto`"
    stepwise = Trait.STEPWISE in traits or (supports(model, StepModel) and Trait.GAUSSIAN not in traits)
    if stepwise and not supports(model, DifferentiableModel):
        return "for noise that is drawn step by step; use `tiltmc sweep`"
    if Trait.ONE_LAW not in traits:
        return "by this estimator; use `auto`, `two-stage` or `crude`"
    return None if model.noise.dim else "for a model that is not random"


def derivatives(pipeline: Pipeline, mover: Mover, names: Sequence[str]) -> list[Derivative]:
    """Check the job's `sensitivities`, before any sampling."""
    found = list[Derivative]()
    if names and (why := _refusal(pipeline.traits, pipeline.model)):
        raise JobError(f"none can be given {why}", "sensitivities")
    for name in dict.fromkeys(names):
        try:
            squared = re.fullmatch(r"(.*?)\s*(\^|\*\*)\s*2\s*", name)
            keys = [mover.entries(text) for text in ([squared[1]] * 2 if squared else name.split("*"))]
            if len(keys) > 2 or (keys[0] != keys[-1] and len(keys[0]) * len(keys[-1]) > 1):
                raise JobError("expected KEY, KEY^2, or KEY*KEY for two single numbers")
            if len(found) + len(keys[0]) > _MOST_FIGURES:
                raise JobError(f"a job may ask for at most {_MOST_FIGURES:,} figures")
            for parts in zip(*keys, strict=True):
                found.append(Derivative(name, tuple(path for path, _ in parts), parts[0][1]))
                if supports(pipeline.model, DifferentiableModel):
                    differentiated(mover, found[-1:])
                for path in set(found[-1].paths):
                    stencil_of(mover, path, TINY * mover.scale(path))
        except JobError as error:
            raise JobError(f"{name}: {error.problem}", "sensitivities") from None
    return found
