import csv
import json
import math

import numpy as np
import pytest
from scipy import stats

import tiltmc
from jobs import JOBS
from networks import network
from support import CALL, MARKET, assert_matches, black_call, codes, command, event, expression, gaussian, solve

JOB = {"model": MARKET, "payoff": CALL, "seed": 1, "rel_tol": 1e-3}


def price(strike, vol=0.2):
    return black_call(100 * math.exp(0.05), strike, vol, math.exp(-0.05))


@pytest.fixture
def job(tmp_path):
    (path := tmp_path / "job.json").write_text(json.dumps(JOB))
    return path


def test_each_point_is_right_starts_from_its_neighbour_and_can_be_run_again():
    results = tiltmc.sweep(JOB, {"model.vol": [0.2, 0.22], "payoff.strike": np.arange(200, 240, 10)})
    for result in results:
        point = result.diagnostics["point"]
        assert_matches(result, price(point["payoff.strike"], point["model.vol"]), 1e-3)
    assert ["start_from" in result.diagnostics["choice"] for result in results] == [False] + [True] * 7
    assert tiltmc.run(results[5].job).value == results[5].value


def test_a_neighbour_that_misses_a_region_is_not_trusted():
    job = {"model": gaussian(2), "payoff": event("x[0] > 4 or x[1] > b", b=0), "seed": 1}
    assert_matches(tiltmc.sweep(job, {"payoff.constants.b": [30, 4]})[1], 1 - stats.norm.cdf(4) ** 2, 0.01)


@pytest.mark.parametrize("estimator", ["auto", "two-stage"])
def test_a_key_that_changes_the_measures_shape(estimator):
    for dim, result in enumerate(
        tiltmc.sweep(
            {"model": gaussian(), "payoff": event("sum(x) > 5"), "seed": 1}, {"model.dim": [1, 2]}, estimator=estimator
        ),
        1,
    ):
        assert_matches(result, stats.norm.sf(5 / dim**0.5), 0.01)


def test_a_point_that_fails_does_not_lose_the_others():
    results = tiltmc.sweep(JOB, {"model.vol": [-1, 0.2, 0.3]})
    assert [result.status for result in results] == ["failed", "converged", "converged"]
    assert "model.vol" in results[0].warnings[0]["message"]
    with pytest.raises(tiltmc.JobError, match="Did you mean 'strike'"):
        tiltmc.sweep(JOB, {"payoff.strik": [1, 2]})


def test_the_command_takes_lists_and_ranges(job, tmp_path):
    done = command(
        "sweep",
        job,
        "--over",
        "payoff.strike=100,130",
        "--over",
        "model.vol=0.1:0.3:0.1",
        "--output",
        tmp_path / "a.csv",
    )
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert done.exit_code == 0
    assert len(done.stdout.splitlines()) == 7
    assert [row["model.vol"] for row in rows] == ["0.1", "0.2", "0.3"] * 2
    assert float(rows[4]["value"]) == pytest.approx(price(130), rel=3e-3)
    assert len(json.loads(command("sweep", job, "--over", "payoff.type=call,put", "--json").stdout)) == 2
    assert command("sweep", job, "--over", "model.vol=0.2,-1").exit_code == 1
    assert {
        command("sweep", job, "--over", over).exit_code for over in ("model.vol", "model.vol=1:0:1", "model.vol=1:2")
    } == {2}


def test_no_cell_starts_a_formula_and_no_text_steers_the_terminal(job, tmp_path):
    job.write_text(json.dumps({"model": gaussian(), "payoff": expression("1")}))
    done = command(
        "sweep", job, "--over", 'payoff.value="-1 - 1","=cmd()","@a\\u001b[2J"', "--output", tmp_path / "a.csv"
    )
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row[0][:2] for row in rows[1:]] == ["'-", "'=", "'@"]
    assert rows[1][1] == "-2.0"
    assert "\\x1b[2J" in done.stdout


@pytest.mark.parametrize(
    "job",
    [
        {"model": gaussian(3), "payoff": event("abs(sum(x)) > 7")},
        {"model": gaussian(3), "payoff": event("sum(x) > 7"), "measure": "piecewise"},
        {"model": network({"n": 0}, [({"n": 1}, 1)], horizon=1), "payoff": event("n > 8")},
        {"model": network({"n": 0}, [({"n": 1}, 1)], horizon=1), "payoff": event("n > 8"), "measure": "ctmc-rates"},
        JOBS["auto on jumps"],
    ],
    ids=["mixture", "piecewise", "solved paths", "tuned paths", "jumps"],
)
def test_a_saved_result_is_the_fixed_measure_or_the_start_of_another_job(job, tmp_path):
    first = tiltmc.run(job, seed=1)
    (tmp_path / "first.json").write_text(json.dumps(first.to_dict()))
    (tmp_path / "job.json").write_text(json.dumps(job | {"start_from": "first.json", "seed": 2}))
    fixed = tiltmc.run(
        tmp_path / "job.json", optimizer="fixed", estimator={"type": "two-stage", "search": False}, samples=32768
    )
    assert (fixed.evaluations, fixed.measure) == (32768, first.measure)
    assert np.array_equal(fixed.parameter, () if first.parameter is None else first.parameter)
    for later in (
        fixed,
        tiltmc.run(tmp_path / "job.json"),
        tiltmc.run(job, start_from=first, optimizer="cross-entropy", seed=2),
    ):
        assert abs(later.value - first.value) <= 4.5 * math.hypot(later.stderr, first.stderr) <= 0.2 * first.value
        assert set(codes(later)) <= ({"start-unused"} if first.parameter is None else set())


@pytest.mark.parametrize("method", [{"optimizer": "saa-newton"}, {"measure": "mean-shift"}], ids=str)
def test_tuning_begins_afresh_where_auto_chose_a_measure_that_the_named_method_cannot_use(method):
    first = solve(gaussian(6), event("sum(x**2) > 20"), strategy="sums")
    later = solve(gaussian(6), event("sum(x) > 9"), start_from=first, **method)
    assert [warning["code"] for warning in later.warnings] == ["start-unused"]
    assert_matches(later, stats.norm.sf(9 / 6**0.5), 0.01)


def test_a_result_that_does_not_fit_is_refused():
    first = solve(gaussian(2), event("sum(x) > 5"))
    with pytest.raises(tiltmc.JobError, match="start_from: has 2 parameters"):
        solve(gaussian(3), event("sum(x) > 5"), start_from=first, optimizer="fixed")
    with pytest.raises(tiltmc.JobError, match=r"start_from: .*no single tuned measure"):
        solve(gaussian(), event("x[0] > 1"), start_from=solve(gaussian(), expression("1")))


@pytest.mark.parametrize(
    ("values", "message"),
    [("0:1e9:1", "more than 100,000"), ("130:100:10", "write 130:100:-10"), ("100:130", "three"), ("1:2:0", "of 0")],
)
def test_a_bad_range_is_refused_with_its_cause(job, values, message):
    done = command("sweep", job, "--over", f"payoff.strike={values}")
    assert done.exit_code == 2
    assert message in done.stderr
