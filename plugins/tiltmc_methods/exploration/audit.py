"""Check a finished estimate for mass that its samples never reached."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, BudgetSpent, Estimate, Family, Notice, Oracle, Problem, Run, Trait
from tiltmc_methods.exploration.normal_space import InNormalSpace, NormalSpace
from tiltmc_methods.exploration.population import Law
from tiltmc_methods.exploration.search import RegionSearch
from tiltmc_methods.measures.untilted import OwnLaw
from tiltmc_methods.numerics.rotation import Rotated
from tiltmc_methods.numerics.weights import log_sum
from tiltmc_processes import JumpNoise

UNSEEN = math.log(4)
_FEWEST_PROBES = 3
_RESERVE = 0.1
_MOST_RESERVED = 4000


def log_stderr(estimate: Estimate) -> float:
    """Return the log of the standard error, even where the error itself underflows."""
    if estimate.stderr > 0 and math.isfinite(estimate.stderr):
        return math.log(estimate.stderr)
    found = estimate.diagnostics
    return math.log(found["relative_error"]) + found["log10_value"] * math.log(10)


def judged(estimate: Estimate, probes: Iterable[Mapping[str, Array]]) -> Estimate:
    """Doubt the estimate if a probe holds more than a standard error of mass beyond its largest term."""
    if "log_largest" not in estimate.diagnostics:
        return estimate
    log_mass, point = -math.inf, np.empty(0)
    for probe in probes:
        beyond = probe["log_terms"] > estimate.diagnostics["log_largest"] + UNSEEN
        masses, points = probe["log_masses"][beyond], probe["points"][beyond]
        sure = len(np.unique(points.sum(axis=1))) >= _FEWEST_PROBES or np.isinf(probe["log_terms"][beyond]).any()
        if sure and log_sum(masses) > log_mass:
            log_mass, point = log_sum(masses), points[masses.argmax()]
    errors = math.exp(min(log_mass - log_stderr(estimate), 700)) if len(point) else 0.0
    if errors <= 1:
        return estimate.noting(missed_errors=errors)
    message = (
        f"The samples miss a region worth about {math.exp(min(log_mass, 700)):.2g}, or {errors:.2g} standard errors, "
        f"where the first normals are near {np.array2string(point, precision=2, separator=', ')}. Leave the method to "
        "`auto`, or use a `mixture` or `splitting`."
    )
    return estimate.noting(Notice("missed-region", message, doubts=True), missed_errors=errors)


def _unrotated(family: Any) -> Any:
    return family.family if isinstance(family, Rotated) else family


def searchable(run: Run, family: Any) -> bool:
    """Whether a search can look for what a family's laws miss."""
    static = Trait.GAUSSIAN in run.problem.traits or isinstance(run.problem.model.noise, JumpNoise)
    family = _unrotated(family)
    return static and (hasattr(family, "log_ratio") or isinstance(family, OwnLaw))


def search_for(run: Run, law: Law, estimate: Estimate, log_least: float, share: float) -> RegionSearch:
    """Return a search for regions where `law`, which gave the estimate, would have terms far over its largest."""
    problem, family = run.problem, _unrotated(law.family)
    if isinstance(problem.model.noise, JumpNoise):
        problem = Problem(view := NormalSpace(problem.model), problem.payoff)
        family = InNormalSpace(family, view) if hasattr(family, "log_ratio") else family
    oracle = Oracle(run, law.family, 0, problem=problem, share=share)
    limit = estimate.diagnostics["log_largest"] + UNSEEN
    return RegionSearch(oracle, problem.model.noise.dim, Law(family, law.theta), limit, log_least)


def distance_of(run: Run, log_least: float) -> float:
    """Return how far out a region can lie, and still matter."""
    return math.sqrt(2 * max(-log_least, 0)) if Trait.EVENT in run.problem.traits else 4.0


def searched(run: Run, family: Family, sample: Callable[[], Estimate]) -> Estimate:
    """Call `sample`, and then search the normals for regions that the law at its `parameter` misses."""
    run.reserved = int(min(_RESERVE * run.budget, _MOST_RESERVED))
    if run.settings.samples:
        run.reserved = int(max(min(run.reserved, run.evaluations_left + run.reserved - run.settings.samples), 0))
    estimate = sample()
    run.reserved = 0
    if estimate.status == "interrupted" or "log_largest" not in estimate.diagnostics:
        return estimate
    law = Law(family, family.start if estimate.parameter is None else estimate.parameter)
    search = search_for(run, law, estimate, log_stderr(estimate) - 2, share=1.0)
    try:
        probe = search.search(distance_of(run, search.log_least))
    except BudgetSpent:
        return estimate.noting(Notice("not-searched", "No budget was left to search for missed regions; raise it."))
    except KeyboardInterrupt:
        return attrs.evolve(estimate, status="interrupted")
    return judged(estimate, [probe.under(search.law)]).noting(*search.notices)
