import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tiltmc
from asset_problems import HESTON
from greeks import greeks
from references import heston_call, lattice
from support import CALL, CALL_PRICE, MARKET, assert_covers, assert_matches, black_call, solve
from tiltmc._config.job import make_job
from tiltmc._expression import routine
from tiltmc_fast import _routines

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


def contract(*events, **keys):
    return {"type": "contract", "events": [{"at": at, "do": text} for at, text in events], **keys}


def call(strike, t=1.0):
    return black_call(100 * math.exp(0.05 * t), strike, 0.2 * t**0.5, math.exp(-0.05 * t))


def assert_figure(figure, value, within):
    assert np.all(np.abs(np.subtract(figure["value"], value)) <= 4.5 * np.array(figure["stderr"]))
    assert np.all(np.array(figure["stderr"]) <= within * np.abs(value).max())


@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        (
            contract((0, "pay(1)"), ({"count": 2}, "pay(c[i])"), constants={"c": [2, 3]}),
            1 + 2 * math.exp(-0.025) + 3 * math.exp(-0.05),
        ),
        (contract((0.5, "pay(bond(3))")), math.exp(-0.15)),
        (contract((0.5, "pay(1); stop(); pay(2)"), (0.5, "pay(4)"), (1, "pay(8)")), math.exp(-0.025)),
        (
            contract(([0, 1], "c = a; a = b; b = c"), (1, "pay(10 * a + b)"), variables={"a": 1, "b": 2}),
            12 * math.exp(-0.05),
        ),
        (contract((0, "if t > 0: y = 1\nelif x[0] > 50: y = 2\nelse: y = 3\npay(y)")), 2),
    ],
)
def test_statements_run_in_order(payoff, value):
    assert solve(MARKET | {"vol": 0}, payoff).value == pytest.approx(value)


def test_a_variable_carries_a_fixing_to_a_later_event():
    payoff = contract((0.5, "strike = x[0]"), (1, "pay(max(x[0] - strike, 0))"), variables={"strike": 0})
    assert_matches(solve(MARKET, payoff, rel_tol=1e-3), call(100, 0.5), 5e-4)


def test_a_rare_payment_behind_a_flag_is_tuned_for():
    payoff = contract((0.5, "if x[0] > 220: armed = 1"), (1, "if armed > 0: pay(1)"), variables={"armed": 0})
    result = solve(MARKET, payoff)
    assert_matches(result, math.exp(-0.05) * stats.norm.sf(math.log(2.2), 0.015, 0.2 * 0.5**0.5), 0.005)
    assert result.evaluations < 100_000


def test_a_contract_in_continuous_time():
    assert_covers(
        solve(HESTON, contract((1, "pay(max(x[0] - 100, 0))")), rel_tol=4e-3), heston_call(100, **HESTON), 4e-3
    )


def test_the_result_lists_each_times_payment_and_chance_of_stopping():
    result = solve(MARKET, contract(([0.5, 1], "if x[0] > 110: pay(x[0] - 110); stop()")))
    first = result.cash_flows[0]
    assert [row["time"] for row in result.cash_flows] == [0.5, 1]
    assert_figure({"value": first["payment"], "stderr": first["payment_stderr"]}, call(110, 0.5), 0.04)
    chance = stats.norm.sf(math.log(1.1), 0.015, 0.2 * 0.5**0.5)
    assert_figure({"value": first["stop"], "stderr": first["stop_stderr"]}, chance, 0.03)
    assert {"Chance of stopping", "Expected discounted payment"} <= {axes.get_title() for axes in result.plot().axes}


def test_the_holders_right_is_a_bermudan_option():
    value = lattice(lambda prices: np.maximum(110 - prices, 0), **MARKET, dividend=0, dates=4)
    result = solve(MARKET, contract(({"count": 4}, "holder_may_stop(110 - x[0])")), rel_tol=3e-3)
    assert abs(result.value - value) <= 2.3 * (result.interval[1] - result.value) <= 7e-3 * value


def test_the_issuers_right_lowers_the_value():
    """The reference is the example's backward induction, on a grid of log prices."""
    logs = (np.arange(-1500, 1500) + 0.5) * math.log(80 / 70) / 128 + math.log(0.8)
    prices, deviation, drift = 100 * np.exp(logs), 0.22 * 0.5**0.5, (0.02 - 0.22**2 / 2) / 2
    back = stats.norm.pdf(logs, np.append(logs, 0)[:, None] + drift, deviation)
    back *= math.exp(-0.015) / back.sum(axis=1, keepdims=True)
    coupon, values = 4 * (prices >= 80), np.where(prices >= 70, 100, prices)
    for _ in range(3):
        values = np.minimum((back @ (values + coupon))[:-1], 100)
    value, result = back[-1] @ (values + coupon), tiltmc.run(EXAMPLES / "callable-note.toml")
    assert abs(result.value - value) <= 2.3 * (result.interval[1] - result.value) <= 2.5e-3 * value
    assert value == pytest.approx(99.10, abs=0.01)


def test_payments_from_python_are_discounted_from_their_own_times():
    each = tiltmc.Payments(lambda prices: np.maximum(prices[..., 0] - 100, 0), [0.5, 1])
    assert_matches(solve(MARKET, each, rel_tol=1e-3), call(100, 0.5) + CALL_PRICE, 5e-4)
    with pytest.raises(tiltmc.RunError, match="a column for each time"):
        solve(MARKET, tiltmc.Payments(lambda prices: prices, 1))


