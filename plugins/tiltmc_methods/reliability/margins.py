"""An event's margins at given normals, with one evaluation for each point."""

from functools import partial

import attrs
import numpy as np

from tiltmc import Array, MarginsPayoff, Oracle, Problem, Run, RunError, supports
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.reliability.nearest import Ways, score_of

UNDEFINED = 1e300  # the size of a margin that is NaN or infinite, as of a score


def _rows(problem: Problem, apart: bool, normals: Array) -> Array:
    paths = problem.paths(normals, strict=False)
    if not apart:
        values, scores = problem.valued(paths, scored=True, strict=False)
        return np.column_stack([values, np.nan_to_num(2 * values - 1, nan=-UNDEFINED) if scores is None else scores])
    with np.errstate(all="ignore"):
        margins, ways = problem.payoff.margins(paths)
        scores = score_of(margins, ways)
    margins = np.nan_to_num(margins, nan=-UNDEFINED, neginf=-UNDEFINED, posinf=UNDEFINED)
    return np.column_stack([np.where(np.isnan(scores), np.nan, score_of(margins, ways) > 0), margins])


def refuse_undefined(problem: Problem, normals: Array, values: Array) -> None:
    if (undefined := np.isnan(values)).any():
        state = problem.paths(normals[undefined][:1], strict=False).x[0]
        shown = np.array2string(state, threshold=12, separator=", ", precision=6)
        raise RunError(f"the event's margin was NaN at x = {shown}. Give it a value there, or cut the inputs.")


@attrs.frozen(eq=False)
class TrueMargins:
    """With `apart`, they are those that the payoff shows; otherwise its score is the only one."""

    run: Run
    ways: Ways = ((0,),)
    apart: bool = False

    @classmethod
    def of(cls, run: Run, most: int) -> "TrueMargins":
        """Take the payoff's own margins if it has no more than `most`. Asking costs an evaluation at the origin."""
        problem, whole = run.problem, cls(run)
        if not supports(payoff := problem.payoff, MarginsPayoff):
            return whole

        def ways_at(origin: Array) -> list[list[int]]:
            with np.errstate(all="ignore"):
                found = payoff.margins(problem.paths(origin, strict=False))
            return [list(way) for way in found.ways] if found and found.values.shape[1] <= most else []

        origin = np.zeros((1, problem.model.noise.dim))
        ways = run.once("ways", lambda: whole._oracle.apply(ways_at, origin)[0])
        return cls(run, ways, True) if ways else whole

    @property
    def _oracle(self) -> Oracle:
        return Oracle(self.run, Shifts(self.run.problem.model.noise.dim), 0, share=1.0)

    def evaluate(self, normals: Array) -> Array:
        """Return `(n, 1 + m)`: the event's value, which is NaN where it is undefined, and then its margins."""
        return np.concatenate(self._oracle.apply(partial(_rows, self.run.problem, self.apart), normals))

    def __call__(self, normals: Array) -> Array:
        return self.evaluate(normals)[:, 1:]
