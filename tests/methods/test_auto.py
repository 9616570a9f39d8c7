import numpy as np
import pytest
from scipy.stats import norm

import tiltmc
from problems import PROBLEMS, linear
from support import BASKET, CALL, MARKET, assert_matches, codes, event, gaussian, solve


@pytest.mark.parametrize("name", PROBLEMS)
def test_hard_problems(name):
    _, model, payoff, value = PROBLEMS[name]
    assert_matches(solve(model, payoff, rel_tol=0.1), value, 0.075)


@pytest.mark.parametrize(
    ("model", "payoff", "gain"),
    [
        (BASKET, CALL | {"strike": 55}, 2000),
        (BASKET, CALL | {"strike": 70}, 10**6),
        (MARKET | {"dates": 52}, CALL | {"strike": 130, "average": "arithmetic"}, 200_000),
        (MARKET | {"dates": 24, "maturity": 2}, CALL | {"strike": 110, "barrier": {"lower": 80}}, 150),
    ],
)
def test_the_fast_path_cuts_the_variance(model, payoff, gain):
    results = [solve(model, payoff, samples=65_536, seed=seed) for seed in range(1, 6)]
    assert np.median([result.variance_crude / result.variance for result in results]) >= gain


def test_a_black_box_with_two_tails_and_the_choice_explained():
    result = solve(gaussian(), tiltmc.Event(lambda x: 4 - np.abs(x[:, 0])))
    assert_matches(result, 2 * norm.sf(4), 0.01)
    assert "mixture" in result.diagnostics["choice"]
    assert {"effective_samples", "tail_index", "largest_share", "trials"} <= result.diagnostics.keys()


def test_the_chosen_measure_can_be_used_again():
    _, model, payoff, value = PROBLEMS["four-branch"]
    first = solve(model, payoff)
    again = solve(model, payoff, measure=first.measure, optimizer={"type": "fixed", "theta": first.parameter})
    assert_matches(again, value, 0.005)
    assert again.evaluations < 4 * first.evaluations


def test_what_is_named_is_obeyed():
    method = solve(MARKET, CALL, optimizer="cross-entropy").diagnostics["method"]
    assert method == {"estimator": "auto", "measure": "mean-shift", "optimizer": "cross-entropy", "sampler": "sobol"}
    assert solve(MARKET, CALL, sampler="antithetic").diagnostics["method"]["sampler"] == "antithetic"


def test_events_that_are_not_rare_need_no_climb():
    certain, even = solve(gaussian(), event("x[0] < 5000")), solve(gaussian(), event("x[0] > 0"))
    assert (certain.value, certain.reliable, codes(certain)) == (1, True, {"all-agree"})
    assert_matches(even, 0.5, 0.005)
    assert max(certain.evaluations, even.evaluations) < 10_000


@pytest.mark.parametrize("estimator", ["auto", "splitting"])
@pytest.mark.parametrize("when", ["-x[0]**2 > 1", "sin(x[0]) > 2", "floor(x[0]**2) < 0", "x[0] > 5000"])
def test_an_event_that_cannot_be_reached_ends_and_says_so(estimator, when):
    result = solve(gaussian(), event(when), estimator=estimator)
    assert {"not-reached", "no-hits"} <= codes(result)
    assert not result.reliable
    assert result.evaluations < 3e6


def test_a_function_with_no_score_gets_a_best_effort_and_advice():
    result = solve(gaussian(3), lambda x: x.sum(axis=1) > 8)
    assert "no-score" in codes(result)
    assert_matches(result, norm.sf(8 / 3**0.5), 0.01)


def test_nan_far_from_any_sample_is_reported():
    result = solve(gaussian(), event("sqrt(x[0] + 7) > 3"))
    assert "undefined-far-out" in codes(result)
    assert_matches(result, norm.sf(2), 0.01)


@pytest.mark.parametrize("name", ["four-branch", "plane-100", "saddle", "levy-sum"])
def test_a_costly_function_gets_an_honest_answer_in_5000_evaluations(name):
    _, model, payoff, value = PROBLEMS[name]
    result = solve(model, payoff, max_evaluations=5000)
    assert result.evaluations <= 5000
    assert_matches(result, value, 0.15)


def test_more_dimensions_than_sobol_has():
    model = gaussian(22_000)
    assert_matches(solve(model, event("x[0] + x[-1] > 0.5"), samples=1024), norm.sf(0.5**1.5), 0.05)


def test_a_thousand_dimensions():
    _, model, payoff, value = linear(1000)
    assert_matches(solve(model, payoff, rel_tol=0.05), value, 0.025)


@pytest.mark.parametrize(("name", "seed"), [("decoy", 13), ("decoy", 58), ("any-of-30", 21)])
def test_an_unlucky_exploration_still_finds_every_region(name, seed):
    """At these seeds the first population is far off in its mass, or the first laws are poor."""
    _, model, payoff, value = PROBLEMS[name]
    assert_matches(solve(model, payoff, rel_tol=0.1, seed=seed), value, 0.075)


def test_splitting_that_falls_short_of_what_the_exploration_found_is_flagged(monkeypatch):
    monkeypatch.setattr("tiltmc_methods.selection.trial.passes", lambda _: False)
    _, model, payoff, value = PROBLEMS["decoy"]
    with pytest.warns(tiltmc.UnreliableWarning):
        result = solve(model, payoff, rel_tol=0.1, seed=58, max_evaluations=2 * 10**6)
    assert result.diagnostics["method"]["estimator"] == "splitting"
    assert result.value < value / 2
    assert "missed-region" in codes(result)
