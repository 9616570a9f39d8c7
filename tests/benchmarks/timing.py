"""What the benchmarks share."""

import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import tiltmc

ONE_THREAD = {"type": "threads", "workers": 1}


class Timed(NamedTuple):
    seconds: float
    value: float
    stderr: float
    evaluations: float


def timed(run, truth, seeds=5):
    """Return the medians over seeds of `run(seed) -> value, stderr, evaluations`, after one run to warm up."""
    run(seeds)
    rows = []
    for seed in range(seeds):
        start = time.perf_counter()
        value, stderr, evaluations = run(seed)
        rows.append((time.perf_counter() - start, value, stderr, evaluations))
        if abs(value - truth) > 5 * stderr + 3e-5 * truth:  # the references have five digits
            raise SystemExit(f"a wrong answer: {value} +/- {stderr}, where {truth} is right")
    return Timed(*map(statistics.median, zip(*rows, strict=True)))


def ours(model, payoff, **settings):
    def run(seed):
        result = tiltmc.estimate(model, payoff, seed=seed, **{"executor": ONE_THREAD, **settings})
        if not result.reliable or result.status == "budget":
            raise SystemExit(f"tiltmc fell short: {result.warnings}")
        return result.value, result.stderr, result.evaluations

    return run


def _seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(*works, repeats=7):
    """Return the least time of each work, after a call to warm up. They take turns, so a slow spell falls on all."""
    rounds = [[_seconds(work) for work in works] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def clocked(work, repeats=3):
    return side_by_side(work, repeats=repeats)[0]


def apart(function, *arguments, seconds=None):
    """Call a function in a fresh process. Return None if it takes too long."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            return None


def _measured(job):
    result = tiltmc.run({"seed": 1, "executor": ONE_THREAD, **job})
    if not result.reliable:
        raise RuntimeError(f"tiltmc fell short: {result.warnings}")
    return result.seconds, int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak(job):
    """Return a job's seconds and its peak megabytes, in a fresh process. It needs Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, job).result()


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def figure(number):
    """Show two digits."""
    return f"{float(f'{number:.2g}'):,.0f}" if 10 <= number < 1e9 else f"{number:.2g}"
