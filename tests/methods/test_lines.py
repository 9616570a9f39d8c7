from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

import tiltmc
from problems import ALONG_LINES
from support import BASKET, BASKET_PRICES, MARKET, assert_matches, expression, solve
from tiltmc_methods.numerics.profiles import STEP, Profile


@pytest.mark.parametrize("root", [-3.0, 0.004, 2.3456, 8.5])
def test_a_profile_knows_its_mean(root):
    profile = Profile(1 + np.sin(np.arange(200) * STEP * 3))
    ends = np.append(np.arange(200) * STEP, 14)
    parts = (
        integrate.fixed_quad(lambda s: profile(s) * stats.norm.pdf(root + s), low, high, n=40)[0]
        for low, high in pairwise(ends)
    )
    assert profile.means(np.array([root]))[0] == pytest.approx(sum(parts), rel=1e-7, abs=0)


@pytest.mark.parametrize("name", ALONG_LINES)
def test_a_line_is_integrated_without_bias_however_often_it_crosses(name):
    _, model, payoff, value = ALONG_LINES[name]
    result = solve(model, payoff, rel_tol=3e-4)
    assert_matches(result, value, 1.5e-4)
    assert "by probes" in result.diagnostics["choice"]


@pytest.mark.parametrize(
    "payoff",
    [lambda x: np.exp(-0.05) * np.maximum(x.mean(axis=1) - 55, 0), expression("max(mean(x) - 55, 0)", discount=True)],
)
def test_a_basket_gets_the_same_gain_however_it_is_written(payoff):
    result = solve(BASKET, payoff, samples=2**15)
    assert_matches(result, BASKET_PRICES[55], 1e-4)
    assert result.evaluations < 3.5 * 2**15


def test_every_probe_counts_against_the_budget():
    calls = []
    result = solve(
        BASKET, tiltmc.Event(lambda x: calls.append(len(x)) or 55 - x.mean(axis=1)), rel_tol=1e-6, max_evaluations=10**5
    )
    assert "by probes" in result.diagnostics["choice"]
    assert sum(calls) == result.evaluations <= 10**5


def test_a_feature_that_no_check_has_met_is_allowed_for():
    """The probes are exact here, so without a floor the error would be far under what one unlucky check can add."""
    result = solve(MARKET | {"assets": 2, "correlation": 0.99}, expression("max(mean(x) - 110, 0)"), samples=2**14)
    assert "by probes" in result.diagnostics["choice"]
    assert result.stderr >= 0.99 * result.value / result.samples
