"""The textbook method in NumPy for a sum of gamma inputs and for a credit portfolio, to race `auto` against."""

import numpy as np
from scipy import optimize, special
from textbook_assets import Race

_NUMBERS = 2**17  # in a batch, which then stays in the cache


def _until_precise(terms, width):
    """Return a script that adds batches of `terms(rng, count)` until the interval is narrow enough."""

    def script(rel_tol, seed):
        rng, sums, draw = np.random.default_rng(seed), np.zeros(3), terms()
        while True:
            batch = draw(rng, _NUMBERS // width)
            sums += len(batch), batch.sum(), batch @ batch
            mean, square = sums[1:] / sums[0]
            stderr = np.sqrt((square - mean**2) / sums[0])
            if mean > 0 and 1.96 * stderr <= rel_tol * mean:
                return mean, stderr

    return script


def gamma_sum(count=50, shape=1.5, level=130, rel_tol=6e-3):
    """Each input is tilted exponentially, which only changes its scale, so that the sum's mean is the level."""

    def terms():
        rate = 1 - count * shape / level
        cumulant = -count * shape * np.log1p(-rate)

        def draw(rng, size):
            totals = rng.standard_gamma(shape, (size, count)).sum(axis=1) / (1 - rate)
            return np.where(totals > level, np.exp(cumulant - rate * totals), 0)

        return draw

    model = {"type": "random-vector", "inputs": [{"dist": "gamma", "a": shape, "count": count}]}
    payoff = {"type": "event", "when": f"sum(x) > {level}"}
    return Race("a sum of gamma inputs", model, payoff, rel_tol, _until_precise(terms, count))


def credit(names=100, loading=0.4, level=400, rel_tol=1e-2):
    """The two steps of Glasserman and Li (2005): a shifted factor, and defaults tilted given it.

    The tilt is solved for on a grid of the factor, and interpolated.
    """
    sizes = (1 + 5 * np.arange(names) // names) ** 2.0
    thresholds, own = -special.ndtri(np.resize(np.linspace(0.005, 0.025, 7), names)), np.sqrt(1 - loading**2)

    def chances(factors):
        return special.ndtr((loading * np.reshape(factors, (-1, 1)) - thresholds) / own)

    def rate_at(factor):
        odds = special.logit(chances(factor)[0])
        return max(optimize.brentq(lambda rate: special.expit(odds + rate * sizes) @ sizes - level, -50, 50), 0)

    def terms():
        grid = np.linspace(0, 8, 41)
        rates = np.array([rate_at(factor) for factor in grid])
        bounds = np.log1p(chances(grid) * np.expm1(np.outer(rates, sizes))).sum(axis=1) - rates * level
        shift = grid[np.argmax(bounds - grid**2 / 2)]

        def draw(rng, size):
            factors = shift + rng.standard_normal(size)
            rate, natural = np.interp(factors, grid, rates), chances(factors)
            raised = natural * np.exp(np.outer(rate, sizes))
            moments = 1 - natural + raised
            losses = (rng.random((size, names)) * moments < raised) @ sizes
            logs = np.log(moments).sum(axis=1) - rate * losses - shift * (factors - shift / 2)
            return np.where(losses > level, np.exp(logs), 0)

        return draw

    when = f"sum(sizes * ({loading} * x[0] + {own} * x[1:] > thresholds)) > {level}"
    payoff = {"type": "event", "when": when, "constants": {"sizes": sizes, "thresholds": thresholds}}
    return Race(
        "a credit portfolio", {"type": "gaussian", "dim": names + 1}, payoff, rel_tol, _until_precise(terms, names)
    )


RACES = [gamma_sum(), credit()]
