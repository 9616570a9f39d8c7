"""Time to a tolerance, tuning included, beside an expert's SciPy script, NumPy, QMCPy and QuantLib. In seconds."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from timing import apart, figure, heading, ours, peak, row, timed

import tiltmc
from support import BASKET, BASKET_PRICES, CALL, MARKET

BLOCK, SCRAMBLES = 2048, 16


class Case(NamedTuple):
    """A job, and the same problem as log prices with a mean and a covariance."""

    model: dict
    payoff: dict
    value: float
    rel_tol: float
    mean: np.ndarray
    covariance: np.ndarray
    pays: Callable
    shift: bool = True


def _call(strike, maturity, underlying):
    return np.exp(-0.05 * maturity) * np.maximum(underlying - strike, 0)


def _basket(strike, rel_tol):
    logs = np.full(40, np.log(50) + 0.03), 0.04 * (0.9 * np.eye(40) + 0.1)
    payoff = CALL | {"strike": strike}
    return Case(BASKET, payoff, BASKET_PRICES[strike], rel_tol, *logs, lambda s: _call(strike, 1, s.mean(axis=1)))


def _path(dates, maturity):
    times = np.linspace(0, maturity, dates + 1)[1:]
    return np.log(100) + 0.03 * times, 0.04 * np.minimum.outer(times, times)


CASES = {
    "basket, strike 55": _basket(55, 3e-5),
    "basket, strike 70": _basket(70, 3e-4),
    "Asian, 52 dates": Case(
        MARKET | {"dates": 52},
        CALL | {"strike": 130, "average": "arithmetic"},
        0.1222118,
        2e-5,
        *_path(52, 1),
        lambda s: _call(130, 1, s.mean(axis=1)),
    ),
    "down-and-out, 24 dates": Case(
        MARKET | {"dates": 24, "maturity": 2},
        CALL | {"strike": 110, "barrier": {"lower": 80}},
        11.24378,
        2e-4,
        *_path(24, 2),
        lambda s: _call(110, 2, s[:, -1]) * (s.min(axis=1) > 80),
        shift=False,
    ),
}


def script(case, seed):
    """Sobol points on the principal components, shifted along the first, doubled until the tolerance is met."""
    variances, axes = np.linalg.eigh(case.covariance)
    loadings = (axes * np.sqrt(variances))[:, ::-1].T
    loadings[0] *= np.sign(loadings[0].sum())

    def cost(shift):
        return shift**2 / 2 - np.log(case.pays(np.exp(case.mean + shift * loadings[:1]))[0] + 1e-300)

    shift = 0.0
    if case.shift:
        rough = min(np.arange(0, 10, 0.25), key=cost)
        shift = optimize.minimize_scalar(cost, bounds=(rough - 0.25, rough + 0.25)).x
    streams = np.random.default_rng(seed).spawn(SCRAMBLES)
    engines = [stats.qmc.Sobol(len(case.mean), seed=stream) for stream in streams]
    sums, count = np.zeros(SCRAMBLES), 0
    while True:
        for _ in range(count // BLOCK or 1):
            for at, engine in enumerate(engines):
                normals = special.ndtri(engine.random(BLOCK) + 2.0**-31)
                normals[:, 0] += shift
                weights = np.exp(shift**2 / 2 - shift * normals[:, 0])
                sums[at] += case.pays(np.exp(case.mean + normals @ loadings)) @ weights
            count += BLOCK
        value, stderr = sums.mean() / count, stats.sem(sums / count)
        if stats.t.ppf(0.975, SCRAMBLES - 1) * stderr <= case.rel_tol * value:
            return value, stderr, count * SCRAMBLES


def plain_seconds(case):
    """Project plain NumPy's time from its measured cost of a sample, as it would run for hours or years."""
    rng, root, blocks = np.random.default_rng(1), np.linalg.cholesky(case.covariance).T, 256
    start = time.perf_counter()
    for _ in range(blocks):
        case.pays(np.exp(case.mean + rng.standard_normal((BLOCK, len(root))) @ root)).sum()
    each = (time.perf_counter() - start) / (blocks * BLOCK)
    variance = tiltmc.estimate(case.model, case.payoff, seed=1, samples=2**18).variance_crude
    return each * variance * (1.96 / (case.rel_tol * case.value)) ** 2


