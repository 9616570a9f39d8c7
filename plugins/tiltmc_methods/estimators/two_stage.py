from typing import Any, ClassVar

import attrs

from tiltmc import Array, Estimate, Family, Oracle, Run, Series, Trait, component, key, sample_until_done
from tiltmc_methods.rotation import Rotated, Rotation
from tiltmc_methods.survey.audit import SEARCH, audited

DEFAULTS = {"measure": ["mean-shift", "none"], "optimizer": ["saa-newton", "fixed"], "sampler": ["pseudo"]}

_USUAL_PILOT = 2**14
_PILOT_NUMBERS = 2**24


def pilot_size(run: Run, family: Family) -> int:
    """As many as the estimation samples, as in the papers, within a fifth of the budget and 128 MB."""
    wanted = run.settings.samples or max(_USUAL_PILOT, 64 * len(family.start))
    return int(
        max(
            min(wanted, _PILOT_NUMBERS // max(family.dim, len(family.start), 16), run.evaluations_left / 5), 1
        )
    )


def along_shift(run: Run, family: Any, theta: Array) -> Family:
    """Put the first coordinate along the shift, where strata and Sobol points do the most good."""
    if Trait.SHIFT not in run.pipeline.traits or Trait.INDEPENDENT in run.pipeline.traits or not theta.any():
        return family
    return Rotated(family, Rotation.onto(family.shift(theta)[:, None]))


@component
class TwoStage:
    """Tune on a pilot, then estimate at the tuned parameters."""

    pilot: int | None = key(
        "The samples to tune on. If absent, as many as `samples`, or 16,384 with a tolerance.",
        default=None,
        least=1,
        most=10**8,
    )
    recycle: bool = key(
        "Estimate on the pilot's own random numbers (Jourdain and Lelong 2009).", default=False
    )
    search: bool = key(SEARCH, default=True)

    defaults: ClassVar = DEFAULTS

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.INDEPENDENT,) if self.recycle else ()

    def estimate(self, run: Run) -> Estimate:
        family = run.pipeline.measure.family(run.pipeline.model)
        return audited(run, family, lambda: self._sample(run, family), self.search)

    def _sample(self, run: Run, family: Family) -> Estimate:
        oracle = Oracle(run, family, self.pilot or pilot_size(run, family))
        tuning = oracle.tune(run.pipeline.optimizer)
        series = Series(
            run,
            run.problem.tilted(along_shift(run, family, tuning.theta), tuning.theta),
            run.pipeline.sampler,
        )
        if self.recycle and oracle.last_stream:
            series.stream = oracle.last_stream
            # One call cuts the rows into the same blocks as the pilot's, and so draws the same numbers.
            series.extend(min(oracle.size, run.settings.samples or oracle.size))
        estimate = sample_until_done(run, series).noting(*tuning.notices, tuning=oracle.history)
        return attrs.evolve(estimate, parameter=tuning.theta)
