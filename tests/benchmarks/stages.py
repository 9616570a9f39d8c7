"""The cost of each stage of a sample, and how time and memory grow."""

import numpy as np
from scipy.special import ndtri
from timing import clocked, figure, heading, ours, peak, row

import tiltmc
from support import BASKET, CALL, MARKET
from tiltmc._base.block import Demand, in_block
from tiltmc._config.registry import catalog
from tiltmc_fast._elementary import exponentials
from tiltmc_fast._normals import normal_quantiles
from tiltmc_fast._sobol import filled
from tiltmc_finance import BlackScholes, Call
from tiltmc_methods import Pseudo, Sobol
from tiltmc_methods.numerics.rotation import Rotation
from tiltmc_methods.samplers.sobol import _scrambled

ROWS, DIM = 2048, 40
ASIAN = CALL | {"average": "arithmetic"}
GROWTH = {
    "basket, 40 assets": (BASKET, CALL | {"strike": 55}, 2**18),
    "the same, 10 times the samples": (BASKET, CALL | {"strike": 55}, 10 * 2**18),
    "the same, 10 times the assets": (BASKET | {"assets": 400}, CALL | {"strike": 55}, 2**18),
    "Asian, 52 dates": (MARKET | {"dates": 52}, ASIAN, 2**18),
    "the same, 10 times the dates": (MARKET | {"dates": 520}, ASIAN, 2**18),
}


def _with_kernels(function, argument):
    return in_block(function, catalog().kernels, Demand(), (argument, np.inf))


def main():
    stream, model, option = (
        tiltmc.Stream(1),
        BlackScholes(spot=50, vol=0.2, maturity=1, assets=DIM, correlation=0.1),
        Call(55),
    )
    uniforms = stream.uniforms(ROWS, DIM)
    normals, smooth = normal_quantiles(uniforms), option.integrated(model, None)
    rotation, paths, lines = Rotation.onto(normals[:8].T), model.paths(normals), smooth.paths(normals)
    terms = tiltmc.Terms(smooth.payoff.values(lines))
    scrambles = _scrambled(stream, DIM, 16, 16)
    stages = {
        "a bare `np.exp`": lambda: np.exp(normals),
        "`exp`, compiled": lambda: exponentials(normals.T.copy()),
        "Sobol points, compiled": lambda: filled(*scrambles, ROWS // 16, ROWS // 16),
        "Sobol points, by NumPy": lambda: Sobol().uniforms(stream, DIM, ROWS, ROWS),
        "pseudo-random points": lambda: Pseudo().uniforms(stream, DIM, ROWS, ROWS),
        "normals, compiled": lambda: normal_quantiles(uniforms),
        "normals, by SciPy": lambda: ndtri(uniforms),
        "rotation": lambda: rotation(normals),
        "prices": lambda: _with_kernels(model.paths, normals),
        "payoff": lambda: option.values(paths),
        "payoff, integrated along a line": lambda: _with_kernels(smooth.payoff.values, lines),
        "moments and tail": lambda: tiltmc.Tally.of(terms, Sobol().replicates),
    }
    heading("stage", "ns for each normal")
    for name, work in stages.items():
        row(name, figure(clocked(work, 200) / ROWS / DIM * 1e9))
    heading("job", "seconds", "peak MB")
    for name, (market, payoff, samples) in GROWTH.items():
        seconds = clocked(lambda run=ours(market, payoff, samples=samples): run(1), 1)  # noqa: B008
        row(name, figure(seconds), f"{peak({'model': market, 'payoff': payoff, 'samples': samples})[1]:.0f}")
