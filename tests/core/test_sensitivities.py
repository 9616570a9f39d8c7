import math

import pytest
from scipy import stats

import tiltmc
from greeks import KEYS, greeks
from networks import network
from references import merton_call
from support import CALL, MARKET, black_call, event, expression, gaussian, solve


def assert_figure(figure, truth, within, entry=None):
    value, stderr = (figure[name] if entry is None else figure[name][entry] for name in ("value", "stderr"))
    assert abs(value - truth) <= 4.5 * stderr
    assert stderr <= within * abs(truth)


@pytest.mark.parametrize("strike", [100, 250])
@pytest.mark.parametrize("kind", ["call", "digital-call"])
def test_delta_gamma_and_vega(kind, strike):
    result = solve(MARKET, {"type": kind, "strike": strike}, sensitivities=KEYS, samples=2**17)
    assert result.reliable
    for name, truth in zip(KEYS, greeks(kind, strike), strict=True):
        assert_figure(result.sensitivities[name], truth, 0.1 if "^" in name else 0.01)


def test_they_do_not_change_the_value():
    assert solve(MARKET, CALL, sensitivities=KEYS).value == solve(MARKET, CALL).value


@pytest.mark.parametrize("estimator", ["crude", "two-stage", "online", "sequential"])
def test_named_estimators(estimator):
    assert_figure(
        solve(MARKET, CALL, sensitivities=KEYS[:1], estimator=estimator).sensitivities[KEYS[0]], 0.636831, 0.01
    )


def test_a_list_gives_a_figure_for_each_entry_and_a_product_a_cross_derivative():
    keys = ["model.spot", "model.spot[0]*model.vol", "payoff.strike"]
    found = solve(
        MARKET | {"spot": [100, 50]}, CALL | {"weights": [1, 0]}, sensitivities=keys, samples=2**16
    ).sensitivities
    assert_figure(found[keys[0]], 0.636831, 1e-3, entry=0)
    assert found[keys[0]]["value"][1] == 0
    assert_figure(found[keys[1]], -stats.norm.pdf(0.35) * 0.15 / 0.2, 0.02)
    assert_figure(found[keys[2]], -math.exp(-0.05) * stats.norm.cdf(0.15), 1e-3)


def test_a_barriers_level():
    def price(level):
        low = (math.log(100 / level) + 0.03) / 0.2
        return black_call(100 * math.exp(0.05), level, 0.2, math.exp(-0.05)) + (level - 100) * math.exp(
            -0.05
        ) * stats.norm.cdf(low)

    result = solve(MARKET | {"spot": 100}, CALL | {"barrier": {"upper": 130}}, sensitivities=["payoff.barrier.upper"])
    assert_figure(result.sensitivities["payoff.barrier.upper"], (price(129.99) - price(130.01)) / 0.02, 0.02)


def test_a_rare_events_constant_and_an_inputs_scale():
    found = solve(gaussian(4), event("sum(x) > 2 * b", b=5), sensitivities=["payoff.constants.b"]).sensitivities
    assert_figure(found["payoff.constants.b"], -stats.norm.pdf(5), 0.02)
    model = {"type": "random-vector", "inputs": [{"dist": "poisson", "mu": 3}]}
    assert_figure(
        solve(model, expression("x[0]**2"), sensitivities=["model.inputs[0].mu"]).sensitivities["model.inputs[0].mu"],
        7,
        0.02,
    )


def test_a_jump_intensity():
    model = MARKET | {"type": "merton", "jumps": {"intensity": 1, "mean": -0.1, "sd": 0.2}}
    truth = (
        merton_call(100, 100, 0.05, 0.2, 1.001, -0.1, 0.2) - merton_call(100, 100, 0.05, 0.2, 0.999, -0.1, 0.2)
    ) / 0.002
    assert_figure(
        solve(model, CALL, sensitivities=["model.jumps.intensity"]).sensitivities["model.jumps.intensity"], truth, 0.03
    )


def test_a_key_at_its_limit_moves_one_way():
    model = {"type": "sde", "start": 0, "drift": 1, "diffusion": 1, "horizon": 2, "steps": 4}
    assert_figure(
        solve(model, expression("x**2"), sensitivities=["model.horizon"]).sensitivities["model.horizon"], 5, 0.01
    )
    found = solve(
        MARKET | {"vol": [0.2, 0]}, expression("x[0] + x[1]**2"), sensitivities=["model.vol[1]^2"], samples=2**16
    )
    assert_figure(found.sensitivities["model.vol[1]^2"], 2e4 * math.exp(0.1), 0.02)


def test_the_budget_covers_them():
    result = solve(MARKET, CALL, sensitivities=KEYS, max_evaluations=100_000, rel_tol=1e-9)
    assert result.evaluations <= 100_000
    assert_figure(result.sensitivities[KEYS[0]], 0.636831, 0.01)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("model.sopt", {}, "Did you mean 'spot'"),
        ("model.dates", {}, "real number"),
        ("payoff.on", {}, "real number"),
        ("rel_tol", {}, "unknown key"),
        ("model.spot*model.vol*model.rate", {}, "KEY"),
        ("model.spot", {"estimator": "splitting"}, "by this estimator"),
        (
            "model.horizon",
            {"model": network({"n": 0}, [({"n": 1}, 1)], horizon=1), "payoff": expression("n")},
            "sets the horizon",
        ),
    ],
)
def test_what_cannot_be_given_is_refused(name, changes, message):
    with pytest.raises(tiltmc.JobError, match=f"sensitivities: .*{message}"):
        tiltmc.run({"model": MARKET, "payoff": CALL, "sensitivities": [name]} | changes)


def test_no_step_crosses_a_barrier_at_the_start():
    """On one date, a barrier under the strike can only be touched at the start by a call that pays."""
    payoff = CALL | {"barrier": {"lower": 99}}
    figures = solve(MARKET, payoff, sensitivities=["model.spot", "payoff.barrier.lower"], samples=2**14).sensitivities
    assert_figure(figures["model.spot"], greeks("call", 100)[0], 0.01)
    assert figures["payoff.barrier.lower"]["value"] == 0


@pytest.mark.parametrize("strike", [40, 50])
def test_a_gamma_that_hardly_a_sample_shows_has_a_wide_interval(strike):
    result = solve(MARKET, CALL | {"strike": strike}, sensitivities=["model.spot^2"])
    low, high = result.sensitivities["model.spot^2"]["interval"]
    assert result.reliable
    assert -0.002 < low <= greeks("call", strike)[1] <= high < 0.002
