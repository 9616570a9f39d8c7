"""Prices and passages for the coverage study, each as a model, a payoff and a value by another method.

The last of each kind breaks what its mechanism assumes.
"""

import math

import numpy as np
from scipy import stats

from references import by_quadrature, heston_call, merton_call
from support import CALL, MARKET, black_call, event

HESTON = {"type": "heston", "spot": 100, "rate": 0.05, "maturity": 1, "variance": 0.04, "kappa": 2, "theta": 0.04}
HESTON |= {"vol_of_vol": 0.3, "rho": -0.7}
BROWNIAN = {"type": "sde", "start": 0, "drift": 0, "diffusion": 1, "horizon": 1}


def hit(target, **keys):
    return {"type": "hit", "target": target, **keys}


def merton(strike, vol, intensity, mean, sd, dates=1):
    model = MARKET | {"type": "merton", "vol": vol, "dates": dates}
    model |= {"jumps": {"intensity": intensity, "mean": mean, "sd": sd}}
    return model, CALL | {"strike": strike}, merton_call(100, strike, 0.05, vol, intensity, mean, sd)


def _geometric_basket(strike):
    """The geometric mean of three independent assets is one asset, with three times the jumps at a third the size."""
    model = merton(strike, 0.2, 1, -0.1, 0.2)[0] | {"assets": 3}
    mean, sd = -0.1 / 3, 0.2 / 3
    spot = 100 * math.exp(0.02 / 3 - 0.02 + 3 * math.expm1(mean + sd**2 / 2) - math.expm1(-0.08))
    return (
        model,
        CALL | {"strike": strike, "on": "geometric"},
        merton_call(spot, strike, 0.05, 0.2 / 3**0.5, 3, mean, sd),
    )


def _euler_heston(strike, value, **keys):
    """The value is that of Willard's script in benchmarks/textbook_assets.py, to a relative error of 2e-5."""
    return HESTON | {"steps": 12, "scheme": "log-euler", **keys}, CALL | {"strike": strike}, value


CONDITIONED = {
    "merton-call": merton(110, 0.2, 1, -0.1, 0.2),
    "merton-far-call": merton(300, 0.1, 2, 0.05, 0.1, dates=12),
    "merton-basket": _geometric_basket(105),
    "heston-controls": _euler_heston(100, 10.40330),
    "heston-at-zero": _euler_heston(
        110, 4.19472, vol_of_vol=1.0
    ),  # the variance is cut off at 0, and controls fit poorly
    "merton-staircase": merton(150, 0.13, 1.7, -0.33, 0.04),  # the tilted terms are all but equal, save the rare ones
}

_ROUGH = HESTON | {"vol_of_vol": 1.0}
CONTINUOUS = {
    "stepped-vol": (
        MARKET | {"type": "local-vol", "vol": "0.3 if t < 0.36 else 0.2"},
        CALL,
        black_call(100 * math.exp(0.05), 100, math.sqrt(0.36 * 0.09 + 0.64 * 0.04), math.exp(-0.05)),
    ),
    "moving-boundary": (BROWNIAN, hit("x > 1 + t"), stats.norm.sf(2) + math.exp(-2) / 2),
    "reverting-event": (
        BROWNIAN | {"drift": "-2 * x"},
        event("x > 1.2"),
        stats.norm.sf(1.2 / math.sqrt(-math.expm1(-4) / 4)),
    ),
    "rough-heston": (_ROUGH, CALL, heston_call(100, **_ROUGH)),
    "passage-at-a-corner": (  # the boundary is not smooth
        BROWNIAN | {"start": [0, 0]},
        hit("max(x) > 1.5"),
        1 - (1 - 2 * stats.norm.sf(1.5)) ** 2,
    ),
}


def passage(drift, steps, lower, upper, payoff, paid=(1, 1), start=0.0, horizon=2.0):
    """`drift` is the text and the function of Euler's scheme, with a diffusion of 0.5."""
    length, model = horizon / steps, BROWNIAN | {"drift": drift[0], "diffusion": 0.5, "start": start}
    value = by_quadrature(
        start,
        lambda x, t: x + drift[1](x, t) * length,
        lambda x: 0.5 * length**0.5,
        np.arange(steps) * length,
        [lower - 0.5, lower, (lower + upper) / 2, upper, upper + 0.5],
        lambda x: (x <= lower) + 2 * (x >= upper),
        lambda x: np.outer([0, *paid], np.ones(len(x))),
    )
    return model | {"steps": steps, "horizon": horizon}, payoff, value


def knock_in(dates, kind, strike, lower=None, upper=None):
    model, length = MARKET | {"maturity": 0.5, "dates": dates}, 0.5 / dates
    low, high = math.log(lower or 1e-9), math.log(upper or 1e9)
    paid = {
        "call": lambda s: (s - strike).clip(0),
        "put": lambda s: (strike - s).clip(0),
        "digital-call": lambda s: s > strike,
    }
    value = by_quadrature(
        math.log(100),
        lambda y, t: y + 0.03 * length,
        lambda y: 0.2 * length**0.5,
        range(dates),
        np.unique(np.clip([3.4, low, high, math.log(strike), 5.8], 3.4, 5.8)),
        lambda y: 1 * ((y <= low) | (y >= high)),
        lambda y: [0 * y, paid[kind](np.exp(y))],
    )
    levels = {name: level for name, level in (("lower", lower), ("upper", upper)) if level}
    return model, {"type": kind, "strike": strike, "barrier": levels | {"knock": "in"}}, math.exp(-0.025) * value


REVERTING = "-x", lambda x, t: -x
GUIDED = {
    "escape": passage(REVERTING, 20, -3, 1.6, hit("x >= 1.6"), (0, 1)),
    "escape-either-way": passage(REVERTING, 20, -1.7, 1.6, hit("x > 1.6 or x < -1.7")),
    "escape-before-return": passage(
        ("sin(4 * t) - 2 * x**3", lambda x, t: np.sin(4 * t) - 2 * x**3),
        30,
        -0.2,
        1.5,
        hit("x > 1.5", stop="x < -0.2"),
        (0, 1),
    ),
    "down-and-in": knock_in(12, "call", 115, lower=80),
    "double-knock-in": knock_in(12, "digital-call", 150, lower=85, upper=170),
    "escape-in-two-leaps": passage(
        REVERTING, 2, -4, 4.5, hit("x >= 4.5"), (0, 1)
    ),  # the grid of normals is coarse there
}
