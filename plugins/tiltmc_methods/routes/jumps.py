"""For normals and Poisson counts: an Esscher transform for each region in which the payoff pays.

If it pays seldom, the regions are found by the survey of Gaussian problems, on a view of the model in which
each count, and each cell's mean mark, is a function of one normal.
"""

from typing import Any

import attrs
import numpy as np

from tiltmc import (
    Array,
    Batch,
    BudgetSpent,
    Estimate,
    GaussianNoise,
    Layout,
    Oracle,
    Paths,
    Problem,
    Run,
    Series,
    Stream,
    Trait,
    sample_until_done,
)
from tiltmc_methods.clusters import memberships
from tiltmc_methods.estimators.splitting import not_reached, unreached
from tiltmc_methods.measures.esscher import Esscher
from tiltmc_methods.measures.esscher_mixture import Blends
from tiltmc_methods.plans import Plan, law_of, method_of, saved_law
from tiltmc_methods.routes.trials import brownian_axes, passes, samples_needed
from tiltmc_methods.survey.audit import log_stderr
from tiltmc_methods.survey.survey import Survey, means_of
from tiltmc_methods.weights import effective_size, log_terms, normalised, tempered
from tiltmc_processes import Jumps
from tiltmc_processes.jumps.counts import counts_at

_PILOT = 4096
_PILOT_NUMBERS = 2**24
_COMMON = 0.1
_ROUNDS = 8
_SETTLED = 400
_LEAST_SHARE = 0.01
_MOST_AXES = 16


@attrs.frozen(eq=False)
class _View:
    model: Any

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @property
    def noise(self) -> GaussianNoise:
        own = self.model.noise
        return GaussianNoise(own.gaussian.dim + own.means.size * (1 + own.marked))

    def jumps(self, normals: Array) -> Jumps:
        own = self.model.noise
        gaussian, levels, leads = np.split(normals.T, own.gaussian.dim + own.means.size * np.arange(2))
        counts = counts_at(levels, own.means.ravel()).ravel()
        active = np.flatnonzero(counts)
        centres = leads.ravel()[active] / np.sqrt(counts[active]) if own.marked else np.zeros(len(active))
        return Jumps(gaussian.T, own.means.size, active, counts[active], centres, 0 * centres, Stream(0))

    def paths(self, noise: Array) -> Paths:
        return self.model.paths(self.jumps(noise))


def _seeds(run: Run, family: Any) -> tuple[Array, Array] | None:
    """Return a theta and a share for each region that a survey finds."""
    view = _View(run.problem.model)
    with run.on(Problem(view, run.problem.payoff)):
        survey = Survey.of(run)
    if not survey.laws:
        run.notices.append(not_reached(survey.levels, survey.log_probability))
        return None
    cloud, means = survey.cloud, max(map(means_of, survey.laws), key=len)
    jumps = view.jumps(cloud.points)
    statistics = family.statistics(attrs.evolve(jumps, spreads=jumps.spreads + 1))
    return _fitted(family, statistics, cloud.log_masses, memberships(cloud.points, np.zeros(len(means)), means)[0])


def _fitted(family: Any, statistics: Array, log_masses: Array, belongs: Array) -> tuple[Array, Array]:
    thetas, shares = [], []
    for own in belongs:
        if len(rows := np.flatnonzero(own > 1e-3)) >= 2:
            logs = log_masses[rows] + np.log(own[rows])
            thetas.append(family.fit(family.natural, statistics[rows], tempered(logs, min(len(rows) / 8, 25)), True))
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


def choose(run: Run) -> Plan | None:
    model = run.problem.model
    family: Any = Esscher().family(model)
    gaussian = model.noise.gaussian
    size = max(min(_PILOT, _PILOT_NUMBERS // len(family.natural)), 32)
    saved = saved_law(run, "esscher")
    start = saved.theta if saved and saved.theta.shape == family.natural.shape else family.natural
    try:
        pilot = Oracle(run, family, size).draw(family.natural, max(min(size, run.evaluations_left // 10), 2))
    except BudgetSpent:
        return None
    common = pilot.hits >= _COMMON * len(pilot)
    if (seeds := (start[None], np.ones(1)) if common else _seeds(run, family)) is None:
        return None
    thetas, shares = _refined(run, family, seeds[0], seeds[1], size, pilot if common and not start.any() else None)
    if len(shares) > 1:
        return Plan(measure={"type": "esscher", "shares": shares}, parameter=thetas.ravel(), axes=None)
    axes, lead = None, family.shift(thetas[0])
    if gaussian.dim > 1 and lead.any() and Trait.INDEPENDENT not in run.pipeline.traits:
        axes = np.column_stack([lead, brownian_axes(gaussian, lead)])[:, : min(_MOST_AXES, gaussian.dim)]
    plans = [Plan(measure={"type": "esscher"}, parameter=thetas[0], axes=axes)]
    return (
        _best(run, [*plans, Plan(measure={"type": "none"}, parameter=np.empty(0), axes=axes)]) if common else plans[0]
    )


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


def estimate(run: Run) -> Estimate:
    plan = run.once("jumps", lambda: choose(run))
    if plan is None:
        return unreached(run).noting(choice="plain samples: no point that pays was found", method=method_of(run))
    law, name = law_of(run, plan), plan["measure"]["type"]
    words = "no tilt: its trial had the least error" if name == "none" else "an Esscher transform, by cross-entropy"
    if "shares" in plan["measure"]:
        words = f"a mixture of {len(plan['measure']['shares'])} Esscher transforms, one for each region found"
    run.diagnostics |= {"method": method_of(run, measure=name), "choice": words}
    found = sample_until_done(run, Series(run, law, run.pipeline.sampler))
    return attrs.evolve(found, parameter=law.theta if len(law.theta) else None)
