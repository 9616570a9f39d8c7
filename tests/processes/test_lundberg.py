"""Compound Poisson processes under the exponential tilt that is solved for."""

import numpy as np
import pytest
from scipy import stats

import tiltmc
from path_problems import CLAIMS, claims, ruin
from support import assert_matches, event, solve
from tiltmc_processes import CompoundPoisson


@pytest.mark.parametrize("name", CLAIMS)
def test_nothing_is_spent_on_tuning(name):
    model, payoff, value = CLAIMS[name]
    assert_matches(result := solve(model, payoff, rel_tol=0.05), value, 0.03)
    assert result.evaluations < 20_000


def test_the_root_is_lundbergs():
    assert solve(*ruin(0.8, 50)[:2]).measure["root"] == pytest.approx(0.2, rel=1e-6)


def test_a_barrier_below():
    model = claims({"dist": "weibull_max", "c": 1}, drift=1.25)
    assert_matches(solve(model, {"type": "hit", "target": "50 + x < 0"}), ruin(0.8, 50)[2], 0.001)


def test_both_tails_of_a_sum():
    counts = np.arange(1, 100)
    value = 2 * stats.poisson.pmf(counts, 10) @ stats.norm.sf(18 / counts**0.5)
    assert_matches(solve(claims({"dist": "norm"}, horizon=10), event("abs(x) > 18"), rel_tol=0.05), value, 0.026)


@pytest.mark.parametrize(
    "size",
    [{"dist": "gamma", "a": 0.3}, {"dist": "lognorm", "s": 2}, {"dist": "uniform"}, {"dist": "poisson", "mu": 3}],
    ids=lambda size: size["dist"],
)
def test_the_table_of_sizes_agrees_with_scipy(size):
    marks, keys = np.random.default_rng(1).uniform(-4, 4, 500), dict(size)
    exact = getattr(stats, keys.pop("dist"))(**keys).ppf(stats.norm.cdf(marks))
    assert CompoundPoisson(intensity=1, size=size, horizon=1).sizes(marks) == pytest.approx(exact, rel=1e-7, abs=1e-9)


def test_a_root_that_the_tail_cannot_bear_is_refused_and_a_cap_mends_it():
    model, payoff, value = CLAIMS["heavy claims"]
    with pytest.raises(tiltmc.JobError, match="give a `cap`"):
        solve(model, payoff, measure={"type": "lundberg", "root": 1e-8})
    result = solve(model, payoff, measure={"type": "lundberg", "root": 1e-8, "cap": 1e9}, rel_tol=0.05)
    assert_matches(result, value, 0.026)
