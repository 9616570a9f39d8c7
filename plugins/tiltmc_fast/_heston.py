"""Heston's steps in loops that vectorise; the twins of `tiltmc_finance.models.heston_steps`."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from tiltmc import Array
from tiltmc_fast._compile import kernel
from tiltmc_fast._elementary import exponential, logarithm


def _log_tail_rest(t: Any) -> Any:
    """With t = 8 / (5 + z) - 1, this smooth function is log P(Z > z) + z**2 / 2 + log(5 + z), for z over -1."""
    return np.log(erfcx((8 / (t + 1) - 5) / math.sqrt(2)) * 4 / (t + 1))


_REST = chebyshev.cheb2poly(chebyshev.chebinterpolate(_log_tail_rest, 23))[::-1].copy()


@kernel
def _exponential_branch(means: Array, ratios: Array, normals: Array, exposure: float) -> None:
    """Turn `normals` into the next variances, and `ratios` into the martingale corrections."""
    for i in range(len(means)):
        z = max(normals[i], -1.0)  # the variance is 0 below, as its chance of being more is under 0.8
        t, odd, even = 8 / (5 + z) - 1, 0.0, 0.0
        for k in range(0, len(_REST), 2):
            odd = odd * (t * t) + _REST[k]
            even = even * (t * t) + _REST[k + 1]
        means[i], ratios[i] = max(means[i], 1e-150), 2 / (ratios[i] + 1)
        normals[i] = means[i] / ratios[i] * max(logarithm(ratios[i] * (5 + z)) + z * z / 2 - odd * t - even, 0.0)
    for i in range(len(means)):
        chance, tilt = ratios[i], exposure * means[i]
        ratios[i] = logarithm(1 - chance + chance / max(1 - tilt / chance, 0.05)) - tilt


@kernel
def _asset(variances: Array, first: Array, terms: Array, later: Array, logs: Array, rests: Array) -> None:
    mean_0, mean_1, spread_0, spread_1, total_0, total_1, xi, rho, link, slope, growth = terms
    exposure = rho * link - rho * rho * slope / 2
    surprises, ratios = np.empty(len(first)), np.empty(len(first))
    # Each loop is free of branches and calls, so that it vectorises; short ones overlap better.
    for i in range(len(first)):
        mean, spread = max(mean_0 + mean_1 * variances[i], 1e-150), spread_0 + spread_1 * variances[i]
        square = spread / (mean * mean)
        ratios[i] = xi * xi * square
        low = min(ratios[i], 1.5)
        rests[i] = math.sqrt(square / (2 - low + math.sqrt(4 - 2 * low)))
    for i in range(len(first)):
        mean, size, z = max(mean_0 + mean_1 * variances[i], 1e-150), rests[i], first[i]
        wide = xi * size
        scale = mean / (1 + wide * wide)
        later[i], surprises[i] = scale * (1 + wide * z) ** 2, scale * size * (2 * z + wide * (z * z - 1))
        linear = exposure * scale * size
        room = max(1 - 2 * linear * wide, 0.05)
        logs[i], rests[i] = 2 * linear * linear / room - linear * wide, room
    for i in range(len(first)):
        logs[i] -= logarithm(rests[i]) / 2
    tail, count = np.empty(len(first), np.uint32), 0
    for i in range(len(first)):
        tail[count] = i
        count += ratios[i] > 1.5
    means, chances, normals = np.empty(count), np.empty(count), np.empty(count)
    for k in range(count):
        means[k], chances[k], normals[k] = mean_0 + mean_1 * variances[tail[k]], ratios[tail[k]], first[tail[k]]
    _exponential_branch(means, chances, normals, exposure / xi)
    for k in range(count):
        later[tail[k]], surprises[tail[k]], logs[tail[k]] = normals[k], (normals[k] - means[k]) / xi, chances[k]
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


@kernel
def _qe_step(state: Array, own: Array, other: Array, terms: Array, out: Array) -> None:
    size, count = own.shape
    driver, rests = np.empty(count), np.empty(count)
    for asset in range(size):
        prices, first, second, logs, rho = state[asset], own[asset], other[asset], out[asset], terms[asset, 7]
        rest = math.sqrt(1 - rho * rho)
        for i in range(count):
            driver[i] = rho * first[i] + rest * second[i]
        _asset(state[size + asset], driver, terms[asset], out[size + asset], logs, rests)
        for i in range(count):
            logs[i] += math.sqrt(rests[i]) * (rest * first[i] - rho * second[i])
        for i in range(count):
            logs[i] = prices[i] * exponential(logs[i])


@kernel
def _euler_step(state: Array, own: Array, other: Array, terms: Array, logged: bool, out: Array) -> None:
    size, count = own.shape
    for asset in range(size):
        length, kappa, theta, xi, rho, growth, milstein = terms[asset]
        prices, variances, first, second = state[asset], state[size + asset], own[asset], other[asset]
        changes, later, rest = out[asset], out[size + asset], math.sqrt(1 - rho * rho)
        for i in range(count):
            total, driver = max(variances[i], 0.0) * length, rho * first[i] + rest * second[i]
            deviation, correction = math.sqrt(total), (variances[i] > 0) * milstein * (driver * driver - 1)
            later[i] = variances[i] + kappa * (theta * length - total) + xi * deviation * driver + correction
            changes[i] = growth + deviation * first[i] - logged * total / 2
        for i in range(count):
            changes[i] = prices[i] * (exponential(changes[i]) if logged else 1 + changes[i])


def qe_step(state: Array, own: Array, other: Array, terms: Array) -> Array:
    _qe_step(*map(np.ascontiguousarray, (state, own, other)), terms, out := np.empty(state.shape))
    return out


def euler_step(state: Array, own: Array, other: Array, terms: Array, logged: bool) -> Array:
    _euler_step(*map(np.ascontiguousarray, (state, own, other)), terms, logged, out := np.empty(state.shape))
    return out


@kernel
def _qe_variances(start: float, drivers: Array, terms: Array, sums: Array) -> None:
    count = drivers.shape[1]
    variances, later, logs, rests = np.full(count, start), np.empty(count), np.empty(count), np.empty(count)
    for step in range(len(drivers)):
        _asset(variances, drivers[step], terms[step], later, logs, rests)
        for i in range(count):
            variances[i] = later[i]
            sums[0, i] += logs[i]
            sums[1, i] += rests[i]


@kernel
def _euler_variances(start: float, drivers: Array, terms: Array, sums: Array) -> None:
    variances, shocks, totals = np.full(drivers.shape[1], start), sums[0], sums[1]
    for step in range(len(drivers)):
        (length, kappa, theta, xi, _, _, milstein), driver = terms[step], drivers[step]
        for i in range(len(driver)):
            total = max(variances[i], 0.0) * length
            shock, correction = math.sqrt(total) * driver[i], (variances[i] > 0) * milstein * (driver[i] ** 2 - 1)
            variances[i] += kappa * (theta * length - total) + xi * shock + correction
            shocks[i] += shock
            totals[i] += total


def qe_variances(start: float, drivers: Array, terms: Array) -> Array:
    _qe_variances(start, np.ascontiguousarray(drivers), terms, sums := np.zeros((2, drivers.shape[1])))
    return sums


def euler_variances(start: float, drivers: Array, terms: Array) -> Array:
    _euler_variances(start, np.ascontiguousarray(drivers), terms, sums := np.zeros((2, drivers.shape[1])))
    return sums
