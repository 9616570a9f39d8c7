import numpy as np
import pytest
from scipy import stats

import tiltmc
from networks import network
from references import CREDIT, credit_tail, discrete_tail
from support import CALL, MARKET, codes, expression, gaussian, solve


def quantile(model, payoff, level, **settings):
    return solve(model, payoff, estimator={"type": "quantile", "level": level}, **settings)


def assert_tail(result, value, shortfall, within):
    assert result.reliable, result.warnings
    for found, error, truth in (
        (result.value, result.stderr, value),
        (result.shortfall["value"], result.shortfall["stderr"], shortfall),
    ):
        assert abs(found - truth) <= 4.5 * error
        assert error <= within * abs(truth)


@pytest.mark.parametrize("level", [1 - 1e-7, 1e-7, 0.9, 0.3, 1e-30])
@pytest.mark.parametrize("sampler", ["sobol", "pseudo"])
def test_a_normals_tails(level, sampler):
    value, tail = stats.norm.ppf(level), min(level, 1 - level)
    result = quantile(gaussian(), expression("x[0]"), level, rel_tol=1e-3 if tail < 0.01 else 0.01, sampler=sampler)
    assert_tail(result, value, np.sign(value) * stats.norm.pdf(value) / tail, 0.01)


def test_a_python_function_with_two_tails():
    value = stats.norm.isf(5e-7)
    assert_tail(
        quantile(gaussian(3), lambda x: np.abs(x.sum(axis=1)) / 3**0.5, 1 - 1e-6, rel_tol=2e-3),
        value,
        stats.norm.pdf(value) / 5e-7,
        2e-3,
    )


def test_a_loss_that_is_mostly_zero():
    value = stats.norm.isf(1e-8)
    assert_tail(
        quantile(gaussian(), expression("max(x[0] - 4, 0)"), 1 - 1e-8),
        value - 4,
        stats.norm.pdf(value) / 1e-8 - 4,
        0.01,
    )
    assert quantile(gaussian(), expression("max(x[0] - 4, 0)"), 0.99).interval == (0, 0)


def test_a_credit_portfolio_matches_its_convolution():
    assert_tail(quantile(*CREDIT, 0.999), *credit_tail(0.999), 0.02)


@pytest.mark.parametrize(
    "model", [{"type": "poisson", "mean": [5]}, network({"n": 0}, [({"n": 1}, 5)], horizon=1)], ids=["counts", "paths"]
)
def test_counts(model):
    assert_tail(
        quantile(model, expression("x[0]"), 1 - 1e-6),
        *discrete_tail(stats.poisson(5).pmf(np.arange(60)), 1 - 1e-6),
        0.02,
    )


def test_the_intervals_cover():
    value = stats.norm.isf(1e-4)
    results = [
        quantile(gaussian(2), expression("sum(x) / sqrt(2)"), 1 - 1e-4, seed=seed, samples=2048, sampler="pseudo")
        for seed in range(100)
    ]
    assert sum(r.interval[0] <= value <= r.interval[1] for r in results) >= 85
    assert (
        sum(r.shortfall["interval"][0] <= stats.norm.pdf(value) / 1e-4 <= r.shortfall["interval"][1] for r in results)
        >= 85
    )


@pytest.mark.parametrize("level", [0, 1, 99])
def test_a_level_outside_the_unit_interval_is_refused(level):
    with pytest.raises(tiltmc.JobError, match=r"estimator\.level"):
        quantile(gaussian(), expression("x[0]"), level)


def test_a_chains_time_to_failure_has_its_own_holding_times():
    model = {"type": "ctmc", "generator": [[-1, 1], [0, 0]], "start": 0}
    result = quantile(model, {"type": "accumulate", "stop": "x == 1"}, 0.999)
    assert_tail(result, np.log(1000), np.log(1000) + 1, 0.02)


def test_a_payoff_that_gives_chances_in_place_of_outcomes_is_refused():
    with pytest.raises(tiltmc.JobError, match=r"barrier\.monitoring"):
        quantile(MARKET, CALL | {"barrier": {"upper": 120, "monitoring": "continuous"}}, 0.99)


def test_a_far_region_of_huge_losses_puts_the_shortfall_in_doubt():
    result = quantile(gaussian(2), expression("x[0] + 1e7 * (x[1] > 5.5)"), 0.99)
    assert not result.reliable
    assert "missed-region" in codes(result)
