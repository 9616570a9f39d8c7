"""What the benchmarks share."""

import statistics
import time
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
        result = tiltmc.estimate(model, payoff, seed=seed, executor=ONE_THREAD, **settings)
        if not result.reliable or result.status == "budget":
            raise SystemExit(f"tiltmc fell short: {result.warnings}")
        return result.value, result.stderr, result.evaluations

    return run


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def figure(number):
    """Show two digits."""
    return f"{float(f'{number:.2g}'):,.0f}" if 10 <= number < 1e9 else f"{number:.2g}"
