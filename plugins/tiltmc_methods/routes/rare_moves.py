"""Look for rare moves or jumps that make a payoff huge. Plain paths that all miss them agree on a wrong mean."""

import math
from typing import Any

import numpy as np

from tiltmc import BudgetSpent, Estimate, Notice, Oracle, Problem, Run, changed
from tiltmc_methods.pilots.paths import Limited

_PATHS = 512
_ROUNDS = 4
_SHARE_TRYING = 0.3
_UNSEEN = 4.0
_MATTERS = 0.02


def probe(run: Run, measure: Any) -> dict[str, float] | None:
    """Make the rare moves common. If paths then pay far more than plain ones, return their part of the mean."""
    model = run.problem.model
    try:
        family = changed(measure, **measure.binned(run)).local(model) if hasattr(measure, "local") else None
        family = family or measure.family(model)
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
    return {"limit": limit, "mass": terms.mean()}


def judged(found: Estimate, probed: dict[str, float] | None) -> Estimate:
    """Doubt an untilted estimate that has met none of the paths that a probe found to matter."""
    if (
        not probed
        or probed["mass"] < found.stderr
        or found.diagnostics.get("log_largest", 0) > math.log(probed["limit"])
    ):
        return found
    message = (
        f"The samples miss rare moves that are worth about {probed['mass']:.2g}, and no tilt for them passed its "
        "check. Estimate their part as a job of its own, or allow more samples."
    )
    return found.noting(Notice("missed-region", message, doubts=True))
