"""Subset simulation with an ordinary error bar.

A pilot fixes the levels. Each block then starts from independent roots and, at each level, replaces the
particles under it by moved copies of those above. A particle adds its value, times the probability of
the level that it reached, when it is dropped or at the top. That is unbiased for any score. A root with
all of its offspring is one sample.
"""

from functools import partial
from typing import ClassVar

import attrs
import numpy as np

from tiltmc import (
    Estimate,
    Notice,
    Oracle,
    Points,
    Problem,
    Run,
    Series,
    Terms,
    Trait,
    TuningSpent,
    component,
    key,
    sample_until_done,
)
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.samplers.pseudo import Pseudo
from tiltmc_methods.survey.ascent import affordable, ascend
from tiltmc_methods.survey.moves import Particles, Steps, kinds_of_move, move, resampled

_LAST_TRY = 4096


@attrs.frozen(eq=False)
class Lineages:
    problem: Problem
    levels: list[float]
    steps: list[Steps]
    moves: int

    @property
    def dim(self) -> int:
        return self.problem.model.noise.dim

    @property
    def cost(self) -> int:
        return 1 + self.moves * len(self.levels)

    def __call__(self, points: Points) -> Terms:
        evaluate, rng, count = (
            partial(self.problem.evaluate, scored=True),
            points.stream.generator(),
            len(points),
        )
        particles = Particles.at(np.ascontiguousarray(points.normals()), evaluate)
        roots, totals = np.arange(count), np.zeros(count)
        log_weight = log_unit = 0.0
        evaluations = count
        for level, step in zip([*self.levels, np.inf], [*self.steps, Steps()], strict=True):
            above = particles.scores > level
            log_unit = log_unit if totals.any() else log_weight
            totals += np.bincount(roots[~above], particles.values[~above], count) * np.exp(log_weight - log_unit)
            if not above.any():
                break
            log_weight += np.log(above.mean())
            parents = resampled(np.flatnonzero(above), count, rng)
            particles, roots = particles.take(parents), roots[parents]
            for kind in kinds_of_move(self.moves, self.dim):
                move(particles, level, kind, step, evaluate, rng)
            evaluations += self.moves * count
        return Terms(totals, np.full(count, log_unit), evaluations)


def not_reached(levels: int, log_probability: float) -> Notice:
    message = (
        f"The event was not reached: the climb by its score ended after {levels} levels, at a probability near "
        f"1e{log_probability / np.log(10):.0f}. It may be impossible. If it is not, check that the score rises "
        "toward it, and that the budget allows the climb."
    )
    return Notice("not-reached", message, doubts=True)


def unreached(run: Run, why: Notice) -> Estimate:
    """End a run whose search found no paying point, with plain samples to bound the probability."""
    family = Shifts(run.pipeline.model.noise.dim)
    series = Series(run, run.problem.tilted(family, family.start), Pseudo())
    series.extend(run.settings.samples or min(_LAST_TRY, max(2**24 // family.dim, 32)))
    estimate = series.read().noting(why)
    return attrs.evolve(estimate, status="completed") if series.samples == run.settings.samples else estimate


@component
class Splitting:
    """Subset simulation: split the particles that climb the score. It needs no change of measure."""

    pilot: int = key("The particles that place the levels.", default=1024, least=24, most=10**6)
    survival: float = key("The share of particles that pass each level.", default=0.25, least=0.01, most=0.9)
    moves: int = key("The Markov moves of each particle at each level.", default=3, least=1, most=1000)

    needs: ClassVar = (Trait.GAUSSIAN, Trait.SCORED, Trait.UNTILTED, Trait.UNTUNED, Trait.INDEPENDENT)
    defaults: ClassVar = {"measure": ["none"], "optimizer": ["fixed"], "sampler": ["pseudo"]}

    def estimate(self, run: Run) -> Estimate:
        dim = run.pipeline.model.noise.dim
        # Half of what is left, as `auto` may come here with much already spent.
        oracle = Oracle(run, Shifts(dim), 0, share=(1 + run.spent) / 2)
        try:
            count = affordable(oracle, min(self.pilot, max(2**22 // dim, 24)), 20 * self.moves)
            particles = Particles.at(oracle.generator().standard_normal((count, dim)), oracle.evaluate)
            ascent = ascend(oracle, particles, self.survival, self.moves)
        except TuningSpent:
            return self._sample(run, [], [])
        if ascent.levels and not len(ascent.cloud):
            return unreached(run, not_reached(len(ascent.levels), ascent.log_probability))
        return self._sample(run, ascent.levels, ascent.steps)

    def _sample(self, run: Run, levels: list[float], steps: list[Steps]) -> Estimate:
        lineages = Lineages(run.problem, levels, steps, self.moves)
        estimate = sample_until_done(run, Series(run, lineages, Pseudo(), cost=lineages.cost))
        crude = max(estimate.value * (1 - estimate.value), 0) if Trait.EVENT in run.problem.traits else None
        return attrs.evolve(estimate, variance_crude=crude).noting(splitting_levels=levels)
