from typing import ClassVar

import attrs

from tiltmc import Estimate, Family, Oracle, Run, Series, Trait, component, key, sample_until_done
from tiltmc_methods.estimators.setup import DEFAULTS, SEARCH, along_shift, family_of, pilot_size, tuned
from tiltmc_methods.selection.audit import audited


@component
class TwoStage:
    """Tune on a pilot, then estimate at the tuned parameters."""

    pilot: int | None = key(
        "The samples to tune on. If absent, as many as `samples`, or 16,384 with a tolerance.",
        default=None,
        least=1,
        most=10**8,
    )
    recycle: bool = key("Estimate on the pilot's own random numbers (Jourdain and Lelong 2009).", default=False)
    search: bool = key(SEARCH, default=True)

    offers: ClassVar = (Trait.ONE_LAW,)
    defaults: ClassVar = DEFAULTS

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.INDEPENDENT,) if self.recycle else ()

    def estimate(self, run: Run) -> Estimate:
        family = family_of(run)
        return audited(run, family, lambda: self._sample(run, family), self.search)

    def _sample(self, run: Run, family: Family) -> Estimate:
        tuning, outcome = tuned(run, Oracle(run, family, self.pilot or pilot_size(run, family)))
        series = Series(
            run, run.problem.tilted(along_shift(run, family, tuning.theta), tuning.theta), run.pipeline.sampler
        )
        if self.recycle and (pilot := outcome["pilot"]):
            series.stream = attrs.evolve(series.stream, path=tuple(pilot["stream"]))
            # One call cuts the rows into the same blocks as the pilot's, and so draws the same numbers.
            series.extend(min(pilot["size"], run.settings.samples or pilot["size"]))
        estimate = sample_until_done(run, series).noting(*tuning.notices, tuning=outcome["history"])
        return attrs.evolve(estimate, parameter=tuning.theta)
