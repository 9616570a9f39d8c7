import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tiltmc
import tiltmc.testing
from references import heston_call
from support import CALL, CALL_PRICE, MARKET, assert_matches, assert_mean, codes, points, solve
from tiltmc._config.job import make_component

HESTON = {
    "type": "heston",
    "spot": 100,
    "rate": 0.05,
    "maturity": 1,
    "variance": 0.04,
    "kappa": 2,
    "theta": 0.05,
    "vol_of_vol": 0.3,
    "rho": -0.6,
}
LOCAL = MARKET | {"type": "local-vol"}


@pytest.mark.parametrize("scheme", ["qe", "euler", "log-euler", "milstein"])
def test_heston_schemes_match_the_transform(scheme):
    assert_matches(
        solve(HESTON | {"steps": 64, "scheme": scheme}, CALL, samples=2**13), heston_call(100, **HESTON), 5e-3
    )


def test_the_default_scheme_is_sound_where_the_feller_condition_fails():
    model = HESTON | {"rate": 0, "maturity": 10, "kappa": 0.5, "theta": 0.04, "vol_of_vol": 1, "rho": -0.9}
    result = solve(model | {"steps": 80}, CALL)
    assert_matches(result, 13.08467, 0.01)  # Andersen 2008, case I
    assert result.job["model"]["scheme"] == "qe"


def test_each_correlated_heston_asset_keeps_its_own_law():
    result = solve(HESTON | {"steps": 16, "assets": 2, "correlation": 0.7}, CALL | {"weights": [0, 1]}, rel_tol=5e-3)
    assert_matches(result, heston_call(100, **HESTON), 5e-3)


@pytest.mark.parametrize("steps", [{"steps": 4}, {}], ids=["steps", "continuous"])
def test_heston_with_a_constant_variance_is_black_scholes(steps):
    assert_matches(solve(HESTON | steps | {"vol_of_vol": 0, "theta": 0.04}, CALL, rel_tol=1e-3), CALL_PRICE, 1e-3)


@pytest.mark.parametrize(
    "vol", [0.2, "0.2 + 0 * x * t", lambda x, t: np.full(len(x), 0.2)], ids=["number", "text", "function"]
)
def test_a_flat_local_volatility_is_black_scholes(vol):
    assert_matches(solve(LOCAL | {"vol": vol, "steps": 3}, CALL, rel_tol=1e-3), CALL_PRICE, 1e-3)


def test_a_second_moment_that_explodes_gets_a_warning():
    wild = HESTON | {"steps": 16, "rho": 0.7, "vol_of_vol": 1.5, "maturity": 2}
    assert "infinite-variance" in codes(solve(wild, {"type": "put", "strike": 100}, samples=100))
    assert not codes(solve(HESTON | {"steps": 4}, CALL))


def test_dates_fall_on_the_grid():
    model = make_component("model", LOCAL | {"dates": [0.1, 0.37], "steps": 10})
    assert len(model.clock) == 11
    assert {0.1, 0.37, 1.0} <= set(model.clock)
    with pytest.raises(tiltmc.JobError, match=r"model\.steps: must be at least 12"):
        solve(LOCAL | {"dates": 12, "steps": 5}, CALL)


def unit(low, high):
    return st.floats(low, high, allow_subnormal=False)


NORMAL = st.fixed_dictionaries({"intensity": unit(0, 3), "mean": unit(-0.3, 0.2), "sd": unit(0, 0.2)})
DOUBLE = st.fixed_dictionaries(
    {"intensity": unit(0, 3), "p_up": unit(0, 1), "rate_up": unit(8, 30), "rate_down": unit(2, 30)}
)
RISING = st.fixed_dictionaries(
    {"kappa": unit(0, 3), "intensity": unit(0, 2), "size_rate": unit(15, 40), "leverage": unit(-3, 1)}
)
OWN_KEYS = {
    "black-scholes": {"vol": unit(0.05, 0.5)},
    "merton": {"vol": unit(0.05, 0.4), "jumps": NORMAL, "common_jumps": NORMAL},
    "kou": {"vol": unit(0.05, 0.4), "jumps": DOUBLE, "common_jumps": DOUBLE},
    "bns": {"variance": unit(0.01, 0.1), "jumps": RISING, "common_jumps": RISING},
    "local-vol": {"vol": st.just("0.1 + 0.3 * exp(-x / 100)"), "steps": st.integers(3, 8)},
    "heston": {
        "variance": unit(0.01, 0.1),
        "kappa": unit(0, 4),
        "theta": unit(0, 0.1),
        "vol_of_vol": unit(0, 1),
        "rho": unit(-1, 0.2),
        "steps": st.integers(3, 8),
    },
}


@pytest.mark.parametrize("name", OWN_KEYS)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(
    data=st.data(), rate=unit(-0.02, 0.1), dividend=unit(0, 0.05), correlation=unit(-0.9, 1), dates=st.integers(1, 3)
)
def test_discounted_prices_are_martingales(name, data, rate, dividend, correlation, dates):
    market = {
        "spot": [100, 40],
        "maturity": 1,
        "rate": rate,
        "dividend": dividend,
        "correlation": correlation,
        "dates": dates,
    }
    model = make_component("model", {"type": name, **market, **data.draw(st.fixed_dictionaries(OWN_KEYS[name]))})
    prices = tiltmc.Problem(model, None).paths(model.noise.draw(points(2**14, model.noise.dim))).observed
    assert_mean(prices * np.exp((dividend - rate) * model.times[:, None]) / [100, 40], 1, 0.01)
