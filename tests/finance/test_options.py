import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import tiltmc
from support import (
    BASKET,
    BASKET_PRICES,
    CALL,
    CALL_PRICE,
    MARKET,
    assert_matches,
    black_call,
    codes,
    expression,
    points,
    solve,
)
from tiltmc._config.job import make_component

DISCOUNT = math.exp(-0.05)
PUT_PRICE = CALL_PRICE - 100 + 100 * DISCOUNT


def price(payoff=None, **market):
    return solve(MARKET | market, CALL | (payoff or {}), rel_tol=1e-3)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("call", CALL_PRICE),
        ("put", PUT_PRICE),
        ("straddle", CALL_PRICE + PUT_PRICE),
        ("digital-call", DISCOUNT * norm.cdf(0.15)),
        ("digital-put", DISCOUNT * norm.sf(0.15)),
    ],
)
def test_closed_forms(kind, value):
    assert_matches(price({"type": kind}), value, 1e-3)


@pytest.mark.parametrize("strike", BASKET_PRICES)
def test_the_basket(strike):
    assert_matches(solve(BASKET, CALL | {"strike": strike}, rel_tol=2e-3), BASKET_PRICES[strike], 1e-3)


@pytest.mark.parametrize("correlation", [1, np.ones((3, 3))])
def test_a_singular_correlation_is_valid(correlation):
    assert_matches(price(assets=3, correlation=correlation), CALL_PRICE, 1e-3)


def test_an_exchange_option_matches_margrabe():
    result = price({"strike": 0, "weights": [1, -1]}, spot=[100, 95], vol=[0.3, 0.2], correlation=-0.4)
    assert_matches(result, black_call(100, 95, math.sqrt(0.09 + 0.04 + 0.048)), 1e-3)


def test_max_and_min():
    both_above = multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]).cdf([0.15, 0.15])
    market = {"assets": 2, "correlation": 0.5}
    assert_matches(price({"type": "digital-call", "on": "min"}, **market), DISCOUNT * both_above, 1e-3)
    assert_matches(
        price({"type": "digital-call", "on": "max"}, **market), DISCOUNT * (2 * norm.cdf(0.15) - both_above), 1e-3
    )


@pytest.mark.parametrize(("dates", "include_spot"), [(12, False), (40, True), ([0.1, 0.5, 0.6], False)])
def test_geometric_averages_over_assets_and_dates(dates, include_spot):
    times = np.arange(1, dates + 1) / dates if isinstance(dates, int) else np.array(dates)
    times = np.append(0, times) if include_spot else times
    variance = 0.04 * (1 + 2 * 0.3) / 3 * np.minimum.outer(times, times).mean()
    forward = 100 * math.exp(0.03 * times.mean() + variance / 2)
    result = price(
        {"on": "geometric", "average": "geometric", "include_spot": include_spot},
        dates=dates,
        assets=3,
        correlation=0.3,
    )
    assert_matches(result, black_call(forward, 100, math.sqrt(variance), DISCOUNT), 1e-3)


def test_dividends_and_a_one_date_asian():
    assert_matches(price(dividend=0.03), 8.652529, 1e-3)
    assert_matches(price({"average": "arithmetic"}, dividend=0.03), 8.652529, 1e-3)


def test_dates_that_end_early_leave_the_final_price_at_the_maturity():
    assert_matches(price(dates=[0.25, 0.5]), CALL_PRICE, 1e-3)
    touched = multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]).cdf([(math.log(100 / 90) + 0.0075) / 0.1, 0.15])
    assert_matches(price({"type": "digital-call", "barrier": {"lower": 90}}, dates=[0.25]), DISCOUNT * touched, 1e-3)


def test_barriers():
    """The knock-out price is that of Jourdain and Lelong (2009), recomputed by quadrature."""
    market = {"maturity": 2, "dates": 24}
    assert_matches(price({"strike": 110, "barrier": {"lower": 80}}, **market), 11.2438, 1e-3)
    plain = black_call(100 * math.exp(0.1), 110, 0.2 * math.sqrt(2), math.exp(-0.1))
    knock_in = solve(MARKET | market, CALL | {"strike": 110, "barrier": {"lower": 80, "knock": "in"}}, rel_tol=0.02)
    assert_matches(knock_in, plain - 11.2438, 0.01)
    capped = DISCOUNT * (norm.cdf(0.15) - norm.cdf(0.15 - math.log(1.2) / 0.2))
    assert_matches(price({"type": "digital-call", "barrier": {"upper": 120}}), capped, 1e-3)


