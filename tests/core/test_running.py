"""Stopping, budgets, numerics, and payoffs that misbehave."""

import itertools
import math
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm
from threadpoolctl import threadpool_info, threadpool_limits

import tiltmc
from support import CALL, CALL_PRICE, MARKET, assert_matches, codes, event, expression, gaussian, solve
from tiltmc_methods import Crude

ESTIMATORS = ["auto", "crude", "two-stage", "online", "sequential", "self-normalized", "splitting"]


class Counted:
    def __init__(self, function):
        self.function, self.rows = function, []

    def __call__(self, x):
        self.rows.append(len(x))
        return self.function(x)


def test_stops_at_either_tolerance():
    relative, absolute = solve(MARKET, CALL, rel_tol=1e-5), solve(MARKET, CALL, rel_tol=1e-9, abs_tol=0.01)
    assert relative.status == absolute.status == "converged"
    assert np.ptp(relative.interval) / 2 <= 1e-5 * relative.value
    assert np.ptp(absolute.interval) / 2 <= 0.01
    assert_matches(relative, CALL_PRICE, 1e-5)


def test_confidence_sets_the_width():
    result = solve(MARKET, CALL, estimator="crude", samples=100_000, confidence=0.99)
    assert np.ptp(result.interval) / 2 / result.stderr == pytest.approx(2.576, abs=0.02)
    assert result.variance == pytest.approx(result.variance_crude)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_budget_of_evaluations_is_kept_and_counted(estimator):
    margin = Counted(lambda x: 2 - x.sum(axis=1))
    result = solve(gaussian(3), tiltmc.Event(margin), estimator=estimator, rel_tol=1e-9, max_evaluations=5000)
    assert result.status == "budget"
    assert "budget" in codes(result)
    assert 2500 < result.evaluations == sum(margin.rows) <= 5000
    assert_matches(result, norm.sf(2 / 3**0.5), 0.1)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_budget_of_time_ends_a_run(estimator):
    result = solve(MARKET, CALL, estimator=estimator, rel_tol=1e-14, max_seconds=0.2)
    assert result.status == "budget"
    assert any("max_seconds" in warning["message"] for warning in result.warnings)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("limit", [{"max_evaluations": 100}, {"samples": 2}, {"max_seconds": 1e-9}])
def test_tiny_budgets_end_in_order(estimator, limit):
    result = solve(gaussian(2), event("x[0] > 4"), estimator=estimator, **limit)
    assert not result.reliable or result.interval[0] <= norm.sf(4) <= result.interval[1]
    assert result.evaluations <= limit.get("max_evaluations", math.inf)


def test_an_event_that_never_happened_is_not_zero():
    with pytest.warns(tiltmc.UnreliableWarning, match="no-hits"):
        result = solve(gaussian(), event("x[0] > 6"), estimator="crude", samples=10_000)
    assert not result.reliable
    assert result.interval == pytest.approx((0, 3e-4), rel=0.01)
    assert_matches(solve(gaussian(), event("x[0] > 6")), 9.8659e-10, 0.01)


def test_samples_that_all_agree_get_a_binomial_interval():
    result = solve(gaussian(), event("x[0] < 40"), estimator="crude", samples=1000)
    assert (result.value, result.reliable, codes(result)) == (1, True, {"all-agree"})
    assert result.interval == pytest.approx((0.05 ** (1 / 1000), 1))


def test_a_mean_of_zero_ends_early_and_advises_an_absolute_tolerance():
    result = solve(gaussian(), expression("x[0]"))
    assert (result.status, codes(result)) == ("budget", {"near-zero"})
    assert "abs_tol" in result.warnings[0]["message"]
    assert result.evaluations < 10**6


@pytest.mark.parametrize("constant", [1, 1e60])
def test_constants_are_exact(constant):
    result = solve(gaussian(), expression(constant))
    assert (result.value, result.stderr, result.reliable) == (constant, 0, True)
    black_box = solve(gaussian(), lambda x: np.full(len(x), constant))
    assert (black_box.value, codes(black_box)) == (constant, {"all-agree"})


def test_a_large_offset_keeps_the_error():
    result = solve(gaussian(), expression("1e9 + x[0]"), estimator="crude", samples=10_000)
    assert result.stderr == pytest.approx(0.01, rel=0.03)
    assert abs(result.value - 1e9) < 4.5 * result.stderr


