"""For paths that are drawn step by step: tune a tilt that depends on the state, by cross-entropy up the score."""

from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Candidate, Estimate, Notice, Problem, Run, Trait, component, supports
from tiltmc_methods.measures.chain_rates import ChainTransitions, CtmcRates
from tiltmc_methods.measures.esscher import CountNoise, Esscher
from tiltmc_methods.measures.feedback_drift import FeedbackDrift
from tiltmc_methods.selection.laws import saved_law
from tiltmc_methods.selection.trial import Trial, tried
from tiltmc_methods.strategies.branches import by_branches, spread
from tiltmc_methods.strategies.rare_moves import probe

_LOOK, _TRIAL = 512, 2048  # enough to see a payoff that is common, and to judge a tilt
_LOOK_STEPS = 1000  # plain paths may drift away for ever
_CHEAPER_THAN_TUNING = 30_000  # about the paths that tuning takes
_ATTEMPTS, _POOR = 3, 4.0  # a good tilt's terms spread no more than a few times their mean
_MOST_AT_ONCE = 2048  # the dimensions of Sobol points

PLAIN = Candidate(
    words="no tilt, as plain paths pay often enough", measure={"type": "none", "stepwise": True}, stepwise=True
)
_MEASURES: dict[str, tuple[str, Any]] = {
    Trait.DIFFUSION: ("feedback-drift", FeedbackDrift),
    Trait.DISCRETE_CHAIN: ("markov-chain", ChainTransitions),
    Trait.CONTINUOUS_CHAIN: ("ctmc-rates", CtmcRates),
    Trait.JUMPS: ("esscher", Esscher),
}
_NOT_REACHED = (
    "The event was not reached: the climb by its score stalled. It may be impossible. If it is not, write "
    "the target as a comparison whose margin rises toward it, and check that the budget allows the climb."
)


def needs_feedback(problem: Problem) -> bool:
    """Sobol points and a rotation need all of a path's normals at once; a stopped path needs feedback."""
    traits, noise = problem.traits, problem.model.noise
    at_once = Trait.GAUSSIAN in traits and Trait.ENDING not in traits and noise.dim <= _MOST_AT_ONCE
    return problem.stepwise and not at_once and not supports(noise, CountNoise)


def tried_plain(run: Run) -> Trial:
    return tried(run, PLAIN, _LOOK, _LOOK_STEPS)


def _pays_often(plain: Estimate) -> bool:
    return bool(plain.diagnostics.get("effective_samples", plain.diagnostics.get("hits", 0)) >= plain.samples / 10)


def plain_will_do(run: Run, plain: Estimate) -> bool:
    """Tell whether plain paths would finish the job in fewer than a tilt takes to find."""
    tolerance = max(run.settings.tolerance(plain.value), 1e-300)
    few = not run.settings.samples and 2 * spread(plain) < tolerance * _CHEAPER_THAN_TUNING**0.5
    return _pays_often(plain) and few and "cut-short" not in plain.doubts


def _tuned(run: Run) -> Trial:
    settings, traits, best = run.settings, run.problem.traits, tried_plain(run)
    name, measure = next((entry for trait, entry in _MEASURES.items() if trait in traits), ("", None))
    seen, guided = _pays_often(best.estimate), Trait.EVENT in traits or run.problem.watcher is None
    enough, probed = plain_will_do(run, best.estimate) if guided else seen, None
    if enough and measure and not {Trait.EVENT, Trait.DIFFUSION} & traits and (probed := probe(run, measure())):
        enough, seen, best.candidate = False, False, attrs.evolve(PLAIN, probes=[probed])
    if enough or not measure:
        return best
    if settings.start and (saved := saved_law(run, name)):
        start = Candidate(
            words="the measure of `start_from`", measure=settings.start.measure, parameter=saved.theta, stepwise=True
        )
        if (trial := tried(run, start, _TRIAL)).passed and spread(trial.estimate) < abs(trial.estimate.value):
            return trial
    for _ in range(_ATTEMPTS):
        keys = measure().placed(run)
        if not np.any(keys.get("table", keys.get("start", 0))):
            break
        words = f"`{name}`, by cross-entropy up the score"
        trial = tried(run, Candidate(words=words, measure={"type": name, **keys}, stepwise=True), _TRIAL)
        if probed and not trial.passed:
            continue
        if not (seen and best.passed) or (trial.passed and spread(trial.estimate) < spread(best.estimate)):
            best, seen = trial, True
        if (best.passed and spread(best.estimate) < _POOR * abs(best.estimate.value)) or run.spent > 0.25:
            break
    return best


@component
class StateTilts:
    """Tune a tilt that depends on the state, for each way in which a stepwise path can pay."""

    offers: ClassVar = (Trait.STEPWISE,)

    def serves(self, run: Run) -> bool:
        return needs_feedback(run.problem)

    def effort(self, run: Run) -> float:
        return _CHEAPER_THAN_TUNING

    def propose(self, run: Run) -> list[Candidate]:
        if not (found := by_branches(run, _tuned)) and Trait.GAUSSIAN not in run.problem.traits and not run.out_of_time:
            run.notices.append(Notice("not-reached", _NOT_REACHED, doubts=True))
        return found
