"""For a thin region: raise a level of the score, and fit the normals' means and spreads to the points above it.

This is the multilevel cross-entropy method (Rubinstein 1999). Its samples are independent at every level, where
Markov moves would stick in a thin cone and lose its other half.
"""

from collections.abc import Callable

import numpy as np

from tiltmc import Candidate, Oracle, Run, ScoredPayoff, Trait, component, supports
from tiltmc_methods.exploration.ellipsoids import ellipsoid
from tiltmc_methods.exploration.population import Law, Population
from tiltmc_methods.exploration.subset import affordable
from tiltmc_methods.measures.mixture import Mixtures
from tiltmc_methods.strategies.paths import needs_feedback

_EFFORT = 2**15  # ten levels and two last fits
_BATCH, _ELITE = 2048, 0.15  # 300 points fit a spread to 4%
_MOST_NUMBERS = 2**22  # 32 MB
_MOST_LEVELS = 60  # reach about 1e-25
_PATIENCE = 4  # levels without a gain, after which one normal law does not suit the region
_LAST_FITS = 2  # the second is on samples that already pay often
_SHARE = 0.75  # of the budget, as `normals` may have spent 0.6


def _climbed(oracle_for: Callable[[Law], Oracle], dim: int) -> Law | None:
    law = Law(family := Mixtures(dim, 1), family.start)
    best, idle, fits = -np.inf, 0, 0
    for _ in range(_MOST_LEVELS):
        oracle = oracle_for(law)
        batch = oracle.draw(law.theta, affordable(oracle, min(max(_BATCH, 8 * dim), max(_MOST_NUMBERS // dim, 64)), 8))
        if batch.scores is None:
            return None
        if arrived := batch.hits >= _ELITE / 2 * len(batch):
            values = batch.values
        else:
            level = np.quantile(batch.scores, 1 - _ELITE)
            best, idle, values = max(best, level), (idle + 1) * (level <= best), 1.0 * (batch.scores >= level)
        law = ellipsoid(Population.of(batch.statistics, values, batch.log_weights))
        if (fits := fits + arrived) == _LAST_FITS:
            return law
        if idle == _PATIENCE:
            break
    return None


@component
class Spreads:
    """Climb the score with one normal law whose spreads may grow and shrink, which suits cones, slabs and balls."""

    def serves(self, run: Run) -> bool:
        problem = run.problem
        return Trait.GAUSSIAN in problem.traits and supports(problem.payoff, ScoredPayoff) and not needs_feedback(problem)

    def effort(self, run: Run) -> float:
        return _EFFORT

    def propose(self, run: Run) -> list[Candidate]:
        law = _climbed(lambda law: Oracle(run, law.family, 0, share=_SHARE), run.problem.model.noise.dim)
        if law is None:
            return []
        spread = law.family.spread
        sizes = np.linalg.norm(np.atleast_2d(spread), axis=0)
        return [
            Candidate(
                words=f"one normal with spreads from {sizes.min():.2g} to {sizes.max():.2g}",
                measure={"type": "mixture", "components": 1, "spread": spread},
                parameter=law.theta,
            )
        ]
