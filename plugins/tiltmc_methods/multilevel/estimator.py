from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import (
    Array,
    ClimbingOptimizer,
    Estimate,
    JobError,
    Oracle,
    Run,
    ShiftFamily,
    Tilted,
    Trait,
    changed,
    component,
    key,
    supports,
)
from tiltmc_methods.estimators.setup import family_of, most_stored
from tiltmc_methods.measures.mean_shift import MeanShift
from tiltmc_methods.multilevel.grids import Grids, is_older
from tiltmc_methods.multilevel.levels import MOST_NORMALS, LevelSum
from tiltmc_methods.numerics.rotation import Rotated

_LEVELS_FOR_SAMPLES = 4  # 256 steps, for a job that gives no tolerance to choose by
_FEWEST_PILOT = 512  # enough for a drift in a few motions
_FEWEST_HITS = 20  # a tilt fitted to fewer is worse than that of the level below


def _carried(below: Tilted | None, family: Any, grids: Grids) -> Array:
    """Return the theta of the level below, as the same drift on this level's grid."""
    if below is None or len(below.theta) == len(family.start):
        return family.start if below is None else below.theta
    if len(below.theta) * grids.factor != len(family.start) or not supports(family, ShiftFamily):
        return family.start
    return below.theta.reshape(-1, grids.bridge.motions).repeat(grids.factor, axis=0).ravel() / grids.factor**0.5


@component
class Multilevel:
    """The continuous-time value, as a sum of differences between ever finer grids, each with its own tilt.

    The measure is a constant drift for each Brownian motion, unless the job names another.
    """

    factor: int = key("How many times more steps each level has: the paper's m.", default=4, least=2, most=64)
    coarsest: int = key(
        "The steps of level 0, or the number of dates if that is more.", default=1, least=1, most=MOST_NORMALS
    )
    levels: int | None = key(
        "The number of the finest level: the paper's L. If absent, the bias decides.", default=None, least=0, most=17
    )
    max_levels: int = key("The finest level that the bias may call for.", default=12, least=2, most=17)
    samples: Sequence[int] | None = key(
        "The samples on each level, in place of a tolerance. The job's own `samples` are those of level 0, and fall "
        "by `factor` at each level.",
        default=None,
    )
    pilot: int = key(
        "The samples to tune level 0 on. They halve at each level, down to 512.", default=4096, least=1, most=10**7
    )

    needs: ClassVar = (Trait.REFINABLE,)
    offers: ClassVar = (Trait.REFINING, Trait.IN_PARTS)
    defaults: ClassVar = {
        "measure": ["mean-shift"],
        "optimizer": ["saa-newton", "cross-entropy", "fixed"],
        "sampler": ["pseudo"],
    }

    def __attrs_post_init__(self) -> None:
        if self.samples is not None and (
            min(self.samples, default=0) < 2 or self.levels not in (None, len(self.samples) - 1)
        ):
            raise JobError("must hold a count of 2 or more for each level, from 0 to `levels`", "samples")

    def _tuned(self, run: Run, family: Any, number: int, start: Array) -> Array:
        size = min(max(self.pilot >> number, min(self.pilot, _FEWEST_PILOT)), most_stored(family))
        oracle = Oracle(run, family, size, start, share=(1 + run.spent) / 2)
        if number and Trait.UNTUNED not in run.pipeline.traits:
            oracle.primed = oracle.draw(start, size)
            if oracle.primed.hits < _FEWEST_HITS:
                return start
        # The score leads to where the payoff pays, not to where two grids differ, so only level 0 may climb.
        keys = {"climb": False} if number and supports(run.pipeline.optimizer, ClimbingOptimizer) else {}
        tuning = oracle.tune(changed(run.pipeline.optimizer, **keys) if keys else run.pipeline.optimizer)
        run.notices += () if number else tuning.notices
        return start if number and tuning.trouble else tuning.theta

    def _law(self, run: Run, grids: Grids, number: int, below: Tilted | None) -> Tilted:
        family: Any = family_of(run, f"placing {number}")
        theta = run.once(f"level {number}", lambda: self._tuned(run, family, number, _carried(below, family, grids)))
        bridged = Trait.INDEPENDENT not in run.pipeline.traits
        return run.problem.tilted(Rotated(family, grids.bridge) if bridged else family, theta)

    def estimate(self, run: Run) -> Estimate:
        if Trait.STEPWISE in run.pipeline.traits:
            raise JobError("'multilevel' needs all of a path's normals at once; use `mean-shift` or `none`", "measure")
        if "measure" not in run.pipeline.named:
            run.pipeline = attrs.evolve(run.pipeline, measure=MeanShift(basis="drift"))
        elif Trait.UNTILTED in run.pipeline.traits:
            run.pipeline = attrs.evolve(run.pipeline, measure=attrs.evolve(run.pipeline.measure, stepwise=False))
        grids, finest = Grids(run.problem, self.coarsest, self.factor, not is_older(run, "level 0")), self.levels
        samples = self.samples or fixed_samples(run, grids, finest)
        if grids.bridge.coarsest * self.factor ** (len(samples) - 1 if samples else finest or 0) > MOST_NORMALS:
            raise JobError(f"a path of the finest level may have at most {MOST_NORMALS:,} normals", "estimator.levels")
        fewest, most = (2, self.max_levels) if finest is None else (finest, finest)
        return LevelSum(run, grids, partial(self._law, run, grids), fewest, most).climb(samples)


def fixed_samples(run: Run, grids: Grids, finest: int | None) -> list[int] | None:
    """Share a job's `samples` out as in the paper's (4.16)."""
    if not run.settings.samples:
        return None
    room = int(np.log(MOST_NORMALS / grids.bridge.coarsest) / np.log(grids.factor))
    finest = min(_LEVELS_FOR_SAMPLES - (grids.coarsest > 1), room) if finest is None else finest
    return [
        max(run.settings.samples // grids.factor**level, min(run.settings.samples, 32)) for level in range(finest + 1)
    ]
