"""Each test here fails if one safeguard of the interval is taken out."""

import math

import numpy as np
import pytest
from scipy import stats

import tiltmc
from problems import PROBLEMS, tail
from support import CALL, MARKET, expression, gaussian, solve

ONE_THREAD = {"type": "threads", "workers": 1}


def runs(count, model, payoff, **settings):
    return [solve(model, payoff, seed=seed, executor=ONE_THREAD, **settings) for seed in range(count)]


def coverage(results, value):
    return np.mean([result.interval[0] <= value <= result.interval[1] for result in results])


def test_runs_that_stop_on_a_noisy_error_still_cover():
    """With the full degrees of freedom, 90% cover."""
    method = {"estimator": "crude", "sampler": {"type": "sobol", "scrambles": 4}}
    assert coverage(runs(300, gaussian(4), expression("cos(sum(x))"), rel_tol=0.03, **method), math.exp(-2)) >= 0.93


def test_scrambles_that_all_miss_the_tail_do_not_give_a_tight_interval():
    """Without the floor for unbounded terms, several runs are more than 4.5 errors off."""
    results = runs(400, gaussian(), expression("exp(x[0])"), samples=4096, estimator="crude", sampler="sobol")
    assert sum(abs(result.value - math.exp(0.5)) > 4.5 * result.stderr for result in results) <= 1


def test_a_tail_that_only_the_search_has_seen_widens_the_interval():
    """The put's terms are nearly level, and the call's pass them only far out. By the samples alone, 88% cover."""
    model = MARKET | {"spot": 22, "vol": 0.47, "rate": 0, "maturity": 0.26, "dates": 8}
    deviation = 0.47 * 0.26**0.5
    high = math.log(22 / 33) / deviation + deviation / 2
    value = 2 * (22 * stats.norm.cdf(high) - 33 * stats.norm.cdf(high - deviation)) + 11
    assert coverage(runs(200, model, {"type": "straddle", "strike": 33}, rel_tol=2e-3), value) >= 0.925


def test_a_very_smooth_integrand_gets_a_wider_interval():
    """With the scrambles' own error, under 94% cover."""
    model, payoff = MARKET | {"assets": 3, "correlation": 0.3}, CALL | {"strike": 110}
    price = solve(model, payoff, estimator="two-stage", sampler="sobol", samples=2**23, seed=1000)
    results = runs(250, model, payoff, samples=8192)
    assert price.stderr < np.median([result.stderr for result in results]) / 2
    assert coverage(results, price.value) >= 0.945


def test_a_mixture_does_not_win_by_fitting_its_own_points():
    """One region needs one normal. Judged on the points that they were fitted to, a dozen look better."""
    results = runs(8, *PROBLEMS["product"][1:3], rel_tol=0.2, strategy="normals")
    assert max(result.measure.get("components", 1) for result in results) == 1


@pytest.mark.parametrize("budget", [1000, 2000, 5000, 30_000])
@pytest.mark.parametrize(
    ("model", "payoff", "value"),
    [
        (gaussian(30), tiltmc.Event(lambda x: 5 - x.max(axis=1)), 30 * tail(5)),
        *(PROBLEMS[name][1:] for name in ("any-of-30", "saddle", "ring", "levy-sum")),
    ],
)
def test_a_search_that_the_budget_cut_short_proves_nothing(model, payoff, value, budget):
    for result in runs(3, model, payoff, max_evaluations=budget):
        assert not result.reliable or abs(result.value - value) <= 4.5 * result.stderr
