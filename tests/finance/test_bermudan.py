import math

import numpy as np
import pytest

import tiltmc
from references import heston_call, lattice, merton_call
from support import CALL, MARKET, assert_mean, codes, points, solve
from tiltmc_finance import BlackScholes, Exercise, Put
from tiltmc_finance.exercise.chaos import Chaos, terms_of
from tiltmc_finance.exercise.chaos_dual import Dual
from tiltmc_finance.exercise.contract import Contract
from tiltmc_finance.exercise.inner import Inner
from tiltmc_finance.exercise.primal_dual import Martingale

EARLY = {"exercise": "bermudan"}
PUT = {"type": "put", "strike": 100, **EARLY}
FOUR_DATES = MARKET | {"dates": 4, "dividend": 0}
MAX_CALL = MARKET | {"assets": 2, "dividend": 0.1, "maturity": 3, "dates": 9}, CALL | EARLY | {"on": "max"}
MAX_CALL_PRICE = 13.9018  # on a two-dimensional lattice; Andersen and Broadie (2004) give 13.902


def assert_brackets(result, price, width, slack=2e-4):
    assert result.reliable, result.warnings
    assert result.lower["value"] - 4.5 * result.lower["stderr"] <= price * (1 + slack)
    assert result.upper["value"] + 4.5 * result.upper["stderr"] >= price * (1 - slack)
    assert result.interval[1] - result.interval[0] <= width * price


@pytest.mark.parametrize("seed", range(8))
def test_the_bounds_hold_a_lattice_price(seed):
    rng = np.random.default_rng(seed)
    keys = {"rate": (-0.02, 0.1), "dividend": (0, 0.1), "vol": (0.15, 0.5), "maturity": (0.5, 3), "spot": (85, 115)}
    model = MARKET | {name: rng.uniform(*ends) for name, ends in keys.items()} | {"dates": int(rng.integers(2, 12))}
    name, sign = ("call", 1) if seed % 2 else ("put", -1)
    price = lattice(lambda s: np.maximum(sign * (s - 100), 0), **model)
    assert_brackets(solve(model, PUT | {"type": name}, rel_tol=3e-3), price, 6.1e-3)


def test_the_max_call():
    result = solve(*MAX_CALL, rel_tol=2.5e-3)
    assert_brackets(result, MAX_CALL_PRICE, 5.1e-3)
    assert result.value == (result.lower["value"] + result.upper["value"]) / 2
    assert result.diagnostics["method"]["estimator"] == "primal-dual"


def test_longstaff_schwartz_gives_a_close_lower_bound():
    result = solve(*MAX_CALL, estimator="longstaff-schwartz", samples=200_000)
    assert abs(result.value - MAX_CALL_PRICE) <= 4.5 * result.stderr <= 0.2
    assert (result.upper, codes(result)) == (None, {"bound-only"})


@pytest.mark.parametrize("descent", ["l-bfgs", "polyak"])
def test_the_chaos_gives_an_upper_bound_from_fresh_paths(descent):
    price = lattice(lambda s: np.maximum(100 - s, 0), **FOUR_DATES)
    result = solve(
        FOUR_DATES, PUT, estimator={"type": "chaos-dual", "order": 3, "pilot": 5000, "descent": descent}, samples=50_000
    )
    assert price - 4.5 * result.stderr <= result.upper["value"] <= 1.1 * price
    assert result.lower is None
    assert result.diagnostics["in_sample"] != result.value


