"""Check an estimate for mass that its samples never reached. Their weights cannot show that."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from tiltmc import (
    Array,
    BudgetSpent,
    DensityFamily,
    Estimate,
    Family,
    Notice,
    Oracle,
    Points,
    Problem,
    Run,
    Stream,
    Tilted,
    Trait,
    supports,
)
from tiltmc_methods.exploration.normal_space import InNormalSpace, NormalSpace, has_normal_space
from tiltmc_methods.exploration.population import Law, Population
from tiltmc_methods.exploration.search import RegionSearch
from tiltmc_methods.numerics.weights import log_sum
from tiltmc_methods.selection.balance import balanced_probes
from tiltmc_processes import CHAIN

UNSEEN = math.log(4)  # samples do vouch for terms a little over their largest
_FEWEST_PROBES = 3  # one or two may be a fluke of the search
_RESERVE, _MOST_RESERVED = 0.3, 4000  # of the budget; a whole search takes about that many evaluations
_LUCKY = 4  # a term that 4 of a trial's samples reach is all but sure to be reached again
_ENOUGH_VISITS = 20  # a region that the final samples visit so often shows in their error

_NOT_SEARCHED = Notice(
    "not-searched",
    "Too little budget was left to search for regions that the samples miss. Raise `max_evaluations` or `max_seconds`.",
    doubts=True,
)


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
        f"near {np.array2string(point, precision=2, separator=', ')} in the search's first coordinates. Leave the "
        "method to `auto`, or estimate that region as a job of its own."
    )
    return estimate.noting(Notice("missed-region", message, doubts=True), missed_errors=errors)


def widened(estimate: Estimate, probes: Iterable[Mapping[str, Array]]) -> Estimate:
    """Add to the error what a search found just past the samples' largest term.

    Samples that fall short of a tail give a value that is too low, and with it an error that is too small.
    """
    if "log_largest" not in estimate.diagnostics or not estimate.stderr > 0:
        return estimate
    unseen = 0.0
    for probe in probes:
        gaps = probe["log_terms"] - estimate.diagnostics["log_largest"]
        past = (gaps > 0) & (gaps <= UNSEEN)
        unseen = max(unseen, -np.expm1(-gaps[past]) @ np.exp(probe["log_masses"][past]))
    factor = math.hypot(1, unseen / estimate.stderr)
    interval = estimate.value - factor * estimate.half_width, estimate.value + factor * estimate.half_width
    return attrs.evolve(estimate, stderr=factor * estimate.stderr, interval=interval) if unseen else estimate


def searchable(run: Run, family: Family) -> bool:
    """Tell whether a search can look for what a family's laws miss: they have a density, or are the model's own."""
    if not has_normal_space(run.problem):
        return False
    point = Points(np.full((1, family.dim), 0.5), Stream(0))
    return supports(family, DensityFamily) or family.draw(family.start, point)[1] is None


def _search(run: Run, law: Law, estimate: Estimate, log_least: float, share: float) -> tuple[RegionSearch, Population]:
    """Search for regions where `law`, which gave the estimate, would have terms far over its largest."""
    problem, family = run.problem, law.family
    if Trait.GAUSSIAN not in problem.traits:
        problem = Problem(space := NormalSpace(problem), space)
        family = InNormalSpace(family, space) if supports(family, DensityFamily) else family
    oracle, limit = (
        Oracle(run, law.family, 0, problem=problem, share=share),
        estimate.diagnostics["log_largest"] + UNSEEN,
    )
    search = RegionSearch(oracle, problem.model.noise.dim, Law(family, law.theta), limit, log_least)
    # No region of an event matters beyond the distance at which the whole tail is under `log_least`.
    found = search.search(math.sqrt(2 * max(-log_least, 0)) if Trait.EVENT in problem.traits else 4.0)
    if search.starved:
        raise BudgetSpent("max_evaluations")
    return search, found


class BoundedFamily(Protocol):
    """A family whose law may be known to favour every way to pay as much as it should."""

    bounded: bool


class Missed(NamedTuple):
    """Points that a law draws too seldom, and the likeliest point of each of their regions, in normal space."""

    population: Population
    modes: Array


def foreseen(
    run: Run, law: Tilted, trial: Estimate, samples: float, found: list[Population]
) -> tuple[list[dict[str, Array]], Missed | None]:
    """Audit a law by its trial, ahead of the final `samples`. Return probes, and what would be missed even then.

    `found` holds the points of earlier searches of this problem, and gains those of this one.
    """
    # The samples double between looks, so the final error may be that of twice as many.
    log_error = log_stderr(trial) - 0.75 * math.log(2 * samples / trial.samples)
    # A trial's few largest terms are luck, which the final samples need not have.
    shares = trial.diagnostics["largest_shares"][-_LUCKY:]
    usual = trial.noting(log_largest=trial.diagnostics["log_largest"] + math.log(shares[0] / shares[-1]))
    search, population = _search(run, Law(law.family, law.theta), usual, log_error - 2, share=0.6)
    found.append(population)
    missed, probes = population.beyond(search.law, search.log_limit), [part.under(search.law) for part in found]
    if len(missed) < _ENOUGH_VISITS // 2:
        return probes, None
    # The final samples reach the smaller terms. What counts is the mass of the largest, which they seldom will.
    order = np.argsort(-(log_terms := missed.log_terms(search.law)))
    seldom = np.logaddexp.accumulate((missed.log_masses - log_terms)[order]) < math.log(_ENOUGH_VISITS / samples)
    return probes, Missed(missed, search.modes) if log_sum(missed.log_masses[order][seldom]) > log_error - 1 else None


def searched(run: Run, family: Family, sample: Callable[[], Estimate]) -> Estimate:
    """Call `sample`, and then search the normals for regions that the law at its `parameter` misses."""
    run.reserved = int(min(_RESERVE * run.budget, _MOST_RESERVED, 0.7 * run.evaluations_left))
    if run.settings.samples:
        run.reserved = int(max(min(run.reserved, run.evaluations_left + run.reserved - run.settings.samples), 0))
    estimate = sample()
    run.reserved = 0
    if estimate.status == "interrupted" or "log_largest" not in estimate.diagnostics:
        return estimate
    law = Law(family, family.start if estimate.parameter is None else estimate.parameter)
    try:
        search, population = _search(run, law, estimate, log_stderr(estimate) - 2, share=1.0)
    except BudgetSpent:
        return estimate.noting(_NOT_SEARCHED)
    except KeyboardInterrupt:
        return attrs.evolve(estimate, status="interrupted")
    return judged(estimate, [population.under(search.law)]).noting(*search.notices)


def _branch_trials(run: Run) -> Any:
    return next((found.diagnostics["branches"] for found in run.make("strategy", "paths").propose(run)), None)


def _against_branches(run: Run, found: Estimate) -> Estimate:
    """Doubt an estimate that falls short of the sum of the payoff's branches, each tuned apart."""
    if len(run.problem.branches) < 2 or not found.samples or found.status == "interrupted":
        return found
    trials: list[dict[str, float]] = []
    with suppress(BudgetSpent):
        trials = run.once("branches", lambda: _branch_trials(run)) or []
    if not (passed := [trial for trial in trials if trial["passed"]]):
        return found.noting(_NOT_SEARCHED)
    total = sum(trial["value"] for trial in passed)
    errors = (total - found.value) / math.hypot(found.stderr, *(trial["stderr"] for trial in passed))
    message = (
        f"The ways in which the condition can hold, tuned apart, sum to {total:.3g}, so the samples miss some of "
        "them. Leave the method to `auto`."
    )
    return found.noting(*[Notice("missed-region", message, doubts=True)] * (errors > 4), missed_errors=errors)


