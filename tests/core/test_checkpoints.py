import json
import subprocess
import sys
import time

import pytest
from filelock import FileLock

import tiltmc
from jobs import JOBS, bits
from support import CALL, CALL_PRICE, MARKET, assert_matches, codes, gaussian, solve
from tiltmc._journal import Journal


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
