"""A quoted surface and Hull-White beside QuantLib's Monte Carlo, and rough volatility beside a script."""

import math
import time

import numpy as np
from contracts import EXAMPLES, bridge
from scipy import special
from textbook import table
from textbook_assets import Race, black, on_sobol_points
from timing import figure, heading, ours, row, timed

from tiltmc._files.jobs import read_job

JOBS = {name: read_job(EXAMPLES / f"{name}.toml") for name in ("surface", "hull-white", "rough-bergomi")}
_PATHS = 2**14


def rough(rel_tol=5e-4):
    """Black's formula given the variance's path, with the forward as a control (McCrickerd and Pakkanen 2018)."""
    model = JOBS["rough-bergomi"]["model"]
    hurst, eta, rho, steps = (model[name] for name in ("hurst", "vol_of_vol", "rho", "steps"))
    length = model["maturity"] / steps
    starts, motion = length * np.arange(1, steps), np.diff(bridge(steps, length), axis=0, prepend=0)
    ages = (starts[:, None] - length * np.arange(steps + 1)).clip(0) ** (hurst + 0.5)
    known = -np.diff(ages) * math.sqrt(2 * hurst) / (hurst + 0.5) / length @ motion
    ratios = np.minimum.outer(starts, starts) / np.maximum.outer(starts, starts)
    whole = np.outer(starts, starts) ** hurst * ratios**0.5 * special.hyp2f1(0.5 - hurst, 1, 1.5 + hurst, ratios)
    sizes, axes = np.linalg.eigh(whole * 2 * hurst / (hurst + 0.5) - known @ known.T)
    loadings = eta / 2 * np.pad(np.hstack([known, np.flip(axes * np.sqrt(sizes), axis=1)]), ((1, 0), (0, 0)))
    levels = math.log(model["variance"]) / 2 - eta**2 / 4 * np.append(0, starts)[:, None] ** (2 * hurst)

    def terms(uniforms):
        vols = np.exp(loadings @ (normals := special.ndtri(uniforms)) + levels)
        area = length * np.einsum("sn,sn->n", vols, vols)
        forward = 100 * np.exp(rho * (np.einsum("sn,sn->n", vols, motion @ normals[:steps]) - rho * area / 2))
        return black(forward, 100, np.sqrt((1 - rho**2) * area)) - 0.45 * (forward - 100)

    script = on_sobol_points(2 * steps - 1, terms)
    return Race("rough Bergomi call", model, JOBS["rough-bergomi"]["payoff"], rel_tol, script)


def _dupire(ql, today, days):
    """Its engine takes 50 Euler steps on antithetic paths, and the bias of those is not counted."""
    quotes = JOBS["surface"]["model"]["vol"]
    dates = [today + round(364 * t) for t in quotes["times"]]
    vols = ql.Matrix(np.transpose(quotes["implied"]).tolist())
    surface = ql.BlackVarianceSurface(today, ql.NullCalendar(), dates, quotes["strikes"], vols, days)
    surface.setInterpolation("bicubic")
    surface.enableExtrapolation()
    rates, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (0.02, 0))
    spot, black_vols = ql.QuoteHandle(ql.SimpleQuote(100)), ql.BlackVolTermStructureHandle(surface)
    local = ql.LocalVolTermStructureHandle(ql.NoExceptLocalVolSurface(black_vols, rates, none, spot, 0.2))
    process = ql.GeneralizedBlackScholesProcess(spot, none, rates, black_vols, local)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 90), ql.EuropeanExercise(today + 364))
    keys = {"timeSteps": 50, "requiredSamples": _PATHS, "seed": 1, "antitheticVariate": True}
    option.setPricingEngine(ql.MCEuropeanEngine(process, "pr", **keys))
    return option.NPV(), option.errorEstimate()


def _hull_white(ql, today, days):
    """It has no Monte Carlo engine for this option, so its path generator is called from Python, with 24 steps."""
    dates, discounts = [today + 364 * t for t in (0, 1, 5)], np.exp([0, -0.02, -0.15]).tolist()
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, days))
    model, process = ql.HullWhite(curve, 0.08, 0.01), ql.HullWhiteProcess(curve, 0.08, 0.01)
    uniforms = ql.UniformRandomSequenceGenerator(24, ql.UniformRandomGenerator(1))
    paths = ql.GaussianPathGenerator(process, 2, 24, ql.GaussianRandomSequenceGenerator(uniforms), False)
    rates = np.array([list(paths.next().value()) for _ in range(_PATHS)])
    bonds = np.array([model.discountBond(2, 5, rate) for rate in rates[:, -1]])
    terms = 100 * np.exp(-np.trapezoid(rates, dx=1 / 12)) * (bonds - 0.9).clip(0)
    return terms.mean(), terms.std() / _PATHS**0.5


def main():
    import QuantLib as ql

    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2026)
    heading("case, to 1e-3", "tiltmc", "QuantLib, projected", "QuantLib / tiltmc")
    for name, peer, truth in (("surface", _dupire, 3.83858), ("hull-white", _hull_white, 1.560502)):
        own = timed(ours(JOBS[name]["model"], JOBS[name]["payoff"], rel_tol=1e-3), truth, seeds=3).seconds
        start = time.perf_counter()
        value, error = peer(ql, today, ql.Actual364())
        seconds = (time.perf_counter() - start) * (1.96 * error / (1e-3 * truth)) ** 2
        if abs(value - truth) > 5 * error:
            raise SystemExit(f"QuantLib gave {value} +/- {error}, where {truth} is right")
        row(name, *map(figure, (own, seconds, seconds / own)))
    table([rough()])
