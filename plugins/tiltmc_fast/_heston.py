"""Heston's quadratic-exponential step in one pass; the twin of `tiltmc_finance._heston.quadratic_exponential`."""

import math

import numpy as np

from tiltmc import Array
from tiltmc_fast._compile import kernel
from tiltmc_fast._normals import logarithm


@kernel
def _asset(variances: Array, first: Array, terms: Array, later: Array, logs: Array, rests: Array) -> None:
    mean_0, mean_1, spread_0, spread_1, total_0, total_1, xi, rho, link, slope, growth = terms
    exposure = rho * link - rho * rho * slope / 2
    surprises, ratios = np.empty(len(first)), np.empty(len(first))
    # Each loop but the second is free of branches and calls, so that it vectorises.
    for i in range(len(first)):
        mean, spread, z = max(mean_0 + mean_1 * variances[i], 1e-150), spread_0 + spread_1 * variances[i], first[i]
        square = spread / (mean * mean)
        ratios[i] = xi * xi * square
        low = min(ratios[i], 1.5)
        size = math.sqrt(square / (2 - low + math.sqrt(4 - 2 * low)))
        wide = xi * size
        scale = mean / (1 + wide * wide)
        later[i], surprises[i] = scale * (1 + wide * z) ** 2, scale * size * (2 * z + wide * (z * z - 1))
        linear = exposure * scale * size
        room = max(1 - 2 * linear * wide, 0.05)
        logs[i] = 2 * linear * linear / room - linear * wide - logarithm(room) / 2
    for i in range(len(first)):
        if ratios[i] > 1.5:
            mean, chance = max(mean_0 + mean_1 * variances[i], 1e-150), 2 / (ratios[i] + 1)
            beyond = max(math.erfc(first[i] / math.sqrt(2)) / 2, 1e-308)
            later[i] = mean / chance * logarithm(chance / beyond) if beyond < chance else 0.0
            surprises[i], tilt = (later[i] - mean) / xi, exposure / xi * mean
            logs[i] = logarithm(1 - chance + chance / max(1 - tilt / chance, 0.05)) - tilt
    for i in range(len(first)):
        total, spread = total_0 + total_1 * variances[i], spread_0 + spread_1 * variances[i]
        rest = (1 - rho * rho) * max(total + slope * surprises[i], 0.0)
        rest += rho * rho * max(total - link * link * spread, 0.0)
        logs[i], rests[i] = growth + exposure * surprises[i] - logs[i] - rest / 2, rest


@kernel
def _assets(variances: Array, first: Array, terms: Array, out: Array) -> None:
    for asset in range(len(first)):
        _asset(variances[asset], first[asset], terms[asset], out[0, asset], out[1, asset], out[2, asset])


def quadratic_exponential(variances: Array, first: Array, terms: Array) -> tuple[Array, Array, Array]:
    out = np.empty((3, *first.shape))
    _assets(np.ascontiguousarray(variances), np.ascontiguousarray(first), terms, out)
    return out[0], out[1], out[2]
