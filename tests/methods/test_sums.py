"""Sums of independent terms, and of defaults given their factors."""

import numpy as np
import pytest
from scipy import stats

import tiltmc
from problems import PROBLEMS, tail
from support import assert_matches, codes, event, gaussian, points, solve
from tiltmc.testing import check
from tiltmc_methods import TiltedDefaults, TiltedSum
from tiltmc_processes import Gaussian

X = np.random.default_rng(1).uniform(0.5, 2, (6, 50))
WEIGHTS = np.arange(1.0, 7)


def inputs(dist, count, **keys):
    return {"type": "random-vector", "inputs": [{"dist": dist, "count": count, **keys}]}


def chosen(result):
    return result.diagnostics["choice"].split("`")[1]


def summands(text):
    return tiltmc.Formula(text, {"x": (6,)}, {"w": WEIGHTS}).summands(lambda _: X, 50)


@pytest.mark.parametrize(
    ("text", "margin"),
    [
        ("sum(w * x) > 25", WEIGHTS @ X - 25),
        ("2 - mean(3 * x / w + 1) / 2 >= 0.5", 1 - 1.5 * (X / WEIGHTS[:, None]).mean(axis=0)),
        ("x[0] - (x[1] - 2 * x[2]) < -x[0] + 4", 4 - 2 * X[0] + X[1] - 2 * X[2]),
        ("max(sum(w * (x[0] + x)) - 50, 0)", WEIGHTS @ (X[0] + X) - 50),
        ("2 * sqrt(sum(x**2)) < 6", 9 - (X**2).sum(axis=0)),
        ("prod(x) > 3", np.log(X.prod(axis=0) / 3)),
    ],
)
def test_a_sum_is_found_however_it_is_written(text, margin):
    np.testing.assert_allclose(summands(text).sum(axis=1), margin, atol=1e-7)
    assert summands(text).shape[1] > 3


def test_a_tie_is_on_the_side_of_its_comparison_and_other_conditions_are_no_sum():
    assert (summands("sum(x > 0) >= 6").sum(axis=1) > 0).all()
    assert (summands("sum(x > 0) > 6").sum(axis=1) < 0).all()
    assert all(summands(text) is None for text in ("max(x) > 1", "sum(x)", "sum(x) > 9 or floor(x[0])"))


@pytest.mark.parametrize(
    ("problem", "strategy"),
    [
        *((PROBLEMS[name][1:], "sums") for name in ("gamma-sum", "stop-loss", "lognormal-sum", "product")),
        ((inputs("gamma", 20, a=2), event("mean(x) < 0.5"), stats.gamma.cdf(10, 40)), "sums"),
        ((inputs("gamma", 8, a=0.5), event("sum(x) > 60"), stats.gamma.sf(60, 4)), "sums"),  # beyond the first table
        *((PROBLEMS[name][1:], "defaults") for name in ("credit", "weak-factor", "exposures", "four-of-20")),
        *((PROBLEMS[name][1:], "defaults") for name in ("fine-exposures", "two-sectors", "t-copula")),
        ((gaussian(30), event("sum(pi * (x < 2)) < 22.5 * pi"), stats.binom.sf(7, 30, tail(2))), "defaults"),
    ],
)
def test_one_percent_takes_few_samples(problem, strategy):
    result = solve(*problem[:2], rel_tol=0.01)
    assert_matches(result, problem[2], 0.005)
    assert (chosen(result), result.samples <= 2**15) == (strategy, True)


@pytest.mark.parametrize(
    "problem",
    [
        PROBLEMS["one-large-term"][1:3],
        (inputs("levy", 6), event("sum(x) > 1e9")),
        (inputs("expon", 10) | {"correlation": 0.2}, event("sum(x) > 40")),
        (inputs("expon", 10), event("sum(x[:5] * x[5:]) > 40")),
    ],
)
def test_heavy_tails_and_dependent_terms_are_left_to_others(problem):
    assert "trials" not in solve(*problem, strategy="sums", samples=64).diagnostics


def test_a_term_that_the_tables_do_not_show_is_found():
    """It is 0 at every point that the strategy tries."""
    when = "sum(x) + 50 * (x[0] < 0.002) * (0.001 < x[1] < 0.02) > 45"
    result = solve(inputs("expon", 10), event(when), strategy="sums", samples=2048)
    assert result.value < 0.002 * 0.019 / 100
    assert "missed-region" in codes(result)


FAMILIES = {
    "sum": TiltedSum(terms=[[0, 1, 9], [3, 0, 5]], kinds=[0, 1, 0, 0], level=7, spill=0.3),
    "defaults": TiltedDefaults(
        thresholds=[1, -1], sizes=[1.5, -1], level=1, factors=[0, 3], effects=[[5, -5, 0, 0], [0, 0, -4, 4]]
    ),
}


def paying(name, noise):
    """Any function that is 0 where the sum is under its level."""
    z = noise.T
    if name == "sum":
        over = np.interp(z[[0, 2, 3]], [-8, 0, 8], [0, 1, 9]).sum(axis=0) + np.interp(z[1], [-8, 0, 8], [3, 0, 5]) > 7
    else:
        over = (z[1] > 1 - z[0] / 2) & (z[2] < 0.4 * z[3] - 1)
    return over * (2 + np.sin(noise @ [1, 2, -1, 1]))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_weights_are_the_ratio_of_the_laws(name):
    family = FAMILIES[name].family(Gaussian(4))
    noise, logs = family.draw(family.start, points(2**16, family.dim))
    np.testing.assert_allclose(family.log_ratio(family.start, noise), logs, atol=1e-5)
    plain = np.random.default_rng(1).standard_normal((2**19, 4))
    terms, natural = np.exp(logs) * paying(name, noise), paying(name, plain)
    error = np.hypot(stats.sem(terms), stats.sem(natural))
    assert abs(terms.mean() - natural.mean()) < 4.5 * error < 0.1 * natural.mean()


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ({"type": "tilted-sum", "terms": [0, 1], "level": 4}, "level: the terms can never"),
        ({"type": "tilted-sum", "terms": [0, 1], "level": 2, "kinds": [0, 1, 0]}, "kinds"),
        ({"type": "tilted-defaults", "thresholds": [1, 2], "level": 1}, "thresholds"),
        ({"type": "tilted-defaults", "thresholds": 1, "level": 1, "factors": [3]}, "owners"),
        ({"type": "tilted-defaults", "thresholds": 1, "level": 1, "factors": [0]}, "effects"),
        ({"type": "tilted-defaults", "thresholds": 1, "level": 3}, "level"),
    ],
)
def test_bad_keys_are_refused(measure, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(gaussian(3), event("sum(x) > 1"), measure=measure)


def test_summands_that_miss_where_it_pays_do_not_conform():
    class Total:
        level = 1

        def values(self, paths):
            return 1.0 * (paths.x.sum(axis=1) > 1)

        def summands(self, paths):
            return np.column_stack([paths.x, np.full(len(paths), -self.level)])

    total = Total()
    total.level = 2
    with pytest.raises(AssertionError, match="summands"):
        check("payoff", total, model=gaussian(3))
