"""For a first passage or a barrier of a state that is one number: solve for the tilt on a grid."""

from typing import ClassVar

from tiltmc import Candidate, IntegrablePayoff, Run, Trait, component, supports
from tiltmc_methods.measures.corridor import MOST_STEPS, keys_for
from tiltmc_methods.selection.trial import FIRST_TRIAL, passes, samples_needed, tried
from tiltmc_processes import CorridorPayoff, has_track

_EFFORT = 4096  # under that of the strategies that tune, which it spares
_USUAL_VARIANCE = 0.01  # of a term, over the squared value
_SMALL_JOB = 2**14  # plain paths, which cost about as much as the solve


@component
class Corridors:
    """Tilt each step by the value after it, where the state is one number and the payoff watches a corridor."""

    offers: ClassVar = (Trait.STEPWISE,)

    def serves(self, run: Run) -> bool:
        model, payoff = run.problem.model, run.problem.payoff
        if not (supports(payoff, CorridorPayoff) and has_track(model) and 1 < model.noise.dim <= MOST_STEPS):
            return False
        # With a line integrated out, Sobol points do better still.
        return not (supports(payoff, IntegrablePayoff) and payoff.integrated(model, None))

    def effort(self, run: Run) -> float:
        return _EFFORT

    def propose(self, run: Run) -> list[Candidate]:
        if (keys := keys_for(run.problem)) is None:
            return []
        if run.pipeline.strategy is None and (run.settings.rel_tol or 1) ** -2 < _SMALL_JOB:
            plain = tried(run, Candidate(), FIRST_TRIAL).estimate
            if passes(plain) and samples_needed(run, plain) <= _SMALL_JOB:
                return []
        # The trial then has the kernels that the estimate will.
        run.expect(int(_USUAL_VARIANCE * min(2 / (run.settings.rel_tol or 1), 1e6) ** 2) * len(keys["bounds"]))
        words = f"the value function, solved on {keys['nodes']} states"
        return [Candidate(words=words, measure={"type": "corridor", **keys}, stepwise=True, final=True)]