def test_tiny_values_keep_their_error_or_say_that_they_underflow():
    assert_matches(solve(gaussian(), event("x[0] > 30")), 4.9067e-198, 0.01)
    result = solve(gaussian(), event("x[0] > 40"))
    assert (result.reliable, codes(result)) == (False, {"underflow"})
    assert result.diagnostics["log10_value"] == pytest.approx(-349.44, abs=0.015)


@pytest.mark.parametrize(
    "payoff", [expression("log(x[0] + 2)"), event("log(x[0] + 2) > 1"), tiltmc.Event(lambda x: np.log(x[:, 0] + 2))]
)
def test_nan_is_an_error_with_a_count_and_an_input(payoff):
    with pytest.raises(tiltmc.RunError, match=r"NaN on \d+ of [\d,]+ samples, for instance at x = \[-[23]\."):
        solve(gaussian(), payoff)


def test_a_branch_that_is_not_taken_may_be_undefined():
    result = solve(gaussian(), expression("log(x[0]) if x[0] > 0 else 0"))
    assert_matches(result, -(np.euler_gamma + math.log(2)) / 4, 0.01)


@pytest.mark.parametrize(
    ("function", "shape"), [(lambda x: 1.0, r"\(\)"), (lambda x: x, r"\(\d+, 2\); expected|\(\d+, 2\) for")]
)
def test_a_wrong_shape_is_an_error(function, shape):
    with pytest.raises(tiltmc.RunError, match=f"returned shape ({shape})"):
        solve(gaussian(2), function)


def test_a_payoff_may_write_to_its_input():
    def vandal(x):
        x -= 3
        return np.maximum(x[:, 0], 0)

    assert solve(gaussian(), vandal).value == solve(gaussian(), lambda x: np.maximum(x[:, 0] - 3, 0)).value


def test_a_payoff_that_drifts_is_flagged():
    calls = itertools.count()
    result = solve(gaussian(), lambda x: x[:, 0] + next(calls), estimator="crude", samples=8192)
    assert "disagreement" in codes(result)
    assert not result.reliable


@pytest.mark.parametrize(("calls", "has_value"), [(0, False), (3, True)])
def test_an_interrupt_carries_the_partial_result(calls, has_value):
    count = itertools.count()

    def payoff(x):
        if next(count) == calls:
            raise KeyboardInterrupt
        return x[:, 0] ** 2

    with pytest.raises(tiltmc.Interrupted) as caught:
        solve(gaussian(), payoff, estimator="crude", rel_tol=1e-6, executor={"type": "threads", "workers": 1})
    assert caught.value.result.status == "interrupted"
    assert (caught.value.result.to_dict()["value"] is not None) == has_value


def test_blas_is_limited_during_a_run_and_restored_after():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    seen = set()
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        solve(gaussian(), lambda x: seen.update(threads()) or x[:, 0], estimator="crude", samples=10)
        assert seen <= {1}
        assert threads() == before


def test_tallies_merge_across_scales():
    rng = np.random.default_rng(1)
    values, logs = rng.normal(size=3000), rng.normal(size=3000) + np.repeat([-900, -890, -905], 1000)
    parts = [
        tiltmc.Tally.of(tiltmc.Terms(values[k : k + 1000], logs[k : k + 1000]), tiltmc.Replicates())
        for k in (0, 1000, 2000)
    ]
    merged = parts[0].merge(parts[1]).merge(parts[2])
    terms = values * np.exp(logs - merged.exponent * math.log(2))
    assert merged.terms.mean == pytest.approx(terms.mean())
    assert merged.terms.squares == pytest.approx(3000 * terms.var())
    assert merged.largest == pytest.approx(np.sort(np.abs(terms))[-256:])


def test_a_block_in_a_thread_ends_when_its_result_is_no_longer_wanted():
    """Otherwise Ctrl-C would wait for it."""
    started, ended = threading.Event(), []

    def block(item):
        if not item:
            started.wait(60)
            raise KeyboardInterrupt
        started.set()
        try:
            for _ in range(6000):
                time.sleep(0.01)
                tiltmc.keep_time()
        except tiltmc.BudgetSpent:
            ended.append(item)

    estimator = SimpleNamespace(defaults=Crude.defaults, estimate=lambda run: list(run.map(block, [0, 1])))
    with pytest.raises(tiltmc.Interrupted):
        solve(gaussian(), expression("x[0]"), estimator=estimator, executor={"type": "threads", "workers": 2})
    assert ended == [1]
