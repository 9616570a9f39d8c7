"""Jumps, Heston and chains: the cost of a path or an event beside the peers, and memory."""

import time
from functools import partial

import numpy as np
from scipy import sparse
from timing import clocked, figure, heading, ours, peak, row, side_by_side

from networks import network
from support import CALL, MARKET, expression

PATHS, BLOCK, STEPS = 2**18, 2**13, 32
HESTON = {
    "type": "heston",
    "spot": 100,
    "rate": 0.05,
    "maturity": 1,
    "variance": 0.04,
    "kappa": 2,
    "theta": 0.04,
    "vol_of_vol": 0.3,
    "rho": -0.6,
    "steps": STEPS,
}
MERTON = MARKET | {"type": "merton", "jumps": {"intensity": 1, "mean": -0.1, "sd": 0.2}}
MAGNET = {
    "type": "landau-lifshitz",
    "damping": 2,
    "field": [1, 0, 0],
    "start": [-0.6, 0.8, 0],
    "noise": 0.1,
    "horizon": 30,
    "steps": 15_000,
}
PLAIN = {"type": "crude", "search": False}


def _merton(dates, paths):
    rng, drift = np.random.default_rng(1), 0.03 - np.expm1(-0.08)
    for _ in range(paths // BLOCK):
        counts = rng.poisson(1 / dates, (BLOCK, dates))
        steps = drift / dates + 0.2 * dates**-0.5 * rng.standard_normal(counts.shape)
        steps += -0.1 * counts + 0.2 * np.sqrt(counts) * rng.standard_normal(counts.shape)
        np.maximum(100 * np.exp(steps.cumsum(axis=1)).mean(axis=1) - 100, 0).sum()


def _heston(paths):
    rng, length = np.random.default_rng(1), 1 / STEPS
    for _ in range(paths // BLOCK):
        logs, variances = np.zeros(BLOCK), np.full(BLOCK, 0.04)
        for _ in range(STEPS):
            (first, second), total = rng.standard_normal((2, BLOCK)), np.maximum(variances, 0) * length
            logs += 0.05 * length - total / 2 + (deviation := np.sqrt(total)) * first
            variances += 2 * (0.04 * length - total) + 0.3 * deviation * (-0.6 * first + 0.8 * second)
        np.maximum(100 * np.exp(logs) - 100, 0).sum()


def _births(horizon):
    return network({"n": 40}, [({"n": 1}, 1), ({"n": -1}, "0.025 * n")], horizon=horizon)


def _events_a_second():
    """At its usual count the process has 2 events in a unit of time; the tilt raises births and lowers deaths alike."""
    import gillespy2
    import rebop

    measure = {"type": "ctmc-rates", "bins": [[0, 1, 1], [0, 1, 1]], "table": [0.01, -0.01]}
    run = ours(
        _births(100),
        expression("n"),
        estimator={"type": "two-stage", "search": False},
        measure=measure,
        optimizer="fixed",
        samples=2**16,
    )
    yield "tiltmc: 65,536 weighted paths", 2**16 * 200 / clocked(lambda: run(1))
    peer = rebop.Gillespie()
    peer.add_reaction(1.0, [], ["n"])
    peer.add_reaction(0.025, ["n"], [])
    yield "rebop: one long path", 1e7 / clocked(lambda: peer.run({"n": 40}, tmax=5e6, nb_steps=1))
    model = gillespy2.Model(name="births")
    model.add_species(gillespy2.Species("n", 40))
    model.add_parameter([gillespy2.Parameter("birth", 1.0), gillespy2.Parameter("death", 0.025)])
    model.add_reaction(
        [gillespy2.Reaction("up", {}, {"n": 1}, rate="birth"), gillespy2.Reaction("down", {"n": 1}, {}, rate="death")]
    )
    try:
        solver, horizon, name = gillespy2.SSACSolver(model=model), 2e6, "C++"
    except Exception:  # it needs a compiler, and SCons on the path
        solver, horizon, name = gillespy2.NumPySSASolver(model=model), 2e4, "NumPy"
    start = time.perf_counter()
    solver.run(t=horizon, increment=horizon / 2, seed=1)
    yield f"GillesPy2 ({name}): one long path", 2 * horizon / (time.perf_counter() - start)


def main():
    heading("path", "paths", "tiltmc, ns", "NumPy script, ns", "tiltmc / script")
    asian = CALL | {"average": "arithmetic"}
    for name, model, payoff, script, paths in (
        ("Merton, 1 date", MERTON, asian, partial(_merton, 1), PATHS),
        ("the same", MERTON, asian, partial(_merton, 1), 16 * PATHS),
        ("Merton, 12 dates", MERTON | {"dates": 12}, asian, partial(_merton, 12), PATHS),
        ("Heston, 32 steps of `log-euler`, as the script", HESTON | {"scheme": "log-euler"}, CALL, _heston, PATHS),
        ("Heston, 32 steps of `qe`", HESTON, CALL, _heston, PATHS),
    ):
        run = ours(model, payoff, estimator=PLAIN, samples=paths)
        own, peer = side_by_side(partial(run, 1), partial(script, paths))
        row(name, f"{paths:,}", figure(own / paths * 1e9), figure(peer / paths * 1e9), f"{own / peer:.2f}")
    heading("birth and death", "millions of events a second")
    for name, rate in _events_a_second():
        row(name, figure(rate / 1e6))
    size = 100_000
    walk = sparse.diags_array(
        [np.full(size - 1, 0.6), np.r_[0.6, np.zeros(size - 2), 0.4], np.full(size - 1, 0.4)], offsets=[-1, 0, 1]
    )
    heading("job", "peak MB")
    for name, job in {
        "magnet, 15,000 steps": {"model": MAGNET, "payoff": expression("1 - x[0]"), "rel_tol": 0.05},
        "birth and death, 2,000 events a path": {
            "model": _births(1e3),
            "payoff": expression("n"),
            "samples": 2048,
            "estimator": PLAIN,
        },
        "the same, 20,000 events a path": {
            "model": _births(1e4),
            "payoff": expression("n"),
            "samples": 2048,
            "estimator": PLAIN,
        },
        "sparse chain, 100,000 states": {
            "model": {"type": "markov-chain", "matrix": walk, "start": 1},
            "payoff": {"type": "hit", "target": "x >= 60", "stop": "x == 0"},
        },
    }.items():
        row(name, f"{peak(job)[1]:.0f}")
