"""For a union or a corner that is hidden in one score: find its sides, and draw as `margins` does."""

from tiltmc import Candidate, Oracle, Run, ScoredPayoff, Trait, component, supports
from tiltmc_methods.exploration.facets import corner, has_flat_sides, union
from tiltmc_methods.exploration.planes import least_softness
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.strategies.margins import half_spaces
from tiltmc_methods.strategies.paths import needs_feedback

_EFFORT = 2**14  # a climb, and some tens of sides
_SHARE = 0.7  # of the budget, as `normals` may have spent 0.6


@component
class Facets:
    """Look for flat sides in a region that shows only one score, and draw inside the union or corner that they make."""

    def serves(self, run: Run) -> bool:
        problem = run.problem
        scored = supports(problem.payoff, ScoredPayoff) and not needs_feedback(problem)
        return scored and {Trait.GAUSSIAN, Trait.EVENT} <= problem.traits and problem.model.noise.dim > 1

    def effort(self, run: Run) -> float:
        return _EFFORT

    def propose(self, run: Run) -> list[Candidate]:
        oracle = Oracle(run, Shifts(dim := run.problem.model.noise.dim), 0, share=_SHARE)
        if not has_flat_sides(oracle, dim):
            return []
        if found := union(oracle, dim):
            return [half_spaces(*found, least_softness(*found, False), [[row] for row in range(len(found.levels))])]
        if found := corner(oracle, dim):
            return [half_spaces(*found, least_softness(*found, True), [list(range(len(found.levels)))])]
        return []
