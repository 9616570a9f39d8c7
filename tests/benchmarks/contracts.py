"""Contracts beside what a quant would write by hand: Sobol points, a Brownian bridge, and the product's usual trick."""

import math
import time
from pathlib import Path

import numpy as np
from scipy import special
from textbook import table
from textbook_assets import POINTS, Race, black, on_sobol_points
from timing import ONE_THREAD, figure, heading, peak, row

import tiltmc
from tiltmc._files.jobs import read_job

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


def _race(name, example, rel_tol, dim, terms):
    job = read_job(EXAMPLES / f"{example}.toml")
    return Race(name, job["model"], job["payoff"], rel_tol, on_sobol_points(dim, lambda u: terms(special.ndtri(u))))


def bridge(count, length):
    """Return the map from normals to a Brownian motion on even dates: its end first, then the widest gap's middle."""
    order, times = [count], length * np.arange(1, count + 1)
    while len(order) < count:
        known = np.sort([0, *order])
        widest = np.diff(known).argmax()
        order.append((known[widest] + known[widest + 1]) // 2)
    places = np.array(order) - 1
    return np.linalg.cholesky(np.minimum.outer(times[places], times[places]))[np.argsort(places)]


def phoenix(rel_tol=1e-4):
    """A bridge for each principal component of the shares."""
    vols, times = np.array([0.22, 0.28, 0.24]), np.arange(1, 9) / 4
    sizes, axes = np.linalg.eigh(np.outer(vols, vols) * (0.55 + 0.45 * np.eye(3)))
    loadings = np.kron(bridge(8, 0.25), np.flip(axes * np.sqrt(sizes), axis=1))
    interest = np.interp(times, [0, 1, 2], [0, 0.025, 0.06])
    trend = (interest[:, None] - times[:, None] * (0.015 + vols**2 / 2))[..., None]

    def terms(normals):
        worsts = ((loadings @ normals).reshape(8, 3, -1) + trend).min(axis=1)
        total, missed, running = np.zeros(POINTS), np.zeros(POINTS), np.ones(POINTS, bool)
        for worst, discount in zip(worsts, np.exp(-interest), strict=True):
            due, called = worst >= math.log(0.75), worst >= 0
            total += discount * running * (due * (missed + 2) + 100 * called)
            missed, running = ~due * (missed + 2), running & ~called
        return total + 100 * discount * running * np.exp(worst * (worst < math.log(0.65)))

    return _race("Phoenix on three shares", "phoenix", rel_tol, 24, terms)


def tarf(rel_tol=1.5e-4):
    times = np.arange(1, 13)[:, None] / 12
    loadings, forwards = 0.11 * bridge(12, 1 / 12), 1.25 * np.exp((0.015 - 0.11**2 / 2) * times)

    def terms(normals):
        gains = forwards * np.exp(loadings @ normals) - 1.22
        room = 0.2 - np.cumsum(gains.clip(0), axis=0) + gains.clip(0)
        return (
            100 * np.exp(-0.035 * times[:, 0]) @ (np.where(gains < 0, 2 * gains, np.minimum(gains, room)) * (room > 0))
        )

    return _race("target redemption forward", "tarf", rel_tol, 12, terms)


def parisian(rel_tol=3e-4, dates=100, window=8, level=90):
    """A call that is lost when the price has been under a level on so many dates in a row."""
    loadings, trend = 0.2 * bridge(dates, 1 / dates), 0.01 * np.arange(1, dates + 1)[:, None] / dates

    def terms(uniforms):
        logs = loadings @ special.ndtri(uniforms) + trend
        under, span = logs < math.log(level / 100), 1
        while span < window:
            under, span = under[span:] & under[:-span], 2 * span
        return 100 * math.exp(-0.03) * np.expm1(logs[-1]).clip(0) * ~under.any(axis=0)

    watch = f"days = days + 1 if x[0] < {level} else 0\nif days >= {window}: stop()"
    events = [{"at": {"count": dates}, "do": watch}, {"at": 1, "do": "pay(max(x[0] - 100, 0))"}]
    model = {"type": "black-scholes", "spot": 100, "vol": 0.2, "rate": 0.03, "maturity": 1}
    payoff = {"type": "contract", "variables": {"days": 0}, "events": events}
    return Race("Parisian knock-out call", model, payoff, rel_tol, on_sobol_points(dates, terms))


def seasoned_asian(rel_tol=1.5e-6):
    """The fixings lower the strike, and the geometric average is the control variate (Kemna and Vorst 1990)."""
    strike, times = (12 * 50 - 48.5 - 50.2 - 53.1) / 9, np.arange(1, 10) / 12
    loadings, trend = 0.27 * bridge(9, 1 / 12), math.log(52) + (0.03 - 0.27**2 / 2) * times
    deviation = np.linalg.norm(loadings.mean(axis=0))
    control = black(math.exp(trend.mean() + deviation**2 / 2), strike, deviation)

    def terms(normals):
        logs = loadings @ normals + trend[:, None]
        arithmetic, geometric = np.exp(logs).mean(axis=0), np.exp(logs.mean(axis=0))
        return (
            0.75 * math.exp(-0.03 * 0.75) * (np.maximum(arithmetic, strike) - np.maximum(geometric, strike) + control)
        )

    return _race("seasoned Asian call", "seasoned-asian", rel_tol, 9, terms)


def cliquet(rel_tol=3e-4):
    """Given the variance's path, a month's return takes one more normal. Each of the two motions has a bridge."""
    length, rho = 1 / 48, -0.6
    steps, months = (np.diff(bridge(count, size), axis=0, prepend=0) for count, size in ((48, length), (12, 1)))

    def terms(normals):
        own, others = months @ normals[:24:2], steps @ np.concatenate([normals[1:24:2], normals[24:]])
        variance, total = np.full(POINTS, 0.05), np.zeros(POINTS)
        for normal, increments in zip(own, others.reshape(12, 4, -1), strict=True):
            area, moved = np.zeros((2, POINTS))
            for increment in increments:
                kept = variance.clip(0)
                shock = np.sqrt(kept) * increment
                variance += 2 * length * (0.045 - kept) + 0.35 * shock
                area, moved = area + length * kept, moved + shock
            logs = 0.025 / 12 - area / 2 + rho * moved + np.sqrt((1 - rho**2) * area) * normal
            total += np.expm1(logs).clip(-0.02, 0.025)
        return 100 * math.exp(-0.025) * total.clip(0, 0.12)

    return _race("cliquet under Heston", "cliquet", rel_tol, 60, terms)


RACES = [phoenix(), tarf(), parisian(), seasoned_asian(), cliquet()]


def _greeks():
    def clocked(seed, **settings):
        start = time.process_time()
        result = tiltmc.run(EXAMPLES / "phoenix.toml", seed=seed, executor=ONE_THREAD, **settings)
        return time.process_time() - start, result

    price = np.median([clocked(seed)[0] for seed in range(5)])
    times, results = zip(*(clocked(seed, sensitivities=["model.spot", "model.vol"]) for seed in range(5)), strict=True)
    errors = [np.abs(np.divide(one["stderr"], one["value"])).max() for r in results for one in r.sensitivities.values()]
    heading("the Phoenix to 1e-3", "with 3 deltas and 3 vegas", "ratio", "worst standard error of a delta", "of a vega")
    worst = (f"{error:.1%}" for error in np.median(np.reshape(errors, (-1, 2)), axis=0))
    row(*map(figure, (price, np.median(times), np.median(times) / price)), *worst)


def _memory():
    heading("Parisian call", "paths", "peak MB")
    for dates, paths in ((100, 2**17), (100, 2**21), (1000, 2**17), (4000, 2**17)):
        race = RACES[2]
        events = [race.payoff["events"][0] | {"at": {"count": dates}}, race.payoff["events"][1]]
        job = {"model": race.model, "payoff": race.payoff | {"events": events}, "samples": paths}
        row(f"{dates:,} events", f"{paths:,}", round(peak(job)[1]))


def main():
    table(RACES)
    _greeks()
    _memory()
