import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtri

import tiltmc
from support import CALL, MARKET, codes, command, event, expression, gaussian, solve

# A series system. Its design points are FORM's, one mode at a time.
TWO_MODES = {
    "type": "random-vector",
    "inputs": [
        {"name": "bend", "dist": "lognormal", "mean": 260, "cov": 0.1},
        {"name": "shear", "dist": "weibull", "mean": 330, "cov": 0.1},
        {"name": "S", "dist": "gumbel", "mean": 100, "cov": 0.2},
    ],
}


def points(model, payoff, **settings):
    return solve(model, payoff, design_points=True, rel_tol=0.1, **settings).design_points


def coordinates(found):
    return np.array([list(point["inputs"].values()) for point in found])


@pytest.mark.parametrize(
    "payoff", [event("min(bend - S, shear - S) < 0"), tiltmc.Event(lambda x: x[:, :2].min(axis=1) - x[:, 2])]
)
def test_each_mode_of_a_series_system_has_its_point(payoff):
    first, second = points(TWO_MODES, payoff)
    assert (first["beta"], second["beta"]) == pytest.approx((3.825, 4.3192), abs=2e-3)
    assert first["inputs"] == pytest.approx({"bend": 226.06, "shear": 333.98, "S": 226.06}, rel=1e-3)
    assert second["importance"] == pytest.approx({"bend": 0, "shear": 0.5334, "S": 0.4666}, abs=2e-3)


@pytest.mark.parametrize(
    ("dim", "when", "expected"),
    [
        (2, "x[0] > 2 and x[1] > 1", [[2, 1]]),
        (2, "x[0] > 3 or x[0] + 0.01 * x[1] > 4", [[3, 0]]),  # the second side lies inside the first
        (2, "x[0] + 0.5 * x[1]**2 > 3", [[1, -2], [1, 2]]),  # (3, 0) is a saddle
        (1, "3 < x[0] < 3.001", [[3]]),
        (64, "sum(x) > 24", [[3 / 8] * 64]),
    ],
)
def test_the_nearest_points_of_simple_shapes(dim, when, expected):
    found = coordinates(points(gaussian(dim), event(when)))
    assert found[found[:, -1].argsort()] == pytest.approx(np.array(expected), abs=0.01)


def test_both_indices_are_negative_where_the_origin_fails():
    result = solve(gaussian(2), event("x[0] < 1 or x[1] < 0.5"), design_points=True)
    (point,) = result.design_points
    assert point["beta"] == pytest.approx(-math.hypot(1, 0.5), abs=1e-3)
    assert result.reliability_index["value"] == pytest.approx(-ndtri(result.value))
    assert result.reliability_index["interval"] == pytest.approx(-ndtri(result.interval[::-1]))


def test_importance_is_that_of_the_correlated_inputs_own_normals():
    inputs = [{"name": "P", "dist": "normal", "mean": 0, "sd": 2, "count": 2}, {"dist": "expon"}]
    (point,) = points({"type": "random-vector", "inputs": inputs, "correlation": 0.5}, event("P[0] > 6"))
    assert point["importance"] == pytest.approx({"P[0]": 4 / 6, "P[1]": 1 / 6, "x[2]": 1 / 6}, abs=1e-3)


def test_a_margin_with_no_slope_has_no_point_and_says_so():
    result = solve(gaussian(2), tiltmc.Event(lambda x: np.sign(1 - x.sum(axis=1))), design_points=True)
    assert (result.design_points, result.reliable, codes(result)) == ([], True, {"no-design-point"})


def test_the_search_keeps_to_the_budget_and_leaves_the_value_alone():
    plain = solve(gaussian(2), event("x[0] > 3"), rel_tol=0.05)
    full = solve(gaussian(2), event("x[0] > 3"), rel_tol=0.05, design_points=True)
    assert (plain.design_points, plain.value) == (None, full.value)
    assert full.evaluations > plain.evaluations
    short = solve(gaussian(2), event("x[0] > 1"), estimator="crude", max_evaluations=1000, design_points=True)
    assert short.evaluations <= 1000
    assert short.design_points == []


@pytest.mark.parametrize(
    ("model", "payoff"), [(MARKET, CALL), (MARKET, event("x[0] > 1")), (gaussian(), expression("x[0]"))]
)
def test_other_problems_have_neither(model, payoff):
    assert solve(model, payoff, samples=64, estimator="crude").reliability_index is None
    with pytest.raises(tiltmc.JobError, match="design_points: needs"):
        solve(model, payoff, design_points=True)


def test_the_figures_are_shown_and_saved(tmp_path):
    job = {"model": TWO_MODES, "payoff": event("bend < S"), "design_points": True, "rel_tol": 0.1, "seed": 1}
    (tmp_path / "job.json").write_text(json.dumps(job))
    shown = command("run", tmp_path / "job.json", "--output", tmp_path / "result.json").stdout
    assert "reliability index  3.8" in shown
    assert "beta 3.825, at S = 226.0" in shown
    panels = tiltmc.Result.load(tmp_path / "result.json").plot().axes
    (chart,) = (axes for axes in panels if axes.get_title() == "Importance factors")
    assert [bar.get_width() for bar in chart.patches] == pytest.approx([0.875, 0.125, 0], abs=2e-3)


def test_a_result_that_the_first_release_pickled_has_the_later_fields():
    result = pickle.loads((Path(__file__).parents[1] / "format-1/result.pickle").read_bytes())
    assert result.to_dict()["design_points"] is None
