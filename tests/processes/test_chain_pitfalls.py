"""Chains on which plain paths all agree on a wrong answer, or never end."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import tiltmc
from networks import network
from support import assert_matches, codes, event, solve

PUMPS = [[-2, 2, 0], [5, -6, 1], [0, 0, 0]]
DEATH = [[-1, 1], [0, 0]]


def ctmc(generator, **keys):
    return {"type": "ctmc", "generator": generator, "start": 0, **keys}


@pytest.mark.parametrize("conditions", [{"target": "x == 2", "stop": "t > 0.1"}, {"target": "x == 2 and t <= 0.1"}])
def test_a_limit_on_the_time_takes_effect_between_jumps(conditions):
    result = solve(ctmc(PUMPS), {"type": "hit", **conditions}, rel_tol=0.03)
    assert_matches(result, linalg.expm(0.1 * np.array(PUMPS))[0, 2], 0.015)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (ctmc([[-1, 1], [1, -1]], horizon=2), "x == 0 and t >= 1 and t <= 1.01"),
        (ctmc(DEATH), "x == 1 and t > 3 and t < 9"),
    ],
)
def test_a_condition_that_holds_only_between_jumps_is_flagged(model, target):
    result = solve(model, {"type": "hit", "target": target}, rel_tol=0.1)
    assert not result.reliable
    assert "between-jumps" in codes(result)


@pytest.mark.parametrize(
    "model",
    [
        ctmc([[-3, 2, 1], [0, 0, 0], [0, 0, 0]]),
        {"type": "markov-chain", "matrix": [[0, 2 / 3, 1 / 3], [0, 1, 0], [0, 0, 1]], "start": 0},
    ],
    ids=["ctmc", "markov-chain"],
)
def test_a_path_that_can_no_longer_move_is_judged_as_time_goes_on(model):
    assert_matches(solve(model, {"type": "hit", "target": "x == 2 and t >= 7.5"}, rel_tol=0.05), 1 / 3, 0.026)


@pytest.mark.parametrize(
    "model",
    [
        ctmc(PUMPS, horizon=0),
        network({"n": 0}, [({"n": 1}, 1)], horizon=0),
        {"type": "markov-chain", "matrix": [[0.5, 0.5], [0, 1]], "start": 0, "steps": 0},
        {"type": "compound-poisson", "intensity": 1, "size": {"dist": "expon"}, "horizon": 0},
    ],
    ids=lambda model: model["type"],
)
def test_with_no_time_to_move_the_value_is_exact(model):
    for payoff, value in (({"type": "hit", "target": "sum(x) > 0"}, 0), (event("sum(x) == 0"), 1)):
        result = solve(model, payoff)
        assert (result.value, result.stderr, result.reliable) == (value, 0, True)


def test_a_net_rate_works_once_it_is_split_as_advised():
    species, forward, back = {"A": 10, "B": 0}, {"A": -1, "B": 1}, {"A": 1, "B": -1}
    with pytest.raises(tiltmc.RunError, match="split the reaction in two"):
        solve(network(species, [(forward, "0.12 * A - B")], horizon=9), event("B >= 5"))
    result = solve(network(species, [(forward, "0.12 * A"), (back, "B")], horizon=9), event("B >= 5"))
    assert_matches(result, stats.binom.sf(4, 10, -0.12 / 1.12 * math.expm1(-1.12 * 9)), 0.005)


@pytest.mark.parametrize(
    ("model", "when", "truth"),
    [
        (ctmc(DEATH, horizon=20), "x == 0", math.exp(-20)),
        ({"type": "markov-chain", "matrix": [[0.5, 0.5], [0, 1]], "start": 0, "steps": 40}, "x == 0", 2**-40),
        (network({"a": 5}, [({"a": -1}, "a")], horizon=10), "a >= 3", stats.binom.sf(2, 5, math.exp(-10))),
    ],
)
def test_a_long_survival_is_reached(model, when, truth):
    assert_matches(solve(model, event(when), rel_tol=0.025), truth, 0.015)


def test_a_rare_move_to_a_long_wait_counts_in_the_mean_time():
    model = ctmc([[-1 - 1e-6, 1, 1e-6], [0, 0, 0], [0, 1e-7, -1e-7]])
    assert_matches(solve(model, {"type": "accumulate", "stop": "x == 1"}), 11 / (1 + 1e-6), 0.005)


def test_two_rare_moves_to_a_costly_state_count_in_the_mean_cost():
    generator = np.array([[-1e-3, 1e-3, 0], [1, -1.001, 1e-3], [0, 1, -1]])
    with_cost = np.block([[generator, np.array([[1], [1], [1e7]])], [np.zeros(4)]])
    result = solve(ctmc(generator, horizon=10), {"type": "accumulate", "rate": "1e7 if x == 2 else 1"}, rel_tol=0.025)
    assert_matches(result, linalg.expm(10 * with_cost)[0, 3], 0.015)


def test_a_path_with_endless_events_keeps_to_the_budget():
    result = solve(ctmc([[-1e12, 1e12], [1e12, -1e12]], horizon=10), event("x == 1"), estimator="crude", max_seconds=1)
    assert (result.status, result.reliable) == ("budget", False)
