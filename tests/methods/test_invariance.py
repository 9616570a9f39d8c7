"""One problem, written in several ways, has one answer."""

import numpy as np
import pytest
from scipy import stats

import tiltmc
from support import assert_matches, event, solve


def system(seed):
    """Return some independent loads of unlike laws, their limits, whether all must pass, and the exact chance."""
    rng = np.random.default_rng(seed)
    count, parallel = rng.integers(2, 6), bool(seed % 2)
    kinds = [("gamma", "a"), ("lognorm", "s"), ("weibull_min", "c"), ("t", "df")]
    laws = [{"dist": name, key: rng.uniform(0.7, 3)} for name, key in rng.permutation(kinds * 2)[:count].tolist()]
    chances = 10 ** rng.uniform(-6, -4, count) if not parallel else 10 ** rng.uniform(-6 / count, -4 / count, count)
    frozen = [getattr(stats, law["dist"])(list(law.values())[1]) for law in laws]
    limits = np.array([law.isf(chance) for law, chance in zip(frozen, chances, strict=True)])
    return laws, limits, parallel, chances.prod() if parallel else 1 - (1 - chances).prod()


def spelled(limits, parallel):
    return event((" and " if parallel else " or ").join(f"x[{at}] > {limit}" for at, limit in enumerate(limits)))


def in_other_units(rng, laws, limits, parallel):
    scales = 10 ** rng.uniform(-6, 6, len(laws))
    return [law | {"scale": scale} for law, scale in zip(laws, scales, strict=True)], spelled(limits * scales, parallel)


def in_another_order(rng, laws, limits, parallel):
    order = rng.permutation(len(laws))
    return [laws[at] for at in order], spelled(limits[order], parallel)


def as_a_ratio(rng, laws, limits, parallel):
    return laws, event(f"not 1 >= {'min' if parallel else 'max'}(x / limits)", limits=limits)


def as_margins_in_python(rng, laws, limits, parallel):
    return laws, tiltmc.Event(lambda x: limits - x, "all" if parallel else "any")


def as_one_function(rng, laws, limits, parallel):
    return laws, tiltmc.Event(lambda x: (np.max if parallel else np.min)(1 - x / limits, axis=1))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "spelling", [in_other_units, in_another_order, as_a_ratio, as_margins_in_python, as_one_function]
)
def test_the_answer_does_not_depend_on_the_spelling(spelling, seed):
    *given, value = system(seed)
    laws, payoff = spelling(np.random.default_rng(seed), *given)
    assert_matches(solve({"type": "random-vector", "inputs": laws}, payoff, rel_tol=0.1, seed=seed), value, 0.06)
