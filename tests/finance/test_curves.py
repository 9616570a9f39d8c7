import math

import numpy as np
import pytest
from scipy import integrate, stats

import tiltmc
from asset_problems import HESTON
from references import heston_call, lattice, merton_call
from support import CALL, MARKET, assert_covers, assert_matches, black_call, solve
from tiltmc.testing import check

VOL, RATE = {"times": [0.25, 2], "forward": [0.4, 0.2]}, {"times": [0.5, 2], "term": [0.02, 0.05]}
CURVED = MARKET | {"vol": VOL, "rate": RATE, "dividend": {"times": [0.5, 1], "forward": [0, 0.02]}}
INTEREST, DEVIATION = 0.01 + 0.09 / 1.5 * 0.5, math.sqrt(0.16 * 0.25 + 0.04 * 0.75)
CURVED_CALL = black_call(100 * math.exp(INTEREST - 0.01), 100, DEVIATION, math.exp(-INTEREST))
CASH = {"cash_dividends": {"times": [0.5, 3], "amounts": [6, 50]}}


@pytest.mark.parametrize("keys", [{}, {"dates": 3}, {"type": "local-vol", "steps": 5}], ids=str)
def test_curves_are_stepped_exactly(keys):
    assert_matches(solve(CURVED | keys, CALL, rel_tol=1e-3), CURVED_CALL, 5e-4)


def test_jumps_go_with_curves():
    model = MARKET | {"type": "merton", "vol": VOL, "jumps": {"intensity": 1, "mean": -0.1, "sd": 0.2}}
    assert_matches(solve(model, CALL, rel_tol=1e-3), merton_call(100, 100, 0.05, DEVIATION, 1, -0.1, 0.2), 5e-4)


def test_assets_whose_curves_differ_in_shape_are_less_correlated():
    model = MARKET | {"spot": [100, 100], "vol": [VOL, 0.3], "correlation": 0.9}
    deviation = math.sqrt(DEVIATION**2 + 0.09 - 2 * 0.9 * 0.3 * 0.25)
    exchange = {"type": "call", "strike": 0, "weights": [1, -1]}
    assert_matches(solve(model, exchange, rel_tol=1e-3), black_call(100, 100, deviation), 5e-4)


def test_hestons_keys_take_forward_curves():
    flat = {name: {"times": [0.4, 1], "forward": [HESTON[name]] * 2} for name in ("kappa", "theta", "rho")}
    assert_covers(solve(HESTON | flat, CALL, rel_tol=3e-3), heston_call(100, **HESTON), 3e-3)
    calm = HESTON | {"vol_of_vol": 0, "kappa": 50, "theta": {"times": [0.5, 1], "forward": [0.04, 0.09]}, "steps": 8}
    variance = 0.065 - 0.05 / 50
    assert_matches(
        solve(calm, CALL, rel_tol=1e-3), black_call(100 * math.exp(0.05), 100, variance**0.5, math.exp(-0.05)), 5e-4
    )


@pytest.mark.parametrize("keys", [{}, {"type": "local-vol", "steps": 4}], ids=str)
def test_a_cash_dividend_lowers_the_price_on_its_day(keys):
    def later(z):
        price = 100 * math.exp(0.015 + 0.2 * 0.5**0.5 * z) - 6
        return stats.norm.pdf(z) * black_call(price * math.exp(0.025), 100, 0.2 * 0.5**0.5, math.exp(-0.05))

    assert_matches(solve(MARKET | CASH | keys, CALL, rel_tol=1e-3), integrate.quad(later, -8, 8)[0], 5e-4)


@pytest.mark.parametrize("model", [CURVED | CASH, HESTON | CASH | {"rate": RATE, "steps": 4}], ids=["exact", "stepped"])
def test_models_with_curves_and_cash_conform(model):
    check("model", model)


def test_fixings_count_as_dates_of_the_average():
    payoff, fixings = CALL | {"average": "geometric"}, [90, 120]
    times = np.array([0.5, 1])
    mean, variance = (np.log(fixings).sum() + (math.log(100) + 0.03 * times).sum()) / 4, 0.04 * 2.5 / 16
    value = black_call(math.exp(mean + variance / 2), 100, variance**0.5, math.exp(-0.05))
    assert_matches(solve(MARKET | {"dates": 2}, payoff | {"fixings": fixings}, rel_tol=1e-3), value, 5e-4)


@pytest.mark.parametrize("when", ["touch", "maturity"])
def test_a_rebate_is_paid_at_the_touch_or_at_the_maturity(when):
    def density(t):
        gap = math.log(1.2)
        paid = math.exp(-0.05 * (t if when == "touch" else 1))
        return paid * gap / t * stats.norm.pdf(gap, 0.03 * t, 0.2 * t**0.5)

    barrier = {"upper": 120, "monitoring": "continuous", "rebate": 5, "rebate_at": when}
    result = solve(MARKET, CALL | {"strike": 130, "barrier": barrier}, rel_tol=1e-3)
    assert_matches(result, 5 * integrate.quad(density, 0, 1)[0], 5e-4)


def test_exercise_dates_need_not_be_the_models():
    put = {"type": "put", "strike": 110, "exercise": "bermudan", "exercise_dates": {"count": 4}}
    value = lattice(lambda prices: np.maximum(110 - prices, 0), **MARKET, dividend=0, dates=4)
    result = solve(MARKET | {"dates": 7}, put, rel_tol=2e-3)
    assert abs(result.value - value) <= 2.3 * (result.interval[1] - result.value) <= 5e-3 * value


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"vol": {"times": [1, 2], "term": [0.3, 0.2]}}, r"model.vol.term: the total variance.* falls up to t = 2"),
        ({"rate": {"times": [2, 1], "forward": [0, 0]}}, "model.rate.times: must rise, but 1 follows 2"),
        ({"rate": {"times": [1, 2], "term": [0]}}, "has 1 entries, but there are 2 times"),
        ({"rate": {"times": [1]}}, "either `forward` or `term`"),
        ({"vol": [0.2, {"times": [1], "forward": [-0.1]}]}, r"model.vol\[1\]: must lie between"),
        ({"cash_dividends": [CASH["cash_dividends"]] * 2, "assets": 3}, "has 2 entries, but there are 3 assets"),
    ],
)
def test_a_bad_curve_is_refused(keys, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(MARKET | keys, CALL)
