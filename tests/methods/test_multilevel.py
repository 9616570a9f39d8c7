import math

import numpy as np
import pytest
from scipy import stats

import tiltmc
from references import heston_call
from support import (
    CALL,
    CALL_PRICE,
    MARKET,
    assert_covers,
    assert_mean,
    black_call,
    codes,
    event,
    expression,
    points,
    solve,
)
from tiltmc_methods.multilevel.differences import coarsened
from tiltmc_methods.multilevel.grids import Bridge, Grids
from tiltmc_processes import Expression, Sde

GROWTH = {"type": "sde", "start": 1, "drift": "0.5 * x", "diffusion": "0.4 * x", "horizon": 1}
EULER = MARKET | {"type": "local-vol", "scheme": "euler"}


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"estimator": "multilevel"},
        {"estimator": {"type": "multilevel", "factor": 2, "coarsest": 3}, "sampler": "sobol"},
        {"estimator": "multilevel", "measure": "none"},
        {"estimator": "multilevel", "measure": "mean-shift", "optimizer": "cross-entropy"},
        {"estimator": "multilevel", "optimizer": "truncated-sa"},
        {"optimizer": "mode"},
    ],
    ids=str,
)
def test_the_continuous_time_price(method):
    result = solve(EULER, CALL, rel_tol=5e-3, **method)
    assert_covers(result, CALL_PRICE, 5e-3)
    assert result.value == pytest.approx(sum(level["mean"] for level in result.levels))
    assert set(result.levels[1]) == {"steps", "samples", "mean", "stderr", "variance", "cost", "tilt"}
    assert result.interval[1] - result.value >= result.bias + 1.9 * result.stderr


def test_a_rare_price_under_heston():
    model = {
        "type": "heston",
        "spot": 100,
        "rate": 0.03,
        "maturity": 0.25,
        "variance": 0.04,
        "kappa": 1.5,
        "theta": 0.05,
        "vol_of_vol": 0.5,
        "rho": -0.7,
    }
    assert_covers(solve(model, CALL | {"strike": 130}, rel_tol=0.02), heston_call(130, **model), 0.02)


def test_dates_fall_on_every_grid():
    payoff, dates = CALL | {"average": "arithmetic"}, {"dates": [0.13, 0.5, 0.7]}
    assert_covers(solve(EULER | dates, payoff, rel_tol=5e-3), solve(MARKET | dates, payoff, rel_tol=1e-4).value, 5e-3)


def test_a_rare_digital_and_a_first_passage():
    assert_covers(solve(GROWTH, event("x > 9"), rel_tol=0.05), stats.norm.sf((math.log(9) - 0.42) / 0.4), 0.05)
    brownian = GROWTH | {"start": 0, "drift": 0, "diffusion": 1}
    assert_covers(solve(brownian, {"type": "hit", "target": "x > 1"}, rel_tol=0.1), 2 * stats.norm.sf(1), 0.1)


def test_a_stiff_drift_gets_a_finer_coarsest_level():
    result = solve(GROWTH | {"start": 0, "drift": "-40 * x", "diffusion": 1}, expression("x**2"), rel_tol=0.05)
    assert_covers(result, 1 / 80, 0.05)
    assert result.levels[0]["steps"] > 8


def test_a_bias_that_changes_sign_is_not_taken_for_none():
    """With no noise to speak of, the sums on 4 and 16 steps agree, and both are 0.0117 off."""
    model = GROWTH | {"start": 0, "drift": "t - 1.11628 * t**2", "diffusion": 1e-9}
    assert_covers(solve(model, expression("x"), estimator="multilevel", measure="none"), 0.5 - 1.11628 / 3, 0.01)


def test_the_coarse_path_has_the_law_of_the_level_below():
    grids = Grids(tiltmc.Problem(Sde(start=1, drift="0.5 * x", diffusion="0.4 * x", horizon=1), Expression("x")), 2, 3)
    normals = points(2**15, 18).normals()
    coarse = coarsened(normals, 1, 3)
    assert_mean(coarse[:, :, None] * coarse[:, None], np.eye(6), 0.01)
    memory = grids.level(2).paths(normals).memory
    assert_mean((memory["fine"] - memory["gaps"]) ** 2, ((1 + 0.5 / 6) ** 2 + 0.16 / 6) ** 6, 0.02)


def test_the_bridge_is_orthogonal_and_keeps_the_coarse_path():
    matrix = Bridge(6, 2, 3)(np.eye(54))
    assert matrix @ matrix.T == pytest.approx(np.eye(54))
    assert coarsened(matrix, 2, 9) == pytest.approx(np.eye(54, 6))