def test_a_barrier_touched_at_the_start():
    out = price({"barrier": {"lower": 100}})
    assert (out.value, out.stderr, out.reliable) == (0, 0, True)
    assert_matches(price({"barrier": {"lower": 100, "knock": "in"}}), CALL_PRICE, 1e-3)


def test_markets_with_no_randomness():
    assert price(vol=0).value == pytest.approx(4.877058, abs=1e-6)
    assert price(vol=1e-8).value == pytest.approx(4.877058, abs=1e-6)
    expired = price(maturity=0, spot=110)
    assert (expired.value, expired.stderr, expired.reliable) == (10, 0, True)


def test_an_expression_sees_the_path_and_can_be_discounted():
    payoff = expression("max(path[-1, 0] - path[0, 0] * t, 0)", discount=True)
    assert_matches(solve(MARKET | {"dates": 3}, payoff, rel_tol=1e-3), CALL_PRICE, 1e-3)


@pytest.mark.parametrize("market", [{"vol": 20}, {"rate": 5}])
def test_percent_is_suspected(market):
    assert "percent" in codes(solve(MARKET | market, CALL, samples=1024))


@pytest.mark.parametrize(
    ("payoff", "market", "message"),
    [
        ({}, {"correlation": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]}, "model.correlation: .*eigenvalue -0.8"),
        ({}, {"assets": 3, "correlation": -0.6}, "eigenvalue -0.2"),
        ({}, {"correlation": [[1, 0.1], [0.2, 1]]}, "symmetric"),
        ({}, {"correlation": [[0.04, 0], [0, 0.04]]}, "diagonal"),
        ({}, {"spot": [1, 2], "vol": [1, 2, 3]}, "model.vol: has 3 entries, but there are 2 assets"),
        ({}, {"dates": [0.5, 0.2]}, "must rise"),
        ({}, {"dates": [2]}, "after the maturity"),
        ({"weights": [1, 2]}, {}, "payoff.weights: has 2 entries"),
        ({"weights": [1], "on": "max"}, {}, "payoff.weights: has no meaning"),
        ({"include_spot": True}, {}, "without `average`"),
        ({"barrier": {}}, {}, "payoff.barrier: give"),
        ({"barrier": {"lower": 120, "upper": 110}}, {}, "under `upper`"),
    ],
)
def test_bad_contracts_are_refused(payoff, market, message):
    with pytest.raises(tiltmc.JobError, match=message):
        price(payoff, **market)


@pytest.mark.parametrize("kind", ["call", "put", "digital-call", "digital-put"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"weights": [0.2, 0, 0.9], "average": "arithmetic", "include_spot": True},
        {"on": "geometric", "average": "geometric", "include_spot": True},
        {"on": "geometric", "barrier": {"lower": [70, 0, 60], "upper": 170}},
        {"average": "arithmetic", "barrier": {"upper": 150}},
    ],
    ids=str,
)
def test_integrating_along_a_line_is_a_quadrature_of_the_payoff(kind, keys):
    dates = np.linspace(0.05, 0.8, 12)
    model = make_component(
        "model", MARKET | {"spot": [100, 90, 110], "vol": [0.1, 0.3, 0.5], "correlation": 0.4, "dates": dates}
    )
    option = make_component("payoff", {"type": kind, "strike": 102, **keys})
    noise, smooth = points(5, model.noise.dim).normals(), option.integrated(model, None)
    line, along = smooth.model.line, np.linspace(-8, 8, 16_001)
    for point, value in zip(noise, smooth.evaluate(noise)[0], strict=True):
        values = option.values(model.paths(point + np.outer(along - point @ line, line)))
        assert value == pytest.approx(
            np.trapezoid(values * norm.pdf(along), along),
            abs=5e-4 * values.max() if "digital" in kind or "barrier" in keys else 1e-5,
        )


@pytest.mark.parametrize(
    "keys",
    [
        {"weights": [1, -1]},
        {"on": "max"},
        {"average": "geometric"},
        {"on": "geometric", "average": "arithmetic"},
        {"barrier": {"lower": 80, "knock": "in"}},
    ],
)
def test_what_has_no_closed_form_is_not_integrated(keys):
    assert (
        make_component("payoff", CALL | keys).integrated(
            make_component("model", MARKET | {"assets": 2, "dates": 2}), None
        )
        is None
    )


def test_a_put_that_almost_always_pays_its_whole_strike():
    discount = math.exp(-0.5)
    truth = black_call(100 / discount, 100, 3 * 10**0.5, discount) - 100 + 100 * discount
    assert_matches(solve(MARKET | {"vol": 3, "maturity": 10}, CALL | {"type": "put"}), truth, 1e-3)
