"""For chains and compound Poisson processes: solve for the tilt, where the payoff states its event."""

from contextlib import suppress
from typing import Any, ClassVar

from tiltmc import Candidate, JobError, Run, Trait, changed, component, supports
from tiltmc_methods.selection.trial import Trial, tried
from tiltmc_methods.strategies.branches import by_branches
from tiltmc_methods.strategies.paths import PLAIN, plain_will_do, tried_plain
from tiltmc_processes import ARRIVALS, CHAIN, Lundberg, StatedEvent, ValueFunction

_FEW_STATES = 4096  # a solve of a tenth of a second, which is not worth a look at plain paths to avoid
_STATES_IN_A_SECOND = 8192  # of `max_seconds`; a solve then takes at most about a quarter of the time
_GOOD_ENOUGH = 0.99  # the share of the paths that succeed
_FEWEST_PATHS = 2048  # that any estimate draws
_TRIAL = 1024  # enough to size a branch's share


def _candidate(run: Run, measure: Any, words: str, **more: Any) -> Candidate:
    return Candidate(words=words, measure=run.table("measure", measure), stepwise=True, **more)


def _for_chain(run: Run) -> list[Candidate]:
    model, measure = run.problem.model, ValueFunction()
    most = int(min(measure.max_states, max(_STATES_IN_A_SECOND * run.settings.max_seconds, _FEW_STATES)))
    measure = changed(measure, **measure.keys_for(run.problem), max_states=_FEW_STATES)
    law = measure.family(model)
    if most > _FEW_STATES and not (law.bounded and law.sure > _GOOD_ENOUGH):
        if plain_will_do(run, tried_plain(run).estimate):
            return [PLAIN]
        law = (measure := changed(measure, max_states=most)).family(model)
    if law.guide is None:
        return []
    states, ways = law.guide.values.shape[1] - 1, len(law.guide.firsts)
    words = f"the chance of success, solved on {states:,} states" + f" in {ways} ways" * (ways > 1)
    return [_candidate(run, measure, words, bounded=law.bounded)]


def _for_jumps(run: Run) -> Candidate | None:
    if not (keys := Lundberg().placed(run)):
        return None
    return _candidate(run, Lundberg(**keys), "the exponential tilt that bounds the weights best", bounded=True)


def _tried(run: Run) -> Trial:
    return tried(run, _for_jumps(run) or PLAIN, _TRIAL)


@component
class Solved:
    """Tilt a chain by its value function, or a compound Poisson process by Lundberg's root. Nothing is tuned."""

    offers: ClassVar = (Trait.STEPWISE,)

    def serves(self, run: Run) -> bool:
        problem = run.problem
        stated = supports(problem.payoff, StatedEvent) and problem.payoff.stated(problem.model) is not None
        return stated and bool({CHAIN, ARRIVALS} & problem.traits)

    def propose(self, run: Run) -> list[Candidate]:
        run.expect(_FEWEST_PATHS * run.problem.model.noise.work)  # so the trial has the loop that the estimate will
        if CHAIN in run.problem.traits:
            with suppress(JobError):  # the conditions use the time
                return _for_chain(run)
            return []
        if whole := _for_jumps(run):
            return [whole]
        for problem in run.problem.branches:
            with run.on(problem):
                if not _for_jumps(run):
                    return []
        return by_branches(run, _tried)
