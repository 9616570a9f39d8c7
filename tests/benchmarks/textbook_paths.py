"""The textbook method in NumPy for the overflow of a queue and for an insurer's ruin, to race `auto` against."""

import numpy as np
from scipy import optimize
from textbook_assets import Race

from networks import network
from path_problems import claims

_PATHS = 2**14  # in a batch; with fewer, the last few paths of each take most of the time


def _until_precise(paying_terms):
    """Return a script that adds batches until the interval is narrow enough. A path that does not pay is left out."""

    def script(rel_tol, seed):
        rng, paths, total, squares = np.random.default_rng(seed), 0, 0.0, 0.0
        while True:
            terms = paying_terms(rng)
            paths, total, squares = paths + _PATHS, total + terms.sum(), squares + terms @ terms
            error = np.sqrt(squares - total**2 / paths)
            if total > 0 and 1.96 * error <= rel_tol * total:
                return total / paths, error / paths

    return script


def queue(load=0.45, buffer=30, rel_tol=1e-3):
    """An M/M/1 queue overflows before it empties. Arrivals and services trade rates (Parekh and Walrand 1989)."""

    def paying_terms(rng):
        waiting, full = np.ones(_PATHS, np.int32), 0
        while waiting.size:
            waiting += np.where(rng.random(waiting.size) * (1 + load) < 1, np.int32(1), np.int32(-1))
            full += np.count_nonzero(waiting == buffer)
            waiting = waiting.compress((waiting != 0) & (waiting != buffer))
        return np.full(full, load ** (buffer - 1))

    model = network({"n": 1}, [({"n": 1}, load), ({"n": -1}, "n > 0")])
    payoff = {"type": "hit", "target": f"n >= {buffer}", "stop": "n == 0"}
    return Race("overflow of a queue", model, payoff, rel_tol, _until_precise(paying_terms))


def ruin(shape=2.0, loading=0.3, capital=60, rel_tol=7e-4):
    """Gamma claims outrun the premiums. Claims and waits are tilted by Lundberg's root (Siegmund 1976)."""
    premium = shape * (1 + loading)
    root = optimize.brentq(lambda r: shape * np.log1p(-r) + np.log1p(premium * r), 1e-9, 1 - 1e-9)

    def paying_terms(rng):
        reserves, deficits = np.full(_PATHS, float(capital)), []
        while reserves.size:
            reserves += premium / (1 + premium * root) * rng.standard_exponential(reserves.size)
            reserves -= rng.standard_gamma(shape, reserves.size) / (1 - root)
            ruined = reserves < 0
            deficits.append(reserves.compress(ruined))
            reserves = reserves.compress(~ruined)
        return np.exp(root * (np.concatenate(deficits) - capital))

    model, payoff = claims({"dist": "gamma", "a": shape}, drift=-premium), {"type": "hit", "target": f"x > {capital}"}
    return Race("ruin of an insurer", model, payoff, rel_tol, _until_precise(paying_terms))


RACES = [queue(), ruin()]
