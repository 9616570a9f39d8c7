import math

import numpy as np
import pytest
from scipy import integrate, stats

import tiltmc
from asset_problems import HESTON
from references import cir_bond, heston_call, hull_white_bond_call, lattice, merton_call
from support import CALL, MARKET, assert_covers, assert_matches, black_call, event, solve
from tiltmc.testing import check
from tiltmc_finance import AbstractShortRate

CURVE = {"times": [1, 5], "term": [0.02, 0.03]}
RATE = {"type": "hull-white", "curve": CURVE, "kappa": 0.08, "vol": 0.02}
CIR = {"type": "cir", "start": 0.02, "kappa": 0.4, "theta": 0.04, "vol": 0.2}
STILL = RATE | {"curve": 0.05, "vol": 1e-9}


def today(t):
    return math.exp(-np.interp(t, [0, 1, 5], [0, 0.02, 0.15]))


def paying(at, text):
    return {"type": "contract", "events": [{"at": at, "do": text}]}


def hybrid_call(maturity, correlation, vol=lambda t: 0.2, kappa=0.08):
    """Black's formula, with the variance of the forward."""

    def variance(t):
        bond = 0.02 * -math.expm1(-kappa * (maturity - t)) / kappa
        return vol(t) ** 2 + 2 * correlation * vol(t) * bond + bond**2

    deviation = integrate.quad(variance, 0, maturity, points=[1])[0] ** 0.5
    return black_call(100 / today(maturity), 100, deviation, today(maturity))


@pytest.mark.parametrize("keys", [{}, {"steps": 5}, {"kappa": 3.0}, {"kappa": 1e-9}], ids=str)
def test_an_option_on_a_bond_takes_exact_steps(keys):
    model = RATE | {"maturity": 2} | keys
    value = hull_white_bond_call(0.9, 2, 5, [today(2), today(5)], model["kappa"], 0.02)
    assert_matches(solve(model, paying(2, "pay(max(bond(5) - 0.9, 0))"), rel_tol=1e-3), value, 5e-4)


def test_an_event_on_the_rate_is_tuned_for_and_is_not_discounted():
    span, variance = -math.expm1(-0.16) / 0.08, 0.02**2 * -math.expm1(-0.32) / 0.16
    value = stats.norm.sf(0.16, 0.0325 + (0.02 * span) ** 2 / 2, variance**0.5)
    assert_matches(solve(RATE | {"maturity": 2}, event("x[0] > 0.16")), value, 0.005)


@pytest.mark.parametrize("keys", [{}, {"vol": 0}, {"kappa": 0}], ids=str)
def test_cirs_bonds_solve_riccatis_equations(keys):
    result = solve(CIR | keys | {"maturity": 2}, paying(2, "pay(bond(7))"), rel_tol=1e-3)
    assert_covers(result, cir_bond(7, **CIR | keys), 1e-3)


@pytest.mark.parametrize("correlation", [-0.6, 0.6])
def test_a_call_under_a_correlated_rate(correlation):
    model = MARKET | {"maturity": 5, "vol": {"times": [1, 2], "forward": [0.4, 0.1]}}
    result = solve(model | {"rate": RATE | {"correlation": correlation}}, CALL, rel_tol=1e-3)
    assert_matches(result, hybrid_call(5, correlation, lambda t: 0.4 if t < 1 else 0.1), 5e-4)
    assert tiltmc.run(result.job).value == result.value


def test_each_of_two_assets_has_the_correlation_with_the_rate():
    model = MARKET | {"maturity": 5, "assets": 2, "correlation": 0.3, "rate": RATE | {"correlation": 0.7}}
    assert_matches(solve(model, CALL | {"weights": [0, 1]}, rel_tol=1e-3), hybrid_call(5, 0.7), 5e-4)


def test_a_diffusion_takes_a_random_rate():
    model = HESTON | {"maturity": 5, "vol_of_vol": 0, "rate": RATE | {"correlation": 0.5}}
    assert_covers(solve(model, CALL, rel_tol=3e-3), hybrid_call(5, 0.5), 3e-3)


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (HESTON, heston_call(100, **HESTON)),
        (
            MARKET | {"type": "merton", "jumps": {"intensity": 1, "mean": -0.1, "sd": 0.2}},
            merton_call(100, 100, 0.05, 0.2, 1, -0.1, 0.2),
        ),
    ],
    ids=["heston", "merton"],
)
def test_a_rate_that_does_not_move_changes_nothing(model, value):
    result = solve(model | {"rate": STILL}, CALL, rel_tol=4e-3)
    assert abs(result.value - value) <= 2.3 * (result.interval[1] - result.value) <= 0.01 * value


