"""For a thin region: raise a level of the score, and fit the normals' means and spreads to the points above it.

This is the multilevel cross-entropy method (Rubinstein 1999). Its samples are independent at every level, where
Markov moves would stick in a thin cone and lose its other half.
"""

from contextlib import suppress

import numpy as np

from tiltmc import Candidate, Oracle, Run, ScoredPayoff, Trait, component, supports
from tiltmc_methods.exploration.ellipsoids import ellipsoid
from tiltmc_methods.exploration.population import Law, Population
from tiltmc_methods.exploration.subset import affordable
from tiltmc_methods.measures.mixture import Mixtures
from tiltmc_methods.selection.trial import Trial, tried
from tiltmc_methods.strategies.branches import by_branches
from tiltmc_methods.strategies.paths import needs_feedback

_EFFORT = 2**15  # ten levels and two last fits
_BATCH, _ELITE = 2048, 0.15  # 300 points fit a spread to 4%
_SIGHTINGS, _LARGEST = 6, 2**16  # of a lesser region that is worth one tolerance, among the points of a level
_MOST_NUMBERS = 2**22  # 32 MB
_MOST_LEVELS = 60  # reach about 1e-25
_FIRST_LEVELS, _FIRST_FACTOR = 3, 3  # a lesser region shows only in the first levels, so they are drawn larger
_LEAST_FALL = np.log(1.8)  # of the level's probability; a law that suits the region gives about 5
_MOST_PAUSES = 2  # one to find the walls, and one by chance
_LAST_FITS = 2  # the second is on samples that already pay often
_SHARE = 0.75  # of the budget, as `normals` may have spent 0.6


def _size(run: Run) -> int:
    dim, tolerance = run.problem.model.noise.dim, run.settings.rel_tol or 1
    return int(min(max(_BATCH, 8 * dim, _SIGHTINGS / _ELITE / tolerance), _LARGEST))


def _climbed(run: Run) -> Law | None:
    law = Law(family := Mixtures(run.problem.model.noise.dim, 1), family.start)
    size = min(_size(run), max(_MOST_NUMBERS // family.size, 64))
    last, pauses, fits = np.inf, 0, 0
    for level in range(_MOST_LEVELS):
        oracle = Oracle(run, law.family, 0, share=_SHARE)
        batch = oracle.draw(law.theta, affordable(oracle, size * (_FIRST_FACTOR if level < _FIRST_LEVELS else 1), 8))
        if batch.scores is None:
            return None
        arrived = batch.hits >= _ELITE / 2 * len(batch)
        values = batch.values if arrived else 1.0 * (batch.scores >= np.quantile(batch.scores, 1 - _ELITE))
        population = Population.of(batch.statistics, values, batch.log_weights)
        # A shift alone climbs a one-sided region without a pause, so the first pause shows walls. Further ones show
        # several regions, and going on would only wait for the chance that loses all but one.
        pauses, last = pauses + (not arrived and population.log_mass > last - _LEAST_FALL), population.log_mass
        if pauses > _MOST_PAUSES:
            break
        law = ellipsoid(population, walled=pauses > 0)
        if (fits := fits + arrived) == _LAST_FITS:
            return law
    return None


def _candidate(law: Law) -> Candidate:
    sizes = np.linalg.norm(np.atleast_2d(law.family.spread), axis=0)
    return Candidate(
        words=f"one normal with spreads from {sizes.min():.2g} to {sizes.max():.2g}",
        measure={"type": "mixture", "components": 1, "spread": law.family.spread},
        parameter=law.theta,
    )


def _tried(run: Run) -> Trial:
    if not (law := _climbed(run)) or not (found := tried(run, _candidate(law), _BATCH)).passed:
        raise LookupError
    return found


@component
class Spreads:
    """Climb the score with one normal law whose spreads may grow and shrink, which suits cones, slabs and balls."""

    def serves(self, run: Run) -> bool:
        problem = run.problem
        return (
            Trait.GAUSSIAN in problem.traits and supports(problem.payoff, ScoredPayoff) and not needs_feedback(problem)
        )

    def effort(self, run: Run) -> float:
        return _EFFORT * _size(run) / _BATCH

    def propose(self, run: Run) -> list[Candidate]:
        if len(run.problem.branches) > 1:
            with suppress(LookupError):
                return by_branches(run, _tried)
        return [_candidate(law)] if (law := _climbed(run)) else []
