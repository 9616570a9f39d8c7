"""For a payoff that shows its margins: find each one's plane, and draw inside the unions and corners that they make."""

import numpy as np

from tiltmc import Array, Candidate, MarginsPayoff, Oracle, Run, Trait, component, supports
from tiltmc_methods.exploration.planes import Planes
from tiltmc_methods.measures.half_spaces import Corners
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.measures.mixture import Mixtures
from tiltmc_methods.selection.laws import saved_law
from tiltmc_methods.strategies.paths import needs_feedback

_EFFORT = 4096  # a slope, an edge and a check for each of some tens of margins
_SHARE = 0.4  # of the budget, which leaves `normals` enough if the margins are not flat
_CURVED = 0.05  # a misfit, in standard deviations, at which shifted normals are worth a trial


def half_spaces(normals: Array, levels: Array, softness: Array, ways: list[list[int]]) -> Candidate:
    words = f"a union of {len(ways)} {'half-spaces' if max(map(len, ways)) == 1 else 'corners'}"
    if len(ways) == 1:
        words = f"a corner of {len(ways[0])} half-spaces" if len(ways[0]) > 1 else "a half-space"
    keys = {"normals": normals, "levels": levels, "softness": softness, "ways": ways}
    return Candidate(words=words, measure={"type": "half-spaces", **keys})


@component
class MarginPlanes:
    """Fit a plane to each margin of an `or`, an `and`, a `max` or a `min`, and draw the normals beyond them."""

    def serves(self, run: Run) -> bool:
        problem = run.problem
        return (
            Trait.GAUSSIAN in problem.traits and supports(problem.payoff, MarginsPayoff) and not needs_feedback(problem)
        )

    def effort(self, run: Run) -> float:
        # A law that the job brings for `normals` to adjust is tried first.
        return 8 * _EFFORT if saved_law(run, "mean-shift", "mixture") else _EFFORT

    def propose(self, run: Run) -> list[Candidate]:
        dim = run.problem.model.noise.dim
        if not (planes := Planes.fitted(Oracle(run, Shifts(dim), 0, share=run.spent + _SHARE), run.problem)):
            return []
        rows = np.unique(np.concatenate(planes.ways))
        ways = [np.searchsorted(rows, way).tolist() for way in planes.ways]
        candidates = [half_spaces(planes.normals[rows], planes.levels[rows], planes.softness[rows], ways)]
        if planes.misfits.max() > _CURVED and (len(corners := planes.corners()) + 1) * dim < 2**16:
            shares, centres = np.exp(Corners(corners).start[:-1]), np.array([corner.centre for corner in corners])
            candidates.append(
                Candidate(
                    words=f"a normal at the centre of each of {len(ways)} ways",
                    measure={"type": "mixture", "components": len(ways)},
                    parameter=Mixtures(dim, len(ways)).pack(shares, centres),
                )
            )
        return candidates
