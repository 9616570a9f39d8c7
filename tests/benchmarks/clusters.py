"""How busy many workers are kept: measured with simulators that sleep, and projected for cheap samples."""

import heapq
import math
import pickle
import time

import numpy as np
from distributed import Client, LocalCluster
from scipy.special import ndtr
from timing import figure, heading, row
from workers import task_cost

import tiltmc
from support import BASKET, CALL, MARKET, gaussian, shared
from tiltmc_dask import Dask
from tiltmc_methods import Pooled, work

BETA, DIM = 4.5, 8
WORKERS, BUSY_SECONDS = 512, 60


def _sleeping(workers, cost, payoff, **settings):
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=workers // 2, **local) as cluster, Client(cluster) as client:
        result = tiltmc.estimate(gaussian(DIM), payoff, seed=1, executor=client, **settings)
    if not result.reliable or abs(result.value - ndtr(-BETA)) > 5 * result.stderr:
        raise SystemExit(f"a wrong answer: {result}")
    efficiency = result.evaluations * cost / (workers * result.seconds)
    return workers, cost, f"{result.evaluations:,}", figure(result.seconds), f"{efficiency:.2f}"


def sleeping_event(cost=0.05):
    def margin(x):
        time.sleep(cost * len(x))
        return BETA - x.sum(axis=1) / np.sqrt(DIM)

    return _sleeping(128, cost, tiltmc.Event(margin), rel_tol=0.01)


def sleeping_solver(cost=1.0):
    def margin(x):
        time.sleep(cost)
        return BETA - x.sum() / np.sqrt(DIM)

    return _sleeping(16, cost, tiltmc.LimitState(margin), costly=True)


class Simulated:
    """A pool on a clock of its own, which runs with the driver's real work and leaps over its waits.

    A long bundle of blocks is not sampled. It takes `pace` seconds for a sample, and repeats a summary.
    """

    workers = WORKERS

    def __init__(self, cost, pace):
        self.pace, self.cost, self.tasks, self.waited = pace, cost, 0, 0.0
        self.best = math.inf
        self.free, self.summary, self.offset = [0.0] * WORKERS, None, -time.process_time()

    @property
    def now(self):
        return time.process_time() + self.offset

    def _outcome(self, payload, item):
        """Return an item's seconds, and a function that gives its result on the driver."""
        is_bundle = isinstance(item[0], tuple) and len(item[0]) == 3
        if is_bundle and item[0][0] >= 2**20:
            rows, summary = item[0][1], self.summary
            return rows * (self.pace or self.best), lambda: (pickle.loads(summary), rows, rows, ())
        (result,), seconds = work(payload, [item])
        if is_bundle:
            self.summary = pickle.dumps(result[0])
            self.best = min(self.best, seconds / item[0][1])
        return seconds, lambda: result

    def submit(self, payload, items):
        pickle.dumps(items)
        sent = self.now + self.cost
        seconds, results = zip(*(self._outcome(payload, item) for item in items), strict=True)
        heapq.heapreplace(self.free, end := max(self.free[0], sent) + sum(seconds))
        self.offset, self.tasks = sent - time.process_time(), self.tasks + 1
        return end, results, sum(seconds) / len(items)

    def result(self, task):
        wait = max(task[0] - self.now, 0)
        self.offset, self.waited = self.offset + wait, self.waited + wait
        return [result() for result in task[1]], task[2]

    def cancel(self, task):
        pass


def projected(job, cost):
    job = job | {"seed": 1, "max_seconds": 1e6}
    samples, pace = 2**24, None
    for _ in range(2):  # the first run finds the pace
        pool = Simulated(cost, pace)
        result = tiltmc.run(job, samples=samples, executor=shared(Pooled(pool, cost)))
        samples = int(WORKERS * BUSY_SECONDS / (pace := pace or pool.best))
    figures = pace * 1e6, pool.tasks, pool.now - pool.waited, pool.now
    return *map(figure, figures), f"{result.evaluations * pace / (WORKERS * pool.now):.2f}"


def projections():
    with Dask(workers=2).open() as mapper:
        list(mapper(time.sleep, [0.01] * 8))
        cost = task_cost(mapper)
    print(f"\nA task costs the driver and Dask's scheduler {figure(cost * 1e3)} ms. A projection to {WORKERS} workers:")
    heading("job", "µs for a sample", "tasks", "driver busy, s", "wall, s", "projected efficiency")
    row("a call", *projected({"model": MARKET, "payoff": CALL}, cost))
    row("the basket", *projected({"model": BASKET, "payoff": CALL | {"strike": 55}}, cost))


def main():
    heading("job", "workers", "s for an evaluation", "evaluations", "wall, s", "efficiency")
    row("an `Event`, to 1%", *sleeping_event())
    row("a `costly` `LimitState`, to 10%", *sleeping_solver())
    projections()
