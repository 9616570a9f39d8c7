from functools import partial
from typing import ClassVar

from tiltmc import DifferentiableModel, Estimate, Run, Trait, component, supports
from tiltmc_methods.auto.cycles import checked_total, over_cycles
from tiltmc_methods.auto.sampling import handed_over, sampled
from tiltmc_methods.auto.stages import kept_choice
from tiltmc_methods.estimators.self_normalized import SelfNormalized
from tiltmc_methods.estimators.setup import DEFAULTS
from tiltmc_methods.estimators.splitting import unreached
from tiltmc_methods.estimators.two_stage import TwoStage
from tiltmc_methods.multilevel.estimator import Multilevel
from tiltmc_methods.multilevel.refining import refined_estimate
from tiltmc_methods.reliability.costly import costly_estimate
from tiltmc_methods.selection.laws import measure_names, method_of

_ATTEMPTS, _LAST_ATTEMPT = 3, 0.3  # a tilt on paths is tuned afresh while twice as much budget is left as was spent
_FEWEST_FOR_A_FALLBACK = 50_000  # evaluations, under which splitting cannot reach a rare event
_CALLS_FOR_A_FALLBACK = {"heavy-weights", "missed-region", "few-hits"}


def _may_fall_back(run: Run) -> bool:
    obeyed = "sampler" not in run.pipeline.named or Trait.INDEPENDENT in run.pipeline.traits
    affordable = run.evaluations_left >= _FEWEST_FOR_A_FALLBACK and not run.out_of_time
    return obeyed and affordable and not run.settings.sensitivities


@component
class Auto:
    """Ask each strategy for ways to sample the problem, try them on fresh samples, and estimate by the best.

    If the job names a measure or an optimizer, this is `two-stage`, or `multilevel`, on Sobol points.
    """

    offers: ClassVar = (
        Trait.CHOOSING,
        Trait.IN_PARTS,
        Trait.NORMALIZING,
        Trait.ONE_LAW,
        Trait.REFINING,
        Trait.STRATEGIC,
        Trait.RENEWING,
    )
    defaults: ClassVar = {**DEFAULTS, "sampler": ["sobol", "pseudo"]}

    def estimate(self, run: Run) -> Estimate:
        return costly_estimate(run, self._chosen) if run.settings.costly else self._chosen(run)

    def _chosen(self, run: Run) -> Estimate:
        traits = run.pipeline.traits
        if Trait.UNNORMALIZED in traits:
            return SelfNormalized().estimate(run).noting(choice="`self-normalized`: the density has no known constant")
        if ratio := over_cycles(run):
            return ratio
        if run.pipeline.named & {"measure", "optimizer"}:
            name, obedient = (
                ("multilevel", Multilevel(coarsest=8)) if Trait.REFINABLE in traits else ("two-stage", TwoStage())
            )
            return obedient.estimate(run).noting(choice=f"`{name}`, with what the job names")
        if Trait.REFINABLE in traits:
            return refined_estimate(run, partial(kept_choice, run, stepwise=False))
        stepwise = not run.settings.sensitivities or supports(run.problem.model, DifferentiableModel)
        for attempt in range(_ATTEMPTS):
            if (choice := kept_choice(run, attempt, stepwise=stepwise)) is None:
                return unreached(run).noting(
                    choice="plain samples: no point that pays was found", method=method_of(run)
                )
            if choice.fallback and not choice.passed and _may_fall_back(run):
                return handed_over(run, choice.fallback, "no candidate passed its trial")
            found = sampled(run, choice.candidate)
            doubts = found.doubts & _CALLS_FOR_A_FALLBACK if found.status in ("converged", "completed") else set()
            if doubts and choice.fallback and _may_fall_back(run):
                return handed_over(
                    run, choice.fallback, f"the best candidate ended in doubt ({', '.join(sorted(doubts))})"
                )
            unlucky = (
                choice.candidate.stepwise
                and measure_names(choice.candidate) != "none"
                and found.doubts == {"heavy-weights"}
            )
            if not (unlucky and found.status == "converged" and run.spent < _LAST_ATTEMPT):
                break
        return checked_total(run, found)
