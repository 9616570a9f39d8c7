import math

import numpy as np
import pytest
from scipy import stats

import tiltmc
from support import assert_matches, codes, event, expression, points, solve
from tiltmc_processes.jumps.counts import nonzero_counts

CLAIMS = {"type": "compound-poisson", "intensity": 1, "size": {"dist": "expon"}, "drift": -1.5}


@pytest.mark.parametrize("mean", [0.01, 3, 23, 25, 4000])
def test_counts_are_the_quantiles_and_the_rests_are_uniform(mean):
    uniforms = points(20_000, 1).uniforms.T
    active, counts, rests = nonzero_counts(uniforms, np.array([mean]))
    expected = stats.poisson.ppf(uniforms[0], mean)
    assert np.array_equal(active, np.flatnonzero(expected))
    assert np.array_equal(counts, expected[active])
    assert stats.kstest(rests, "uniform").pvalue > 1e-5


def test_poisson_tails_on_both_sides():
    law = stats.poisson(60)
    result = solve({"type": "poisson", "mean": [25, 35]}, event("sum(x) <= 25 or sum(x) >= 103"))
    assert_matches(result, law.cdf(25) + law.sf(102), 0.01)


@pytest.mark.parametrize("payoff", [event("x >= 30"), {"type": "hit", "target": "x >= 30"}], ids=["event", "hit"])
def test_a_poisson_process_reaches_30(payoff):
    model = CLAIMS | {"intensity": 10, "drift": 0, "horizon": 1, "size": {"dist": "randint", "low": 1, "high": 2}}
    assert_matches(solve(model, payoff, rel_tol=0.03), stats.poisson(10).sf(29), 0.02)


def test_the_mean_at_the_horizon():
    assert_matches(solve(CLAIMS | {"horizon": 4}, expression("x")), -2, 0.01)


@pytest.mark.parametrize(
    "method", [{}, {"optimizer": "saa-newton"}, {"optimizer": "cross-entropy"}, {"estimator": "online"}], ids=str
)
def test_ruin_with_no_horizon(method):
    assert_matches(
        solve(CLAIMS, {"type": "hit", "target": "x > 20"}, rel_tol=0.03, **method), math.exp(-20 / 3) / 1.5, 0.02
    )


def test_a_path_is_looked_at_just_before_each_jump():
    """A process that only jumps up passes -3 continuously, with the chance exp(-3 r) for the root r of its exponent."""
    result = solve(CLAIMS | {"drift": -0.5}, {"type": "hit", "target": "x < -3", "stop": "x > 25"})
    assert_matches(result, math.exp(-3), 0.01)


def test_a_cap_that_cuts_paths_short_is_reported():
    result = solve(CLAIMS, {"type": "hit", "target": "x > 2", "max_steps": 50}, estimator="crude")
    assert not result.reliable
    assert "cut-short" in codes(result)


@pytest.mark.parametrize(
    ("model", "payoff", "message"),
    [
        (CLAIMS, event("x > 1"), "needs a `horizon`"),
        (CLAIMS | {"intensity": -1}, event("x > 1"), "model.intensity"),
        (CLAIMS, {"type": "accumulate", "stop": "x < -1"}, "payoff.stop: cannot use `x`"),
        ({"type": "poisson", "mean": [1, -1]}, event("x[0] > 1"), "model.mean: must be at least 0"),
        ({"type": "poisson", "mean": [1]}, {"type": "hit", "target": "x[0] > 1"}, "moves in time"),
    ],
)
def test_bad_jobs_are_refused(model, payoff, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(model, payoff)


def test_a_far_count_that_pays_hugely_is_found_or_flagged():
    job = {"type": "poisson", "mean": [5]}, expression("x[0] + 1e12 * (x[0] >= 27)")
    assert_matches(solve(*job), 5 + 1e12 * stats.poisson.sf(26, 5), 0.005)
    assert "missed-region" in codes(solve(*job, estimator="two-stage"))


def test_a_claim_that_almost_never_comes_is_counted():
    model = CLAIMS | {"intensity": 1e-6, "drift": 0, "horizon": 1}
    assert_matches(solve(model, expression("1 + 1e6 * x"), rel_tol=0.02), 2, 0.01)


def test_a_boundary_may_move_with_the_time():
    result = solve(CLAIMS | {"drift": 0}, {"type": "hit", "target": "x > 10 + 1.5 * t"}, rel_tol=0.03)
    assert_matches(result, math.exp(-10 / 3) / 1.5, 0.015)
