"""Hard problems with answers from closed forms or quadrature, for the tests and the coverage study."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

import tiltmc
from support import event, expression, gaussian

tail = stats.norm.sf


class Problem(NamedTuple):
    shape: str
    model: dict
    payoff: dict
    value: float


def _inputs(dist, count, **keys):
    return {"type": "random-vector", "inputs": [{"dist": dist, "count": count, **keys}]}


def _over_a_normal(function, low=-12, high=12, **keys):
    return integrate.quad(lambda z: stats.norm.pdf(z) * function(z), low, high, epsabs=0, limit=400, **keys)[0]


def _of_correlated_exponentials(rho, level, share):
    """`share` takes one input's chance of passing the level, given the common factor, to the system's."""
    return _over_a_normal(lambda z: share(tail((stats.norm.isf(np.exp(-level)) - rho**0.5 * z) / (1 - rho) ** 0.5)))


def _stripes():
    starts = (np.arcsin(0.8) + 2 * np.pi * np.arange(-10, 10)) / 5
    return tail(4) * np.sum(tail(starts) - tail(starts + (np.pi - 2 * np.arcsin(0.8)) / 5))


def linear(dim):
    return Problem(f"a plane in {dim:,} dimensions", gaussian(dim), event(f"sum(x) / sqrt({dim}) > 5"), tail(5))


FOUR_BRANCH = "min(3 + 0.1*(x[0] - x[1])**2 - abs(x[0] + x[1])/sqrt(2), 7/sqrt(2) - abs(x[0] - x[1]))"

PROBLEMS = {
    "four-branch": Problem(
        "four regions, in a well-known series system",
        gaussian(2),
        event(f"{FOUR_BRANCH} < 0"),
        2 * tail(3.5) + _over_a_normal(lambda v: 2 * tail(3 + 0.2 * v * v), -3.5, 3.5),
    ),
    "plane-100": linear(100),
    "credit": Problem(
        "defaults of 200 obligors with one factor",
        gaussian(201),
        event("sum(0.5*x[0] + sqrt(0.75)*x[1:] > 2.3) > 80"),
        _over_a_normal(lambda z: stats.binom.sf(80, 200, tail((2.3 - 0.5 * z) / 0.75**0.5))),
    ),
    "ring": Problem(
        "a thin ring around the origin",
        gaussian(2),
        event("4.5 < hypot(x[0], x[1]) < 4.7"),
        np.exp(-(4.5**2) / 2) - np.exp(-(4.7**2) / 2),
    ),
    "any-of-30": Problem(
        "thirty separate regions", gaussian(30), event("max(x) > 5"), -np.expm1(30 * np.log1p(-tail(5)))
    ),
    "all-of-6": Problem("the corner of an orthant", gaussian(6), event("min(x) > 1.5"), tail(1.5) ** 6),
    "small-ball": Problem(
        "a small ball far from the origin",
        gaussian(3),
        event("sum((x - centre)**2) < 0.09", centre=[3, -2, 2]),
        stats.ncx2.cdf(0.09, 3, 17),
    ),
    "saddle": Problem(
        "two opposite hyperbolas",
        gaussian(2),
        event("x[0] * x[1] > 14"),
        integrate.quad(special.k0, 14, 100, epsabs=0)[0] / np.pi,
    ),
    "stripes": Problem("periodic stripes", gaussian(2), event("x[0] > 4 and sin(5 * x[1]) > 0.8"), _stripes()),
    "cylinder": Problem(
        "a sphere in 10 of 60 dimensions", gaussian(60), event("sum(x[:10]**2) > 45"), stats.chi2.sf(45, 10)
    ),
    "inner-ball": Problem("all of 50 normals too small", gaussian(50), event("sum(x**2) < 15"), stats.chi2.cdf(15, 50)),
    "decoy": Problem(
        "the score leads to the lesser of two planes, in 200 dimensions",
        gaussian(200),
        event("sum(x[:100])/10 > 5 or 100 * (sum(x[100:])/10 - 4.5) > 0"),
        tail(5) + tail(4.5) - tail(5) * tail(4.5),
    ),
    "four-of-20": Problem(
        "a count that is nearly always 0", gaussian(20), event("sum(x > 2.8) >= 4"), stats.binom.sf(3, 20, tail(2.8))
    ),
    "cone": Problem(
        "a cone with its tip at the origin", gaussian(9), event("x[0] > 12 * sqrt(mean(x[1:]**2))"), stats.t.sf(12, 8)
    ),
    "double-cone": Problem(
        "two thin cones, from a ratio of squares",
        gaussian(4),
        event("x[0]**2 / mean(x[1:]**2) > 2e5"),
        stats.f.sf(2e5, 1, 3),
    ),
    "any-of-40-loads": Problem(
        "a union of correlated loads",
        _inputs("expon", 40) | {"correlation": 0.5},
        event("max(x) > 16"),
        _of_correlated_exponentials(0.5, 16, lambda one: -np.expm1(40 * np.log1p(-one))),
    ),
    "all-of-40-loads": Problem(
        "a corner of correlated loads",
        _inputs("expon", 40) | {"correlation": 0.3},
        event("min(x) > 1.5"),
        _of_correlated_exponentials(0.3, 1.5, lambda one: one**40),
    ),
    "cut-sets": Problem(
        "three corners, in units of their own",
        gaussian(6),
        event("(x[0] > 3 and x[1] > 3) or (1e4 * x[2] > 3e4 and x[3] < -3) or min(x[4:]) / 1e3 > 3e-3"),
        1 - (1 - tail(3) ** 2) ** 3,
    ),
    "curved-corner": Problem(
        "a corner whose three faces are parabolas",
        gaussian(6),
        event("min(x[:3] - 0.1 * x[3:]**2) > 2.5"),
        _over_a_normal(lambda z: tail(2.5 + 0.1 * z * z)) ** 3,
    ),
    "product": Problem(
        "a tiny product of uniforms",
        {"type": "uniform", "dim": 8},
        event("prod(x) < 1e-12"),
        stats.gamma.sf(12 * np.log(10), 8),
    ),
    "levy-sum": Problem(
        "a sum of four laws with no mean", _inputs("levy", 4), event("sum(x) > 1e11"), stats.levy.sf(1e11, scale=16)
    ),
    "wide-lognormal": Problem(
        "a mean made of rare large values", gaussian(25), expression("exp(0.9 * sum(x))"), np.exp(0.81 * 12.5)
    ),
    "hidden-spike": Problem(
        "a smooth payoff with a rare spike", gaussian(3), expression("x[1]**2 + 1e6 * (x[0] > 5)"), 1 + 1e6 * tail(5)
    ),
}


def _bent(x):
    """A distance along the diagonal of the first four normals, less a parabola across it."""
    return x[:, :4].sum(axis=1) / 2 - 0.05 * x[:, 4] ** 2


def _call_on_a_lognormal(z):
    centre, low = -0.015 * z * z, np.log(1.5)
    return np.exp(centre + 0.045) * tail((low - centre) / 0.3 - 0.3) - 1.5 * tail((low - centre) / 0.3)


BENT_TAIL = _over_a_normal(lambda z: tail(2 + 0.05 * z * z))

# At a tolerance of 3e-4, `auto` integrates these along a line. The last three break what its probes suppose.
ALONG_LINES = {
    "line-call": Problem(
        "a call in Python, with no score",
        gaussian(6),
        lambda x: np.maximum(np.exp(0.3 * _bent(x)) - 1.5, 0),
        _over_a_normal(_call_on_a_lognormal),
    ),
    "line-event": Problem("an event with a bent edge", gaussian(6), tiltmc.Event(lambda x: 2 - _bent(x)), BENT_TAIL),
    "line-twice": Problem(
        "each line leaves the event again",
        gaussian(6),
        tiltmc.Event(lambda x: np.maximum(2 - _bent(x), _bent(x) - 4.2 - 0.2 * x[:, 5])),
        BENT_TAIL - _over_a_normal(lambda z: tail((4.2 + 0.05 * z * z) / 1.04**0.5)),
    ),
    "line-never": Problem(
        "one line in 700 never meets the event",
        gaussian(6),
        tiltmc.Event(lambda x: np.where(x[:, 5] < 3, 2 - _bent(x), 1)),
        BENT_TAIL * tail(-3),
    ),
    "line-hidden": Problem(
        "a rare knock-out that the score does not show",
        gaussian(6),
        expression("max(exp(0.15 * sum(x[:4]) - 0.015 * x[4]**2) - 1.5, 0) * floor(min(1, exp(3.6 - x[5])))"),
        _over_a_normal(_call_on_a_lognormal) * tail(-3.6),
    ),
}


def _loss_tail(sizes, chances, level):
    """The chance that independent defaults, of whole sizes, lose more than the level."""
    law = np.zeros(int(sum(sizes)) + 1)
    law[0] = 1
    for size, chance in zip(sizes, chances, strict=True):
        law = (1 - chance) * law + chance * np.roll(law, size)
    return law[int(level) + 1 :].sum()


def _lognormal_sum_tail(count, sigma, level, cells=2**13):
    """By convolution, with each term rounded to the middle of its cell."""
    from scipy.signal import fftconvolve

    masses = -np.diff(stats.lognorm.sf(np.maximum(np.arange(cells + 1) - 0.5, 0) * level / (cells - 0.5), sigma))
    law = masses
    for _ in range(count - 1):
        law = fftconvolve(law, masses)[:cells]
    return 1 - law.sum()


def _on_one_normal(function):
    nodes = np.linspace(-9, 9, 73)
    return stats.norm.pdf(nodes) @ [function(node) for node in nodes] / 4


def _on_two_normals(function):
    nodes = np.linspace(-9, 9, 181)
    return stats.norm.pdf(nodes) @ function(nodes[:, None], nodes) @ stats.norm.pdf(nodes) * 0.01


def _two_sectors(one, other):
    counts = np.arange(21)[:, None, None]
    first, second = (tail((2.2 - 0.6 * factor) / 0.8) for factor in (one, other))
    return (stats.binom.pmf(counts, 20, first) * stats.binom.sf(14 - counts, 20, second)).sum(axis=0)


SHAPES, SIZES = np.linspace(0.5, 3, 30), np.arange(40) % 7 + 1
FINE_SIZES = np.geomspace(101, 997, 20).astype(int)
THRESHOLDS = np.linspace(1.8, 2.6, 40)
SUMS = {
    "gamma-sum": Problem(
        "30 gamma inputs with shapes of their own",
        {"type": "random-vector", "inputs": [{"dist": "gamma", "a": shape} for shape in SHAPES]},
        event("sum(x) > 100"),
        stats.gamma.sf(100, SHAPES.sum()),
    ),
    "stop-loss": Problem(
        "the excess of a sum",
        _inputs("expon", 20),
        expression("max(sum(x) - 45, 0)"),
        20 * stats.gamma.sf(45, 21) - 45 * stats.gamma.sf(45, 20),
    ),
    "poisson-sum": Problem(
        "a sum of counts", _inputs("poisson", 20, mu=2), event("sum(x) >= 75"), stats.poisson.sf(74, 40)
    ),
    "lognormal-sum": Problem(
        "a sum whose tails are heavy only far out",
        _inputs("lognorm", 12, s=0.3),
        event("sum(x) > 18"),
        _lognormal_sum_tail(12, 0.3, 18),
    ),
    "one-large-term": Problem(
        "a sum that one large term makes, where no exponential tilt serves",
        _inputs("lognorm", 6, s=1),
        event("sum(x) > 80"),
        _lognormal_sum_tail(6, 1, 80),
    ),
    "weak-factor": Problem(
        "many small defaults under a weak factor",
        gaussian(61),
        event("sum(0.12 * x[0] + x[1:] > 2.2) > 11"),
        _over_a_normal(lambda z: stats.binom.sf(11, 60, tail(2.2 - 0.12 * z))),
    ),
    "exposures": Problem(
        "unequal names, half of which load against the factor",
        gaussian(41),
        event("sum(e * (a * x[0] + x[1:] > t)) >= 45", e=SIZES, a=np.resize([0.5, -0.5], 40), t=THRESHOLDS),
        _on_one_normal(lambda z: _loss_tail(SIZES, tail(THRESHOLDS - np.resize([0.5, -0.5], 40) * z), 44)),
    ),
    "fine-exposures": Problem(
        "sizes with no coarse common unit",
        gaussian(21),
        event("sum(e * (0.4 * x[0] + x[1:] > 2)) > 15", e=FINE_SIZES / 200),
        _on_one_normal(lambda z: _loss_tail(FINE_SIZES, np.full(20, tail(2 - 0.4 * z)), 3000)),
    ),
    "two-sectors": Problem(
        "defaults that either of two factors may bring",
        gaussian(42),
        event("sum(0.6 * x[0] + 0.8 * x[2:22] > 2.2) + sum(0.6 * x[1] + 0.8 * x[22:] > 2.2) > 14"),
        _on_two_normals(_two_sectors),
    ),
    "t-copula": Problem(
        "defaults under a heavy-tailed common shock",
        {"type": "random-vector", "inputs": [{"dist": "chi2", "df": 4}, {"dist": "norm", "count": 41}]},
        event("sum((0.3 * x[1] + x[2:]) / sqrt(x[0] / 4) > 8) > 12"),
        _on_two_normals(lambda w, z: stats.binom.sf(12, 40, tail(4 * stats.chi2.isf(tail(w), 4) ** 0.5 - 0.3 * z))),
    ),
    "moving-loading": Problem(
        "two factors whose effects do not add",
        gaussian(42),
        event("sum((0.4 + 0.1 * x[1]) * x[0] + x[2:] > 2.3) > 12"),
        _on_two_normals(lambda z, y: stats.binom.sf(12, 40, tail(2.3 - (0.4 + 0.1 * y) * z))),
    ),
}
PROBLEMS |= SUMS
