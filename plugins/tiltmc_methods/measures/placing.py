"""Place the bins of a tilt that depends on the state, from a pilot under the model's own law."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import attrs
import numpy as np

from tiltmc import (
    Array,
    BudgetSpent,
    JobError,
    Matrix,
    Points,
    Problem,
    Run,
    Trait,
    Vector,
    Walk,
    changed,
    component,
    key,
    supports,
)
from tiltmc_methods.measures.local import BINS, MOST_PARAMETERS, TABLE, Given, Local, Scaled
from tiltmc_methods.measures.untilted import OwnLaw
from tiltmc_methods.pilots.paths import Limited, tune_on_paths
from tiltmc_methods.samplers.pseudo import Pseudo
from tiltmc_processes import Cells, TargetWatcher

ONE_BIN = [0.0, 1.0, 1.0]

_PILOT = 256
_BANDS = 32
_TIMES = 16


def _ends(problem: Problem, points: Points) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        x = problem.paths(OwnLaw(problem.model.noise, stepwise=True).draw(np.empty(0), points)[0]).x
    return x, np.broadcast_to(problem.model.layout.start, x.shape)


def visited_states(run: Run) -> Array:
    """Return the start, and then the states in which a few untilted paths end, with the sample axis last."""
    problem = Problem(run.problem.model, Limited(run.problem.payoff))
    count = max(min(_PILOT, run.evaluations_left // 20), 2)
    law = problem.tilted(OwnLaw(problem.model.noise, stepwise=True), np.empty(0))
    blocks = list(run.blocks(partial(_ends, problem), law.size, Pseudo(), run.stream(), 0, count))
    run.evaluations += count
    return np.concatenate([blocks[0][1][:1], *(x for x, _ in blocks)]).T


@attrs.frozen(eq=False)
class _Seen:
    """A model's layout, for scoring states that are given as the payoff sees them."""

    layout: Any

    def visible(self, state: Array) -> Array:
        return state


def score_bins(problem: Problem, states: Array, whole: bool) -> list[float]:
    """Return bins from the lowest usual score up to 0. With `whole`, they keep whole numbers apart."""
    rule: Any = problem.watcher
    if not (supports(problem.watcher, TargetWatcher) and rule.target):
        return ONE_BIN
    walk = Walk(_Seen(problem.model.layout), rule, states, np.arange(states.shape[-1]))
    with np.errstate(all="ignore"):
        scores = attrs.evolve(rule, passive=True).score(walk)
    # Paths with no end drift away for ever, and must not use up the bins.
    low = max(min(np.quantile(scores, 0.02, method="lower"), scores[0]), 3 * scores[0] - 16 * whole)
    if not -np.inf < low < 0:
        return ONE_BIN
    if whole and (np.mod(scores - scores[0], 1) == 0).all():
        width = np.ceil(-low / _BANDS)
        return [low - 0.5, width, np.ceil((1 - low) / width)]
    return [low, -low / _BANDS, _BANDS]


def time_bins(model: Any, room: float) -> list[float]:
    count = max(min(_TIMES, int(room)), 1)
    return [0.0, 1 / count, count] if model.layout.horizon else ONE_BIN


@component
class AbstractLocal(ABC):
    bins: Matrix | None = key(BINS, default=None)
    table: Vector | None = key(TABLE, default=None)

    @property
    @abstractmethod
    def is_given(self) -> bool:
        """Whether the user's keys fix the law."""

    @abstractmethod
    def given(self, model: Any) -> Given: ...

    @abstractmethod
    def local(self, model: Any) -> Local: ...

    @abstractmethod
    def binned(self, run: Run) -> dict[str, Any]:
        """Return the keys that give the table its shape."""

    @property
    def offers(self) -> tuple[Trait, ...]:
        return (Trait.STEPWISE, Trait.ON_REQUEST, *(() if self.is_given else (Trait.TUNABLE, Trait.CONVEX)))

    def cells(self, model: Any) -> Cells:
        if self.bins is None:
            return Cells()
        axes = np.asarray(self.bins)
        shaped = axes.shape[1] == 3 and 2 <= len(axes) <= 2 + np.prod(model.layout.shape)
        if not shaped or (axes[:, 1] <= 0).any() or (axes[:, 2] < 1).any() or axes[:, 2].prod() > MOST_PARAMETERS:
            raise JobError("expected rows [low, width, count] for the score, the time and entries of `x`", "bins")
        return Cells(axes)

    def check(self, model: Any) -> None:
        self.family(model)

    def family(self, model: Any) -> Given | Scaled:
        if self.is_given:
            return self.given(model)
        local = self.local(model)
        if self.table is not None and np.size(self.table) != len(local.natural):
            raise JobError(f"has {np.size(self.table)} entries, but the bins need {len(local.natural)}", "table")
        return Scaled(local, local.natural if self.table is None else np.asarray(self.table))

    def placed(self, run: Run) -> dict[str, Any]:
        if self.is_given or self.table is not None:
            return {}
        try:
            keys = self.binned(run) if self.bins is None else {}
        except BudgetSpent:
            return {}
        return keys | {"table": tune_on_paths(run, changed(self, **keys).local(run.problem.model)).round(4)}
