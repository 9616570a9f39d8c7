"""For normals and Poisson counts: an Esscher transform for each region in which the payoff pays.

If it pays seldom, the regions are explored in normal space. No source of jumps is left too rare to be seen, and the
law gains a component for each region that the audit finds it to miss.
"""

import math
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Batch, BudgetSpent, Candidate, Oracle, Problem, Run, Trait, component, supports
from tiltmc_methods.estimators.splitting import not_reached
from tiltmc_methods.exploration.explore import Exploration
from tiltmc_methods.exploration.normal_space import InNormalSpace, NormalSpace
from tiltmc_methods.exploration.population import Population
from tiltmc_methods.measures.esscher import CountNoise, Esscher
from tiltmc_methods.measures.esscher_mixture import Blends
from tiltmc_methods.numerics.brownian import brownian_axes
from tiltmc_methods.numerics.clusters import memberships
from tiltmc_methods.numerics.weights import effective_size, log_terms, normalised, tempered
from tiltmc_methods.selection.laws import saved_law
from tiltmc_methods.selection.trial import Trial

_PILOT = 4096  # fits a tilt to about 2% of a deviation
_PILOT_NUMBERS = 2**24  # 128 MB
_COMMON = 0.1  # as at the top of a climb
_ROUNDS = 8  # the fit settles in 2 or 3, or never
_SETTLED = 400  # effective samples, which fit a tilt to 5% of a deviation
_LEAST_SHARE = 0.01  # no region is starved by an unlucky pilot
_MOST_AXES = 16  # the counts take the sampler's next best coordinates
_FEWEST_JUMPS = 0.02  # the first 2,048 samples then see each source 40 times
_SHARE_OF_NEW_REGIONS = 0.1  # costs the others a tenth at most
_SHARE_SCATTERED = 0.2  # costs the others a quarter at most


def _seeds(run: Run, family: Any) -> tuple[Array, Array] | None:
    """Return a theta and a share for each region that an exploration finds."""
    with run.on(Problem(space := NormalSpace(run.problem, spread=0), space)):
        exploration = Exploration.of(run)
    if not exploration.laws:
        run.notices += [] if exploration.cut_short else [not_reached(exploration.levels, exploration.log_probability)]
        return None
    population, means = exploration.population, max((law.means for law in exploration.laws), key=len)
    return _around(run, family, population, means)


def _around(run: Run, family: Any, population: Population, means: Array) -> tuple[Array, Array]:
    statistics = InNormalSpace(family, NormalSpace(run.problem)).statistics(population.points)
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
    if not thetas:  # a tiny budget found one point alone
        return _defended(family, family.natural)[None], np.ones(1)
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


def _mixture(thetas: Array, shares: Array, axes: Array | None = None) -> Candidate:
    words = f"a mixture of {len(shares)} Esscher transforms, one for each region found"
    return Candidate(words=words, measure={"type": "esscher", "shares": shares}, parameter=thetas.ravel(), axes=axes)


@component
class Counts:
    """Fit an Esscher transform to each region in which a problem of normals and Poisson counts pays."""

    def serves(self, run: Run) -> bool:
        return supports(run.problem.model.noise, CountNoise)

    def effort(self, run: Run) -> float:
        return 2 * _PILOT

    def propose(self, run: Run) -> list[Candidate]:
        family: Any = Esscher().family(run.problem.model)
        gaussian, size = run.problem.model.noise.gaussian, max(min(_PILOT, _PILOT_NUMBERS // len(family.natural)), 32)
        saved, plain = saved_law(run, "esscher"), _defended(family, family.natural)
        start = saved.theta if saved and saved.theta.shape == family.natural.shape else plain
        pilot = Oracle(run, family, size).draw(plain, max(min(size, run.evaluations_left // 10), 2))
        common = pilot.hits >= _COMMON * len(pilot)
        if (seeds := (start[None], np.ones(1)) if common else _seeds(run, family)) is None:
            return []
        thetas, shares = _refined(run, family, seeds[0], seeds[1], size, pilot if common and start is plain else None)
        # Marks that are all moved far would leave out the paths with a usual jump beside the great one.
        if (wide := family.scattered(thetas[shares.argmax()])) is not None:
            thetas, shares = np.vstack([thetas, wide]), np.append((1 - _SHARE_SCATTERED) * shares, _SHARE_SCATTERED)
        if len(shares) > 1:
            return [_mixture(thetas, shares)]
        axes, lead = None, family.shift(thetas[0])
        if gaussian.dim > 1 and lead.any() and Trait.INDEPENDENT not in run.pipeline.traits:
            axes = np.column_stack([lead, brownian_axes(gaussian, lead)])[:, : min(_MOST_AXES, gaussian.dim)]
        tilted = Candidate(words="an Esscher transform", measure={"type": "esscher"}, parameter=thetas[0], axes=axes)
        # Where the payoff pays often, a tilt may do Sobol points more harm than good.
        mild = attrs.evolve(tilted, words="more of the rare jumps", parameter=plain)
        return [tilted, mild if plain.any() else Candidate(words="no tilt", axes=axes)] if common else [tilted]

    def mended(self, run: Run, failed: Trial) -> list[Candidate]:
        """Add a component for each region that was missed."""
        if not failed.missed:
            return []
        family, old, log_mass = Esscher().family(run.problem.model), failed.candidate, failed.missed.population.log_mass
        thetas, shares = _around(run, family, *failed.missed)
        log_total = np.logaddexp(log_mass, failed.estimate.diagnostics["log10_value"] * math.log(10))
        part = min(_SHARE_OF_NEW_REGIONS + math.exp(log_mass - log_total), 0.9)
        shares = np.append((1 - part) * old.measure.get("shares", 1.0), part * (shares + 1 / len(shares)) / 2)
        return [_mixture(np.append(family.start if old.parameter is None else old.parameter, thetas), shares, old.axes)]
