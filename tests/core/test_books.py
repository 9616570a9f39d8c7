import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import tiltmc
from support import CALL, MARKET, command, gaussian, shared
from tiltmc._checkpoints.ledger import Ledger
from tiltmc._config.registry import catalog
from tiltmc_methods import Threads

pytestmark = pytest.mark.filterwarnings("ignore::tiltmc.UnreliableWarning")

HERE = Threads(workers=1)
IN_THREADS = ("--set", "executor=threads")


def option(strike, **keys):
    return {"model": MARKET, "payoff": CALL | {"strike": strike}, "seed": strike, **keys}


def crude(payoff, **keys):
    method = {"type": "crude", "search": False}
    return {"model": gaussian(), "payoff": payoff, "estimator": method, "samples": 512, "seed": 1, **keys}


def bits(result):
    return {name: item for name, item in result.to_dict().items() if name not in ("seconds", "diagnostics")}


def rows_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "jobs").mkdir()
    for strike in (100, 110, 120):
        (folder / f"{strike}.json").write_text(json.dumps(option(strike)))
    return folder


@pytest.fixture
def executed(monkeypatch):
    """The seeds of the jobs that were run in this process."""
    from tiltmc._app import book

    def counted(job, *more, execute=book.execute, **keys):
        seeds.append(job.settings.seed)
        return execute(job, *more, **keys)

    seeds = []
    monkeypatch.setattr(book, "execute", counted)
    return seeds


@pytest.mark.parametrize(
    "executor",
    [HERE, Threads(workers=3), *(pytest.param(name, marks=pytest.mark.slow) for name in ("processes", "dask"))],
)
def test_each_row_has_the_bits_of_its_job_run_alone(executor):
    jobs = [option(100), option(150, sensitivities=["model.spot"]), crude(lambda x: x[:, 0] ** 2)]
    results = tiltmc.run_many(jobs, executor=executor)
    assert list(map(bits, results)) == [bits(tiltmc.run(job)) for job in jobs]
    assert [result.diagnostics["point"] for result in results] == [{"job": str(at)} for at in range(3)]


def test_a_bad_job_gets_its_own_error_and_the_rest_go_on():
    jobs = {"typo": option(100, sede=1), "none": 7, "nan": crude(lambda x: x[:, 0] * np.nan)}
    jobs |= {"exit": crude(lambda x: sys.exit(3)), "lost": "no such file.toml", "good": option(100)}
    *bad, good = tiltmc.run_many(jobs, executor=HERE)
    assert good.status == "converged"
    for result, words in zip(bad, ("sede", "got 7", "nan", "SystemExit", "no such file"), strict=True):
        assert (result.status, result.reliable) == ("failed", False)
        assert words.lower() in result.warnings[0]["message"].lower()


@pytest.mark.parametrize(
    ("jobs", "keys", "words"),
    [
        (option(100), {}, "got one"),
        (3, {}, "expected a folder"),
        ([], {"output": 1}, "output"),
        ([], {"executor": "x"}, "x"),
    ],
)
def test_a_book_that_cannot_start_is_refused(jobs, keys, words):
    with pytest.raises(tiltmc.JobError, match=words):
        tiltmc.run_many(jobs, **keys)


def test_the_command_writes_one_table_in_the_order_of_the_book(folder):
    (folder / "105.toml").write_text("model = ")
    (folder / "130.json").write_text(json.dumps(option(130, sensitivities=["model.spot"])))
    (folder / "saved.json").write_text(json.dumps(tiltmc.run(option(100)).to_dict()))
    done = command("run", folder, *IN_THREADS, "--set", "rel_tol=0.02", "--output", table := folder / "book.csv")
    rows = rows_of(table)
    assert (done.exit_code, len(done.stdout.splitlines())) == (1, 6)
    assert [row["status"] for row in rows] == ["converged", "failed", *["converged"] * 3]
    assert "not valid TOML" in rows[1]["error"]
    assert float(rows[2]["value"]) == tiltmc.run(option(110), rel_tol=0.02).value
    assert [bool(row["d(model.spot)"]) for row in rows] == [False] * 4 + [True]


def test_a_book_in_json_is_no_job_of_its_folder(folder):
    for _ in range(2):
        done = command("run", folder, *IN_THREADS, "--json", "--output", folder / "book.json")
        assert done.exit_code == 0
        assert json.loads(done.stdout) == json.loads((folder / "book.json").read_text())
        assert [one["seed"] for one in json.loads(done.stdout)] == [100, 110, 120]


@pytest.mark.parametrize("flag", ["--output", "--checkpoint", "--log"])
def test_no_job_is_written_over(folder, flag):
    assert command("run", folder, flag, folder / "110.json").exit_code == 2
    with pytest.raises(tiltmc.JobError, match="overwrite"):
        tiltmc.run_many(folder, output=folder / "110.json")
    assert json.loads((folder / "110.json").read_text()) == option(110)


