from typing import ClassVar

from tiltmc import Estimate, Run, Trait, component
from tiltmc_methods.estimators.self_normalized import SelfNormalized
from tiltmc_methods.estimators.setup import DEFAULTS
from tiltmc_methods.estimators.two_stage import TwoStage
from tiltmc_methods.multilevel.estimator import Multilevel
from tiltmc_methods.routes import continuous, gaussian, jumps, stepwise

_MOST_SURVEYED = 2048


@component
class Auto:
    """Find the method that suits the problem, check it on fresh samples, and then estimate.

    If the job names a measure or an optimizer, this is `two-stage`, or `multilevel`, on Sobol points.
    """

    offers: ClassVar = (Trait.CHOOSING, Trait.NORMALIZING, Trait.ONE_LAW, Trait.REFINING)
    defaults: ClassVar = {**DEFAULTS, "sampler": ["sobol", "pseudo"]}

    def estimate(self, run: Run) -> Estimate:
        problem, traits = run.problem, run.pipeline.traits
        if Trait.UNNORMALIZED in traits:
            return SelfNormalized().estimate(run).noting(choice="`self-normalized`: the density has no known constant")
        named = run.pipeline.named & {"measure", "optimizer"}
        if Trait.REFINABLE in traits and named:
            return Multilevel(coarsest=8).estimate(run).noting(choice="`multilevel`, with what the job names")
        if Trait.REFINABLE in traits:
            return continuous.estimate(run)
        if named:
            return TwoStage().estimate(run).noting(choice="`two-stage`, with what the job names")
        if hasattr(problem.model, "advance"):
            # Sobol points and a rotation need all of a path's normals at once; a stopped path needs feedback.
            at_once = (
                Trait.GAUSSIAN in traits and Trait.ENDING not in traits and problem.model.noise.dim <= _MOST_SURVEYED
            )
            if found := None if at_once or run.settings.sensitivities else stepwise.estimate(run):
                return found
        if Trait.GAUSSIAN in traits:
            return gaussian.estimate(run)
        if Trait.JUMPS in traits:
            return jumps.estimate(run)
        return TwoStage().estimate(run).noting(choice="`two-stage`: the model has a noise of its own")
