"""The bracket beside QuantLib's lower bound, and the chaos dual beside the tables of Lelong 2017."""

import time

from timing import ONE_THREAD, clocked, figure, heading, peak, row

import tiltmc
from support import MARKET


def _job(kind, on="basket", **market):
    return {
        "model": MARKET | market,
        "payoff": {"type": kind, "strike": 100, "on": on, "exercise": "bermudan"},
        "seed": 1,
    }


def _basket(dates, spot):
    return _job("put", assets=5, maturity=3, dates=dates, spot=spot)


def _best(assets, spot):
    return _job("call", "max", assets=assets, maturity=3, dates=9, dividend=0.1, spot=spot)


def _geometric(assets, vol, correlation):
    return _job("put", "geometric", assets=assets, dates=9, rate=0.0488, vol=vol, correlation=correlation)


# For each job: the order, the pilot, and the price that the paper prints.
TABLES = {
    "5.1, 3 dates, spot 100": (_basket(3, 100), (2, 20_000, 2.27), (3, 20_000, 2.23)),
    "5.1, 3 dates, spot 110": (_basket(3, 110), (2, 20_000, 0.56), (3, 20_000, 0.53)),
    "5.1, 6 dates, spot 100": (_basket(6, 100), (2, 20_000, 2.62), (3, 20_000, 2.42)),
    "5.1, 6 dates, spot 110": (_basket(6, 110), (2, 20_000, 0.61), (3, 20_000, 0.55)),
    "5.2, 2 assets, spot 90": (_best(2, 90), (2, 20_000, 10.18), (3, 20_000, 8.5)),
    "5.2, 2 assets, spot 100": (_best(2, 100), (2, 20_000, 16.2), (3, 20_000, 14.4)),
    "5.2, 5 assets, spot 90": (_best(5, 90), (2, 20_000, 21.2), (3, 40_000, 16.3)),
    "5.2, 5 assets, spot 100": (_best(5, 100), (2, 20_000, 30.7), (3, 40_000, 26.0)),
    "5.4, 2 assets": (_geometric(2, 0.2, 0), (2, 5000, 4.32), (3, 5000, 4.15)),
    "5.4, 10 assets": (_geometric(10, 0.3, 0.1), (1, 5000, 5.5), (2, 20_000, 4.55)),
    "5.4, 40 assets": (_geometric(40, 0.3, 0.1), (1, 10_000, 4.4), (2, 20_000, 3.61)),
}


def _quantlib(samples):
    import QuantLib as ql

    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2026)
    days = ql.Actual360()
    dividend, rate = (ql.YieldTermStructureHandle(ql.FlatForward(today, level, days)) for level in (0.1, 0.05))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, vol)
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.BermudanExercise([today + 120 * k for k in range(1, 10)]))
    keys = {
        "timeSteps": 9,
        "antitheticVariate": True,
        "requiredSamples": samples,
        "seed": 1,
        "nCalibrationSamples": 8192,
    }
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(ql.StochasticProcessArray([process] * 2, [[1, 0], [0, 1]]), "pr", **keys)
    )
    start = time.perf_counter()
    return option.NPV(), option.errorEstimate(), time.perf_counter() - start


def _chaos(job, order, pilot, **keys):
    return job | {"estimator": {"type": "chaos-dual", "order": order, "pilot": pilot, **keys}, "samples": 40_000}


def main():
    job = _best(2, 100) | {"rel_tol": 2.5e-3, "executor": ONE_THREAD}
    own, seconds = tiltmc.run(job), clocked(lambda: tiltmc.run(job))
    value, error, theirs = _quantlib(int(2**14 * (_quantlib(2**14)[1] / own.stderr) ** 2))
    heading("max-call worth 13.9018", "lower", "upper", "standard error", "seconds")
    row("`primal-dual`", f"{own.lower['value']:.3f}", f"{own.upper['value']:.3f}", f"{own.stderr:.3f}", figure(seconds))
    row("QuantLib", f"{value:.3f}", "none", f"{error:.3f}", figure(theirs))
    for descent in ("l-bfgs", "polyak"):
        dual = tiltmc.run(_chaos(_best(2, 100), 3, 20_000, descent=descent), executor=ONE_THREAD)
        row(
            f"`chaos-dual`, order 3, `{descent}`",
            "none",
            f"{dual.value:.3f}",
            f"{dual.stderr:.3f}",
            figure(dual.seconds),
        )
    heading("table and case", "price, by `primal-dual`", "order", "pilot", "printed", "in sample", "fresh paths")
    for name, (job, *runs) in TABLES.items():
        price = tiltmc.run(job, rel_tol=2.5e-3).value
        for order, pilot, printed in runs:
            dual = tiltmc.run(_chaos(job, order, pilot))
            row(
                name,
                f"{price:.3f}",
                order,
                f"{pilot:,}",
                printed,
                f"{dual.diagnostics['in_sample']:.2f}",
                f"{dual.value:.2f} +/- {dual.stderr:.2f}",
            )
    print(f"\nOrder 2 on 40 assets peaks at {peak(_chaos(_geometric(40, 0.3, 0.1), 2, 20_000))[1]:.0f} MB.")
