"""The textbook method in NumPy for four problems on asset models and diffusions, to race `auto` against."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

SCRAMBLES, POINTS, PATHS = 16, 1024, 8192
RATE = 0.05


class Race(NamedTuple):
    """`script(rel_tol, seed)` returns a value and its standard error."""

    name: str
    model: dict
    payoff: dict
    rel_tol: float
    script: Callable


def on_sobol_points(dim, terms):
    """Return a script that doubles the points of each scramble until the scrambles agree."""

    def script(rel_tol, seed):
        engines = [stats.qmc.Sobol(dim, seed=own) for own in np.random.default_rng(seed).spawn(SCRAMBLES)]
        means = []
        while True:
            for _ in range(len(means) or 1):
                means.append([terms(engine.random(POINTS).T + 2.0**-31).mean() for engine in engines])
            each = np.mean(means, axis=0)
            if stats.t.ppf(0.975, SCRAMBLES - 1) * stats.sem(each) <= rel_tol * abs(each.mean()):
                return each.mean(), stats.sem(each)

    return script


def _on_random_paths(terms):
    """Return a script that adds blocks of paths until the interval is narrow enough."""

    def script(rel_tol, seed):
        rng, blocks, moments = np.random.default_rng(seed), 0, np.zeros(2)
        while True:
            found = terms(rng)
            blocks, moments = blocks + 1, moments + np.array([found.sum(), found @ found])
            mean, square = moments / (blocks * PATHS)
            stderr = math.sqrt((square - mean**2) / (blocks * PATHS))
            if 0 < 1.96 * stderr <= rel_tol * mean:
                return mean, stderr

    return script


def black(forward, strike, deviation):
    low = np.log(forward / strike) / deviation - deviation / 2
    return forward * special.ndtr(low + deviation) - strike * special.ndtr(low)


def heston(steps=64, strike=100, rho=-0.7, vol_of_vol=0.3, rel_tol=5e-5):
    """Black's formula given the variance's path (Willard 1997), whose Brownian motion is built from sine modes."""
    kappa, level, length = 2.0, 0.04, 1 / steps
    odd = 2 * np.arange(steps) + 1
    modes = 2 * np.cos(np.outer(odd, odd) * np.pi / (4 * steps + 2)) * math.sqrt(length / (2 * steps + 1))

    def terms(uniforms):
        variance, area, martingale = np.full(POINTS, level), np.zeros(POINTS), np.zeros(POINTS)
        for increment in modes @ special.ndtri(uniforms):
            kept = variance.clip(0)
            shock = np.sqrt(kept) * increment
            variance += kappa * length * (level - kept) + vol_of_vol * shock
            area += length * kept
            martingale += shock
        forward = 100 * np.exp(RATE + rho * (martingale - rho * area / 2))
        return math.exp(-RATE) * black(forward, strike, np.sqrt((1 - rho**2) * area))

    model = {"type": "heston", "spot": 100, "rate": RATE, "maturity": 1, "steps": steps, "scheme": "log-euler"}
    model |= {"variance": level, "theta": level, "kappa": kappa, "vol_of_vol": vol_of_vol, "rho": rho}
    return Race("Heston call", model, {"type": "call", "strike": strike}, rel_tol, on_sobol_points(steps, terms))


def merton_basket(assets=10, strike=110, rel_tol=2e-4):
    """Sobol points for the principal components, the counts and the summed sizes, with the first component shifted."""
    vol, correlation, shift, jumps = 0.2, 0.3, 1.0, {"intensity": 1.0, "mean": -0.1, "sd": 0.2}
    variances, axes = np.linalg.eigh(vol**2 * (correlation + (1 - correlation) * np.eye(assets)))
    loadings = np.flip(axes * np.sqrt(variances), axis=1)
    loadings[:, 0] = np.abs(loadings[:, 0])
    steps = stats.poisson.cdf(np.arange(16), jumps["intensity"])
    growth = RATE - vol**2 / 2 - jumps["intensity"] * math.expm1(jumps["mean"] + jumps["sd"] ** 2 / 2)

    def terms(uniforms):
        (brownian, sizes), counts = (
            np.split(special.ndtri(uniforms[:-assets]), 2),
            steps.searchsorted(uniforms[-assets:]),
        )
        brownian[0] += shift
        logs = loadings @ brownian + jumps["mean"] * counts + jumps["sd"] * np.sqrt(counts) * sizes
        basket = 100 * math.exp(growth) * np.exp(logs).mean(axis=0)
        return (basket - strike).clip(0) * np.exp(shift * (shift / 2 - brownian[0]) - RATE)

    model = {"type": "merton", "spot": 100, "assets": assets, "rate": RATE, "maturity": 1, "vol": vol}
    model |= {"correlation": correlation, "jumps": jumps}
    script = on_sobol_points(3 * assets, terms)
    return Race("Merton basket", model, {"type": "call", "strike": strike}, rel_tol, script)


def knock_in(dates=50, strike=105, barrier=85, rel_tol=1e-3):
    """Drift down to the barrier, and price the rest by Black's formula (Boyle, Broadie and Glasserman 1997)."""
    spot, vol, maturity = 95, 0.15, 0.25
    length = maturity / dates
    deviation, floor = vol * length**0.5, math.log(barrier / spot)
    slope = (floor - math.log(strike / barrier)) / dates
    shift = (slope - (RATE - vol**2 / 2) * length) / deviation

    def terms(rng):
        noise = rng.standard_normal((PATHS, dates)).cumsum(axis=1)
        under = deviation * noise + slope * np.arange(1, dates + 1) <= floor
        paths = np.flatnonzero(under.any(axis=1))
        taken = under[paths].argmax(axis=1) + 1
        summed, left = noise[paths, taken - 1], (dates - taken) * length
        forward = spot * np.exp(deviation * summed + slope * taken + RATE * left)
        weights = np.exp(-shift * (summed + shift * taken / 2) - RATE * maturity)
        return weights * black(forward, strike, vol * np.sqrt(left) + 1e-9)

    model = {"type": "black-scholes", "spot": spot, "rate": RATE, "vol": vol, "maturity": maturity, "dates": dates}
    payoff = {"type": "call", "strike": strike, "barrier": {"lower": barrier, "knock": "in"}}
    return Race("down-and-in call", model, payoff, rel_tol, _on_random_paths(terms))


