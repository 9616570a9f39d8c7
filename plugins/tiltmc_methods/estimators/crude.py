from typing import ClassVar

from tiltmc import Estimate, Run, Series, Trait, component, sample_until_done


@component
class Crude:
    """Plain Monte Carlo, under the model's own law."""

    needs: ClassVar = (Trait.UNTILTED, Trait.UNTUNED)
    defaults: ClassVar = {"measure": ["none"], "optimizer": ["fixed"], "sampler": ["pseudo"]}

    def estimate(self, run: Run) -> Estimate:
        family = run.pipeline.measure.family(run.pipeline.model)
        return sample_until_done(run, Series(run, run.problem.tilted(family, family.start), run.pipeline.sampler))
