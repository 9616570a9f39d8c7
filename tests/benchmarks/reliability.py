"""Time to 1% on rare events, beside each algorithm of OpenTURNS that covers the truth."""

import multiprocessing
import time
from functools import partial

import numpy as np
import openturns as ot
from timing import apart, figure, heading, ours, row, timed

import tiltmc
from problems import PROBLEMS, linear

TRIALS, FEWEST_COVERED, TRIAL_TOL, TRIAL_SECONDS = 20, 16, 0.1, 20
LONGEST_RUN = 60


def _four_branch(x):
    gap, total = x[:, 0] - x[:, 1], x[:, 0] + x[:, 1]
    return np.minimum(3 + 0.1 * gap**2 - np.abs(total) / 2**0.5, 7 / 2**0.5 - np.abs(gap))


def _plane(x):
    return 5 - x.sum(axis=1) / x.shape[1] ** 0.5


CASES = {
    "four-branch": (PROBLEMS["four-branch"], _four_branch),
    "plane, 100 inputs": (linear(100), _plane),
    "plane, 1,000 inputs": (linear(1000), _plane),
}


def until(algorithm, variation, block, most_blocks=10**8):
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(most_blocks)
    algorithm.setMaximumCoefficientOfVariation(variation)
    algorithm.run()
    return algorithm.getResult()


def _design_point(event):
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.1] * event.getAntecedent().getDimension())
    solver.setMaximumCallsNumber(10**6)
    form = ot.FORM(solver, event)
    form.run()
    return form.getResult()


def _crude(event, variation):
    return until(ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment()), variation, 10_000)


def _at_design_point(event, variation):
    return until(ot.PostAnalyticalImportanceSampling(_design_point(event)), variation, 1000)


def _directional(event, variation):
    algorithm = ot.DirectionalSampling(event, ot.MediumSafe(), ot.OrthogonalDirection())
    return until(algorithm, variation, 10)


def _lines(event, variation):
    return until(ot.LineSampling(event, _design_point(event).getStandardSpaceDesignPoint()), variation, 10)


def _sized(make, event, variation):
    """These take a sample size, so a small run sets that of the next."""
    size = 2000
    while True:
        algorithm = make(event)
        # In one block, subset sampling scatters three times as much.
        algorithm.setBlockSize(100)
        algorithm.setMaximumOuterSampling(-(-size // 100))
        algorithm.run()
        excess = algorithm.getResult().getCoefficientOfVariation() / variation
        if not excess > 1:
            return algorithm.getResult()
        size = int(size * 1.2 * excess**2)


ALGORITHMS = {
    "crude": _crude,
    "design-point sampling": _at_design_point,
    "directional sampling": _directional,
    "line sampling": _lines,
    "subset sampling": partial(_sized, ot.SubsetSampling),
    "cross-entropy": partial(_sized, lambda event: ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25)),
    "NAIS": partial(_sized, ot.NAIS),
}


def peer(case, algorithm, rel_tol, seed):
    problem, margin = CASES[case]
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    dim = problem.model["dim"]
    function = ot.PythonFunction(dim, 1, func_sample=lambda x: margin(np.asarray(x))[:, None])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim))), ot.Less(), 0)
    result = ALGORITHMS[algorithm](event, rel_tol / 1.96)
    return result.getProbabilityEstimate(), result.getStandardDeviation(), function.getEvaluationCallsNumber()


def _trial(case, algorithm):
    start, truth = time.perf_counter(), CASES[case][0].value
    runs = [peer(case, algorithm, TRIAL_TOL, seed) for seed in range(TRIALS)]
    return sum(abs(v - truth) <= 1.96 * error + 1e-4 * truth for v, error, _ in runs), time.perf_counter() - start


def _covering(case, too_slow):
    """Yield the algorithms that cover at a loose tolerance. The cases get harder."""
    for algorithm in [name for name in ALGORITHMS if name not in too_slow]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                covered, seconds = pool.apply_async(_trial, (case, algorithm)).get(TRIAL_SECONDS)
                outcome = f"covered {covered} of {TRIALS} in {seconds:.2f} s"
            except multiprocessing.TimeoutError:
                too_slow.add(algorithm)
                covered, outcome = 0, f"took over {TRIAL_SECONDS} s"
            except (RuntimeError, TypeError) as error:
                covered, outcome = 0, f"failed: {str(error)[:60]}"
        print(f"- {case}, {algorithm}: {outcome}", flush=True)
        if covered >= FEWEST_COVERED:
            yield algorithm


def _to_one_percent(case, algorithm):
    start, truth = time.perf_counter(), CASES[case][0].value
    value, error, evaluations = peer(case, algorithm, 0.01, seed=1)
    if abs(value - truth) > 5 * error:
        raise RuntimeError(f"a wrong answer from {algorithm}: {value} +/- {error}, where {truth} is right")
    return time.perf_counter() - start, evaluations, algorithm


def _fastest(case, algorithms):
    """Time each until it cannot win. Return the seconds, evaluations and name of the best."""
    runs, patience = [], LONGEST_RUN
    for algorithm in algorithms:
        if found := apart(_to_one_percent, case, algorithm, seconds=patience + 5):
            runs.append(found)
            patience = min(patience, found[0])
    return min(runs, default=None)


def main():
    rivals, too_slow, covering = {}, set(), []
    for case in CASES:
        # Where every algorithm is too slow for the trials, those that covered on the case before stand in.
        rivals[case] = covering = list(_covering(case, too_slow)) or covering
        too_slow.discard("design-point sampling")  # it is slow only where there is no single design point
    print()
    heading("case", "tiltmc, s", "evaluations", "OpenTURNS", "s", "evaluations", "OpenTURNS / tiltmc")
    for case, (problem, margin) in CASES.items():
        own = timed(ours(problem.model, tiltmc.Event(margin), rel_tol=0.01), problem.value)
        theirs = ", ".join(rivals[case]), f"over {LONGEST_RUN}", "-", f"over {figure(LONGEST_RUN / own.seconds)}"
        if best := _fastest(case, rivals[case]):
            seconds, evaluations, algorithm = best
            theirs = algorithm, *map(figure, (seconds, evaluations, seconds / own.seconds))
        row(case, figure(own.seconds), figure(own.evaluations), *theirs)
