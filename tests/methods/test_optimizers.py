import math

import numpy as np
import pytest
from scipy import optimize
from scipy.stats import norm

import tiltmc
from support import BASKET, BASKET_PRICES, CALL, MARKET, assert_matches, codes, event, expression, gaussian, solve

TUNERS = ["saa-newton", "saa-quasi-newton", "truncated-sa", "robust-sa", "cross-entropy", "mode"]
DIGITAL = event("x[0] < -2")

# Xu (2016): both examples, with their values and least variances recomputed by quadrature.
XU_CALL = (
    MARKET | {"spot": 31, "vol": 0.1, "maturity": 0.25},
    CALL | {"strike": 35},
    "mean-shift",
    0.00853022,
    7.5813e-5,
)
XU_UNIFORMS = (
    {"type": "uniform", "dim": 3},
    event("mean(x) >= 0.85"),
    {"type": "bypass", "law": "exponential"},
    0.0151875,
    2.5707e-3,
)


def digital_variance(shift):
    return math.exp(shift**2) * norm.cdf(shift - 2) - norm.cdf(-2) ** 2


def tuned(optimizer, model=None, payoff=DIGITAL, **settings):
    return solve(
        model or gaussian(), payoff, **{"estimator": "two-stage", "samples": 100_000, **settings}, optimizer=optimizer
    )


@pytest.mark.parametrize(
    ("estimator", "optimizer"),
    [*(("two-stage", name) for name in TUNERS), ("online", "truncated-sa"), ("sequential", "cross-entropy")],
)
def test_defaults_reach_the_least_variance_on_the_basket(estimator, optimizer):
    result = tuned(optimizer, BASKET, CALL | {"strike": 55}, estimator=estimator)
    assert_matches(result, BASKET_PRICES[55], 3e-3)
    assert result.variance <= 1.15 * 0.1426
    assert result.variance_crude == pytest.approx(1.865, rel=0.05)


def test_the_digital_put_of_the_short_lecture():
    best = optimize.minimize_scalar(digital_variance, (-3, -2))
    assert tuned({"type": "fixed", "theta": -2}).variance == pytest.approx(digital_variance(-2), rel=0.02)
    newton = tuned("saa-newton")
    assert newton.parameter == pytest.approx([best.x], abs=0.03)
    assert newton.variance == pytest.approx(best.fun, rel=0.02)


def test_newton_evaluates_its_pilot_once():
    estimator = {"type": "two-stage", "pilot": 5000, "search": False}
    assert tuned("saa-newton", estimator=estimator, samples=1000).evaluations == 6000


def test_a_constant_drift_is_nearly_as_good_as_a_full_shift():
    market, payoff = MARKET | {"maturity": 2, "dates": 24}, CALL | {"strike": 110, "barrier": {"lower": 95}}
    for basis, size, variance in (("drift", 1, 49.55), ("full", 24, 41.34)):
        result = tuned("saa-newton", market, payoff, measure={"type": "mean-shift", "basis": basis})
        assert_matches(result, 7.56351, 4e-3)
        assert (len(result.parameter), result.variance) == (size, pytest.approx(variance, rel=0.05))


@pytest.mark.parametrize("optimizer", TUNERS)
def test_climbs_to_an_event_that_no_pilot_reaches_in_300_dimensions(optimizer):
    result = tuned(optimizer, gaussian(300), event("sum(x[:30]) / sqrt(30) > 5"), samples=20_000)
    assert_matches(result, norm.sf(5), 0.03)


def test_mode_finds_the_design_point_and_the_peak():
    design = tuned("mode", gaussian(2), event("x[0] - 0.1 * (x[1] - 1)**2 > 4"), samples=4000)
    along = optimize.minimize_scalar(lambda y: (4 + 0.1 * (y - 1) ** 2) ** 2 + y**2).x
    assert design.parameter == pytest.approx([4 + 0.1 * (along - 1) ** 2, along], abs=0.01)
    measure = {"type": "mean-shift", "basis": [[2, 0], [1, 1]]}
    peak = tuned("mode", gaussian(2), expression("exp(x[0] - 2 * x[1])"), measure=measure, samples=4000)
    assert peak.parameter == pytest.approx([0.5, -2.5], abs=0.01)


