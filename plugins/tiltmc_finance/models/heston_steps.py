"""One step of Heston's model, for `(assets, n)` arrays. Each function has a compiled twin.

Andersen's (2008) quadratic-exponential scheme, with his martingale correction, matches the next variance's mean and
variance, and so is sound where the Feller condition fails. Here it is written in the surprise
(v' - E v') / vol_of_vol, which stays finite as vol_of_vol goes to 0.
"""

import numpy as np

from tiltmc import Array


def quadratic_exponential(variances: Array, first: Array, terms: Array) -> tuple[Array, Array, Array]:
    """Return the next variances, and the mean and variance of the log growth given them.

    That is for `(assets, n)` arrays and the terms of `Heston._qe_terms`."""
    from scipy.special import log_ndtr

    mean_0, mean_1, spread_0, spread_1, total_0, total_1, xi, rho, link, slope, growth = terms.T[..., None]
    mean, spread = np.maximum(mean_0 + mean_1 * variances, 1e-150), spread_0 + spread_1 * variances
    ratio = xi * xi * spread / (mean * mean)
    low = np.minimum(ratio, 1.5)
    size = np.sqrt(spread / (2 - low + np.sqrt(4 - 2 * low))) / mean
    wide = xi * size
    scale = mean / (1 + wide * wide)
    later, surprise = scale * (1 + wide * first) ** 2, scale * size * (2 * first + wide * (first * first - 1))
    exposure = rho * link - rho * rho * slope / 2
    linear = exposure * scale * size
    room = np.maximum(1 - 2 * linear * wide, 0.05)
    log_mean = 2 * linear * linear / room - linear * wide - np.log(room) / 2
    if (tail := np.nonzero(ratio > 1.5))[0].size:
        chance, own_mean, own_xi = 2 / (ratio[tail] + 1), mean[tail], xi[tail[0], 0]
        later[tail] = np.maximum(own_mean / chance * (np.log(chance) - log_ndtr(-first[tail])), 0)
        surprise[tail], tilt = (later[tail] - own_mean) / own_xi, exposure[tail[0], 0] / own_xi * own_mean
        log_mean[tail] = np.log(1 - chance + chance / np.maximum(1 - tilt / chance, 0.05)) - tilt
    total = total_0 + total_1 * variances
    rest = (1 - rho * rho) * np.maximum(total + slope * surprise, 0) + rho * rho * np.maximum(
        total - link * link * spread, 0
    )
    return later, growth + exposure * surprise - log_mean - rest / 2, rest


def qe_step(state: Array, own: Array, other: Array, terms: Array) -> Array:
    """Return the next prices above the next variances. `own` are the normals of B, and `other` those of B'."""
    (prices, variances), rho = np.split(state, 2), terms[:, 7, None]
    rest = np.sqrt(1 - rho * rho)
    later, logs, spread = quadratic_exponential(variances, rho * own + rest * other, terms)
    return np.concatenate([prices * np.exp(logs + np.sqrt(spread) * (rest * own - rho * other)), later])


def euler_step(state: Array, own: Array, other: Array, terms: Array, logged: bool) -> Array:
    """The same by Euler's scheme with full truncation, for the terms of `Heston._euler_terms`."""
    (prices, variances), (length, kappa, theta, xi, rho, growth, milstein) = np.split(state, 2), terms.T[..., None]
    total, driver = np.maximum(variances, 0) * length, rho * own + np.sqrt(1 - rho * rho) * other
    deviations = np.sqrt(total)
    later = variances + kappa * (theta * length - total) + xi * deviations * driver
    if milstein.any():
        later += (variances > 0) * milstein * (driver * driver - 1)
    change = growth + deviations * own
    return np.concatenate([prices * (np.exp(change - total / 2) if logged else 1 + change), later])


def qe_variances(start: float, drivers: Array, terms: Array) -> Array:
    """Return the mean and the variance of one asset's log growth, given its variance's normals, `(steps, n)`."""
    variances, sums = np.full((1, drivers.shape[1]), start), np.zeros((2, 1, drivers.shape[1]))
    for driver, row in zip(drivers, terms, strict=True):
        variances, *more = quadratic_exponential(variances, driver[None], row[None])
        sums += more
    return sums[:, 0]


def euler_variances(start: float, drivers: Array, terms: Array) -> Array:
    """Return the integrals of sqrt(v) dW and of v dt by Euler's scheme, for the same normals."""
    variances, (shocks, totals) = np.full(drivers.shape[1], start), np.zeros((2, drivers.shape[1]))
    for driver, (length, kappa, theta, xi, _, _, milstein) in zip(drivers, terms.tolist(), strict=True):
        total = np.maximum(variances, 0) * length
        shock, correction = np.sqrt(total) * driver, milstein and (variances > 0) * milstein * (driver * driver - 1)
        variances = variances + kappa * (theta * length - total) + xi * shock + correction
        shocks += shock
        totals += total
    return np.array([shocks, totals])