def test_every_way_to_pay_is_discounted_along_its_path():
    model, bond = MARKET | {"maturity": 5, "dates": 2, "rate": CIR | {"steps": 10}}, cir_bond(2.5, **CIR)
    payoffs = {
        "contract": paying(2.5, "pay(1)"),
        "python": tiltmc.Payments(lambda prices: np.ones(len(prices)), 2.5),
        "rebate": CALL | {"barrier": {"upper": 100.001, "lower": 99.999, "rebate": 1}},
        "asset": {"type": "expression", "value": f"x[0] / 100 * {bond}", "discount": True},
    }
    for one in tiltmc.run({"model": model, "payoffs": payoffs, "seed": 1, "rel_tol": 1e-3}).values.values():
        assert abs(one["value"] - bond) <= 4.5 * one["stderr"] <= 2e-3


def test_a_payoff_that_knows_only_fixed_rates_is_stopped():
    class Unaware:
        def values(self, paths):
            return paths.x[:, 0] * paths.layout.discount

    with pytest.raises(tiltmc.RunError, match=r"paths\.discount"):
        solve(MARKET | {"rate": RATE}, Unaware())


def test_early_exercise_under_a_random_rate():
    put, value = paying([1, 2], "holder_may_stop(0.9 - bond(5) if i else -1)"), today(2) * 0.9 - today(5)
    value += hull_white_bond_call(0.9, 2, 5, [today(2), today(5)], 0.08, 0.02)
    result = solve(RATE | {"maturity": 2}, put, rel_tol=5e-3)
    assert abs(result.value - value) <= 2.3 * (result.interval[1] - result.value) <= 0.012 * value
    value = lattice(lambda prices: np.maximum(100 - prices, 0), **MARKET, dividend=0, dates=4)
    result = solve(MARKET | {"dates": 4, "rate": STILL}, {"type": "put", "strike": 100, "exercise": "bermudan"})
    assert abs(result.value - value) <= 2.3 * (result.interval[1] - result.value) <= 0.023 * value


def test_a_sensitivity_to_the_rates_own_key():
    model = MARKET | {"maturity": 5, "rate": RATE | {"correlation": 0.3}}
    found = solve(model, CALL, sensitivities=["model.rate.correlation"]).sensitivities["model.rate.correlation"]
    value = (hybrid_call(5, 0.31) - hybrid_call(5, 0.29)) / 0.02
    assert abs(found["value"] - value) <= 4.5 * found["stderr"] <= 0.1 * value


@tiltmc.component
class Drifting(AbstractShortRate):
    """dr = vol dZ, as a stranger would write it, with Euler's scheme."""

    vol: float = tiltmc.key("The volatility.")
    share: float = tiltmc.key("Of the true convexity.", default=1.0)
    motions = 1

    @property
    def bond(self):
        return f"{self.share * self.vol**2 / 6} * span**3 - factor * span"

    def moved(self, factors, t, length, normals):
        later = factors + self.vol * length**0.5 * normals[0]
        return later, (factors + later) / 2 * length


def test_a_plugins_rate_serves_an_asset_model_and_is_checked():
    result = solve(MARKET | {"maturity": 5, "rate": Drifting(vol=0.05)}, paying(5, "pay(1)"), rel_tol=3e-3)
    assert_covers(result, math.exp(0.05**2 * 125 / 6), 3e-3)
    check("model", Drifting(vol=0.05, maturity=5))
    with pytest.raises(AssertionError, match="mean discount"):
        check("model", Drifting(vol=0.05, maturity=5, share=0))


@pytest.mark.parametrize("model", [MARKET, HESTON | {"steps": 3}], ids=["exact", "stepped"])
def test_assets_under_a_random_rate_conform(model):
    check("model", model | {"rate": RATE | {"correlation": 0.5}, "cash_dividends": {"times": [1], "amounts": [3]}})


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"rate": RATE | {"kapa": 1}}, "model.rate.kapa: unknown key. Did you mean 'kappa'"),
        ({"rate": {"type": "heston"}}, "model.rate.type: 'heston' cannot stand here"),
        ({"rate": RATE | {"maturity": 1}}, "leave out its `maturity`"),
        ({"rate": RATE | {"correlation": 0.9}, "assets": 3}, "rate.correlation: the rate cannot be so correlated"),
        (
            {"rate": RATE, "type": "kou", "jumps": {"intensity": 1, "p_up": 0.5, "rate_up": 9, "rate_down": 9}},
            "cannot take",
        ),
        ({"rate": RATE, "payoff": CALL | {"barrier": {"lower": 90, "monitoring": "continuous"}}}, "use `local-vol`"),
        ({"rate": RATE, "sensitivities": ["time"]}, "fitted to today's curve"),
        ({"model": RATE, "payoff": paying(1, "pay(1)")}, "model.maturity: missing"),
        ({"model": RATE | {"maturity": 1}}, "needs a model of asset prices"),
    ],
)
def test_what_cannot_work_is_refused(job, message):
    outer = {name: job[name] for name in job.keys() & {"model", "payoff", "sensitivities"}}
    with pytest.raises(tiltmc.JobError, match=message):
        tiltmc.run({"model": MARKET | {name: job[name] for name in job.keys() - outer}, "payoff": CALL} | outer)