def test_each_of_several_payoffs_meets_the_tolerance():
    payoffs = {"near": CALL, "far": CALL | {"strike": 220}, "sold": contract((0.5, "pay(-max(x[0] - 100, 0))"))}
    result = tiltmc.run({"model": MARKET, "payoffs": payoffs, "seed": 1, "rel_tol": 5e-3})
    for name, value in {"near": CALL_PRICE, "far": call(220), "sold": -call(100, 0.5)}.items():
        assert_figure(result.values[name], value, 2.5e-3)
    assert result.value == pytest.approx(sum(one["value"] for one in result.values.values()))
    assert tiltmc.run(result.job).values == result.values


def test_theta_and_each_point_of_a_curve():
    model = MARKET | {"vol": {"times": [0.25, 1], "forward": [0.2, 0.2]}}
    found = solve(
        model, CALL, sensitivities=["time", "model.maturity", "model.vol.forward"], rel_tol=1e-3
    ).sensitivities
    slope, vega = (call(100, 1.001) - call(100, 0.999)) / 0.002, greeks("call", 100)[2]
    assert_figure(found["time"], -slope, 0.01)
    assert_figure(found["model.maturity"], slope, 0.01)
    assert_figure(found["model.vol.forward"], [vega / 4, 3 * vega / 4], 0.01)


def test_a_correlation_moves_with_its_mirror():
    def exchange(rho):
        return black_call(100, 100, 0.2 * math.sqrt(2 - 2 * rho))

    model, names = MARKET | {"correlation": [[1, 0.5], [0.5, 1]]}, ["model.correlation", "model.correlation[1][0]"]
    found = solve(model, {"type": "call", "strike": 0, "weights": [1, -1]}, sensitivities=names).sensitivities
    for name in names:
        assert_figure(found[name], (exchange(0.501) - exchange(0.499)) / 0.002, 0.02)


def test_a_delta_under_early_exercise():
    def price(spot):
        return lattice(lambda prices: np.maximum(100 - prices, 0), **MARKET | {"spot": spot}, dividend=0, dates=3)

    put = {"type": "put", "strike": 100, "exercise": "bermudan"}
    found = solve(MARKET | {"dates": 3}, put, sensitivities=["model.spot"]).sensitivities
    assert_figure(found["model.spot"], (price(101) - price(99)) / 2, 0.02)


def test_a_delta_in_continuous_time():
    value = (heston_call(100, **HESTON | {"spot": 100.5}) - heston_call(100, **HESTON | {"spot": 99.5})) / 1
    assert_figure(solve(HESTON, CALL, sensitivities=["model.spot"]).sensitivities["model.spot"], value, 0.015)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"payoff": contract(([0.5, 0.2], "pay(1)"))}, r"events\[0\].at: the times must rise, but 0.2 follows 0.5"),
        ({"payoff": contract((1, "pay(1)"), (2, "pay(1)"))}, r"events\[1\].at: the time 2 is after the maturity"),
        ({"payoff": contract((1, "pay(1)\npay(2 + y)\ny = 1"))}, r"do: line 2, column 9: 'y' is read before it is set"),
        ({"payoff": contract((1, "if x[0] > 1: y = 1\npay(y)"))}, "'y' is read before it is set"),
        ({"payoff": contract((1, "pay(x)"))}, "must be one number"),
        ({"payoff": contract((1, "pya(1)"))}, "Did you mean 'pay'"),
        ({"payoff": contract((1, "while 1: pay(1)"))}, "no loops"),
        ({"payoff": contract(({"count": 3}, "pay(c[i])"), constants={"c": [1, 2]})}, "the index is 2 at i = 2"),
        ({"payoff": contract((1, "holder_may_stop(1); issuer_may_stop(2)"))}, "not to both"),
        ({"payoff": contract((0, "pay(1)"), (0.5, "pay(x[0])")), "sensitivities": ["time"]}, "falls due today"),
        ({"payoff": contract((1, "pay(x[0])")), "sensitivities": ["model.maturity"]}, "listed at the maturity"),
        ({"payoff": CALL, "payoffs": {"a": CALL}}, "not both"),
        ({"payoffs": {"a": CALL, "b": CALL | {"exercise": "bermudan"}}}, "payoffs.b: .* a job of its own"),
    ],
)
def test_bad_input_is_refused_before_sampling(job, message):
    with pytest.raises(tiltmc.JobError, match=message):
        tiltmc.run({"model": MARKET, **job})


def test_the_compiled_routine_agrees_with_its_twin():
    text = """
y = min(x) / max(x[1], 90) - abs(-x[0]) ** 0.5 + floor(x[0] / 7) * exp(-t) + sqrt(x[1]) * log(x[0])
if y >= 45 and not x[0] < 90 or x[1] == 3: pay(y); n += 1
elif n != 1 and x[1] <= 85: stop()
"""
    job = make_job({"model": MARKET | {"assets": 2}, "payoff": contract(({"count": 3}, text), variables={"n": 0})})
    own = job.components["payoff"].prepared(job.components["model"])[1].script.scored
    inputs, (ours, theirs) = np.random.default_rng(1).uniform(70, 130, (6, 300)), np.empty((2, 2, 300))
    assert _routines.routine(own.names, own.code, own.numbers, inputs, ours)
    routine._in_numpy(own.names, own.code, own.numbers, inputs, theirs)
    assert 0 < np.count_nonzero(theirs[0]) < 300
    assert ours == pytest.approx(theirs, rel=1e-12)
