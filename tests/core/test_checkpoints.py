import json
import os
import subprocess
import sys
import time

import pytest
from filelock import FileLock, Timeout

import tiltmc
from jobs import JOBS, bits
from support import CALL, CALL_PRICE, MARKET, assert_matches, codes, gaussian, solve
from tiltmc._checkpoints.identity import Identity
from tiltmc._checkpoints.journal import Journal
from tiltmc._config.compose import compose
from tiltmc._config.job import make_job


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.checkpoint"


@pytest.mark.parametrize("name", JOBS)
def test_a_run_resumed_from_any_write_gives_the_same_bits(name, file, monkeypatch):
    job, writes = JOBS[name] | {"seed": 3}, []
    unbroken = bits(tiltmc.run(job))
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "due", True)
        patch.setattr(Journal, "save", lambda journal: (journal.write(journal), writes.append(file.read_bytes())))
        assert bits(tiltmc.run(job, checkpoint=file)) == unbroken
    for at in {0, len(writes) // 3, 2 * len(writes) // 3, len(writes) - 3, len(writes) - 1}:
        file.write_bytes(writes[at])
        assert bits(tiltmc.run(job, checkpoint=file)) == unbroken


@pytest.mark.parametrize("estimator", ["auto", "online", "sequential"])
def test_a_tighter_tolerance_continues_from_the_work_done_and_adopts_the_seed(estimator, file):
    rows = []

    def payoff(x):
        rows.append(len(x))
        return abs(x).sum(axis=1) ** 4

    first = tiltmc.estimate(gaussian(30), payoff, estimator=estimator, rel_tol=4e-3, checkpoint=file)
    rows.clear()
    second = tiltmc.estimate(
        gaussian(30),
        payoff,
        estimator=estimator,
        rel_tol=2e-3,
        checkpoint=file,
        executor={"type": "threads", "workers": 1},
    )
    assert second.seed == first.seed
    assert 0 < sum(rows) <= second.evaluations - 0.6 * first.evaluations


def test_a_larger_budget_continues(file):
    assert solve(MARKET, CALL, rel_tol=1e-5, max_evaluations=20_000, checkpoint=file).status == "budget"
    assert_matches(solve(MARKET, CALL, rel_tol=1e-5, checkpoint=file), CALL_PRICE, 1e-5)


@pytest.mark.parametrize(
    ("damage", "changes", "message"),
    [
        (lambda data: data[: len(data) // 2], {}, "not a whole checkpoint"),
        (lambda data: b"", {}, "not a whole checkpoint"),
        (lambda data: b"\x80\x04\xff", {}, "not a whole checkpoint"),
        (lambda data: data.replace(b'"samples": 2', b'"samples": 3'), {}, "not a whole checkpoint"),
        (lambda data: data.replace(b'checkpoint": 1', b'checkpoint": 2'), {}, "format 2"),
        (bytes, {"payoff": CALL | {"strike": 101}}, "another job"),
        (bytes, {"seed": 2}, "seed 1"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_untouched(file, damage, changes, message):
    job = {"model": MARKET, "payoff": CALL, "seed": 1}
    tiltmc.run(job, checkpoint=file)
    file.write_bytes(data := damage(file.read_bytes()))
    with pytest.raises(tiltmc.JobError, match=message):
        tiltmc.run(job | changes, checkpoint=file)
    assert file.read_bytes() == data


def test_two_lambdas_are_two_jobs(file):
    solve(gaussian(), lambda x: x[:, 0] ** 2, checkpoint=file)
    with pytest.raises(tiltmc.JobError, match="another job"):
        solve(gaussian(), lambda x: x[:, 0] ** 4, checkpoint=file)


PAYOFFS = {
    "constant": "payoff = lambda x: x[:, 0] > LEVEL",
    "global": "k = LEVEL\npayoff = lambda x: x[:, 0] > k",
    "closure": "payoff = (lambda k: lambda x: x[:, 0] > k)(LEVEL)",
    "default": "def payoff(x, k=LEVEL): return x[:, 0] > k",
    "keyword default": "def payoff(x, *, k=LEVEL): return x[:, 0] > k",
    "partial": "payoff = functools.partial(lambda x, k: x[:, 0] > k, k=LEVEL)",
    "helper": "k = np.array([LEVEL])\ndef level(): return [k[0] for _ in 'a']\npayoff = lambda x: x[:, 0] > level()",
    "cached helper": "level = functools.cache(lambda: LEVEL)\npayoff = lambda x: x[:, 0] > level()",
    "vectorized": "f = np.vectorize(lambda y: y > LEVEL)\npayoff = lambda x: f(x[:, 0])",
    "frozen law": "law = stats.norm(LEVEL)\npayoff = lambda x: x[:, 0] > law.mean()",
    "series": "k = pd.Series({'a': LEVEL})\npayoff = lambda x: x[:, 0] > k['a']",
    "one option of several": "o = argparse.Namespace(k=LEVEL, pid=object(), at=time.perf_counter())\n"
    "payoff = lambda x: x[:, 0] > o.k",
    "beside a counter": "s = {'k': LEVEL, 'n': 0}\ndef payoff(x):\n s['n'] += 1\n return x[:, 0] > s['k']",
    "beside a log": "n, k, began, log = 0, LEVEL, time.time(), logging.getLogger('a')\n"
    "def payoff(x):\n global n\n n += len(x) > 100\n log.debug(time.time() - began)\n return x[:, 0] > k",
    "attribute": "class F:\n def __init__(s, k): s.k, s.calls, s.lock = k, [], threading.Lock()\n"
    " def __call__(s, x):\n  s.calls.append(time.perf_counter())\n  return x[:, 0] > s.k\npayoff = F(LEVEL)",
    "slot": "@attrs.frozen\nclass F:\n k: float\n def f(s, x): return x[:, 0] > s.k\npayoff = F(LEVEL).f",
    "named tuple": "class F(typing.NamedTuple):\n k: float\n def __call__(s, x): return x[:, 0] > LEVEL\npayoff = F(1)",
    "class attribute": "class F:\n k = LEVEL\n def __call__(s, x): return x[:, 0] > s.k\npayoff = F()",
}
IMPORTS = """import argparse, functools, logging, threading, time, typing
import attrs, numpy as np, pandas as pd, scipy.stats as stats
"""


@pytest.mark.parametrize("name", PAYOFFS)
def test_a_rare_payoff_is_known_by_its_code_and_data(name, file):
    def made(level, lines=0):
        exec(IMPORTS + "\n" * lines + PAYOFFS[name].replace("LEVEL", str(level)), names := {"__name__": "__main__"})
        return names["payoff"]

    settings = {"estimator": "crude", "samples": 4096, "checkpoint": file}
    first = solve(gaussian(), payoff := made(20.0), **settings)
    for same in (payoff, made(20.0, lines=3)):
        assert bits(solve(gaussian(), same, **settings)) == bits(first)
    with pytest.raises(tiltmc.JobError, match=r"another job: `payoff.*` has changed"):
        solve(gaussian(), made(20.5), **settings)


@pytest.mark.slow
def test_a_script_resumes_in_a_new_process(tmp_path):
    script = IMPORTS + "import tiltmc\n"
    for at, text in enumerate(PAYOFFS.values()):
        script += f"{text.replace('LEVEL', '2.0')}\n"
        script += f"tiltmc.estimate({gaussian()}, payoff, estimator='crude', samples=4096, checkpoint='{at}')\n"
    for lines in (0, 2):
        (tmp_path / "script.py").write_text("\n" * lines + script)
        subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)


def test_a_level_that_the_payoff_reads_from_a_file_shows_at_far_points(file, tmp_path):
    def payoff(x):
        return (x[:, 0] - float(level.read_text())).clip(0)

    (level := tmp_path / "level").write_text("4")
    solve(gaussian(), payoff, samples=1024, checkpoint=file)
    level.write_text("4.5")
    with pytest.raises(tiltmc.JobError, match="other values"):
        solve(gaussian(), payoff, samples=1024, checkpoint=file)


PLUGIN = """
import tiltmc

@tiltmc.component
class Far:
    level: float = tiltmc.key("", default=20.0)

    def values(self, paths):
        from far_scale import SCALE
        return paths.x[:, 0] ** 2 + 1 * SCALE * (paths.x[:, 0] > self.level)

@tiltmc.hookimpl
def tiltmc_register(registry):
    registry.add("payoff", "far", Far)
"""


@pytest.mark.slow
@pytest.mark.parametrize("installed", [False, True])
def test_an_edited_plugin_is_another_job(installed, file, tmp_path):
    (info := (site := tmp_path / "site-packages" if installed else tmp_path) / "far-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: far\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[tiltmc]\nfar = far\n" * installed)
    (tmp_path / "job.json").write_text(json.dumps({"model": gaussian(), "payoff": "far", "samples": 4096}))

    def run(text, scale=1):
        (site / "far.py").write_text(text)
        (tmp_path / "far_scale.py").write_text(f"SCALE = {scale}")
        words = [sys.executable, "-B", "-m", "tiltmc", "run", "job.json", "--checkpoint", file]
        words += [] if installed else ["--plugin", "far.py"]
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True).stderr

    assert "error" not in run(PLUGIN)
    assert "error" not in run("# A comment.\n" + PLUGIN)
    for edit in ((PLUGIN.replace("1 *", "100 *"),), (PLUGIN.replace("20.0", "21.0"),), (PLUGIN, 2)):
        assert "another job" in run(*edit)


@pytest.mark.parametrize("name", JOBS)
def test_built_in_code_is_no_part_of_the_identity(name):
    job = make_job(JOBS[name])
    stored = Identity.of(job, compose(job)[0]).to_dict()
    assert (stored["code"], stored["fingerprint"]) == ({}, [])


def test_two_runs_cannot_share_one(file):
    with FileLock(file.with_name(f".{file.name}.lock")), pytest.raises(tiltmc.JobError, match="another run"):
        solve(MARKET, CALL, checkpoint=file)


def test_a_full_disk_leaves_the_last_good_one_and_the_run_goes_on(file, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    solve(MARKET, CALL, checkpoint=file)
    good = file.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    result = solve(MARKET, CALL, rel_tol=1e-5, checkpoint=file)
    assert (result.status, codes(result), file.read_bytes()) == ("converged", {"checkpoint-failed"}, good)
    assert not list(file.parent.glob(f".{file.name}.[0-9]*"))


@pytest.mark.slow
def test_a_command_that_is_killed_again_and_again_gives_the_bits_of_an_unbroken_one(file, tmp_path):
    model = {"type": "sde", "start": -1, "drift": "-4*x*(x*x - 1)", "diffusion": 0.4, "horizon": 3, "steps": 300}
    job = {"model": model, "payoff": {"type": "hit", "target": "x > 0"}, "samples": 2**20, "seed": 1}
    (path := tmp_path / "job.json").write_text(json.dumps(job))
    command = [sys.executable, "-m", "tiltmc", "run", path, "--json", "--checkpoint", file]
    for written in (b'"stages": {}', b'"outcome"', b'"read"'):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not (file.exists() and written in file.read_bytes()):
                time.sleep(0.02)
            process.kill()
        assert process.returncode != 0
    resumed = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    unbroken = bits(tiltmc.run(job))
    assert {name: resumed[name] for name in unbroken} == unbroken


@pytest.mark.parametrize("error", [PermissionError(13, "Permission denied"), NotImplementedError(), Timeout("any")])
def test_a_lock_that_cannot_be_taken_is_a_warning(file, monkeypatch, error):
    def failing(*_, **__):
        raise error

    monkeypatch.setattr(FileLock, "acquire", failing)
    result = solve(MARKET, CALL, checkpoint=file)
    assert (result.reliable, codes(result), file.exists()) == (True, {"checkpoint-unlocked"}, True)