def _qmcpy(name, rel_tol):
    """QMCPy's replicated Sobol points on the principal components. It has no tilt to tune."""
    import qmcpy

    case, times = CASES[name], []
    for seed in range(2):
        start, points = time.perf_counter(), qmcpy.DigitalNetB2(len(case.mean), replications=SCRAMBLES, seed=seed)
        law = qmcpy.Gaussian(points, case.mean, case.covariance, decomp_type="PCA")
        integrand = qmcpy.CustomFun(law, lambda x: case.pays(np.exp(x.reshape(-1, x.shape[-1]))).reshape(x.shape[:-1]))
        value = float(
            qmcpy.CubQMCRepStudentT(integrand, abs_tol=0, rel_tol=rel_tol, alpha=0.05, n_limit=2**21).integrate()[0]
        )
        times.append(time.perf_counter() - start)
    return figure(times[-1]) if abs(value - case.value) <= 2.5 * rel_tol * case.value else f"wrong: {value:.3g}"


def _quantlib(case, rel_tol, samples=2**15):
    """Project QuantLib's time from a short run. Its engines give an error only on pseudo-random points."""
    import QuantLib as ql

    model, payoff = case.model, ql.PlainVanillaPayoff(ql.Option.Call, case.payoff["strike"])
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2026)
    days, exercise = ql.Actual364(), ql.EuropeanExercise(today + 364 * model["maturity"])
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(model["spot"])),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    keys = {"requiredSamples": samples, "seed": 1, "antitheticVariate": True}
    if "assets" in model:
        option = ql.BasketOption(ql.AverageBasketPayoff(payoff, 40), exercise)
        assets = ql.StochasticProcessArray([process] * 40, (case.covariance / 0.04).tolist())
        option.setPricingEngine(ql.MCEuropeanBasketEngine(assets, "pr", timeSteps=1, **keys))
    elif "average" in case.payoff:
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, [today + 7 * k for k in range(1, 53)], payoff, exercise
        )
        option.setPricingEngine(ql.MCDiscreteArithmeticAPEngine(process, "pr", controlVariate=True, **keys))
    else:
        option = ql.BarrierOption(ql.Barrier.DownOut, 80, 0, payoff, exercise)
        option.setPricingEngine(ql.MCBarrierEngine(process, "pr", timeSteps=24, isBiased=True, **keys))
    start = time.perf_counter()
    value, error = option.NPV(), option.errorEstimate()
    if abs(value - case.value) > 5 * error or error > case.value / 3:
        return f"too few hits: {value:.2g}"
    return figure((time.perf_counter() - start) * (1.96 * error / (rel_tol * case.value)) ** 2)


def _beside_the_script(case, rel_tol):
    own = timed(ours(case.model, case.payoff, rel_tol=rel_tol), case.value).seconds
    peer = timed(partial(script, case._replace(rel_tol=rel_tol)), case.value, seeds=3).seconds
    return own, peer, peer / own


def main():
    heading(
        "case",
        "`rel_tol`",
        "tiltmc",
        "script",
        "script / tiltmc",
        "NumPy, projected",
        "tiltmc, 2 threads",
        "tiltmc, cold",
    )
    ratios = []
    for name, case in CASES.items():
        own, peer, ratio = _beside_the_script(case, case.rel_tol)
        two = timed(
            ours(case.model, case.payoff, rel_tol=case.rel_tol, executor={"type": "threads", "workers": 2}), case.value
        )
        cold = peak({"model": case.model, "payoff": case.payoff, "rel_tol": case.rel_tol})[0]
        row(name, f"{case.rel_tol:.0e}", *map(figure, (own, peer, ratio, plain_seconds(case), two.seconds, cold)))
        ratios.append(ratio)
    print(f"\nThe geometric mean of the ratios is {figure(stats.gmean(ratios))}.")
    heading("case", "`rel_tol`", "tiltmc", "script", "script / tiltmc", "QMCPy", "QuantLib, projected")
    for name, case in CASES.items():
        loose = 30 * case.rel_tol
        times = map(figure, _beside_the_script(case, loose))
        row(name, f"{loose:.0e}", *times, apart(_qmcpy, name, loose, seconds=30) or "over 15", _quantlib(case, loose))
