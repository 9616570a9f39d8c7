import json
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import tiltmc
from manual import DOCS
from problems import PROBLEMS
from support import CALL, MARKET, assert_matches, codes, command, event, expression, gaussian, solve
from tiltmc import Event, JobError, LimitState, RunError
from tiltmc_methods.reliability import costly as driver
from tiltmc_methods.reliability import kriging

SERIAL = {"type": "threads", "workers": 1}
TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
PLANE = norm.sf(3.5)


def costly(payoff, model=None, **settings):
    return solve(model or gaussian(2), payoff, **{"costly": True, "executor": SERIAL, **settings})


def plane(x):
    return 3.5 - x.sum(axis=-1) / x.shape[-1] ** 0.5


def counted(g, calls):
    return Event(lambda x: calls.extend(map(tuple, x)) or g(x))


def hidden(x):
    """The likelier mode shows no slope until 3.5 deviations out, and lies along no axis."""
    turned = x @ TURN
    return np.minimum(4.5 - turned[:, 1], np.where(turned[:, 0] < 3.5, 10, 20 * (4 - turned[:, 0])))


def test_a_system_takes_few_evaluations_and_shows_each_of_its_design_points():
    problem = PROBLEMS["four-branch"]
    result = costly(problem.payoff, problem.model)
    assert_matches(result, problem.value, 0.051)
    assert (result.status, codes(result), result.evaluations < 150) == ("converged", {"not-searched"}, True)
    assert [point["beta"] for point in result.design_points] == pytest.approx([3, 3, 3.5, 3.5], abs=0.02)
    assert (result.job["rel_tol"], result.job["max_evaluations"]) == (0.1, 1500)
    assert tiltmc.run(json.loads(json.dumps(result.job))).value == result.value


def test_a_mode_with_no_slope_is_found():
    result = costly(Event(hidden), gaussian(4))
    assert_matches(result, 1 - norm.cdf(4) * norm.cdf(4.5), 0.051)
    assert result.evaluations < 600


@pytest.mark.parametrize("inside", [0, 1])
def test_a_mode_behind_a_cliff_is_found_or_casts_doubt(inside):
    def g(x):
        return np.where(x[:, 0] < 3.2, 3.5 - x[:, 1], -1 - inside * (x[:, 0] - 3.2))

    result = costly(Event(g), gaussian(12), max_evaluations=400)
    assert not result.reliable or abs(result.value - 1 + norm.cdf(3.2) * norm.cdf(3.5)) < 4.5 * result.stderr


@pytest.mark.parametrize("shift", [-0.1, 0.1])
def test_true_evaluations_correct_a_surrogate_that_is_sure_and_wrong(shift, monkeypatch):
    fitted = kriging.Kriging.fitted

    def biased(kernel, warp, points, values, tried):
        return fitted(kernel, kriging.Warp(), points, values + shift, tried)

    monkeypatch.setattr(kriging.Kriging, "fitted", biased)
    monkeypatch.setattr(driver, "surprised", lambda *_: False)
    result = costly(Event(plane), samples=400)
    assert abs(result.value - PLANE) < 4.5 * result.stderr < abs(norm.sf(3.5 - shift) - PLANE)
    assert (result.status, result.samples) == ("completed", 400)


def test_an_audit_that_finds_no_mistake_still_allows_for_one():
    result = costly(Event(plane))
    assert result.stderr > 2 * result.value / result.samples


def test_a_margin_that_saturates_is_warped():
    result = costly(Event(lambda x: 1 - np.exp(-3 * plane(x))), gaussian(4))
    assert_matches(result, PLANE, 0.051)
    assert result.evaluations < 200


def test_a_likely_event_is_estimated_by_its_complement():
    result = costly(Event(lambda x: -plane(x)))
    assert abs(1 - result.value - PLANE) < 4.5 * result.stderr < 0.4 * PLANE
    assert result.design_points[0]["beta"] == pytest.approx(-3.5, abs=0.02)


def test_every_evaluation_is_counted_and_a_checkpoint_repeats_none(tmp_path):
    calls = []
    first = costly(payoff := counted(plane, calls), checkpoint=tmp_path / "job.checkpoint")
    again = costly(payoff, checkpoint=tmp_path / "job.checkpoint")
    with pytest.raises(RunError, match="no law to draw from"):
        first.draw()
    assert first.evaluations == again.evaluations == len(calls)
    assert (first.interval, first.design_points) == (again.interval, again.design_points)


