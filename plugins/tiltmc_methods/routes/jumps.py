"""For normals and Poisson counts: an Esscher transform for each region in which the payoff pays.

If it pays seldom, the regions are found by the exploration of Gaussian problems, on a view of the model. No source of
jumps is left too rare to be seen, and a search then looks for regions that the law still misses.
"""

import math
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Batch, BudgetSpent, Estimate, Oracle, Problem, Run, Series, Trait, sample_until_done
from tiltmc_methods.estimators.splitting import not_reached, unreached
from tiltmc_methods.exploration.audit import distance_of, judged, log_stderr, search_for
from tiltmc_methods.exploration.explore import Exploration, means_of
from tiltmc_methods.exploration.normal_space import InNormalSpace, NormalSpace
from tiltmc_methods.exploration.population import Law, Population
from tiltmc_methods.measures.esscher import Esscher
from tiltmc_methods.measures.esscher_mixture import Blends
from tiltmc_methods.numerics.clusters import memberships
from tiltmc_methods.numerics.weights import effective_size, log_sum, log_terms, normalised, tempered
from tiltmc_methods.plans import Plan, law_of, method_of, saved_law
from tiltmc_methods.routes.trials import brownian_axes, passes, samples_needed

_PILOT = 4096
_PILOT_NUMBERS = 2**24
_COMMON = 0.1
_ROUNDS = 8
_SETTLED = 400
_LEAST_SHARE = 0.01
_MOST_AXES = 16
_FEWEST_JUMPS = 0.02
_TRIAL = 2048
_SEARCHES = 3
_SHARE_OF_NEW_REGIONS = 0.1
_ENOUGH_VISITS = 20
_SHARE_SCATTERED = 0.2


def _seeds(run: Run, family: Any) -> tuple[Array, Array] | None:
    """Return a theta and a share for each region that an exploration finds."""
    with run.on(Problem(NormalSpace(run.problem.model, spread=0), run.problem.payoff)):
        exploration = Exploration.of(run)
    if not exploration.laws:
        run.notices.append(not_reached(exploration.levels, exploration.log_probability))
        return None
    population, means = exploration.population, max(map(means_of, exploration.laws), key=len)
    return _around(run, family, population, means)


def _around(run: Run, family: Any, population: Population, means: Array) -> tuple[Array, Array]:
    statistics = InNormalSpace(family, NormalSpace(run.problem.model)).statistics(population.points)
    return _fitted(
        family, statistics, population.log_masses, memberships(population.points, np.zeros(len(means)), means)[0]
    )


def _defended(family: Any, theta: Array) -> Array:
    return family.explored(theta, np.ones((1, 1)), _FEWEST_JUMPS)


def _fitted(family: Any, statistics: Array, log_masses: Array, belongs: Array) -> tuple[Array, Array]:
    thetas, shares = [], []
    for own in belongs:
        if len(rows := np.flatnonzero(own > 1e-3)) >= 2:
            logs = log_masses[rows] + np.log(own[rows])
            weights = tempered(logs, min(len(rows) / 8, 25))
            thetas.append(_defended(family, family.fit(family.natural, statistics[rows], weights, True)))
            shares.append(np.exp(logs - log_masses.max()).sum())
    floored = np.array(shares) / sum(shares) + _LEAST_SHARE
    return np.array(thetas), floored / floored.sum()


