"""Jobs that get the answer to another question. Each is told so, and each piece of advice is followed here."""

import pickle

import pytest

import tiltmc
from support import CALL, CALL_PRICE, MARKET, assert_matches, black_call, codes, event, expression, solve
from tiltmc._results.summary import summary

LOCAL = MARKET | {"type": "local-vol", "steps": 12}
DOWN = CALL | {"barrier": {"lower": 95}}
QUICK = {"samples": 2048}


def told(result, code):
    return next(warning["message"] for warning in result.warnings if warning["code"] == code)


@pytest.mark.parametrize(
    "payoff",
    [
        DOWN,
        CALL | {"average": "arithmetic"},
        CALL | {"exercise": "bermudan"},
        expression("max(path)"),
        event("min(path) < 90"),
        {"type": "hit", "target": "x[0] < 90"},
    ],
    ids=["barrier", "average", "bermudan", "expression", "event", "hit"],
)
def test_a_payoff_that_looks_at_dates_is_told_that_there_are_none(payoff):
    left_out, stated = (solve(MARKET | keys, payoff, **QUICK) for keys in ({}, {"dates": 1}))
    assert "model.dates" in told(left_out, "no-dates")
    assert "no-dates" not in codes(stated)
    assert (left_out.value, left_out.reliable) == (stated.value, True)
    assert b"tiltmc_finance" not in pickle.dumps(left_out.job)


def test_the_advice_on_a_barrier_works():
    assert "`steps` only refines" in told(solve(LOCAL, DOWN, **QUICK), "no-dates")
    assert "continuous" in told(solve(MARKET, DOWN, **QUICK), "no-dates")
    watched = solve(LOCAL, CALL | {"barrier": {"lower": 90, "monitoring": "continuous"}})
    assert_matches(watched, 8.665472, 0.006)  # Merton's (1973) formula
    assert not watched.warnings
    assert not solve(LOCAL | {"dates": 12}, DOWN, **QUICK).warnings
    jumpy = MARKET | {"type": "merton", "jumps": {"intensity": 1, "mean": 0, "sd": 0.1}}
    assert "continuous" not in told(solve(jumpy, DOWN, **QUICK), "no-dates")


@pytest.mark.parametrize("name", ["vol", "dividend"])
def test_a_list_beside_one_spot_is_told_that_it_made_assets(name):
    model = MARKET | {name: [0.08, 0.1, 0.12, 0.14]}
    result = solve(model, CALL, **QUICK)
    assert f"model.{name} made 4 independent assets" in told(result, "list-of-assets")
    assert "4 assets, 1 date" in summary(result)
    assert not solve(model | {"assets": 4}, CALL, **QUICK).warnings


def test_the_advice_on_a_volatility_for_each_quarter_works():
    result = solve(MARKET | {"type": "local-vol", "rate": 0, "vol": "0.18 if t < 0.25 else 0.2"}, CALL)
    assert_matches(result, black_call(100, 100, (0.18**2 / 4 + 0.03) ** 0.5), 0.005)


def test_cash_dividends_are_told_from_a_yield():
    assert "cash" in told(solve(MARKET | {"dividend": [0.8, 0.8]}, CALL, **QUICK), "percent")
    assert not solve(MARKET | {"dividend": 1.6 / 100}, CALL, **QUICK).warnings


def test_an_asset_that_starts_beyond_the_barrier_is_named():
    model, payoff = MARKET | {"spot": [100, 50], "dates": 4}, CALL | {"strike": 75}
    result = solve(model, payoff | {"barrier": {"lower": 60}})
    assert result.value == 0
    assert "`spot[1]` = 50 starts at or under" in told(result, "touched-at-start")
    assert not solve(model, payoff | {"barrier": {"lower": [80, 40]}}, **QUICK).warnings


def test_american_exercise_is_pointed_to_many_dates():
    with pytest.raises(tiltmc.JobError, match=r"payoff\.exercise.*'bermudan' with many `model\.dates`"):
        solve(MARKET, CALL | {"exercise": "American"})


def test_an_option_on_an_sde_is_pointed_to_what_works():
    model = {"type": "sde", "start": 100, "drift": "0.05 * x", "diffusion": "0.2 * x", "horizon": 1}
    with pytest.raises(tiltmc.JobError, match=r"`local-vol`.*`expression`, such as max\(x - 100, 0\)"):
        solve(model, CALL)
    assert_matches(solve(model, expression("exp(-0.05) * max(x - 100, 0)")), CALL_PRICE, 0.005)