@pytest.mark.parametrize("gradient", ["averaged", "u1", "u2", "lemaire-pages"])
@pytest.mark.parametrize("keys", [{}, {"gain": 0.02, "batch": 1, "climb": False}])
def test_each_gradient_has_the_same_root(gradient, keys):
    optimizer = {"type": "truncated-sa", "gradient": gradient, **keys}
    payoff = expression("exp(x[0] / 2) * 2")
    result = tuned(
        optimizer | ({"gain": 0.1} if keys else {}), payoff=payoff, estimator="online", samples=3000 if keys else 50_000
    )
    assert result.parameter == pytest.approx([0.5], abs=0.1)
    assert_matches(result, 2 * math.exp(1 / 8), 0.005)


def test_a_gain_that_is_far_too_large_is_reported_and_adds_no_bias():
    result = tuned({"type": "truncated-sa", "gain": 1e12, "radius": 0.01}, samples=20_000)
    assert "not-tuned" in codes(result)
    assert_matches(result, norm.cdf(-2), 0.06)


@pytest.mark.parametrize("acceleration", ["none", "directsub", "sa", "saa"])
@pytest.mark.parametrize("example", [XU_CALL, XU_UNIFORMS], ids=["call", "uniforms"])
def test_xus_examples(example, acceleration):
    model, payoff, measure, value, least = example
    result = tuned(
        {"type": "robust-sa", "acceleration": acceleration}, model, payoff, measure=measure, estimator="online"
    )
    assert_matches(result, value, 0.015)
    assert tuned({"type": "fixed", "theta": result.parameter}, model, payoff, measure=measure).variance <= 1.2 * least


def test_a_result_on_the_edge_of_a_given_box_says_so():
    model, payoff, measure, value, _ = XU_UNIFORMS
    optimizer = {"type": "robust-sa", "lower": 0.7, "upper": 1.3, "shared": True, "acceleration": "saa"}
    result = tuned(optimizer, model, payoff, measure=measure, estimator="online")
    assert "edge of the box" in result.warnings[0]["message"]
    assert np.ptp(result.parameter) == 0
    assert_matches(result, value, 0.02)
    inside = tuned(optimizer | {"lower": 0.3, "upper": 0.7, "batch": 1}, model, payoff, measure=measure, samples=3000)
    assert (codes(inside), inside.parameter[0]) == (set(), pytest.approx(0.426, abs=0.08))


@pytest.mark.parametrize("optimizer", ["saa-newton", "saa-quasi-newton", "mode"])
def test_a_tuner_that_stops_short_says_so(optimizer):
    result = tuned({"type": optimizer, "iterations": 1}, gaussian(2), event("x[0] + x[1]**3 / 9 > 2"), samples=20_000)
    assert "not-tuned" in codes(result)


@pytest.mark.parametrize(
    ("optimizer", "measure", "message"),
    [
        ({"type": "fixed", "theta": [1, 2]}, "mean-shift", "optimizer.theta: has 2 entries"),
        ({"type": "fixed", "theta": -1}, {"type": "bypass", "law": "exponential"}, "past the measure's limit"),
        ({"type": "robust-sa", "lower": 1}, "mean-shift", "optimizer.upper"),
        ({"type": "truncated-sa", "gradient": "lemaire-pages"}, "bypass", "`measure` to one of: mean-shift"),
        ("saa-newton", "mixture", "`optimizer` to one of: .*cross-entropy"),
    ],
)
def test_bad_settings_are_refused(optimizer, measure, message):
    with pytest.raises(tiltmc.JobError, match=message):
        tuned(optimizer, measure=measure)