@pytest.mark.parametrize("g", [plane, hidden, lambda x: np.sign(plane(x))])
def test_a_run_that_ends_on_its_budget_is_unreliable(g):
    calls = []
    result = costly(counted(g, calls), gaussian(4), max_evaluations=120, rel_tol=0.06)
    assert (result.status, result.reliable) == ("budget", False)
    assert len(calls) == result.evaluations <= 120
    assert not result.interval[0] < 0


def test_a_search_that_was_cut_short_casts_doubt():
    result = costly(Event(plane), gaussian(10), max_evaluations=120, rel_tol=0.5)
    assert (result.status, result.reliable, codes(result)) == ("converged", False, {"not-searched"})


@pytest.mark.parametrize("g", [lambda x: np.ones(len(x)), lambda x: 1 + (x * x).sum(axis=1)])
def test_an_event_that_no_run_meets_is_not_called_impossible(g):
    result = costly(Event(g))
    assert (result.value, result.reliable, result.design_points) == (0, False, [])
    assert "no-hits" in codes(result)
    assert result.interval[1] > 0
    assert result.evaluations < 300
    sure = costly(Event(lambda x: -g(x)))
    assert (sure.value, sure.interval[1], sure.reliable) == (1, 1, True)


@pytest.mark.parametrize(("g", "dim"), [(lambda x: np.sign(plane(x)), 2), (plane, 250)])
def test_the_usual_methods_serve_where_a_surrogate_would_not_help(g, dim):
    result = costly(Event(g), gaussian(dim), max_evaluations=300_000)
    assert_matches(result, PLANE, 0.051)
    assert "no-surrogate" in codes(result)


def test_failed_runs_stay_out_of_the_fit_and_are_weighed():
    def run(crashes):
        return costly(LimitState(lambda x: np.nan if crashes(x) else plane(x), on_error="failure"))

    far = run(lambda x: np.linalg.norm(x) > 5.5 or x[0] > 4.9)
    assert_matches(far, PLANE, 0.051)
    assert ("failed-runs" in codes(far), far.evaluations < 300) == (True, True)
    for crashes in (lambda x: x[0] < -2.5, lambda x: int(1e6 * x[0]) % 20 == 1):
        assert not run(crashes).reliable


def test_an_interrupted_study_goes_on_from_its_log_to_the_same_bits(tmp_path):
    calls = []

    def g(x):
        calls.append(x)
        if len(calls) == 50:
            raise KeyboardInterrupt
        return plane(x)

    with pytest.raises(tiltmc.Interrupted) as stopped:
        costly(LimitState(g), log=tmp_path / "runs.jsonl")
    assert stopped.value.result.evaluations == 49
    resumed, whole = (
        costly(LimitState(g), log=tmp_path / "runs.jsonl"),
        costly(LimitState(plane), executor=SERIAL | {"workers": 3}),
    )
    assert (resumed.interval, resumed.evaluations) == (whole.interval, whole.evaluations)
    assert (resumed.diagnostics["reused"], len(calls)) == (49, whole.evaluations + 1)


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"model": MARKET, "payoff": CALL}, "serves events on"),
        ({"payoff": expression("x[0]")}, "serves events on"),
        ({"estimator": "crude"}, "takes no `estimator`"),
        ({"sampler": "sobol"}, "takes no `sampler`"),
        ({"sensitivities": ["payoff.constants.c"]}, "takes no `sensitivities`"),
    ],
)
def test_costly_is_refused_where_it_cannot_serve(job, words):
    with pytest.raises(JobError, match=f"costly: .*{words}"):
        tiltmc.run({"model": gaussian(), "payoff": event("x[0] > c", c=3), "costly": True, **job})


@pytest.mark.slow
def test_the_truss_goes_from_its_inputs_to_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DOCS / "examples/truss", tmp_path / "truss"))
    _, _, *words = shlex.split((text := Path("truss.toml").read_text()).splitlines()[0])
    done = command(*words, "--output", "result.json")
    assert done.exit_code == 0, done.stderr
    assert tiltmc.Result.load("result.json").evaluations == Path("runs.jsonl").read_text().count('"inputs"')
    assert "design point" in Path("truss.html").read_text()
    # The truss is determinate, so statics gives its forces, and virtual work the sag of its middle.
    sag = "sum(P) * (4 / chord + sqrt(8) / web) / E"
    stress = "sqrt(2) * (sum(P) + 2 * max(P)) / 4 / web"
    truth = solve(tomllib.loads(text)["model"], event(f"{sag} > 0.012 or {stress} > strength"), rel_tol=0.01)
    assert_matches(tiltmc.Result.load("result.json"), truth.value, 0.051)
