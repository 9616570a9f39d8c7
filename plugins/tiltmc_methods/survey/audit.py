"""Check a finished estimate for mass that its samples never reached."""

import math
from collections.abc import Callable, Iterable

import attrs
import numpy as np

from tiltmc import Estimate, Family, Notice, Oracle, Run, Trait, TuningSpent
from tiltmc_methods.survey.cloud import Cloud, Law
from tiltmc_methods.survey.scout import Scout

SEARCH = "Afterwards, spend a few evaluations on a search for regions that the samples missed."
UNSEEN = math.log(4)
_FEWEST_WITNESSES = 3
_RESERVE = 0.1
_MOST_RESERVED = 4000


def log_stderr(estimate: Estimate) -> float:
    """Return the log of the standard error, even where the error itself underflows."""
    if estimate.stderr > 0 and math.isfinite(estimate.stderr):
        return math.log(estimate.stderr)
    found = estimate.diagnostics
    return math.log(found["relative_error"]) + found["log10_value"] * math.log(10)


def judged(estimate: Estimate, law: Law, witnesses: Iterable[Cloud]) -> Estimate:
    """Doubt the estimate if a witness holds more than a standard error of mass beyond its largest term."""
    if "log_largest" not in estimate.diagnostics:
        return estimate
    beyond = (witness.beyond(law, estimate.diagnostics["log_largest"] + UNSEEN) for witness in witnesses)
    unseen = [cloud for cloud in beyond if len(np.unique(cloud.log_values + cloud.points[:, 0])) >= _FEWEST_WITNESSES]
    worst = max(unseen, key=lambda cloud: cloud.log_mass, default=None)
    errors = math.exp(min(worst.log_mass - log_stderr(estimate), 700)) if worst else 0.0
    if worst is None or errors <= 1:
        return estimate.noting(missed_errors=errors)
    where = np.array2string(worst.points[worst.log_masses.argmax()], threshold=8, precision=2, separator=", ")
    message = (
        f"The samples miss a region worth about {math.exp(min(worst.log_mass, 700)):.2g}, or {errors:.2g} standard "
        f"errors, near the normals {where}. Leave the method to `auto`, or use a `mixture` or `splitting`."
    )
    return estimate.noting(Notice("missed-region", message, doubts=True), missed_errors=errors)


def audited(run: Run, family: Family, sample: Callable[[], Estimate], search: bool) -> Estimate:
    """Call `sample`, and then search for regions that the law at its `parameter` misses."""
    traits = run.pipeline.traits
    untilted = Trait.UNTILTED in traits
    nothing_to_miss = untilted and Trait.EVENT in traits
    if not search or nothing_to_miss or Trait.GAUSSIAN not in traits or not (untilted or hasattr(family, "log_ratio")):
        return sample()
    run.reserved = int(min(_RESERVE * run.budget, _MOST_RESERVED))
    if run.settings.samples:
        run.reserved = int(max(min(run.reserved, run.evaluations_left + run.reserved - run.settings.samples), 0))
    estimate = sample()
    run.reserved = 0
    if estimate.status == "interrupted" or "log_largest" not in estimate.diagnostics:
        return estimate
    law = Law(family, family.start if estimate.parameter is None else estimate.parameter)
    limit, least = estimate.diagnostics["log_largest"] + UNSEEN, log_stderr(estimate) - 2
    scout = Scout(Oracle(run, family, 0, share=1.0), run.pipeline.model.noise.dim, law, limit, least)
    try:
        witness = scout.search(math.sqrt(2 * max(-least, 0)) if Trait.EVENT in traits else 4.0)
    except TuningSpent:
        return estimate.noting(Notice("not-searched", "No budget was left to search for missed regions; raise it."))
    except KeyboardInterrupt:
        return attrs.evolve(estimate, status="interrupted")
    return judged(estimate, law, [witness]).noting(*scout.notices)
