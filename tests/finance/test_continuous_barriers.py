import math

import numpy as np
import pytest

import tiltmc
from support import CALL, CALL_PRICE, MARKET, assert_matches, solve

KNOCKED_OUT = 8.665472  # Merton's (1973) formula


def barrier(**keys):
    return CALL | {"barrier": {"monitoring": "continuous", **keys}}


@pytest.mark.parametrize(
    "model", [{}, {"dates": [0.2, 0.5]}, {"type": "local-vol", "steps": 5}, {"type": "local-vol"}], ids=str
)
def test_a_down_and_out_call(model):
    assert_matches(solve(MARKET | model, barrier(lower=90), rel_tol=3e-3), KNOCKED_OUT, 2e-3)


def test_a_down_and_in_call():
    assert_matches(solve(MARKET, barrier(lower=90, knock="in"), rel_tol=1e-3), CALL_PRICE - KNOCKED_OUT, 1e-3)


def test_two_levels_match_the_sine_series():
    low, width, drift = math.log(0.8), math.log(130 / 80), 0.03
    logs, modes = np.linspace(0, low + width, 20_001), np.arange(1, 60)[:, None] * math.pi / width
    density = (2 / width * np.sin(-modes * low) * np.sin(modes * (logs - low)) * np.exp(-0.02 * modes**2)).sum(axis=0)
    density *= np.exp(drift * logs / 0.04 - drift**2 / 0.08)
    price = math.exp(-0.05) * np.trapezoid(100 * np.expm1(logs) * density, logs)
    assert_matches(solve(MARKET, barrier(lower=80, upper=130), rel_tol=1e-3), price, 1e-3)


@pytest.mark.parametrize(
    "model", [{"assets": 2, "correlation": 0.5}, {"type": "merton", "jumps": {"intensity": 1, "mean": 0, "sd": 0.1}}]
)
def test_it_is_refused_where_the_bridge_is_not_exact(model):
    with pytest.raises(tiltmc.JobError, match=r"payoff\.barrier\.monitoring"):
        solve(MARKET | model, barrier(lower=90))


def test_a_corridor_too_narrow_for_the_method_of_images():
    """The reference is the first term of the series in sines, with the drift as a weight."""
    low, width, slope = math.log(0.97), math.log(103 / 97), 0.03 / 0.04
    ends = np.linspace(0, width, 2001)
    density = (
        2 / width * math.sin(-math.pi * low / width) * np.sin(math.pi * ends / width) * np.exp(slope * (ends + low))
    )
    truth = np.trapezoid(density, ends) * math.exp(-0.05 - 0.02 * ((math.pi / width) ** 2 + slope**2))
    assert_matches(solve(MARKET, barrier(lower=97, upper=103) | {"type": "digital-call", "strike": 1}), truth, 0.005)


def test_the_advice_for_correlated_assets_works_with_two_vols():
    """The second asset has no weight and no barrier, so the price is that of the first alone."""
    model = MARKET | {"vol": [0.2, 0.3], "correlation": 0.5}
    payoff = barrier(lower=[90, 0]) | {"weights": [1, 0]}
    with pytest.raises(tiltmc.JobError, match="use `local-vol`"):
        solve(model, payoff)
    assert_matches(solve(model | {"type": "local-vol"}, payoff, rel_tol=0.01), KNOCKED_OUT, 6e-3)
