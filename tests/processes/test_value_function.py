"""Chains that are tilted by a solve, and the audit by a law that favours no way to fail."""

import numpy as np
import pytest
from scipy import linalg, stats

import tiltmc
from networks import groups, groups_with_one_crew, network, shortcuts
from references import hitting
from support import assert_matches, codes, event, solve
from tiltmc_processes import Hit

QUEUE = network({"n": 1}, [({"n": 1}, 0.3), ({"n": -1}, "0.7 * (n > 0)")])
OVERFLOW = {"type": "hit", "target": "n >= 20", "stop": "n == 0"}, (7 / 3 - 1) / ((7 / 3) ** 20 - 1)
STEPS = np.array([[0.98, 0.02, 0, 0], [0.9, 0.09, 0.01, 0], [0.5, 0.3, 0.199, 0.001], [0, 0, 0.5, 0.5]])
START = np.array([0.999, 0.001, 0, 0])


@pytest.mark.parametrize("problem", [groups(9), groups(30), groups_with_one_crew(12)], ids=["9", "30", "one crew"])
def test_every_one_of_many_ways_to_fail_is_counted(problem):
    assert_matches(solve(*problem[:2], rel_tol=0.05), problem[2], 0.01)


def test_minor_routes_are_counted_and_no_weight_stands_out():
    model, payoff, value = shortcuts()
    assert_matches(result := solve(model, payoff, rel_tol=0.05), value, 0.002)
    assert result.diagnostics["largest_share"] * result.samples < 2


@pytest.mark.parametrize("steps", [3, 40])
def test_a_chain_in_discrete_time_with_an_initial_law(steps):
    model = {"type": "markov-chain", "matrix": STEPS, "start": START, "steps": steps}
    assert_matches(solve(model, event("x == 3")), (START @ np.linalg.matrix_power(STEPS, steps))[3], 0.001)


def test_a_stiff_chain_over_a_long_time():
    generator = np.array([[-1e-3, 1e-3, 0], [1e3, -1e3 - 1e-3, 1e-3], [0, 0, 0]])
    model = {"type": "ctmc", "generator": generator, "start": 0, "horizon": 1e3}
    assert_matches(solve(model, event("x == 2")), linalg.expm(1e3 * generator)[0, 2], 0.002)


def test_a_list_of_states_that_is_too_short_costs_only_variance():
    model = network({"n": 0}, [({"n": 1}, 10)], horizon=1)
    result = solve(model, event("n >= 30"), measure={"type": "value-function", "max_states": 31}, rel_tol=0.02)
    assert_matches(result, stats.poisson(10).sf(29), 0.011)


def test_a_guide_toward_another_target_is_doubted():
    measure = {"type": "value-function", "target": "n >= 17", "stop": "n == 0"}
    assert "other-target" in codes(solve(QUEUE, OVERFLOW[0], measure=measure, rel_tol=0.05))


def test_a_saved_guide_is_solved_again_for_the_new_event():
    model = network({"n": 0}, [({"n": 1}, 1)], horizon=1)
    again = {"start_from": solve(model, event("n > 8")), "optimizer": "fixed"}
    assert_matches(solve(model, event("n > 5"), **again), stats.poisson(1).sf(5), 0.002)
    assert "other-target" in codes(solve(model, lambda x: x[:, 0] > 5, **again))


def test_a_switch_with_thousands_of_events_on_a_path():
    counts = np.arange(201.0)
    births, deaths = 25 + 0.02 * counts * (counts - 1), 1.9 * counts + 6e-5 * counts * (counts - 1) * (counts - 2)
    rates = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1)
    value = hitting(rates - np.diag(rates.sum(axis=1)), counts == 200, horizon=5)[15]
    moves = [({"X": 1}, "25 + 0.02 * X * (X - 1)"), ({"X": -1}, "1.9 * X + 6e-5 * X * (X - 1) * (X - 2)")]
    assert_matches(solve(network({"X": 15}, moves, horizon=5), {"type": "hit", "target": "X >= 200"}), value, 0.005)


def test_a_condition_on_the_time_needs_a_target_of_its_own():
    payoff = OVERFLOW[0] | {"target": "n >= 20 and t > 0"}
    with pytest.raises(tiltmc.JobError, match="Give one without it"):
        solve(QUEUE, payoff, measure="value-function")
    measure = {"type": "value-function", "target": "n >= 20", "stop": "n == 0"}
    assert_matches(solve(QUEUE, payoff, measure=measure), OVERFLOW[1], 0.001)


def test_the_audit_finds_the_groups_that_a_tilt_starves():
    model, payoff, value = groups(12)
    job = {"measure": {"type": "value-function", "target": "max(x[:8]) >= 3"}, "rel_tol": 0.05}
    unaudited = solve(model, payoff, estimator={"type": "two-stage", "search": False}, **job)
    assert "missed-region" not in codes(unaudited)
    assert unaudited.interval[1] < 0.8 * value
    assert any("miss a region" in warning["message"] for warning in solve(model, payoff, **job).warnings)


def test_the_audit_finds_a_start_that_a_tilt_starves():
    model = {"type": "markov-chain", "matrix": np.eye(3), "start": [0.98, 0.01, 0.01], "steps": 1}
    result = solve(model, event("x > 0"), measure={"type": "value-function", "target": "x == 1", "final": True})
    assert "missed-region" in codes(result)


class Understated(Hit):
    def stated(self, model):
        return super().stated(model) | {"target": "g0 >= 3"}


def test_a_solved_tilt_is_audited_too():
    model, payoff, value = groups(2)
    result = solve(model, Understated(payoff["target"]), strategy="solved", rel_tol=0.05)
    assert result.value < 0.8 * value
    assert "missed-region" in codes(result)


@pytest.mark.parametrize("evaluations", [1000, 10_000, 40_000])
@pytest.mark.parametrize("strategy", [None, "paths"])
def test_a_short_budget_gives_the_right_value_or_a_doubt(evaluations, strategy):
    model, payoff, value = groups(4)
    result = solve(model, payoff, rel_tol=0.05, max_evaluations=evaluations, strategy=strategy)
    if strategy:
        assert not result.reliable
    else:
        assert_matches(result, value, 0.005)