def _refined(
    run: Run, family: Any, thetas: Array, shares: Array, size: int, batch: Batch | None
) -> tuple[Array, Array]:
    for _ in range(_ROUNDS):
        blends: Any = Blends(family, shares, thetas.ravel())
        oracle = Oracle(run, blends if len(shares) > 1 else family, size)
        try:
            batch = batch or oracle.draw(blends.start, max(min(size, oracle.evaluations_left // 3), 32))
        except BudgetSpent:
            break
        if len(paying := batch.paying()) < 2 * len(shares):
            break
        terms, densities = log_terms(paying), blends.log_densities(blends.start, paying.statistics)
        thetas, shares = _fitted(family, paying.statistics, terms, np.exp(densities - np.logaddexp.reduce(densities)))
        worth = effective_size(normalised(terms))
        needed = run.settings.samples or 4 * len(batch) / worth / (run.settings.rel_tol or 1e-3) ** 2
        if (
            worth >= _SETTLED
            and batch.theta.any()
            and (needed < 64 * size or size >= _PILOT_NUMBERS // len(family.natural) or worth > 32 * _SETTLED)
        ):
            break
        size, batch = min(2 * size, max(_PILOT_NUMBERS // len(family.natural), size)), None
    return thetas, shares


def _plan(run: Run) -> Plan | None:
    model = run.problem.model
    family: Any = Esscher().family(model)
    gaussian = model.noise.gaussian
    size = max(min(_PILOT, _PILOT_NUMBERS // len(family.natural)), 32)
    saved = saved_law(run, "esscher")
    plain = _defended(family, family.natural)
    start = saved.theta if saved and saved.theta.shape == family.natural.shape else plain
    try:
        pilot = Oracle(run, family, size).draw(plain, max(min(size, run.evaluations_left // 10), 2))
    except BudgetSpent:
        return None
    common = pilot.hits >= _COMMON * len(pilot)
    if (seeds := (start[None], np.ones(1)) if common else _seeds(run, family)) is None:
        return None
    thetas, shares = _refined(run, family, seeds[0], seeds[1], size, pilot if common and start is plain else None)
    # Marks that are all moved far would leave out the paths with a usual jump beside the great one.
    if (wide := family.scattered(thetas[shares.argmax()])) is not None:
        thetas, shares = np.vstack([thetas, wide]), np.append((1 - _SHARE_SCATTERED) * shares, _SHARE_SCATTERED)
    if len(shares) > 1:
        return Plan(measure={"type": "esscher", "shares": shares}, parameter=thetas.ravel(), axes=None)
    axes, lead = None, family.shift(thetas[0])
    if gaussian.dim > 1 and lead.any() and Trait.INDEPENDENT not in run.pipeline.traits:
        axes = np.column_stack([lead, brownian_axes(gaussian, lead)])[:, : min(_MOST_AXES, gaussian.dim)]
    plans = [Plan(measure={"type": "esscher"}, parameter=thetas[0], axes=axes)]
    name, theta = ("esscher", plain) if plain.any() else ("none", np.empty(0))
    return _best(run, [*plans, Plan(measure={"type": name}, parameter=theta, axes=axes)]) if common else plans[0]


def _best(run: Run, plans: list[Plan]) -> Plan:
    """Where the payoff pays often, a tilt may do Sobol points more harm than good."""
    trials, size = [Series(run, law_of(run, plan), run.pipeline.sampler) for plan in plans], 2048
    ranks = [0] * len(plans)
    while len(plans) * size < run.evaluations_left / 10:
        for series in trials:
            series.extend(size)
        estimates = [series.read() for series in trials]
        errors = np.array([log_stderr(e) if passes(e) else np.inf for e in estimates])
        ranks, size = np.argsort(errors, kind="stable").tolist(), 4 * size
        if not errors[ranks[1]] < errors[ranks[0]] + 0.7 or 16 * size > samples_needed(run, estimates[ranks[0]]):
            break
    return plans[ranks[0]]


def _widened(run: Run, plan: Plan, missed: Population, modes: Array, log_value: float) -> Plan:
    """Return the plan with a component for each region that it missed."""
    family: Any = Esscher().family(run.problem.model)
    thetas, shares = _around(run, family, missed, modes)
    part = min(_SHARE_OF_NEW_REGIONS + math.exp(missed.log_mass - np.logaddexp(missed.log_mass, log_value)), 0.9)
    shares = np.append((1 - part) * plan["measure"].get("shares", 1.0), part * (shares + 1 / len(shares)) / 2)
    kept = plan["parameter"] if len(plan["parameter"]) else family.natural
    return Plan(measure={"type": "esscher", "shares": shares}, parameter=np.append(kept, thetas), axes=plan["axes"])


def _completed(run: Run, plan: Plan) -> dict[str, Any]:
    """Add the regions that would matter at the final error, but that the final samples would seldom visit."""
    probes, choice = list[Population](), dict[str, Any](plan=plan, probes=[])
    for turn in range(_SEARCHES + 1):
        trial = Series(run, law := law_of(run, plan), run.pipeline.sampler)
        trial.extend(min(_TRIAL, run.evaluations_left // 16) // trial.replicates.size * trial.replicates.size)
        if (found := trial.read()).diagnostics.get("log10_value") is None:
            break
        samples = max(samples_needed(run, found), found.samples)
        log_error = log_stderr(found) - 0.75 * math.log(samples / found.samples)
        search = search_for(run, Law(law.family, law.theta), found, log_error - 2, share=0.6)
        known = len(probes)
        with suppress(BudgetSpent):
            probes.append(search.search(distance_of(run, search.log_least)))
        choice = {"plan": plan, "witnesses": [probe.under(search.law) for probe in probes]}
        if len(probes) == known or turn == _SEARCHES:
            break
        missed = probes[-1].beyond(search.law, search.log_limit)
        if len(missed) < _ENOUGH_VISITS // 2 or missed.log_mass < log_error - 1:
            break
        if log_sum(missed.log_masses - missed.log_terms(search.law)) > math.log(_ENOUGH_VISITS / samples):
            break
        plan = _widened(run, plan, missed, search.modes, found.diagnostics["log10_value"] * math.log(10))
    return choice


def choose(run: Run) -> dict[str, Any] | None:
    """Return the best plan, and the points that could show it wrong."""
    plan = _plan(run)
    return plan and _completed(run, plan)


def estimate(run: Run) -> Estimate:
    if (choice := run.once("jumps", lambda: choose(run))) is None:
        return unreached(run).noting(choice="plain samples: no point that pays was found", method=method_of(run))
    plan = choice["plan"]
    law, name = law_of(run, plan), plan["measure"]["type"]
    words = "no tilt: its trial had the least error" if name == "none" else "an Esscher transform, by cross-entropy"
    if "shares" in plan["measure"]:
        words = f"a mixture of {len(plan['measure']['shares'])} Esscher transforms, one for each region found"
    run.diagnostics |= {"method": method_of(run, measure=name), "choice": words}
    found = judged(sample_until_done(run, Series(run, law, run.pipeline.sampler)), choice["witnesses"])
    return attrs.evolve(found, parameter=law.theta if len(law.theta) else None)
