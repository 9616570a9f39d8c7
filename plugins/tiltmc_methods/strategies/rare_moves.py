"""Look for rare moves or jumps that make a payoff huge. Plain paths that all miss them agree on a wrong mean."""

import math
from typing import Any

import numpy as np

from tiltmc import Array, BudgetSpent, Oracle, Problem, Run, Trait, changed
from tiltmc_methods.pilots.paths import Limited
from tiltmc_methods.selection.audit import UNSEEN

_PATHS = 512
_ROUNDS = 4
_SHARE_TRYING = 0.3
_UNSEEN = 4.0
_MATTERS = 0.02


def probe_of(limit: float, mass: float) -> dict[str, Array]:
    """Return the probe that doubts an estimate with no term over `limit`, as such terms hold `mass`."""
    logs = np.log([[limit * math.exp(UNSEEN)], [mass / 3]]).repeat(3, axis=1)
    return {"log_terms": logs[0], "log_masses": logs[1], "points": np.arange(3.0)[:, None]}


def probe(run: Run, measure: Any) -> dict[str, Array] | None:
    """Make the rare moves common. If paths then pay far more than plain ones, return their part of the mean."""
    model = run.problem.model
    try:
        family = (
            changed(measure, **measure.binned(run)).local(model)
            if Trait.JUMPS not in run.problem.traits
            else measure.family(model)
        )
        oracle = Oracle(run, family, 0, problem=Problem(model, Limited(run.problem.payoff)))
        size = max(min(_PATHS, oracle.evaluations_left // 24), 8)
        plain = batch = oracle.draw(family.natural, size)
        for _ in range(_ROUNDS):
            theta = family.explored(batch.theta, batch.statistics, _SHARE_TRYING, True)
            if np.abs(theta - batch.theta).max() < 1:
                break
            batch = oracle.draw(theta, size)
    except BudgetSpent:
        return None
    limit, usual = _UNSEEN * np.abs(plain.values).max(), np.abs(plain.values).mean()
    terms = np.abs(batch.values) * (np.abs(batch.values) > limit) * np.exp(batch.log_weights)
    if not terms.mean() > _MATTERS * (run.settings.tolerance(usual) or 1e-3 * usual):
        return None
    return probe_of(max(limit, 1e-300), terms.mean())
