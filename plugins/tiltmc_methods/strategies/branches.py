"""A tuner that climbs one score finds the likeliest way to pay, and forgets the others. So each is tuned apart."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from tiltmc import Candidate, Estimate, Notice, Run
from tiltmc_methods.selection.trial import Trial

_LEAST_SHARE = 0.02  # a branch whose trial came out low is still drawn
_ROOM_TO_TUNE, _END_OF_TUNING = 50_000, 0.55  # with fewer evaluations left, or more of a budget spent, pilots shrink
_NEGLIGIBLE = 1e-4  # a failed trial may be a hundred times too low


def spread(estimate: Estimate) -> float:
    return estimate.stderr * math.sqrt(estimate.samples) if estimate.diagnostics.get("hits") else 0.0


def by_branches(run: Run, tune: Callable[[Run], Trial]) -> list[Candidate]:
    """Return the candidate that draws each branch by its own law, or none if no branch was seen to pay."""
    trials, hurried = [], []
    for problem in run.problem.branches:
        short = run.evaluations_left < _ROOM_TO_TUNE
        with run.on(problem):
            trials.append(tune(run))
        hurried.append(short or run.spent > _END_OF_TUNING)
    sizes = np.array(
        [math.hypot(spread(one.estimate), one.estimate.value) if one.estimate.samples else 0 for one in trials]
    )
    if len(trials) == 1 or not sizes.any():
        return [trials[0].candidate] * bool(sizes.any())
    untuned = [
        not one.passed and not one.candidate.bounded and (short or size > _NEGLIGIBLE * sizes.max())
        for one, short, size in zip(trials, hurried, sizes, strict=True)
    ]
    if any(untuned):
        message = (
            f"{sum(untuned)} of the condition's {len(sizes)} ways to hold, from way {untuned.index(True) + 1} on, "
            "got no law that passed its trial, so the value may leave them out. Raise `max_evaluations` or "
            "`max_seconds`, or estimate each way as a job of its own."
        )
        run.notices.append(Notice("branch-not-tuned", message, doubts=True))
    elif not sizes.all():
        message = f"No sample met way {sizes.argmin() + 1} of the condition's {len(sizes)}, so it counts as impossible."
        run.notices.append(Notice("branch-not-reached", f"{message} If it is not, estimate it as a job of its own."))
    parts = [
        attrs.evolve(one.candidate, share=size / sizes.sum() + _LEAST_SHARE)
        for one, size in zip(trials, sizes, strict=True)
    ]
    rows = [{"value": one.estimate.value, "stderr": one.estimate.stderr, "passed": one.passed} for one in trials]
    words = f"{parts[sizes.argmax()].words}, for each of {len(parts)} ways to pay"
    stepwise, bounded = parts[0].stepwise, all(part.bounded for part in parts)
    return [
        Candidate(
            words=words, branches=parts, stepwise=stepwise, bounded=bounded, probes=(), diagnostics={"branches": rows}
        )
    ]