def test_the_chaos_terms_are_orthonormal():
    chaos, count = Chaos(3, 3), terms_of(3, 3) - 1
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = np.array(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    weights = np.prod(np.meshgrid(weights, weights, weights), axis=0).ravel() / (2 * math.pi) ** 1.5
    terms = np.array([chaos.increments(unit, *chaos.expanded(grid)).sum(axis=0) for unit in np.eye(count)])
    assert (terms * weights) @ terms.T == pytest.approx(np.eye(count), abs=1e-12)
    assert chaos.gradient(np.tile(weights * terms[4], (3, 1)), *chaos.expanded(grid)) == pytest.approx(
        np.eye(count)[4], abs=1e-12
    )


def test_the_martingales_have_mean_zero_whatever_their_coefficients():
    contract = Contract(tiltmc.Problem(BlackScholes(spot=[100, 90], vol=0.3, maturity=1, dates=3), Put(95, **EARLY)))
    rng, block = np.random.default_rng(1), points(2**14, 6)
    dual = Dual(contract, Chaos(6, 2), rng.standard_normal(terms_of(6, 2) - 1))
    assert_mean(dual(block).values[-1], 0, 0.05)
    fits = [{"knots": [np.array([90.0, 80, 100]), np.empty(0)], "coefficients": np.array([9, -0.7, 0.1, 0.9])}]
    assert_mean(Martingale(Inner(contract, 4), [fits, fits, fits, None])(block).values[2], 0, 0.15)


def test_a_call_with_no_dividend_is_never_exercised_early_in_any_model():
    jumps = {"intensity": 1, "mean": -0.1, "sd": 0.2}
    heston = {
        "spot": 100,
        "rate": 0.05,
        "maturity": 1,
        "variance": 0.04,
        "kappa": 2,
        "theta": 0.05,
        "vol_of_vol": 0.3,
        "rho": -0.6,
    }
    bns = {
        "type": "bns",
        "spot": 100,
        "rate": 0.05,
        "maturity": 1,
        "dates": 3,
        "variance": 0.04,
        "jumps": {"kappa": 1, "intensity": 1, "size_rate": 20},
    }
    for model, price in (
        (FOUR_DATES | {"type": "merton", "jumps": jumps}, merton_call(100, 100, 0.05, 0.2, **jumps)),
        ({"type": "heston", "dates": 3, "steps": 12, **heston}, heston_call(100, **heston)),
        (bns, solve(bns, CALL, rel_tol=5e-4).value),
    ):
        assert_brackets(solve(model, CALL | EARLY), price, 0.021, slack=1e-3)


@pytest.mark.parametrize(
    "keys", [{"average": "arithmetic"}, {"barrier": {"lower": 80}}, {"barrier": {"lower": 90, "knock": "in"}}], ids=str
)
def test_path_dependent_contracts_match_a_quadrature_on_two_dates(keys):
    from scipy.stats import norm

    normals = norm.ppf((np.arange(2000) + 0.5) / 2000)
    first = 100 * np.exp(0.015 + 0.2 * 0.5**0.5 * normals)[:, None]
    second = first * np.exp(0.015 + 0.2 * 0.5**0.5 * normals)
    now, later = (
        np.maximum(100 - first, 0),
        np.maximum(100 - ((first + second) / 2 if "average" in keys else second), 0),
    )
    if barrier := keys.get("barrier"):
        now, later = (
            paid * ((low <= barrier["lower"]) == ("knock" in barrier))
            for paid, low in ((now, first), (later, np.minimum(first, second)))
        )
    price = math.exp(-0.025) * np.maximum(now[:, 0], math.exp(-0.025) * later.mean(axis=1)).mean()
    assert_brackets(solve(MARKET | {"dates": 2}, PUT | keys), price, 0.021, slack=1e-3)


def test_a_strangers_payoff_can_be_exercised():
    class Capped:
        needs, offers, estimator = (tiltmc.Trait.EXERCISING,), (tiltmc.Trait.EXERCISABLE,), "primal-dual"

        def values(self, paths):
            return np.clip(100 - paths.x[:, 0], 0, 15) * paths.layout.discount

        def on_date(self, date, prices, memory, layout):
            return Exercise(np.clip(100 - prices[0], 0, 15), prices)

    assert_brackets(solve(FOUR_DATES, Capped()), lattice(lambda s: np.clip(100 - s, 0, 15), **FOUR_DATES), 0.021)


@pytest.mark.parametrize("estimator", ["auto", "longstaff-schwartz", "chaos-dual"])
def test_an_option_that_is_never_in_the_money_is_about_zero(estimator):
    result = solve(FOUR_DATES, PUT | {"strike": 20}, estimator=estimator, max_evaluations=60_000)
    assert result.value == 0
    assert "no-hits" in codes(result)


@pytest.mark.parametrize("estimator", ["auto", "longstaff-schwartz", "chaos-dual"])
def test_the_price_is_never_under_exercise_at_once(estimator):
    result = solve(
        FOUR_DATES | {"rate": -0.05, "vol": 0.03, "maturity": 3}, CALL | EARLY | {"strike": 80}, estimator=estimator
    )
    assert 20 <= result.interval[0] <= result.value <= 20.05


def test_a_market_with_no_randomness_is_exact():
    result = solve(FOUR_DATES | {"vol": 0, "dividend": 0.5}, PUT)
    assert result.value == result.lower["value"] == pytest.approx(100 * (math.exp(-0.05) - math.exp(-0.5)))


def test_a_gap_that_sampling_cannot_close_ends_the_run():
    result = solve(*MAX_CALL, estimator={"type": "primal-dual", "inner": 2, "refinements": 0}, rel_tol=1e-3)
    assert (result.status, result.reliable, codes(result)) == ("budget", True, {"wide-gap"})
    assert result.interval[0] < MAX_CALL_PRICE < result.interval[1]


@pytest.mark.parametrize(
    ("model", "payoff", "method", "message"),
    [
        (
            MARKET | {"assets": 40, "dates": 9},
            PUT,
            {"estimator": {"type": "chaos-dual", "order": 3}},
            "7,906,261 coeff.*order 2",
        ),
        (FOUR_DATES, PUT, {"estimator": "crude"}, "needs an estimator for early exercise"),
        (FOUR_DATES, CALL, {"estimator": "primal-dual"}, "needs a payoff with early exercise"),
        (FOUR_DATES | {"type": "local-vol"}, PUT, {}, "needs `steps`"),
    ],
)
def test_what_cannot_work_is_refused(model, payoff, method, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(model, payoff, **method)


def test_a_rare_source_of_jumps_gets_enough_paths_or_is_flagged():
    model = MARKET | {"type": "merton", "dates": 2, "jumps": {"intensity": 1e-3, "mean": 2, "sd": 0.2}}
    assert_brackets(solve(model, CALL | EARLY), merton_call(100, 100, 0.05, 0.2, 1e-3, 2, 0.2), 0.021)
    assert "few-hits" in codes(solve(model, CALL | EARLY, samples=1024))
