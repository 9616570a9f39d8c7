"""Subset simulation with an ordinary error bar.

A pilot fixes the levels. Each block then starts from independent roots and, at each level, replaces the
particles under it by moved copies of those above. A particle adds its value, times the probability of
the level that it reached, when it is dropped or at the top. That is unbiased for any score. A root with
all of its offspring is one sample.
"""

from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import (
    BudgetSpent,
    Estimate,
    Notice,
    Oracle,
    Points,
    Problem,
    Run,
    Series,
    Size,
    Terms,
    Trait,
    component,
    key,
    sample_until_done,
)
from tiltmc_methods.exploration.moves import MoveSizes, Particles, kinds_of_move, move, resampled
from tiltmc_methods.exploration.subset import affordable, subset_simulation
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.measures.untilted import OwnLaw
from tiltmc_methods.samplers.pseudo import Pseudo

_LAST_TRY, _LAST_ENDLESS_TRY = 4096, 64  # bound the chance at 1e-3; paths with no end are far dearer
_LEAST_NUDGE = 0.03  # a plane 10 standard deviations out still takes steps of 0.2
_STUCK = Notice(
    "stuck-moves",
    "The region is so thin that the particles hardly move in it, so a few lineages that were not drawn may hold much "
    "of the value. Write the event with `or` and `and`, or give `Event` a margin for each of its parts.",
    doubts=True,
)


@attrs.frozen(eq=False)
class Lineages:
    problem: Problem
    levels: list[float]
    steps: list[MoveSizes]
    moves: int

    @property
    def size(self) -> Size:
        return Size(self.problem.model.noise.dim)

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
        for level, step in zip([*self.levels, np.inf], [*self.steps, MoveSizes()], strict=True):
            above = particles.scores > level
            log_unit = log_unit if totals.any() else log_weight
            totals += np.bincount(roots[~above], particles.values[~above], count) * np.exp(log_weight - log_unit)
            if not above.any():
                break
            log_weight += np.log(above.mean())
            parents = resampled(np.flatnonzero(above), count, rng)
            particles, roots = particles.take(parents), roots[parents]
            for kind in kinds_of_move(self.moves, self.size.dim):
                move(particles, level, kind, step, evaluate, rng)
            evaluations += self.moves * count
        return Terms(totals, np.full(count, log_unit), evaluations)


def not_reached(levels: int, log_probability: float) -> Notice:
    message = (
        f"The event was not reached: the climb by its score ended after {levels} levels, at a probability near "
        f"1e{log_probability / np.log(10):.0f}. It may be impossible. If it is not, check that the score rises "
        "toward it, and that the budget allows the climb."
    )
    if not levels:
        message = "The event was not reached: no search found a point that pays. Check the payoff."
    return Notice("not-reached", message, doubts=True)


def unreached(run: Run) -> Estimate:
    """End a run whose search found no paying point, with plain samples to bound the probability."""
    model = run.problem.model
    law = run.problem.tilted(OwnLaw(model.noise, stepwise=True), np.empty(0))
    endless = run.problem.stepwise and model.layout.horizon is None
    series = Series(run, law, Pseudo())
    series.extend(
        run.settings.samples or (_LAST_ENDLESS_TRY if endless else min(_LAST_TRY, max(2**24 // law.size.work, 32)))
    )
    run.measure, estimate = None, series.read()
    return attrs.evolve(estimate, status="completed") if series.samples == run.settings.samples else estimate


@component
class Splitting:
    """Subset simulation: split the particles that climb the score. It needs no change of measure."""

    pilot: int = key("The particles that place the levels.", default=1024, least=24, most=10**6)
    survival: float = key("The share of particles that pass each level.", default=0.25, least=0.01, most=0.9)
    moves: int = key("The Markov moves of each particle at each level.", default=3, least=1, most=1000)

    needs: ClassVar = (Trait.GAUSSIAN, Trait.SCORED, Trait.UNTILTED, Trait.UNTUNED, Trait.INDEPENDENT)
    defaults: ClassVar = {"measure": ["none"], "optimizer": ["fixed"], "sampler": ["pseudo"]}

    def _levels(self, run: Run) -> dict[str, Any] | None:
        dim = run.problem.model.noise.dim
        # Half of what is left, as `auto` may come here with much already spent.
        oracle = Oracle(run, Shifts(dim), 0, share=(1 + run.spent) / 2)
        try:
            count = affordable(oracle, min(self.pilot, max(2**22 // dim, 24)), 20 * self.moves)
            particles = Particles.at(oracle.generator().standard_normal((count, dim)), oracle.evaluate)
            subsets = subset_simulation(oracle, particles, self.survival, self.moves)
        except BudgetSpent:
            return {"levels": [], "steps": []}
        if subsets.levels and not len(subsets.population):
            run.notices.append(not_reached(len(subsets.levels), subsets.log_probability))
            return None
        return {"levels": subsets.levels, "steps": [step._asdict() for step in subsets.steps]}

    def estimate(self, run: Run) -> Estimate:
        if (pilot := run.once("levels", lambda: self._levels(run))) is None:
            return unreached(run)
        levels = pilot["levels"]
        lineages = Lineages(run.problem, levels, [MoveSizes(**step) for step in pilot["steps"]], self.moves)
        estimate = sample_until_done(run, Series(run, lineages, Pseudo(), cost=lineages.cost))
        crude = max(estimate.value * (1 - estimate.value), 0) if Trait.EVENT in run.problem.traits else None
        stuck = any(step.nudge < _LEAST_NUDGE for step in lineages.steps)
        return attrs.evolve(estimate, variance_crude=crude, law=None).noting(*[_STUCK] * stuck, splitting_levels=levels)
