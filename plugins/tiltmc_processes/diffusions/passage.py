"""First passage in continuous time. Within a step, each condition's margin is taken to be a Brownian bridge."""

import ast
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, Protocol

import attrs
import numpy as np

from tiltmc import Array, Constants, Formula, Layout, Paths, Payoff, Trait, Walk
from tiltmc_processes.diffusions.bridges import bridged, loadings, log_staying
from tiltmc_processes.formulas import present

_INSIDE = 1e-6  # of a step: a boundary that jumps at its end is seen as it was during it


class TimedPayoff(Protocol):
    """A payoff that depends on the time. In continuous time, the grids have points where it jumps."""

    def timetable(self, model: Any, times: Array) -> Array:
        """Return a row for each of its parts that depends on the time alone, at each of the times."""


class LimitPayoff(Protocol):
    """A payoff that has a form which nears its continuous-time value faster."""

    def in_the_limit(self, model: Any) -> Payoff:
        """Return that form. Its watcher keeps the payoff's own values in the memory, as `raw`."""


def _leaves(node: ast.expr) -> Iterator[ast.expr]:
    match node:
        case ast.BoolOp(values=parts):
            yield from (leaf for part in parts for leaf in _leaves(part))
        case ast.UnaryOp(op=ast.Not(), operand=part):
            yield from _leaves(part)
        case _:
            yield node


def boundary(text: str, layout: Layout, constants: Constants) -> Formula | None:
    """Return a condition in a form whose margin is the distance to its boundary; None unless it is of inequalities.

    A part that does not depend on the state is no boundary, so its margin is made infinite.
    """
    for leaf in _leaves(tree := Formula.syntax(text)):
        if not isinstance(leaf, ast.Compare) or any(isinstance(relation, ast.Eq | ast.NotEq) for relation in leaf.ops):
            return None
        if Formula(ast.unparse(leaf), present(layout), constants).variables <= {"t"}:
            vars(leaf).update(vars(Formula.syntax(f"(1e100 if {ast.unparse(leaf)} else -1e100) > 0")))
    return Formula(ast.unparse(tree), present(layout), constants, condition=True)


def timetable(text: str, layout: Layout, constants: Constants, times: Array) -> Iterator[Array]:
    """Yield rows of the values of the comparisons and calls in an expression that depend on the time alone."""
    for node in ast.walk(Formula.syntax(text)):
        if isinstance(node, ast.Compare | ast.Call):
            formula = Formula(ast.unparse(node), present(layout), constants)
            if formula.variables == {"t"}:
                yield from formula(lambda _: times, len(times)).reshape(-1, len(times))


@attrs.frozen(eq=False)
class Passage:
    """The chance that the first of `conditions` holds before the second, if any. It is its own watcher.

    It keeps each path's `value`, its chance of being `alive`, and as `raw` whether it hit at a time of the grid.
    """

    conditions: list[Formula]
    finer: Array | None = None

    offers: ClassVar = (Trait.ENDING,)

    def given(self, finer: Array) -> "Passage":
        return Passage(self.conditions, finer)

    def watcher(self, model: Any) -> "Passage":
        return self

    def reads_dates(self, layout: Layout) -> bool:
        return False

    def values(self, paths: Paths) -> Array:
        return paths.memory["value"]

    def _seen(self, walk: Walk, t: float, state: Array) -> tuple[Array, Array]:
        """Return whether each condition holds, and how far it is from holding."""
        other = Walk(walk.model, None, state, walk.rows, t)
        holds, margins = zip(*(one.scored(other.variable, state.shape[-1]) for one in self.conditions), strict=True)
        return np.array(holds), -np.array(margins, float)

    def _gaps(self, walk: Walk, share: float, state: Any) -> Array:
        return self._seen(walk, walk.t - (1 - share) * walk.elapsed, state)[1]

    def _chances(self, walk: Walk, holds: Array, gaps: Array) -> tuple[Array, Array]:
        """Return the chances that the last step met the target, and that it ended the path."""
        before, slopes = walk.memory["gaps"], loadings(walk, partial(self._gaps, walk, 1 - _INSIDE))
        if any("t" in condition.variables for condition in self.conditions):
            before, gaps = self._gaps(walk, _INSIDE, walk.previous), self._gaps(walk, 1 - _INSIDE, walk.state)
        variance = np.square(slopes).sum(axis=0)
        chances = plain = np.maximum(-np.expm1(log_staying(before, gaps, variance)) * (variance > 0), holds)
        if self.finer is not None:
            inside = bridged(walk, self.finer, before, gaps, slopes)
            logs = log_staying(inside[:-1], inside[1:], variance / (len(inside) - 1)).sum(axis=0)
            chances = np.maximum(-np.expm1(logs) * (variance > 0), holds)
        # Both are likely in one short step only where they share a boundary, and then they are one event.
        return chances[0], np.where(plain[0] >= plain[-1], chances[0], chances[-1])

    def look(self, walk: Walk) -> None:
        memory, (holds, gaps) = walk.memory, self._seen(walk, walk.t, walk.state)
        hit, ended = self._chances(walk, holds, gaps) if walk.step else (holds[0], holds.max(axis=0))
        alive = memory.get("alive", 1.0)
        # An undefined condition ends its path with the value NaN, which is an error.
        memory["value"] = memory.get("value", 0.0) + alive * hit + 0 * holds[-1]
        memory |= {"alive": alive * (1 - ended), "gaps": gaps, "raw": holds[0]}
        walk.end((holds != 0).any(axis=0))
