import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tiltmc
from support import assert_matches, assert_mean, codes, event, expression, gaussian, points, solve
from tiltmc_finance import BlackScholes
from tiltmc_methods import Bypass, MeanShift, Mixture, Piecewise, Proposal, Untilted
from tiltmc_processes import RandomVector

MODEL = BlackScholes(spot=[1, 2], vol=0.2, maturity=1, dates=[0.3, 1])
TUNABLE = {
    "full": MeanShift(),
    "drift": MeanShift(basis="drift"),
    "matrix": MeanShift(basis=[[1, 0], [1, 1], [0, -1], [0.5, 0]]),
    "mixture": Mixture(3),
    "bypass": Bypass(["normal", "exponential", "exponential", "normal"]),
    "piecewise": Piecewise(edges=[0.1, 0.6, 0.99]),
}
UNIFORM = {"type": "uniform", "dim": 1}
STEP = expression("100 if x[0] <= 0.01 else 1")

each_measure = pytest.mark.parametrize("measure", TUNABLE.values(), ids=TUNABLE)
seeded = settings(derandomize=True, deadline=None, max_examples=5, database=None)


def somewhere(measure, seed, count):
    family = measure.family(MODEL)
    theta = family.natural + np.random.default_rng(seed).uniform(-0.3, 0.3, len(family.natural))
    return family, theta, *family.draw(theta, points(count, family.dim, seed))


@each_measure
@seeded
@given(seed=st.integers(0, 10**6))
def test_weights_average_to_one_and_restore_the_models_law(measure, seed):
    family, theta, noise, log_weights = somewhere(measure, seed, 20_000)
    weighted = np.exp(log_weights)[:, None] * np.column_stack([np.ones(len(noise)), noise, noise > 1])
    assert_mean(weighted, [1] + [0] * 4 + [stats.norm.sf(1)] * 4, 0.02)
    assert family.log_ratio(theta, family.statistics(noise)) == pytest.approx(log_weights, abs=1e-9)


@each_measure
def test_the_natural_parameter_gives_weight_one(measure):
    family, _, noise, _ = somewhere(measure, 1, 100)
    assert family.log_ratio(family.natural, family.statistics(noise)) == pytest.approx(0, abs=1e-12)


@each_measure
@seeded
@given(seed=st.integers(0, 10**6))
def test_derivatives_agree_with_finite_differences(measure, seed):
    family, theta, noise, _ = somewhere(measure, seed, 20)
    statistics, weights, nudges = family.statistics(noise), np.linspace(0, 1, 20), 1e-6 * np.eye(len(theta))

    def slopes(function):
        return np.array([function(theta + nudge) - function(theta - nudge) for nudge in nudges]).T / 2e-6

    assert family.jacobian(theta, statistics) == pytest.approx(
        slopes(lambda t: family.log_ratio(t, statistics)), abs=1e-6
    )
    if tiltmc.Trait.CONVEX in measure.offers:
        curvature = family.curvature(theta, statistics, weights)
        expected = slopes(lambda t: family.jacobian(t, statistics).T @ weights)
        assert (curvature if curvature.ndim == 2 else np.diag(curvature)) == pytest.approx(expected, abs=1e-6)


def test_the_models_own_law_has_no_weights():
    family = Untilted().family(MODEL)
    assert family.draw(family.start, points(10, 4))[1] is None


@pytest.mark.parametrize(
    "measure",
    [
        Proposal(inputs=[stats.t(5, 1, 2), stats.gamma(1, scale=3)]),
        Proposal(law=stats.multivariate_t([1, 2], 4 * np.eye(2), df=4)),
    ],
)
def test_a_proposal_is_weighted_by_the_copulas_density(measure):
    model = RandomVector([stats.norm(1), stats.gamma(2)], correlation=0.4)
    family = measure.family(model)
    noise, log_weights = family.draw(family.start, points(50_000, 2))
    assert_mean(
        np.exp(log_weights)[:, None] * np.column_stack([np.ones(50_000), noise, noise.prod(axis=1)]), [1, 0, 0, 0], 0.02
    )


def test_the_step_integral_of_the_short_lecture():
    job = {"estimator": "two-stage", "samples": 10**6}
    fixed = solve(
        UNIFORM, STEP, measure={"type": "piecewise", "edges": [0.01], "heights": [2, 1]}, optimizer="fixed", **job
    )
    assert_matches(fixed, 1.99, 0.004)
    assert fixed.variance == pytest.approx(47.54, rel=0.03)
    tuned = solve(UNIFORM, STEP, measure={"type": "piecewise", "edges": [0.01]}, **job)
    assert_matches(tuned, 1.99, 1e-4)
    assert tuned.variance < 0.1


def test_placed_edges_reach_a_rare_event():
    result = solve(gaussian(2), event("x[0] > 5"), measure="piecewise")
    assert_matches(result, stats.norm.sf(5), 0.01)
    assert np.shape(result.measure["cuts"]) == (2, 7)


def test_two_components_find_two_tails():
    result = solve(gaussian(), event("x[0] > 3.5 or x[0] < -3.7"), measure={"type": "mixture", "components": 2})
    assert_matches(result, 3.404288e-4, 0.01)
    assert sorted(result.parameter[2:]) == pytest.approx([-3.94, 3.75], abs=0.1)


def test_a_narrow_proposal_has_heavy_weights():
    measure = {"type": "proposal", "inputs": [{"dist": "norm", "scale": 0.4}]}
    for settings_ in ({"estimator": "two-stage", "samples": 10_000}, {"max_evaluations": 10**6}):
        result = solve(gaussian(), expression("x[0]**2"), measure=measure, **settings_)
        assert "heavy-weights" in codes(result)
        assert not result.reliable


def test_a_proposal_that_misses_part_of_the_support_is_refused_or_flagged():
    shifted = {"type": "proposal", "inputs": [{"dist": "expon", "loc": 4, "scale": 0.3}]}
    with pytest.raises(tiltmc.JobError, match=r"measure\.inputs: input 0 is drawn on \[4"):
        solve(gaussian(), event("x[0] > 4"), measure=shifted)
    assert_matches(solve(gaussian(), event("x[0] > 4"), measure=shifted | {"partial": True}), stats.norm.sf(4), 0.01)
    for measure in (shifted | {"partial": True}, Proposal(law=stats.expon(4, 0.3))):
        assert "missed-region" in codes(solve(gaussian(), event("x[0] > 3.9"), measure=measure))


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ({"type": "mean-shift", "basis": "drift"}, "measure.basis: 'drift' needs a model that moves in time"),
        ({"type": "mean-shift", "basis": [[1, 2], [2, 4]]}, "linearly independent"),
        ({"type": "mean-shift", "basis": [[1]]}, "has 1 rows"),
        ({"type": "mixture", "means": [[0, 0]]}, "measure.means: expected 2 rows of 2"),
        ({"type": "bypass", "law": ["normal"]}, "measure.law: has 1 entries"),
        ({"type": "piecewise", "edges": [0.5, 0.4]}, "must rise"),
        ({"type": "piecewise", "edges": [0.5], "heights": [1, 0]}, "measure.heights: must be above 0"),
        ({"type": "proposal", "inputs": [{"dist": "poisson", "mu": math.pi}]}, "density"),
    ],
)
def test_a_bad_measure_is_refused(measure, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(gaussian(2), event("x[0] > 1"), measure=measure)
