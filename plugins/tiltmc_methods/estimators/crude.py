from typing import ClassVar

from tiltmc import Estimate, Run, Series, Trait, component, key, sample_until_done
from tiltmc_methods.estimators.setup import SEARCH, family_of
from tiltmc_methods.selection.audit import audited


@component
class Crude:
    """Plain Monte Carlo, under the model's own law."""

    search: bool = key(SEARCH, default=True)

    needs: ClassVar = (Trait.UNTILTED, Trait.UNTUNED)
    offers: ClassVar = (Trait.ONE_LAW,)
    defaults: ClassVar = {"measure": ["none"], "optimizer": ["fixed"], "sampler": ["pseudo"]}

    def estimate(self, run: Run) -> Estimate:
        family = family_of(run)
        series = Series(run, run.problem.tilted(family, family.start), run.pipeline.sampler)
        return audited(run, family, lambda: sample_until_done(run, series), self.search)