def escape(steps=100, level=1.6, horizon=2.0, rel_tol=1.2e-3):
    """Steer an Ornstein-Uhlenbeck path by the slope of the log of its mean number of later visits over the level."""
    length, cells = horizon / steps, 256
    kept, deviation = 1 - length, 0.5 * length**0.5
    states, width = np.linspace(-level, level, cells, retstep=True)
    ahead = np.arange(1, steps + 1)[:, None]

    def script(rel_tol, seed):
        spreads = deviation * np.sqrt(np.cumsum(kept ** (2 * ahead - 2), axis=0))
        visits = np.logaddexp.accumulate(stats.norm.logsf(level, states * kept**ahead, spreads))
        drifts = np.gradient(deviation * visits, width, axis=1).clip(max=3)[::-1]

        def terms(rng):
            x, logs, paid = np.zeros(PATHS), np.zeros(PATHS), []
            for table in drifts:
                drift, normal = table.take(((x + level) / width).astype(int), mode="clip"), rng.standard_normal(len(x))
                x = kept * x + deviation * (normal + drift)
                logs -= drift * (normal + drift / 2)
                inside = x < level
                paid.append(logs[~inside])
                x, logs = x[inside], logs[inside]
            return np.exp(np.concatenate(paid))

        return _on_random_paths(terms)(rel_tol, seed)

    model = {"type": "sde", "start": 0, "drift": "-x", "diffusion": 0.5, "horizon": horizon, "steps": steps}
    return Race("escape from a well", model, {"type": "hit", "target": f"x >= {level}"}, rel_tol, script)


RACES = [heston(), merton_basket(), knock_in(), escape()]
