import itertools
import math

import numpy as np
import pytest
from scipy import stats

import tiltmc
from manual import combinations
from problems import PROBLEMS
from support import MARKET, assert_matches, codes, event, expression, gaussian, solve

WIDE = {"type": "proposal", "inputs": [{"dist": "t", "df": 5, "loc": 0.5}]}
NEEDED = {
    "tilted-sum": {"type": "tilted-sum", "terms": [-8, 8], "level": 2},
    "tilted-defaults": {"type": "tilted-defaults", "thresholds": 1, "level": 0.5},
    "proposal": WIDE,
    "half-spaces": {"type": "half-spaces", "normals": [[1, 1]], "levels": 1, "softness": 1},
}


@pytest.mark.parametrize(("estimator", "measure", "optimizer", "allowed"), list(combinations()), ids=str)
def test_each_combination_matches_or_is_refused_before_sampling(estimator, measure, optimizer, allowed):
    rows = []

    def margin(x):
        rows.append(len(x))
        return 2 - x[:, 0] - x[:, 1]

    allowed &= measure != "corridor"  # it also needs a state of one number, which no trait says
    job = {"estimator": estimator, "measure": NEEDED.get(measure, measure), "optimizer": optimizer}
    if estimator == "quantile":
        job["estimator"] = {"type": "quantile", "level": 0.99}
    if allowed and estimator == "quantile":
        assert_matches(
            solve(gaussian(2), lambda x: -margin(x), samples=2**15, **job), -2 + 2**0.5 * stats.norm.isf(0.01), 0.03
        )
    elif allowed:
        assert_matches(solve(gaussian(2), tiltmc.Event(margin), samples=8192, **job), stats.norm.sf(2**0.5), 0.06)
    else:
        with pytest.raises(tiltmc.JobError, match="needs"):
            solve(gaussian(2), tiltmc.Event(margin), **job)
        assert not rows


def test_recycling_reuses_the_pilots_numbers():
    seen = []

    def payoff(x):
        seen.append(x[:, 0])
        return np.exp(x[:, 0])

    result = solve(gaussian(), payoff, estimator={"type": "two-stage", "recycle": True, "search": False}, samples=3000)
    pilot, final = np.concatenate(seen).reshape(2, -1)
    assert np.sort(final) == pytest.approx(np.sort(pilot) + result.parameter)


def test_recycled_intervals_cover():
    job = {"estimator": {"type": "two-stage", "recycle": True, "search": False}, "samples": 5000}
    results = [solve(MARKET, {"type": "digital-call", "strike": 140}, seed=seed, **job) for seed in range(400)]
    assert np.mean([r.interval[0] <= 0.0596579 <= r.interval[1] for r in results]) == pytest.approx(0.95, abs=0.045)


@pytest.mark.parametrize("pilot", [1, 2])
def test_a_tiny_pilot_runs(pilot):
    assert_matches(
        solve(gaussian(), event("x[0] > 1"), estimator={"type": "two-stage", "pilot": pilot}), stats.norm.sf(1), 0.01
    )


def test_an_empty_pilot_is_refused():
    with pytest.raises(tiltmc.JobError, match=r"estimator\.pilot: must be at least 1"):
        solve(gaussian(), event("x[0] > 1"), estimator={"type": "two-stage", "pilot": 0})


def test_sequential_rounds_grow_and_the_last_is_the_answer():
    result = solve(gaussian(), event("x[0] > 3"), estimator={"type": "sequential", "pilot": 1000, "growth": 3})
    sizes = [entry["samples"] for entry in result.diagnostics["rounds"]]
    assert sizes == [1000 * 3**k for k in range(len(sizes))]
    assert (result.samples, result.status) == (sizes[-1], "converged")
    assert_matches(result, stats.norm.sf(3), 0.006)


@pytest.mark.parametrize(
    ("log_density", "settings", "value"),
    [
        ("900 - (x[0] - 40)**2 / 50", {}, 1625),
        (
            "2 * log(x[0]) - x[0] if x[0] > 0 else -inf",
            {"measure": {"type": "proposal", "inputs": [{"dist": "t", "df": 3, "loc": 3, "scale": 2}]}},
            12,
        ),
        (
            lambda x: -((x[:, 0] - 6) ** 4),
            {"optimizer": "saa-newton", "estimator": "self-normalized"},
            36 + math.gamma(0.75) / math.gamma(0.25),
        ),
    ],
)
def test_a_density_known_up_to_a_constant(log_density, settings, value):
    model = {"type": "density", "dim": 1, "log_density": log_density}
    assert_matches(solve(model, expression("x[0]**2"), rel_tol=0.005, **settings), value, 0.003)


def test_the_delta_method_gives_the_real_error():
    model = {"type": "density", "dim": 1, "log_density": "-(x[0] - 1)**2"}
    job = {"estimator": "self-normalized", "measure": "none", "samples": 4000}
    results = [solve(model, expression("x[0]"), seed=seed, **job) for seed in range(200)]
    assert np.std([(result.value - 1) / result.stderr for result in results]) == pytest.approx(1, abs=0.22)


def test_a_density_needs_normalizing():
    with pytest.raises(tiltmc.JobError, match="`estimator` to one of: auto, self-normalized"):
        solve({"type": "density", "dim": 1, "log_density": "-x[0]**2"}, expression("x[0]"), estimator="crude")


@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        (event("sum(x**2) > 45"), stats.chi2.sf(45, 10)),
        (expression("max(x[0] - 4, 0)"), stats.norm.pdf(4) - 4 * stats.norm.sf(4)),
    ],
)
def test_splitting(payoff, value):
    assert_matches(solve(gaussian(10), payoff, estimator="splitting", rel_tol=0.1), value, 0.05)


def test_splitting_is_unbiased_even_if_the_score_misleads():
    class Misleading:
        def values(self, paths):
            return (paths.x[:, 0] > 3) + 0.001 * (paths.x[:, 0] < -1)

        def scored(self, paths):
            return self.values(paths), paths.x[:, 0] - 3

    result = solve(gaussian(), Misleading(), estimator="splitting", rel_tol=0.05)
    assert len(result.diagnostics["splitting_levels"]) > 2
    assert_matches(result, stats.norm.sf(3) + 0.001 * stats.norm.sf(1), 0.03)


@pytest.mark.parametrize(
    ("estimator", "problem"),
    list(itertools.product(["two-stage", "online", "sequential"], ["saddle", "decoy"])),
)
def test_one_forced_shift_is_never_confidently_wrong(estimator, problem):
    _, model, payoff, value = PROBLEMS[problem]
    measure, optimizer = "mean-shift", "truncated-sa" if estimator == "online" else "cross-entropy"
    for seed in range(2):
        result = solve(
            model, payoff, estimator=estimator, measure=measure, optimizer=optimizer, samples=10_000, seed=seed
        )
        assert not result.reliable or abs(result.value - value) < 4.5 * result.stderr


@pytest.mark.parametrize(
    ("model", "payoff", "settings"),
    [
        (gaussian(), event("abs(x[0]) > 4"), {"optimizer": {"type": "fixed", "theta": 4}}),
        (*PROBLEMS["hidden-spike"][1:3], {"estimator": "crude", "samples": 10_000}),
    ],
)
def test_a_missed_region_is_named(model, payoff, settings):
    result = solve(model, payoff, **settings)
    assert "missed-region" in codes(result)
    assert not result.reliable
