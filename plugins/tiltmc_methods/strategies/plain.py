from tiltmc import Candidate, Run, Trait, component


@component
class Plain:
    """Sample a plugin's own noise untilted, which is best where the payoff is common and the job is small."""

    def serves(self, run: Run) -> bool:
        return not (run.problem.stepwise or run.problem.traits & {Trait.GAUSSIAN, Trait.JUMPS})

    def propose(self, run: Run) -> list[Candidate]:
        return [Candidate(words="no tilt")]
