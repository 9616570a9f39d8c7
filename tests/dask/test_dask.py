import gc
import json
import os
import signal
import socket
import subprocess
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import dask
import numpy as np
import pytest
from distributed import Client

import tiltmc
from jobs import JOBS, bits
from support import CALL, MARKET, dying_once, gaussian, shared, solve
from tiltmc_dask import Dask

# Dask's own sockets and pools are closed by its threads, some time after a test.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(scope="module")
def local():
    with Dask(workers=2).open() as mapper:
        yield shared(mapper)


def test_the_settings_of_dask_are_put_back():
    own = {"distributed.admin.low-level-log-length": 77, "distributed.admin.tick.interval": "30ms"}
    with dask.config.set(own):
        with Dask(workers=1).open():
            assert all(dask.config.get(name) != value for name, value in own.items())
        assert {name: dask.config.get(name) for name in own} == own


@pytest.mark.parametrize("name", JOBS)
def test_dask_gives_the_same_bits(name, local):
    assert bits(tiltmc.run(JOBS[name], seed=1, executor=local)) == bits(tiltmc.run(JOBS[name], seed=1))


def test_an_error_comes_back_with_its_own_traceback(local):
    def my_simulator(x):
        raise TimeoutError("in the model")

    with pytest.raises(TimeoutError, match="in the model") as caught:
        solve(gaussian(), my_simulator, executor=local)
    assert "my_simulator" in "".join(traceback.format_exception(caught.value))


def test_an_unreachable_scheduler_is_a_clear_error():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(tiltmc.RunError, match="cannot reach"):
            solve(
                MARKET,
                CALL,
                executor={"type": "dask", "address": f"tcp://127.0.0.1:{unused.getsockname()[1]}", "timeout": 0.5},
            )


@contextmanager
def cluster(folder, workers, threads=1, **environment):
    """Start a scheduler and workers as a user would, and give the scheduler's address."""

    def start(module, *words):
        options = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            file,
        ]
        command = [sys.executable, "-m", f"distributed.cli.{module}", *options, *words]
        stack.callback(
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | environment, stderr=subprocess.DEVNULL, cwd=folder)
            ).kill
        )

    file = folder / "scheduler.json"
    with ExitStack() as stack:
        start("dask_scheduler", "--port", "0")
        for _ in range(workers):
            start("dask_worker", "--no-nanny", "--nthreads", str(threads))
        for _ in range(600):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.05)
        with Client(address := json.loads(file.read_text())["address"], set_as_default=False) as client:
            if workers:
                client.wait_for_workers(workers, 60)
            yield address, client


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_costs_only_its_blocks(tmp_path):
    payoff, job = dying_once(tmp_path / "died"), {"estimator": "crude", "samples": 50_000}
    with cluster(tmp_path, 2) as (address, client):
        broken = solve(gaussian(), payoff, executor={"type": "dask", "address": address}, **job)
        assert len(client.nthreads()) == 1
        assert (
            bits(broken)
            == bits(solve(gaussian(), payoff, executor=client, **job))
            == bits(solve(gaussian(), payoff, **job))
        )
        assert client.status == "running"


@pytest.mark.slow
def test_workers_of_many_threads_share_tuning_and_one_may_die_in_it(tmp_path):
    def margin(x):
        if pause and len(x) < 256 and (3.5 - x @ weights).max() < 2.5 and not marker.exists():  # well into the climb
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(pause * len(x))
        return 3.5 - x @ weights

    pause, marker, weights = 0.002, tmp_path / "died", np.full(4, 0.5)
    with cluster(tmp_path, 2, threads=16) as (_, client):
        broken = solve(gaussian(4), tiltmc.Event(margin), executor=client, rel_tol=0.03)
        assert len(client.nthreads()) == 1
    pause = 0
    assert bits(broken) == bits(solve(gaussian(4), tiltmc.Event(margin), rel_tol=0.03))


@pytest.mark.slow
def test_a_long_job_is_left_with_the_scheduler_for_workers_to_fetch(local):
    table = np.arange(10_000.0)
    job = gaussian(), lambda x: x[:, 0] + table[7]
    assert bits(solve(*job, executor=local)) == bits(solve(*job))


@pytest.mark.slow
def test_a_worker_without_the_plugin(tmp_path, monkeypatch):
    (folder := tmp_path / "mine").mkdir()
    (folder / "my_plugin.py").write_text("def square(x):\n    return x[:, 0] ** 2\n")
    monkeypatch.syspath_prepend(folder)
    with cluster(tmp_path, 1) as (_, client), pytest.raises(tiltmc.RunError, match=r"my_plugin.*every worker"):
        solve(gaussian(), __import__("my_plugin").square, executor=client)


@pytest.mark.slow
def test_a_worker_with_another_version(tmp_path):
    (info := tmp_path / "other" / "tiltmc-99.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: tiltmc\nVersion: 99\n")
    with (
        cluster(tmp_path, 1, PYTHONPATH=str(info.parent)) as (_, client),
        pytest.raises(tiltmc.RunError, match="has 99 of tiltmc"),
    ):
        solve(MARKET, CALL, executor=client)


@pytest.mark.slow
def test_a_cluster_with_no_worker(tmp_path):
    with cluster(tmp_path, 0) as (address, _), pytest.raises(tiltmc.RunError, match="no worker"):
        solve(MARKET, CALL, executor={"type": "dask", "address": address, "timeout": 2})


@pytest.mark.slow
def test_the_last_worker_dying_with_a_result_gives_only_our_error(tmp_path, monkeypatch, caplog):
    async def kill_then_gather(*arguments):
        if doomed:
            os.kill(doomed.pop(), signal.SIGKILL)
        return await gather(*arguments)

    with cluster(tmp_path, 1) as (address, client):
        doomed, gather = list(client.run(os.getpid).values()), Client._gather_remote
        monkeypatch.setattr(Client, "_gather_remote", kill_then_gather)
        with pytest.raises(tiltmc.RunError, match="no worker"):
            solve(MARKET, CALL, executor={"type": "dask", "address": address, "timeout": 3})
    gc.collect()
    assert not [record for record in caplog.records if record.name == "asyncio"]


@pytest.mark.slow
def test_a_busy_cluster_does_not_hold_a_run_past_its_budget_and_a_closed_client_is_refused(tmp_path):
    with cluster(tmp_path, 1) as (_, client):
        other = client.submit(time.sleep, 60)
        while not any(client.processing().values()):
            time.sleep(0.05)
        assert solve(MARKET, CALL, executor=client, max_seconds=1).status == "budget"
        assert not other.done()
    with pytest.raises(tiltmc.JobError, match="closed"):
        solve(MARKET, CALL, executor=client)


@pytest.mark.slow
def test_a_run_outlives_a_restart_of_its_cluster(tmp_path):
    def payoff(x):
        if not (tmp_path / "waiting").exists():
            (tmp_path / "waiting").touch()
            time.sleep(60)
        return x[:, 0] ** 2

    def restart():
        while not (tmp_path / "waiting").exists():
            time.sleep(0.05)
        client.restart()

    job, local = {"estimator": "crude", "samples": 4096}, {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        Client(n_workers=1, threads_per_worker=1, set_as_default=False, **local) as client,
        ThreadPoolExecutor() as pool,
    ):
        restarted = pool.submit(restart)
        result = solve(gaussian(), payoff, executor={"type": "dask", "client": client, "timeout": 60}, **job)
        restarted.result()
    assert bits(result) == bits(solve(gaussian(), payoff, **job))