@pytest.mark.parametrize(("scheme", "rate"), [("euler", 1), ("milstein", 2)])
def test_the_variances_fall_at_the_schemes_rate(scheme, rate):
    estimator = {"type": "multilevel", "factor": 2, "coarsest": 16, "samples": [8192] * 5}
    levels = solve(GROWTH | {"scheme": scheme}, expression("x"), estimator=estimator, measure="none").levels[1:]
    assert -np.polyfit(range(4), np.log2([level["variance"] for level in levels]), 1)[0] == pytest.approx(
        rate, abs=0.15
    )


def test_fixed_levels_and_samples_give_the_papers_algorithm():
    result = solve(EULER, CALL, estimator={"type": "multilevel", "levels": 3}, samples=64_000)
    assert [(level["steps"], level["samples"]) for level in result.levels] == [
        (1, 64_000),
        (4, 16_000),
        (16, 4000),
        (64, 1000),
    ]
    assert result.status == "completed"
    assert len({float(level["tilt"][0]) for level in result.levels}) == 4


def test_a_level_with_no_difference_borrows_its_tilt_and_does_not_pass_for_converged():
    nearly_exact = MARKET | {"type": "local-vol", "vol": "0.2 + 1e-9 * x"}
    result = solve(nearly_exact, {"type": "digital-call", "strike": 130}, estimator="multilevel")
    assert "no-difference" in codes(result)
    assert not result.reliable
    assert result.levels[1]["tilt"] == result.levels[0]["tilt"] != 0


def test_the_finest_level_and_differences_that_do_not_shrink():
    capped = solve(GROWTH, expression("x"), estimator={"type": "multilevel", "max_levels": 2}, rel_tol=1e-3)
    assert (capped.reliable, codes(capped)) == (False, {"finest-level"})
    diverging = GROWTH | {"drift": "1 / (1 - t)", "diffusion": 0.1}
    assert "no-convergence" in codes(
        solve(diverging, expression("x"), estimator={"type": "multilevel", "max_levels": 4})
    )


def test_every_evaluation_is_counted():
    rows = []
    result = solve(GROWTH, lambda x: rows.append(len(x)) or x, rel_tol=0.01)
    assert result.evaluations == sum(rows)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (MARKET, {"estimator": "multilevel"}, "a time grid to refine"),
        (EULER | {"steps": 4}, {"estimator": "multilevel"}, "a time grid to refine"),
        (EULER, {"estimator": "crude"}, "needs `steps`"),
        (EULER, {"measure": "feedback-drift"}, "all of a path's normals"),
        (EULER, {"estimator": {"type": "multilevel", "levels": 12}}, "estimator.levels"),
    ],
)
def test_what_cannot_be_refined_is_refused(model, method, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(model, CALL, **method)


@pytest.mark.parametrize("vol", ["0.8 if 0.3 < t < 0.304 else 0.2", lambda x, t: 0.8 if 0.3 < t < 0.304 else 0.2])
def test_a_spike_of_the_volatility_between_the_first_grids_is_counted(vol):
    model, deviation = MARKET | {"type": "local-vol", "vol": vol}, math.sqrt(0.04 + 0.004 * 0.6)
    assert_covers(solve(model, CALL), black_call(100 * math.exp(0.05), 100, deviation, math.exp(-0.05)), 0.01)


def test_a_smooth_bump_that_the_levels_never_see_is_flagged():
    model = MARKET | {"type": "local-vol", "vol": "0.2 + 0.6 * exp(-((t - 0.34) / 0.004) ** 2)"}
    assert "finest-level" in codes(solve(model, CALL, estimator={"type": "multilevel", "levels": 2}, samples=4096))


def test_a_negligible_wiggle_of_the_volatility_adds_no_level():
    steady, wiggling = (
        solve(MARKET | {"type": "local-vol", "vol": vol}, CALL) for vol in ("0.2", "0.2001 if 0.3 < t < 0.304 else 0.2")
    )
    assert len(wiggling.levels) == len(steady.levels)


def test_a_resumed_sum_keeps_all_the_samples_of_its_checkpoint(tmp_path):
    job = {"model": MARKET | {"type": "local-vol", "scheme": "euler"}, "payoff": CALL, "seed": 1}
    fine = tiltmc.run(job, rel_tol=5e-4, checkpoint=tmp_path / "run")
    assert tiltmc.run(job, rel_tol=0.05).samples < fine.samples
    again = tiltmc.run(job, rel_tol=0.05, checkpoint=tmp_path / "run")
    assert [level["samples"] for level in again.levels[:3]] == [level["samples"] for level in fine.levels[:3]]
