"""Each of SciPy's laws is right out to 12 standard deviations, or says that it is not."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete

from support import assert_matches, codes, event, expression, solve
from tiltmc._base.block import Demand, in_block, noted
from tiltmc_fast import _cubics
from tiltmc_processes import Inputs
from tiltmc_processes.marginals import cubics
from tiltmc_processes.marginals.exact import Exact
from tiltmc_processes.marginals.standard import Standard

NORMALS = np.array([-12, -9, -7.9, -5.01, -0.4, 0.4, 5.01, 7.9, 9, 12])
# SciPy takes seconds over these laws.
SLOW = {"irwinhall", "ksone", "kstwo", "rel_breitwigner", "vonmises"}
UNTABLED = {"levy_stable", "studentized_range"}  # minutes for a table, so only single quantiles are swept


def vector(*inputs):
    return {"type": "random-vector", "inputs": list(inputs)}


def with_notices(function):
    return in_block(lambda _: (function(), noted()), {}, Demand(), (None, np.inf))


def has_chance(law, value, normal):
    """Tell whether the law's own tail, or else the integral of its density, agrees with the normal's."""
    side, chance, (low, high) = np.sign(normal), stats.norm.sf(abs(normal)), law.support()
    tail, end = (law.sf, high) if side > 0 else (law.cdf, low)
    if isinstance(law.dist, stats.rv_discrete):
        far = np.unique((value + side * np.geomspace(2000, 1e9, 2000)).round())
        inner = law.pmf(value + side * np.arange(2000)).sum() + np.trapezoid(np.nan_to_num(law.pmf(far)), far)
        return 0.99 * (inner - law.pmf(value)) <= chance <= 1.01 * inner
    step = side * (1e-8 * abs(value) + 1e-15)
    if 0.999 * tail(value + step) <= chance <= 1.001 * tail(value - step) and tail(value) > 0:
        return True
    if tail(value + 100 * step) < 0 or (law.pdf(value + 100 * step) == 0 and tail(value + 100 * step) <= 1e-15):
        return True  # the end of the law
    reach = end - value if np.isfinite(end) else side * chance / law.pdf(value)
    density = (
        (lambda u: law.pdf(value + reach * u))
        if np.isfinite(end)
        else (lambda u: law.pdf(value + reach * np.expm1(100 * u)) * 100 * np.exp(100 * u))
    )
    edges = np.linspace(0, 1, 4001)
    return abs(reach) * integrate.simpson(np.nan_to_num(density(edges), posinf=0), x=edges) == pytest.approx(
        chance, 0.01, 0
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        pytest.param(name, shapes, id=name, marks=[pytest.mark.slow] * (name in SLOW | UNTABLED))
        for name, shapes in distcont + distdiscrete
        if isinstance(name, str)
    ],
)
def test_every_law_is_right_in_both_tails_or_flagged(name, shapes):
    law = getattr(stats, name)(*shapes)
    inputs = Inputs.read([law])
    quantiles = Exact(inputs.laws[0][0].standard).values if name in UNTABLED else inputs.laws[0][0].from_normals
    values, notices = with_notices(lambda: quantiles(NORMALS))
    assert np.all((law.support()[0] <= values) & (values <= law.support()[1]) & np.isfinite(values))
    wrong = [
        (normal, value) for value, normal in zip(values, NORMALS, strict=True) if not has_chance(law, value, normal)
    ]
    assert not wrong or (notices and name in UNTABLED), wrong


@pytest.mark.parametrize(
    ("law", "when", "chance"),
    [
        (stats.invgauss(0.145), "x[0] > 3", stats.invgauss(0.145).sf(3)),
        (stats.pearson3(-1), "x[0] < -22", stats.gamma(4).sf(48)),  # the law of 2 - gamma / 2
        (stats.zipf(3), "x[0] > 100", stats.zipf(3).sf(100)),
    ],
)
def test_an_event_where_scipys_quantile_fails(law, when, chance):
    assert_matches(solve(vector(law), event(when)), chance, 0.01)


def test_laws_of_one_family_are_each_their_own():
    laws = [stats.invgauss(0.145), stats.gamma(2, scale=3), stats.invgauss(0.5), stats.gamma(5), stats.poisson(3)]
    together = Inputs.read(laws).from_normals(np.tile(NORMALS[:, None], len(laws)))
    alone = np.hstack([Inputs.read([law]).from_normals(NORMALS[:, None]) for law in laws])
    np.testing.assert_allclose(together, alone, rtol=1e-6)


def test_a_discrete_law_stays_on_its_values():
    law = stats.rv_discrete(values=([0.5, 1.5, 10.25], [0.5, 0.5 - 1e-12, 1e-12]))()
    assert Inputs.read([law]).from_normals(NORMALS[:, None])[:, 0].tolist() == [0.5] * 5 + [1.5] * 2 + [10.25] * 3


def test_a_tail_that_nothing_can_compute_is_flagged():
    class Coarse(stats.rv_continuous):
        """Its density is a difference of its `cdf`, so neither has digits far out."""

        def _cdf(self, x):
            return 1 - np.exp(-x)

        def _ppf(self, q):
            return -np.log(1 - q)

    model = vector(Coarse(a=0, name="coarse")())
    assert_matches(solve(model, expression("x[0]")), 1, 0.01)
    far = solve(
        model, event("x[0] > 33"), samples=1024, measure="mean-shift", optimizer={"type": "fixed", "theta": [7.8]}
    )
    assert "inexact-tail" in codes(far)
    assert not far.reliable


def test_the_table_is_exact_to_six_digits_and_has_its_twin():
    laws = [Standard(stats.gamma, (0.3,)), Standard(stats.t, (3.0,)), Standard(stats.exponnorm, (1.5,))]
    table, normals = cubics.tabulated(laws, 1024), np.random.default_rng(1).uniform(-5, 5, (3, 2000))
    values = cubics.looked_up(table, np.arange(3), normals)
    for law, row, given in zip(laws, values, normals, strict=True):
        assert np.abs(Exact(law).normals(row) - given).max() < 1e-6
    normals[:, :3] = -9, 9, np.nan
    twins = (one.looked_up(table, np.arange(3), normals) for one in (cubics, _cubics))
    np.testing.assert_allclose(*twins, rtol=1e-12)
