"""What tuning, sensitivities, starting up and reading files cost, each beside its yardstick."""

import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from timing import ONE_THREAD, clocked, figure, heading, peak, row, side_by_side

import tiltmc
from problems import PROBLEMS, linear
from support import BASKET, CALL, MARKET, event, gaussian
from tiltmc._files.data import read_array
from tiltmc._files.request import Request

STRIKES = range(51, 71)
PEAKS = {
    "plane, 1,000 inputs": linear(1000)[1:3],
    "credit, 200 obligors": PROBLEMS["credit"][1:3],
    "credit, 1,000 obligors": (gaussian(1001), event("sum(0.5*x[0] + sqrt(0.75)*x[1:] > 2.3) > 400")),
}


def _job(model=BASKET, kind="call", strike=55, **settings):
    return {
        "model": model,
        "payoff": CALL | {"type": kind, "strike": strike},
        "seed": 1,
        "executor": ONE_THREAD,
        **settings,
    }


def _run(**keys):
    return partial(tiltmc.run, _job(**keys))


def _python(*words):
    return partial(subprocess.run, [sys.executable, *words], check=True, stdout=subprocess.DEVNULL)


def _greeks(**keys):
    return _run(samples=2**18, sensitivities=["model.spot", "model.vol"], **keys), _run(samples=2**18, **keys)


def _reading(size):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "matrix.csv", np.random.default_rng(1).random((size, size)), "%.6f", ",")
        seconds = clocked(partial(read_array, Request(str(path)), tiltmc.Ranks((2,))), 1)
        tracemalloc.start()
        read_array(Request(str(path)), tiltmc.Ranks((2,)))
        megabytes = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
    return seconds, megabytes


def main():
    small = Path(__file__).parents[2] / "docs/examples/digital.toml"
    pairs = {
        "`online`, over `crude`, on the basket": [
            _run(estimator=name, samples=100_000) for name in ("online", "crude")
        ],
        "a sweep of 20 strikes, over 20 runs": (
            partial(tiltmc.sweep, _job(rel_tol=1e-3), {"payoff.strike": STRIKES}),
            lambda: [_run(strike=strike, rel_tol=1e-3)() for strike in STRIKES],
        ),
        "delta and vega with the basket's price, over the price": _greeks(),
        "the same for a call": _greeks(model=MARKET, strike=100),
        "the same for a digital": _greeks(model=MARKET, strike=100, kind="digital-call"),
        "`tiltmc --help`, over importing NumPy and typer": (
            _python("-m", "tiltmc", "--help"),
            _python("-c", "import numpy, typer"),
        ),
        "a small job's command, over importing `scipy.stats`": (
            _python("-m", "tiltmc", "run", small),
            _python("-c", "import scipy.stats"),
        ),
    }
    heading("what", "seconds", "yardstick", "ratio")
    for name, works in pairs.items():
        own, other = side_by_side(*works)
        row(name, figure(own), figure(other), figure(own / other))
    heading("matrix from CSV", "seconds", "peak MB allocated")
    for size in (316, 1000):
        row(f"{size:,} by {size:,}", *map(figure, _reading(size)))
    heading("job", "peak MB")
    for name, (model, payoff) in PEAKS.items():
        row(name, f"{peak({'model': model, 'payoff': payoff})[1]:.0f}")
