"""A tuner that climbs one score finds the likeliest way to pay, and forgets the others. So each is tuned apart."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from tiltmc import Candidate, Estimate, Notice, Run
from tiltmc_methods.selection.trial import Trial

_LEAST_SHARE = 0.02  # a branch whose trial came out low is still drawn


def spread(estimate: Estimate) -> float:
    return estimate.stderr * math.sqrt(estimate.samples) if estimate.diagnostics.get("hits") else 0.0


def by_branches(run: Run, tune: Callable[[Run], Trial]) -> list[Candidate]:
    """Return the candidate that draws each branch by its own law, or none if no branch was seen to pay."""
    trials = []
    for problem in run.problem.branches:
        with run.on(problem):
            trials.append(tune(run))
    sizes = np.array(
        [math.hypot(spread(one.estimate), one.estimate.value) if one.estimate.samples else 0 for one in trials]
    )
    if len(trials) == 1 or not sizes.any():
        return [trials[0].candidate] * bool(sizes.any())
    if not sizes.all():
        message = f"No sample met way {sizes.argmin() + 1} of the condition's {len(sizes)}, so it counts as impossible."
        run.notices.append(Notice("branch-not-reached", f"{message} If it is not, estimate it as a job of its own."))
    parts = [
        attrs.evolve(one.candidate, share=size / sizes.sum() + _LEAST_SHARE)
        for one, size in zip(trials, sizes, strict=True)
    ]
    rows = [{"value": one.estimate.value, "stderr": one.estimate.stderr, "passed": one.passed} for one in trials]
    words = f"{parts[sizes.argmax()].words}, for each of {len(parts)} ways to pay"
    return [
        Candidate(words=words, branches=parts, stepwise=parts[0].stepwise, probes=(), diagnostics={"branches": rows})
    ]
