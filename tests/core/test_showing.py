import html
import json
import pickle
import re
from pathlib import Path

import matplotlib
import pytest
from scipy import stats

import tiltmc
from jobs import JOBS
from support import assert_mean, browsed, command, event, gaussian, solve

matplotlib.use("agg")

ESTIMATE, PATH, TAIL, REGIONS = "Estimate", "Path of the parameter", "Tail", "Where"
PANELS = {
    "online": [ESTIMATE, PATH, TAIL, REGIONS],
    "auto on paths": [ESTIMATE, TAIL, REGIONS],
    "multilevel": [ESTIMATE, "Levels"],
    "primal-dual": [ESTIMATE, TAIL, "Bounds"],
}


@pytest.mark.parametrize("name", PANELS)
def test_a_picture_has_the_panels_that_apply(name):
    from matplotlib import pyplot

    figure = tiltmc.run(JOBS[name], seed=1).plot()
    titles = [axes.get_title() for axes in figure.axes]
    pyplot.close(figure)
    assert all(title.startswith(start) for title, start in zip(titles, PANELS[name], strict=True))


def test_weighted_samples_estimate_the_value():
    result = solve(gaussian(2), tiltmc.Event(lambda x: 6 - x.sum(axis=1)))
    x, values, weights = result.draw(20_000)
    assert ((x.sum(axis=1) > 6) == values).all()
    assert_mean(values * weights / stats.norm.sf(6 / 2**0.5), 1, 0.02)
    with pytest.raises(tiltmc.RunError, match="no law"):
        pickle.loads(pickle.dumps(result)).draw()


def test_a_notebook_gets_a_table():
    assert "<table>" in solve(gaussian(), event("x[0] > 1"))._repr_html_()


@pytest.fixture
def report(tmp_path):
    job = {
        "model": gaussian(2),
        "payoff": event("sum(x) > 5 # </pre><script>document.title = 'ran'</script>"),
        "seed": 1,
    }
    (path := tmp_path / "job.json").write_text(json.dumps(job))
    assert command("run", path, "--report", tmp_path / "report.html").exit_code == 0
    return tmp_path / "report.html"


def test_the_report_stands_alone_and_holds_the_job(report):
    page = report.read_text()
    assert "<script" not in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    again = tiltmc.run(json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", page, re.DOTALL)[1])))
    assert again.value == tiltmc.run(report.with_name("job.json")).value


@pytest.mark.parametrize("when", ["-x[0]**2 > 1", "1 > 0"])
def test_a_run_with_little_to_show_still_has_a_report(report, when):
    report.unlink()
    command("run", report.with_name("job.json"), "--set", f"payoff.when={when}", "--report", report)
    assert ("Unreliable" in report.read_text()) == ("x" in when)


def test_a_missing_extra_and_a_bad_path_are_found_before_the_run(report, monkeypatch):
    job = report.with_name("job.json")
    assert command("run", job, "--report", report.parent / "no" / "r.html").exit_code == 2
    assert command("run", job, "--report", report, "--output", report).exit_code == 2
    monkeypatch.setattr("tiltmc._results.pictures.find_spec", lambda name: None)
    done = command("run", job, "--report", report)
    assert (done.exit_code, done.stdout) == (2, "")
    assert "pip install 'tiltmc[plot]'" in done.stderr


@pytest.mark.slow
def test_a_browser_shows_the_report(report, tmp_path):
    assert "<title>tiltmc report</title>" in browsed(tmp_path, "--dump-dom", report.as_uri())
    browsed(tmp_path, f"--screenshot={tmp_path / 'shot.png'}", "--window-size=1100,1300", report.as_uri())
    from matplotlib.image import imread

    orange = abs(imread(Path(tmp_path / "shot.png"))[..., :3] - [0.85, 0.45, 0.05]).sum(axis=2) < 0.3
    assert orange.sum() > 100


@pytest.mark.parametrize(("level", "sign"), [(0.999, 1), (0.001, -1)])
def test_a_quantile_draws_the_losses_themselves(level, sign):
    result = solve(gaussian(2), lambda x: x.sum(axis=1), estimator={"type": "quantile", "level": level})
    x, values, weights = result.draw(20_000)
    assert (values == x.sum(axis=1)).all()
    assert_mean(weights * (sign * values > sign * result.value), 0.001, 3e-5)
    assert (result.draw(5).x == result.draw(5).x).all()
    assert (result.draw(5).x != result.draw(5, seed=2).x).all()