def test_a_row_is_in_the_file_before_the_next_job_starts_and_ctrl_c_keeps_it(tmp_path):
    def interrupting(x):
        seen.extend(rows_of(table))
        raise KeyboardInterrupt

    seen, table = [], tmp_path / "book.csv"
    with pytest.raises(tiltmc.Interrupted) as stop:
        tiltmc.run_many([option(100), crude(interrupting), option(110)], executor=HERE, output=table)
    assert [float(row["value"]) for row in seen] == [result.value for result in stop.value.earlier] != []
    assert [row["status"] for row in rows_of(table)] == ["converged", "interrupted"]


def test_only_jobs_that_are_new_changed_or_damaged_are_run_again(tmp_path, executed):
    keys = {"executor": HERE, "checkpoint": (file := tmp_path / "checkpoint")}
    jobs = [option(100) | {"seed": None}, option(110), crude(lambda x: x[:, 0]), option(120), option(130)]
    first = tiltmc.run_many(jobs, **keys)
    file.write_bytes(file.read_bytes().replace(repr(first[3].value).encode(), b"1.5")[:-40])
    jobs[1:3] = option(110, rel_tol=0.02), crude(lambda x: x[:, 0] + 1)
    second, third = (tiltmc.run_many(jobs, **keys) for _ in range(2))
    assert executed[5:] == [110, 1, 120, 130]
    assert list(map(bits, second)) == list(map(bits, third))
    assert [bits(one) == bits(two) for one, two in zip(first, second, strict=True)] == [True, False, False, True, True]


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    tiltmc.run(option(100), checkpoint=(file := tmp_path / "checkpoint"))
    held = file.read_bytes()
    with pytest.raises(tiltmc.JobError, match="left as it is"):
        tiltmc.run_many([option(100)], checkpoint=file)
    assert file.read_bytes() == held


def test_a_full_disk_does_not_end_the_book(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Ledger, "scan", lambda _: monkeypatch.setattr(os, "write", full))
    (result,) = tiltmc.run_many([option(100)], executor=HERE, checkpoint=tmp_path / "checkpoint")
    assert (result.reliable, result.warnings[-1]["code"]) == (True, "checkpoint-failed")


def test_a_sweep_starts_its_workers_once_and_resumes_with_the_same_bits(tmp_path, executed):
    opened, executor = [], shared(map)
    executor.open = lambda open=executor.open: opened.append(1) or open()
    job, keys = option(100) | {"seed": None}, {"executor": executor, "checkpoint": tmp_path / "checkpoint"}
    tiltmc.sweep(job, {"payoff.strike": [140, 141]}, **keys)
    resumed = tiltmc.sweep(job, over := {"payoff.strike": [140, 141, 142]}, **keys)
    assert (len(opened), len(executed)) == (2, 3)
    assert list(map(bits, resumed)) == list(map(bits, tiltmc.sweep(job, over, executor=executor, seed=resumed[0].seed)))


@pytest.mark.slow
def test_workers_have_the_drivers_plugins_and_outlive_jobs_that_kill_them(tmp_path, monkeypatch):
    @tiltmc.component
    class Square:
        def values(self, paths):
            return paths.x[:, 0] ** 2

    def dying_once(x):
        if not (marker := tmp_path / "died").exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x[:, 0]

    monkeypatch.setattr(catalog(), "entries", dict(catalog().entries))
    tiltmc.register("payoff", "square", Square)
    unsent = crude(lambda x, unsendable=(_ for _ in ()): x[:, 0])
    results = tiltmc.run_many([crude(lambda x: os._exit(1)), crude(dying_once), unsent, crude("square")])
    assert [result.status for result in results] == ["failed", "completed", "failed", "completed"]
    assert bits(results[3]) == bits(tiltmc.run(crude("square")))


@pytest.mark.slow
def test_a_killed_book_goes_on_from_its_finished_jobs(tmp_path, executed):
    (folder := tmp_path / "jobs").mkdir()
    for strike in range(100, 130):
        (folder / f"{strike}.json").write_text(json.dumps(option(strike, samples=2**17)))
    table, checkpoint = tmp_path / "book.csv", tmp_path / "checkpoint"
    words = ["run", folder, "--output", table, "--checkpoint", checkpoint, "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "tiltmc", *words], stdout=subprocess.DEVNULL) as driver:
        while driver.poll() is None and not (table.exists() and len(rows_of(table)) > 4):
            time.sleep(0.005)
        driver.kill()
    before = rows_of(table)
    assert command(*words, *IN_THREADS).exit_code == 0
    assert 0 < len(executed) <= 30 - len(before)
    assert (rows_of(table)[: len(before)], len(rows_of(table))) == (before, 30)
