import os
import subprocess
import sys
import threading
import time
import traceback

import psutil
import pytest

import tiltmc
from jobs import JOBS, bits
from support import dying_once, gaussian, shared, solve
from tiltmc._config.registry import catalog
from tiltmc_methods import Processes

TWO = {"type": "processes", "workers": 2}


@pytest.fixture(scope="module")
def workers():
    with Processes(workers=3).open() as mapper:
        yield shared(mapper)


def test_there_is_a_job_for_every_estimator():
    assert set(catalog().of_kind("estimator")) <= set(JOBS)


@pytest.mark.parametrize("name", JOBS)
def test_processes_and_threads_give_the_same_bits(name, workers):
    results = [
        tiltmc.run(JOBS[name], seed=1, executor=e)
        for e in (workers, *({"type": "threads", "workers": n} for n in (1, 7)))
    ]
    assert bits(results[0]) == bits(results[1]) == bits(results[2])


def test_an_error_comes_back_once_with_its_own_traceback(workers):
    def my_simulator(x):
        raise ZeroDivisionError("in the model")

    with pytest.raises(ZeroDivisionError, match="in the model") as caught:
        solve(gaussian(), my_simulator, executor=workers)
    assert "".join(traceback.format_exception(caught.value)).count("in my_simulator") == 1


def test_what_cannot_be_sent_gets_a_clear_error(workers):
    lock = threading.Lock()
    with pytest.raises(tiltmc.RunError, match="cannot be sent"):
        solve(gaussian(), lambda x: lock and x[:, 0], executor=workers)


@pytest.mark.slow
def test_a_worker_that_dies_is_replaced(tmp_path):
    job = {"estimator": "crude", "samples": 50_000}
    assert (
        solve(gaussian(), dying_once(tmp_path / "died"), executor=TWO, **job).value
        == solve(gaussian(), dying_once(tmp_path / "died"), **job).value
    )
    assert (tmp_path / "died").exists()
    with pytest.raises(tiltmc.RunError, match="keeps killing"):
        solve(gaussian(), lambda x: os._exit(1), executor=TWO)


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["processes", "dask"])
@pytest.mark.parametrize("killed", [False, True])
def test_no_process_outlives_a_script_that_has_no_main_guard(executor, killed, tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import pathlib, sys, tiltmc\n"
        f"payoff = lambda x: pathlib.Path({str(tmp_path / 'working')!r}).touch() or x[:, 0] ** 2\n"
        f"executor = {{'type': '{executor}', 'workers': 2}}\n"
        f"tiltmc.estimate({gaussian()}, payoff, executor=executor, samples={10**12 if killed else 10**7})\n"
    )
    with subprocess.Popen([sys.executable, script]) as process:
        while process.poll() is None and not (tmp_path / "working").exists():
            time.sleep(0.02)
        children = psutil.Process(process.pid).children(recursive=True)
        listening = [
            c for p in (psutil.Process(process.pid), *children) for c in p.net_connections() if c.status == "LISTEN"
        ]
        if killed:
            process.kill()
    assert children
    assert process.returncode == (-9 if killed else 0)
    assert {connection.laddr.ip for connection in listening} <= {"127.0.0.1"}
    assert [
        child for child in psutil.wait_procs(children, timeout=20)[1] if child.status() != psutil.STATUS_ZOMBIE
    ] == []


@pytest.mark.parametrize("held", [7, threading.Lock])
def test_an_error_that_pickle_cannot_rebuild_is_no_death(workers, held):
    class SolverError(Exception):
        def __init__(self, code, text):
            super().__init__(text)
            self.code = code

    def my_simulator(x):
        raise SolverError(held() if callable(held) else held, "the mesh did not converge")

    with pytest.raises(tiltmc.RunError if callable(held) else SolverError, match="did not converge") as caught:
        solve(gaussian(), my_simulator, executor=workers)
    assert "in my_simulator" in "".join(traceback.format_exception(caught.value))
