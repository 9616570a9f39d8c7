"""Look at the terms of a payoff's sum, at chosen normals."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tiltmc import Array, BudgetSpent, Problem, Run, SummedPayoff, Trait, supports
from tiltmc_methods.numerics.tilted_normals import Rows

FEWEST_TERMS = 5  # with fewer, a shift on Sobol points does as well

_NUMBERS_AT_ONCE = 2**20  # 8 MB for each array
_SHARE = 0.4  # of the budget, which leaves enough to other strategies if the terms are of no use


def may_be_a_sum(run: Run) -> bool:
    """A tilt that keeps to the level of one sum says little of a neighbouring job, which a sensitivity needs."""
    problem = run.problem
    summed = Trait.GAUSSIAN in problem.traits and supports(problem.payoff, SummedPayoff) and not problem.stepwise
    return summed and problem.model.noise.dim >= FEWEST_TERMS and not run.settings.sensitivities


def _terms(problem: Problem, normals: Array) -> Array:
    with np.errstate(all="ignore"):
        terms = problem.payoff.summands(problem.paths(normals, strict=False))
    return np.empty((len(normals), 0)) if terms is None else np.asarray(terms, float)


def terms_at(run: Run, normals: Array) -> Array:
    """Return `(n, m)` terms, with no column if the payoff is no sum."""
    if len(normals) > _SHARE * run.budget - run.evaluations or run.out_of_time:
        raise BudgetSpent("max_evaluations")
    run.evaluations += len(normals)
    parts = np.array_split(normals, min(-(-normals.size // _NUMBERS_AT_ONCE), len(normals)))
    return np.concatenate(list(run.map(partial(_terms, run.problem), parts)))


def moved_alone(run: Run, base: Array, columns: Rows, value: float, summary: Callable[[Array], Array]) -> Array:
    """Set each of some normals in turn to a value, and return a summary of the terms, with a row for each."""
    found = []
    for part in np.array_split(columns, min(-(-len(columns) * len(base) // _NUMBERS_AT_ONCE), len(columns))):
        normals = np.tile(base, (len(part), 1))
        normals[np.arange(len(part)), part] = value
        found.append(summary(terms_at(run, normals)))
    return np.concatenate(found)