def _against_balance(run: Run, family: Family, sample: Callable[[], Estimate], bounded: bool) -> Estimate:
    """Call `sample`, and doubt its estimate if paths that favour no move find a way to pay that it starves."""
    found = sample()
    if found.status == "interrupted" or "log_largest" not in found.diagnostics:
        return found
    law = run.problem.tilted(family, family.start if found.parameter is None else found.parameter)
    try:
        return judged(found, balanced_probes(run, [law], np.ones(1), found, bounded))
    except KeyboardInterrupt:
        return attrs.evolve(found, status="interrupted")


def audited(run: Run, family: Family, sample: Callable[[], Estimate], search: bool = True) -> Estimate:
    """Call `sample`, and doubt its estimate if the family's law at its `parameter` misses a region that matters."""
    traits = run.pipeline.traits
    if not search or {Trait.UNTILTED, Trait.EVENT} <= traits:
        return sample()
    if CHAIN in traits and Trait.UNTILTED not in traits:
        found = _against_balance(run, family, sample, bounded := supports(family, BoundedFamily) and family.bounded)
        return found if bounded else _against_branches(run, found)
    if run.problem.stepwise and (Trait.STEPWISE in traits or not has_normal_space(run.problem)):
        return _against_branches(run, sample())
    return searched(run, family, sample) if searchable(run, family) else sample()
