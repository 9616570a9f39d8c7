"""For continuous time: explore a coarse grid as a static problem, and add levels through a Brownian bridge.

Every level keeps the coarse grid's law and rotation for the sampler's first coordinates. Where that law is one
shift, each level moves it to suit its own differences.
"""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from tiltmc import Array, BudgetSpent, Estimate, Oracle, Points, Run, ShiftFamily, Tilted, supports
from tiltmc_methods.estimators.splitting import unreached
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.multilevel.estimator import fixed_samples
from tiltmc_methods.multilevel.grids import Filled, Grids, is_older
from tiltmc_methods.multilevel.levels import LevelSum
from tiltmc_methods.numerics.shrinkage import shrunk
from tiltmc_methods.numerics.weights import effective_size, log_terms, normalised
from tiltmc_methods.optimizers.newton import minimise
from tiltmc_methods.optimizers.second_moment import SecondMoment
from tiltmc_methods.selection.choice import Choice
from tiltmc_methods.selection.laws import law_of, method_of

_COARSEST = 8  # steps enough for a tilt to have a shape, and few enough to explore at once
_FACTOR = 4  # near the cheapest, with half as many levels as doubling (Giles 2008)
_MOST_LEVELS = 12  # more than a path's normals ever allow
_FINEST_START = 512  # exploring costs the square of the steps
_PROBES = 256  # paths, which give a mean error to a tenth
_PILOT = 1024  # as many as a level's first samples
_FEWEST_EFFECTIVE = 30  # a shift fitted to fewer is worse than that of the level below


def _stable_grids(run: Run) -> Grids:
    """Return grids whose coarsest is fine enough for widened paths to stay near those of the next."""
    stream, new = run.stream("probes"), not is_older(run, "survey")
    grids = Grids(run.problem, _COARSEST, _FACTOR, fitted=new, sharp=new)
    if new and grids.resolving:
        # A law that is fitted to a grid which misses the swings would suit no finer one. A grid that sees them is
        # fine already, so it is only doubled.
        grids = attrs.evolve(grids, factor=2)
        grids = grids.from_steps(min(grids.steps(grids.resolving), _FINEST_START))
    while True:
        coarse, fine = grids.plain(0), grids.plain(1)
        normals = Points(stream.uniforms(_PROBES, fine.model.noise.dim), stream).normals()
        shared = Filled(None, grids.bridge, normals.shape[1]).statistics(normals)
        with np.errstate(all="ignore"):
            rough, smooth = coarse.paths(shared, strict=False).x, fine.paths(normals, strict=False).x
            near = (
                np.abs(rough - smooth).mean()
                <= 0.6 * np.abs(smooth - smooth.mean(axis=0)).mean() + 1e-3 * np.abs(smooth).mean()
            )
        if (near and np.isfinite(coarse.paths(2.5 * shared, strict=False).x).all()) or grids.steps(0) >= _FINEST_START:
            return grids
        grids = grids.from_steps(grids.steps(1))


def _shift(run: Run, family: Filled, theta: Array, number: int) -> Array:
    oracle = Oracle(run, family, 0, theta, share=(1 + run.spent) / 2)
    try:
        pilot = oracle.draw(theta, max(_PILOT >> (number - 1), _PILOT // 4)).paying()
    except BudgetSpent:
        return theta
    weights = normalised(log_terms(pilot)) if len(pilot) else np.ones(1)
    if (worth := effective_size(weights)) < _FEWEST_EFFECTIVE:
        return theta
    centre = theta + shrunk(weights @ pilot.statistics - theta, worth**-0.5)
    line = Shifts(len(theta), centre[:, None])
    objective = SecondMoment.of(line, attrs.evolve(pilot, statistics=line.statistics(pilot.statistics)))
    return centre * np.clip(minimise(objective, np.ones(1), 1e-3, 10).theta, 0.5, 1.5)


def _law(run: Run, grids: Grids, base: Tilted, number: int, below: Tilted | None) -> Tilted:
    if below is None:
        return base
    family, theta = Filled(base.family, grids.bridge, run.problem.model.noise.dim), below.theta
    if supports(base.family, ShiftFamily) and len(theta) == grids.bridge.coarsest:
        theta = run.once(f"level {number}", lambda: _shift(run, family, theta, number))
    return run.problem.tilted(family, theta)


def refined_estimate(run: Run, choose: Callable[[], Choice | None]) -> Estimate:
    grids = _stable_grids(run)
    with run.on(grids.plain(0)):
        if (choice := choose()) is None:
            return unreached(run).noting(choice="plain samples: no point that pays was found", method=method_of(run))
        if (candidate := choice.candidate).measure["type"] == "none":
            candidate = attrs.evolve(candidate, measure={"type": "mean-shift"}, parameter=None)
        base = law_of(run, candidate)
    run.measure = None
    run.diagnostics |= {
        "method": method_of(run, estimator="multilevel", measure=candidate.measure["type"]),
        "choice": f"multilevel from {grids.steps(0)} steps, by a Brownian bridge; there, {run.diagnostics['choice']}",
    }
    return LevelSum(
        run, grids, partial(_law, run, grids, base), 2, _MOST_LEVELS, candidate.probes or (), may_skip=True
    ).climb(fixed_samples(run, grids, None))
