"""Values by other methods than Monte Carlo: series, Fourier integrals, lattices, linear solves and exponentials."""

import math

import numpy as np
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

from support import black_call, expression, gaussian


def merton_call(spot, strike, rate, vol, intensity, mean, sd):
    """Merton's (1976) series, for one year."""
    drift = rate - intensity * (math.exp(mean + sd**2 / 2) - 1)
    return sum(
        stats.poisson.pmf(n, intensity)
        * black_call(
            spot * math.exp(drift + n * (mean + sd**2 / 2)), strike, math.hypot(vol, sd * n**0.5), math.exp(-rate)
        )
        for n in range(int(intensity + 10 * intensity**0.5) + 30)
    )


def fourier_call(spot, strike, rate, maturity, characteristic):
    """Lewis's (2001) formula, for the characteristic function of log(S / forward)."""
    moneyness = math.log(spot / strike) + rate * maturity
    area = integrate.quad(
        lambda u: (np.exp(1j * u * moneyness) * characteristic(u - 0.5j)).real / (u * u + 0.25), 0, 400, limit=500
    )[0]
    return spot - math.sqrt(spot * strike) * math.exp(-rate * maturity / 2) / math.pi * area


def heston_call(strike, spot, rate, maturity, variance, kappa, theta, vol_of_vol, rho, **_):
    def characteristic(u):
        pull = kappa - rho * vol_of_vol * 1j * u
        root = np.sqrt(pull**2 + vol_of_vol**2 * (1j * u + u * u))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * maturity)
        level = kappa * theta * ((pull - root) * maturity - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        return np.exp((level + variance * (pull - root) * (1 - decay) / (1 - ratio * decay)) / vol_of_vol**2)

    return fourier_call(spot, strike, rate, maturity, characteristic)


def lattice(pays, spot, rate, dividend, vol, maturity, dates, steps=4000, **_):
    """A Bermudan price on a binomial tree."""
    each = steps // dates
    length = maturity / (each * dates)
    up = math.exp(vol * length**0.5)
    chance = (math.exp((rate - dividend) * length) - 1 / up) / (up - 1 / up)
    values = np.zeros(each * dates + 1)
    for step in range(each * dates, -1, -1):
        if step % each == 0:
            values = np.maximum(values, pays(spot * up ** np.arange(-step, step + 1.0, 2)))
        if step:
            values = math.exp(-rate * length) * (chance * values[1:] + (1 - chance) * values[:-1])
    return values[0]


def network_generator(start, moves, ends):
    """List the states that `moves(state) -> (state, rate) pairs` reaches before `ends`, with their generator."""
    states, entries = {start: 0}, []
    for state in (waiting := [start]):
        for later, rate in () if ends(state) else moves(state):
            if rate > 0:
                if later not in states:
                    states[later] = len(states)
                    waiting.append(later)
                entries += [(rate, states[state], states[later]), (-rate, states[state], states[state])]
    rates, rows, columns = zip(*entries, strict=True)
    return list(states), sparse.csr_array((rates, (rows, columns)), (len(states),) * 2)


def hitting(generator, target, stop=False, horizon=None):
    """Return each state's chance of reaching `target` before `stop`."""
    going = ~(target | stop)
    moves = sparse.diags_array(1.0 * going) @ sparse.csr_array(generator)
    if horizon is not None:
        return expm_multiply(moves * horizon, 1.0 * target)
    return spsolve(sparse.csc_array(moves + sparse.diags_array(1.0 * ~going)), 1.0 * target)


CREDIT = gaussian(51), expression("sum(0.5 * x[0] + sqrt(0.75) * x[1:] > 2)")


def discrete_tail(masses, level):
    losses = np.arange(len(masses))
    at = int(np.searchsorted(np.cumsum(masses), level))
    return at, at + np.maximum(losses - at, 0) @ masses / (1 - level)


def credit_tail(level):
    factors, weights = np.polynomial.hermite_e.hermegauss(150)
    chances = stats.norm.sf((2 - 0.5 * factors) / 0.75**0.5)
    return discrete_tail(stats.binom.pmf(np.arange(51)[:, None], 50, chances) @ weights / weights.sum(), level)


def by_quadrature(start, mean, deviation, times, edges, switched, pays):
    """The mean pay of a normal step after another, by Gauss's rule on each piece between the `edges`.

    `switched(states)` gives the case, 0 or more, into which a path of case 0 goes, and `pays(states)` a row for each.
    """
    nodes, weights = np.polynomial.legendre.leggauss(100)
    halves = np.diff(edges)[:, None] / 2
    states, weights = (np.array(edges[:-1])[:, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    origins, values, kernels = np.append(states, start)[:, None], np.array(pays(states), float), {}
    for t in reversed(times):
        if (key := (centres := mean(origins, t)).tobytes()) not in kernels:
            kernels = {key: stats.norm.pdf(states, centres, deviation(origins)) * weights}
        values = values[:, : len(states)]
        values[0] = values[switched(states), np.arange(len(states))]
        beyond = values[:, [0, -1]] @ [
            stats.norm.cdf(edges[0], centres, deviation(origins))[:, 0],
            stats.norm.sf(edges[-1], centres, deviation(origins))[:, 0],
        ]
        values = values @ kernels[key].T + beyond
    return values[0, -1]


def hull_white_bond_call(strike, expiry, maturity, discounts, kappa, vol):
    """Jamshidian (1989). `discounts` are today's, to the expiry and to the bond's maturity."""
    deviation = vol * -math.expm1(-kappa * (maturity - expiry)) / kappa
    deviation *= math.sqrt(-math.expm1(-2 * kappa * expiry) / (2 * kappa))
    return black_call(discounts[1] / discounts[0], strike, deviation, discounts[0])


def cir_bond(maturity, start, kappa, theta, vol, **_):
    """By Riccati's equations."""

    def slopes(_, y):
        return [-kappa * theta * y[1], 1 - kappa * y[1] - vol**2 * y[1] ** 2 / 2]

    level, slope = integrate.solve_ivp(slopes, (0, maturity), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    return math.exp(level - slope * start)
