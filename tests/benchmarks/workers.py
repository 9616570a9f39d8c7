"""Two workers beside one, the driver's memory, and the driver's cost for each task."""

import math
import time

import numpy as np
from timing import figure, heading, peak, row

import tiltmc
from support import BASKET, CALL, gaussian, shared
from tiltmc_dask import Dask
from tiltmc_methods import Processes, Threads
from tiltmc_methods.executors import remote

TASKS = 400


def costly(x):
    return [sum(math.sin(k * value) for k in range(2000)) ** 2 for value in x[:, 0].tolist()]


JOBS = {
    "threads": (Threads, {"model": BASKET, "payoff": CALL | {"strike": 55}}, 2**22),
    "processes": (
        Processes,
        {"model": gaussian(), "payoff": costly, "estimator": {"type": "crude", "search": False}},
        2**15,
    ),
    "dask": (Dask, {"model": gaussian(), "payoff": costly, "estimator": {"type": "crude", "search": False}}, 2**15),
}


def task_cost(mapper):
    """Return this process's CPU seconds for one task. With Dask that includes the scheduler, which runs in it."""
    largest, remote._LARGEST_GROUP, start = remote._LARGEST_GROUP, 1, time.process_time()
    list(mapper(abs, range(TASKS)))
    remote._LARGEST_GROUP = largest
    return (time.process_time() - start) / TASKS


def _alone(_):
    start = time.perf_counter()
    costly(np.ones((4096, 1)))
    return time.perf_counter() - start


def _ceiling():
    """Return what two processes that share nothing gain on this machine, whose cores may have other users."""
    with Processes(workers=2).open() as mapper:
        list(mapper(time.sleep, [0.01] * 8))
        alone, together = zip(*((_alone(0), max(mapper(_alone, range(2)))) for _ in range(5)), strict=True)
    return 2 * min(alone) / min(together)


def main():
    print(f"Two independent processes do {_ceiling():.2f} times the work of one.")
    heading("executor", "1 worker, s", "2 workers, s", "ratio", "start, s", "driver's ms for a task")
    for name, (executor, job, samples) in JOBS.items():
        seconds = []
        for workers in (1, 2):
            start = time.perf_counter()
            with executor(workers=workers).open() as mapper:
                list(mapper(time.sleep, [0.01] * 8))
                started = time.perf_counter() - start
                tiltmc.run(job, samples=samples // 8, executor=shared(mapper), seed=1)
                seconds.append(
                    min(tiltmc.run(job, samples=samples, executor=shared(mapper), seed=1).seconds for _ in range(3))
                )
                cost = task_cost(mapper)
        row(name, *map(figure, seconds), f"{seconds[0] / seconds[1]:.2f}", figure(started), figure(cost * 1e3))
    heading("executor", "driver's peak MB, 1 million samples", "10 million")
    for name in ("processes", "dask"):
        jobs = (JOBS["threads"][1] | {"executor": {"type": name, "workers": 2}, "samples": n * 2**20} for n in (1, 10))
        row(name, *(f"{peak(job)[1]:.0f}" for job in jobs))
