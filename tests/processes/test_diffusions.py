import math

import numpy as np
import pytest
from scipy import stats

import tiltmc
from support import MARKET, assert_matches, codes, event, expression, solve

BROWNIAN = {"type": "sde", "start": 0, "drift": 0, "diffusion": 1, "horizon": 1, "steps": 16}
PULLED = BROWNIAN | {"drift": "-x", "diffusion": 0.5, "horizon": 2, "steps": 40}
MAGNET = {
    "type": "landau-lifshitz",
    "damping": 1,
    "field": [1, 0, 0],
    "start": [0.6, 0.8, 0],
    "noise": 0.5,
    "horizon": 1,
    "steps": 200,
}


def leaving(low, high, keep=0.95, deviation=0.5 * 0.05**0.5, steps=40):
    """The chance that x' = keep x + deviation Z leaves (low, high) from 0, by Gauss's quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    nodes, weights = np.append(low + (nodes + 1) * (high - low) / 2, 0), np.append(weights * (high - low) / 2, 0)
    later = stats.norm(keep * nodes[:, None], deviation)
    kernel, at_once, chances = later.pdf(nodes) * weights, (later.cdf(low) + later.sf(high))[:, 0], 0 * nodes
    for _ in range(steps):
        chances = at_once + kernel @ chances
    return chances[-1]


def test_a_rare_exit_on_either_side():
    result = solve(PULLED, {"type": "hit", "target": "x < -1.7 or x > 1.8"}, rel_tol=0.02, strategy="paths")
    assert_matches(result, leaving(-1.7, 1.8), 0.015)
    assert len(result.diagnostics["branches"]) == 2


@pytest.mark.parametrize(
    "method",
    [
        {"measure": {"type": "feedback-drift", "drift": "1 + 2 * x"}},
        {"measure": {"type": "feedback-drift", "drift": lambda x, t: 1 + 2 * x}},
        *({"measure": "feedback-drift", "optimizer": name} for name in ("saa-newton", "cross-entropy", "truncated-sa")),
        {"measure": "mean-shift"},
        {"estimator": "splitting"},
    ],
)
def test_named_methods_on_a_first_passage(method):
    assert_matches(solve(PULLED, {"type": "hit", "target": "x > 1.1"}, rel_tol=0.04, **method), leaving(-4, 1.1), 0.025)


def test_a_drift_that_misses_one_side_is_flagged():
    measure = {"type": "feedback-drift", "drift": "1 + 3 * abs(x)"}
    assert "missed-region" in codes(
        solve(PULLED, {"type": "hit", "target": "abs(x) > 1.7"}, measure=measure, samples=8192)
    )


def test_finished_paths_cost_nothing():
    rows = []

    def drift(x, t):
        rows.append(len(x))
        return 5 + 0 * x

    solve(
        BROWNIAN | {"drift": drift, "steps": 10**5, "horizon": 1000},
        {"type": "hit", "target": "x > 1"},
        estimator="crude",
        samples=64,
    )
    assert sum(rows) < 64 * 100


def test_hit_looks_at_the_dates_of_a_model_that_is_not_stepwise():
    model = MARKET | {"rate": 0.02, "dates": 10}
    assert_matches(
        solve(model, {"type": "hit", "target": "x[0] > 160"}, rel_tol=0.02),
        leaving(-2, math.log(1.6), 1, 0.2 * 0.1**0.5, 10),
        0.015,
    )


def test_a_diffusion_matrix_and_the_path():
    model = BROWNIAN | {"start": [0, 1], "drift": [1, "t"], "diffusion": [[1, 0, 1], [0.5, 2, 0]]}
    assert_matches(solve(model, expression("x[0] * x[1] + path[8, 0]")), 1 + 15 / 32 + 0.5 + 0.5, 0.01)
    functions = {
        "drift": lambda x, t: np.tile([1, t], (len(x), 1)),
        "diffusion": lambda x, t: np.tile([[1, 0, 1], [0.5, 2, 0]], (len(x), 1, 1)),
    }
    assert solve(model | functions, event("x[1] > 6")).value == pytest.approx(solve(model, event("x[1] > 6")).value)


@pytest.mark.parametrize(
    ("scheme", "square"), [("euler", 1.25**4), ("milstein", (1.25 + 1 / 32) ** 4), ("log-euler", math.e)]
)
def test_each_scheme_gives_its_own_second_moment(scheme, square):
    model = BROWNIAN | {"start": 1, "diffusion": "x", "steps": 4, "scheme": scheme}
    assert_matches(solve(model, expression("x**2"), rel_tol=3e-3), square, 2e-3)


def test_accumulate_integrates_over_time():
    assert_matches(solve(BROWNIAN, {"type": "accumulate", "rate": "x**2"}, rel_tol=0.02), 15 / 32, 0.015)


def test_a_blow_up_names_its_step():
    with pytest.raises(tiltmc.RunError, match=r"blew up at step \d+.*more `steps`"):
        solve(BROWNIAN | {"start": 30, "drift": "-x**3"}, expression("x"))


def test_a_long_path_ends_when_time_is_up():
    result = solve(BROWNIAN | {"steps": 10**7}, expression("x"), max_seconds=0.3)
    assert (result.status, result.reliable) == ("budget", False)


@pytest.mark.parametrize("form", ["stratonovich", "pulled-back", "rescaled"])
def test_the_magnet_stays_on_the_sphere_and_fades_as_it_should(form):
    result = solve(MAGNET | {"damping": 0, "form": form}, expression("x[0]"))
    assert np.linalg.norm(result.draw(100).x, axis=1) == pytest.approx(1, abs=1e-12)
    assert_matches(result, 0.6 / 1.5**0.5 if form == "rescaled" else 0.6 * math.exp(-0.25), 0.01)


def test_the_magnet_settles_into_its_gibbs_law():
    strength = 2 * 1 / (0.25 * 2)
    result = solve(MAGNET | {"horizon": 8, "steps": 1000}, expression("x[0]"), rel_tol=0.02)
    assert_matches(result, 1 / math.tanh(strength) - 1 / strength, 0.01)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BROWNIAN | {"start": [0, 0], "diffusion": [1, 1, 1]}, r"model.diffusion: has shape \(3,\)"),
        (BROWNIAN | {"start": [0, 0], "diffusion": [[1, 1], [1]]}, "model.diffusion: .*equal lengths"),
        (BROWNIAN | {"start": [0, 0], "drift": ["x[0]", "y"]}, r"model.drift\[1\]: unknown name"),
        (BROWNIAN | {"drift": lambda x, t: np.ones(2)}, "model.drift: returned shape"),
        (BROWNIAN | {"scheme": "log-euler"}, "model.scheme"),
        (BROWNIAN | {"start": [1, 1], "diffusion": ["x[1]", "x[0]"], "scheme": "milstein"}, "model.scheme"),
        (MAGNET | {"start": [1, 1, 0]}, "model.start: must lie on the unit sphere"),
        (MAGNET | {"noise": "1 / t"}, "model.noise: is not finite at t = 0"),
    ],
)
def test_bad_models_are_refused(model, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(model, expression("t"))
