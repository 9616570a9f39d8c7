from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Estimate, Notice, Run, Series, Trait, component, sample_until_done
from tiltmc_methods.estimators.self_normalized import SelfNormalized
from tiltmc_methods.estimators.setup import DEFAULTS
from tiltmc_methods.estimators.splitting import Splitting, not_reached, unreached
from tiltmc_methods.estimators.trials import Candidate, Trial, candidates, contest
from tiltmc_methods.estimators.two_stage import TwoStage
from tiltmc_methods.survey.audit import judged
from tiltmc_methods.survey.cloud import Law
from tiltmc_methods.survey.survey import Survey, means_of

_LONGEST_TRIAL = 2**16
_FEWEST_FOR_SPLITTING = 50_000
_CALLS_FOR_SPLITTING = {"heavy-weights", "missed-region", "few-hits"}

_NO_SCORE = (
    "The payoff gives no score, so the search for where it pays was blind, and may have missed a region. "
    "For an event, pass `tiltmc.Event(g)` with a margin g that falls below 0, or write it as a comparison."
)
_ROTATIONS = {
    "none": "",
    "shift": ", with the sampler's first axis along it",
    "gradients": ", with the sampler's axes along the score's gradients",
    "path": ", with the sampler's axes along the path's slow modes",
}


def _measure_of(law: Law) -> dict[str, Any]:
    """Return the job table of the measure that the result's `parameter` belongs to."""
    if not hasattr(law.family, "components"):
        return {"type": "mean-shift" if law.theta.any() else "none"}
    spread = np.asarray(law.family.spread)
    return {
        "type": "mixture",
        "components": law.family.components,
        "spread": spread.max() if np.ptp(spread) == 0 else spread,
    }


def _in_words(candidate: Candidate, trials: list[Trial]) -> str:
    measure, means = _measure_of(candidate.law), means_of(candidate.law)
    law = {
        "none": "no tilt",
        "mean-shift": f"a shift of length {np.linalg.norm(means[0]):.3g}",
        "mixture": f"a mixture of {len(means)} normals" if len(means) > 1 else "one normal with a fitted spread",
    }[measure["type"]]
    if not trials:
        why = "the best fit; the budget left no room for a trial"
    elif not trials[0].passed:
        why = "no trial passed its checks, and this came closest"
    else:
        why = f"the least error of {len(trials)} trials" if len(trials) > 1 else "its trial passed the checks"
    return f"{law}{_ROTATIONS[candidate.rotation]}: {why}"


@component
class Auto:
    """Find the method that suits the problem, check it on fresh samples, and then estimate.

    If the job names a measure or an optimizer, this is `two-stage` on Sobol points.
    """

    offers: ClassVar = (Trait.CHOOSING, Trait.NORMALIZING)
    defaults: ClassVar = {**DEFAULTS, "sampler": ["sobol", "pseudo"]}

    def estimate(self, run: Run) -> Estimate:
        if Trait.UNNORMALIZED in run.pipeline.traits:
            return SelfNormalized().estimate(run).noting(choice="`self-normalized`: the density has no known constant")
        if run.pipeline.named & {"measure", "optimizer"} or Trait.GAUSSIAN not in run.pipeline.traits:
            return TwoStage().estimate(run).noting(choice="`two-stage`, with what the job names")
        survey = Survey.of(run)
        run.notices += survey.notices
        if not survey.scored and (not survey.laws or survey.distance > 3):
            run.notices.append(Notice("no-score", _NO_SCORE))
        if not survey.laws:
            why = not_reached(survey.levels, survey.log_probability)
            if not survey.levels:
                why = attrs.evolve(
                    why,
                    message="The event was not reached: no search found a point that pays. Check the payoff.",
                )
            return unreached(run, why).noting(choice="plain samples: no point that pays was found", method=_method(run))
        entrants = candidates(survey)
        # Splitting's work for each effective sample grows as the square of its levels.
        trials = contest(survey, entrants, min(_LONGEST_TRIAL, 4096 * (1 + survey.levels)))
        if trials and not trials[0].passed and self._may_split(survey):
            return self._split(run, "no fitted law passed its check on fresh samples")
        estimate = self._tilted(survey, trials[0].candidate if trials else entrants[0], trials)
        doubts = estimate.doubts & _CALLS_FOR_SPLITTING
        if doubts and estimate.status in ("converged", "completed") and self._may_split(survey):
            return self._split(run, f"the fitted law ended in doubt ({', '.join(sorted(doubts))})")
        return estimate

    def _tilted(self, survey: Survey, chosen: Candidate, trials: list[Trial]) -> Estimate:
        run, measure = survey.run, _measure_of(chosen.law)
        run.diagnostics |= {
            "choice": _in_words(chosen, trials),
            "method": _method(run, measure=measure["type"]),
            "measure": measure,
            "trials": [
                {
                    "measure": _measure_of(trial.candidate.law)["type"],
                    "rotation": trial.candidate.rotation,
                    "samples": trial.estimate.samples,
                    "value": trial.estimate.value,
                    "stderr": trial.estimate.stderr,
                    "passed": trial.passed,
                }
                for trial in trials
            ],
        }
        estimate = sample_until_done(run, Series(run, chosen.integrand(run), run.pipeline.sampler))
        parameter = None if measure["type"] == "none" else chosen.law.theta
        return attrs.evolve(judged(estimate, chosen.law, survey.witnesses), parameter=parameter)

    def _may_split(self, survey: Survey) -> bool:
        run = survey.run
        obeyed = "sampler" not in run.pipeline.named or Trait.INDEPENDENT in run.pipeline.traits
        return obeyed and survey.levels > 0 and run.evaluations_left >= _FEWEST_FOR_SPLITTING and not run.out_of_time

    def _split(self, run: Run, why: str) -> Estimate:
        run.diagnostics.pop("measure", None)
        run.diagnostics |= {
            "choice": f"splitting: {why}",
            "method": _method(run, estimator="splitting", sampler="pseudo"),
        }
        return Splitting().estimate(run)


def _method(run: Run, **chosen: str) -> dict[str, str]:
    return {"estimator": "auto", "measure": "none", "sampler": run.diagnostics["method"]["sampler"]} | chosen
