"""Evaluations to 10%, and coverage, beside OpenTURNS's FORM with sampling and its subset sampling.

The `rp` cases and their values are those of otbenchmark (github.com/openturns/otbenchmark), recomputed by quadrature.
"""

import statistics
import time

import numpy as np
import openturns as ot
from reliability import until
from timing import ONE_THREAD, figure, heading, row

import tiltmc
from problems import FOUR_BRANCH
from tiltmc_processes import Condition, RandomVector

SEEDS, REL_TOL, MOST_SAMPLES = 20, 0.1, 50_000


def law(dist, mean=0, sd=1, count=1):
    return {"dist": dist, "mean": mean, "sd": sd, "count": count}


TWO = [law("normal", count=2)]
CASES = {
    "four-branch": (TWO, f"{FOUR_BRANCH} < 0", 2.2227951e-3),
    "rp8": (
        [law("lognormal", 120, 12, 4), law("lognormal", 50, 10), law("lognormal", 40, 8)],
        "x[0] + 2*x[1] + 2*x[2] + x[3] - 5*x[4] - 5*x[5] < 0",
        7.8979371e-4,
    ),
    "rp24": ([law("normal", 10, 3, 2)], "2.5 - 0.2357*(x[0] - x[1]) + 0.00463*(sum(x) - 20)**4 < 0", 2.8599457e-3),
    "rp25": (TWO, "max(x[0]**2 - 8*x[1] + 16, -16*x[0] + x[1] + 32) < 0", 4.1485663e-5),
    "rp28": ([law("normal", 78064, 11710), law("normal", 0.0104, 0.00156)], "x[0]*x[1] < 146.14", 1.4532947e-7),
    "rp35": (TWO, "min(2 - x[1] + exp(-0.1*x[0]**2) + (0.2*x[0])**4, 4.5 - x[0]*x[1]) < 0", 3.4789463e-3),
    "rp54": ([{"dist": "expon", "count": 20}], "sum(x) < 8.951", 9.9060307e-4),
    "rp89": (TWO, "min(8 - x[0]**2 - x[1], 6 - x[0]/5 - x[1]) < 0", 5.4712805e-3),
    "rp107": ([law("normal", count=10)], "sum(x) > 5*sqrt(10)", 2.8665157e-7),
    "hidden mode": ([law("normal", count=6)], "min(4.5 - x[1], 10 if x[0] < 3.5 else 20*(4 - x[0])) < 0", 3.5068807e-5),
}


def _form_with_sampling(event, variation):
    for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
        solver.setStartingPoint([0.1] * event.getAntecedent().getDimension())
        solver.setMaximumCallsNumber(5000)
        try:
            (form := ot.FORM(solver, event)).run()
        except (RuntimeError, TypeError):
            continue
        return until(ot.PostAnalyticalImportanceSampling(form.getResult()), variation, 100, MOST_SAMPLES // 100)
    return None


def _subset_sampling(event, variation):
    """A small run sets the size of the next. Blocks are short: in one long block its answers scatter far more."""
    blocks = 20
    for _ in range(6):
        (algorithm := ot.SubsetSampling(event)).setBlockSize(100)
        algorithm.setMaximumOuterSampling(blocks)
        try:
            algorithm.run()
        except TypeError:  # a short run may find a negative variance
            continue
        if not (excess := algorithm.getResult().getCoefficientOfVariation() / variation) > 1:
            return algorithm.getResult()
        blocks = int(blocks * 1.2 * excess**2)
    return None


def _theirs(algorithm, model, margin, seed):
    """OpenTURNS gets the margin as a function of the standard normals."""
    ot.RandomGenerator.SetSeed(seed)
    dim = model.noise.dim
    function = ot.PythonFunction(dim, 1, func_sample=lambda u: margin(model.paths(np.array(u)).x)[:, None])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim))), ot.Less(), 0)
    found = algorithm(event, REL_TOL / 1.96)
    value, reach = (found.getProbabilityEstimate(), 1.96 * found.getStandardDeviation()) if found else (np.nan, 0)
    return function.getEvaluationCallsNumber(), value - reach, value + reach


def _ours(model, margin, seed):
    result = tiltmc.estimate(model, tiltmc.Event(margin), costly=True, seed=seed, executor=ONE_THREAD)
    return result.evaluations, *(result.interval if result.reliable else (np.nan, np.nan))


def _cell(runs, truth):
    return f"{figure(statistics.median(run[0] for run in runs))}, {sum(low <= truth <= high for _, low, high in runs)}"


def main():
    ot.Log.Show(ot.Log.NONE)
    heading("case (inputs)", "tiltmc", "its CPU, s", "FORM with sampling", "subset sampling")
    for name, (inputs, when, truth) in CASES.items():
        model, condition = RandomVector(inputs), Condition(when=when)

        def margin(x, model=model, condition=condition):
            return -condition.scored(tiltmc.Paths(model.layout, x))[1]

        start = time.process_time()
        ours = [_ours(model, margin, seed) for seed in range(SEEDS)]
        seconds = (time.process_time() - start) / SEEDS
        theirs = (
            [_theirs(algorithm, model, margin, seed) for seed in range(SEEDS)]
            for algorithm in (_form_with_sampling, _subset_sampling)
        )
        row(
            f"{name} ({model.noise.dim})", _cell(ours, truth), figure(seconds), *(_cell(runs, truth) for runs in theirs)
        )
