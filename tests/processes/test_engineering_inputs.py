import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import tiltmc
from support import assert_matches, event, solve
from tiltmc_processes import RandomVector

LOAD, SPAN = {"dist": "lognormal", "mean": 1, "cov": 0.5}, {"dist": "lognormal", "mean": 1, "cov": 0.8}
NORMAL = {"dist": "normal", "mean": 0, "sd": 1}


def at(normals, **law):
    return RandomVector([law]).paths(np.array(normals, float)[:, None]).x[:, 0]


def on_grid(model, step=0.04):
    """Return the inputs on a grid of the normals, and the weights that integrate over it."""
    axes = np.meshgrid(*[np.arange(-7.9, 7.9, step)] * model.noise.dim)
    normals = np.array([axis.ravel() for axis in axes]).T
    return model.paths(normals).x, stats.norm.pdf(normals).prod(axis=1) * step**model.noise.dim


@pytest.mark.parametrize("cov", [1e-3, 0.1, 0.7])
@pytest.mark.parametrize(
    "dist", ["normal", "lognormal", "gumbel", "gumbel-min", "weibull", "gamma", "uniform", "lognorm", "gumbel_r"]
)
def test_a_law_has_the_moments_that_it_was_given(dist, cov):
    x, weights = on_grid(RandomVector([{"dist": dist, "mean": 30, "cov": cov}]))
    assert weights @ x[:, 0] == pytest.approx(30, rel=1e-7)
    assert (weights @ (x[:, 0] - 30) ** 2) ** 0.5 == pytest.approx(30 * cov, rel=1e-6)


def test_the_gumbels_lean_opposite_ways_and_cov_takes_the_size_of_the_mean():
    assert at([0], dist="gumbel", mean=-20, cov=0.2) < -20 < at([0], dist="gumbel-min", mean=-20, sd=4)
    assert at([1], dist="normal", mean=-20, cov=0.2) == pytest.approx(-16)
    assert at([-9, 0, 9], dist="uniform", lower=70, upper=80) == pytest.approx([70, 75, 80])


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (0, None), (None, -3), (40, None), (-41, -40), (1, 1.000001)])
def test_a_cut_normal_agrees_with_scipys(lower, upper):
    normals = np.array([-6, -2.345, 0, 0.777, 5])
    law = stats.truncnorm(-np.inf if lower is None else lower, np.inf if upper is None else upper)
    assert at(normals, **NORMAL, lower=lower, upper=upper) == pytest.approx(law.ppf(special.ndtr(normals)), abs=1e-7)


def test_a_cut_beyond_the_smallest_float_keeps_its_digits():
    law = stats.gamma(1e4, scale=0.01)

    def mass(upper):
        return integrate.quad(lambda x: math.exp(law.logpdf(x) - law.logpdf(60)), 59, upper)[0]

    assert mass(at([1.0], dist="gamma", mean=100, sd=1, upper=60)[0]) / mass(60) == pytest.approx(special.ndtr(1), 1e-6)


def test_a_cut_law_stays_inside_its_bounds_and_travels():
    model = RandomVector([{"dist": stats.norm(0.3, 0.7), "lower": 0, "upper": 1.1}])
    normals = np.array([[-30], [-9], [-3], [2], [9], [30.0]])
    x = pickle.loads(pickle.dumps(model)).paths(normals).x
    assert np.all((x >= 0) & (x <= 1.1))
    noise, log_density = model.invert(x[1:4])
    assert noise == pytest.approx(normals[1:4], abs=1e-6)
    assert log_density == pytest.approx(
        stats.norm(0.3, 0.7).logpdf(x[1:4, 0]) - math.log(special.ndtr(8 / 7) - special.ndtr(-3 / 7))
    )


@pytest.mark.parametrize("wanted", [-0.4, 0.85])
@pytest.mark.parametrize(
    "pair",
    [
        [LOAD, SPAN],
        [LOAD | {"count": 2}],
        [{"dist": "gumbel", "mean": 1335, "sd": 716, "lower": 500, "upper": 4000}, {"dist": "triang", "c": 0.3}],
    ],
)
def test_inputs_get_the_correlation_that_was_asked_of_them(pair, wanted):
    x, weights = on_grid(RandomVector(pair, correlation=wanted, correlation_of="inputs"))
    covariance = np.cov(x.T, aweights=weights, ddof=0)
    assert covariance[0, 1] / np.sqrt(covariance.diagonal().prod()) == pytest.approx(wanted, abs=1e-6)


def test_ranks_get_spearmans_correlation():
    x, weights = on_grid(RandomVector([NORMAL, NORMAL], correlation=[[1, 0.6], [0.6, 1]], correlation_of="ranks"))
    assert 12 * weights @ special.ndtr(x).prod(axis=1) - 3 == pytest.approx(0.6)


def test_a_job_with_natafs_model_and_a_bystander_that_is_discrete():
    matrix = [[1, -0.4, 0], [-0.4, 1, 0], [0, 0, 1]]
    inputs = [LOAD, SPAN, {"dist": "poisson", "mu": 2}]
    model = {"type": "random-vector", "inputs": inputs, "correlation": matrix, "correlation_of": "inputs"}
    squares = math.log(1.25 * 1.64)
    truth = special.ndtr(-(math.log(8) + squares / 2) / (squares + 2 * math.log(1 - 0.4 * 0.4)) ** 0.5)
    assert_matches(solve(model, event("x[0] * x[1] > 8"), rel_tol=0.03), truth, 0.02)


def test_a_sensitivity_to_a_mean_keeps_the_coefficient_of_variation():
    model = {"type": "random-vector", "inputs": [{"dist": "normal", "mean": 10, "cov": 0.1}]}
    found = solve(model, event("x[0] > 13"), sensitivities=["model.inputs[0].mean"]).sensitivities
    (figure,) = found.values()
    assert abs(figure["value"] - 1.3 * stats.norm.pdf(3)) < 4.5 * figure["stderr"] < 0.1 * figure["value"]


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (NORMAL | {"loc": 1}, "loc: a law given by its moments"),
        (LOAD | {"s": 1}, "s: a law given by its moments"),
        (LOAD | {"sd": 1}, "either `sd` or `cov`"),
        ({"dist": "normal", "mean": 1}, "either `sd` or `cov`"),
        ({"dist": "normal", "mean": 0, "cov": 0.1}, "cov: means nothing"),
        (NORMAL | {"sd": 0}, "sd: must be above 0"),
        (NORMAL | {"std": 1}, "Did you mean 'sd'"),
        ({"dist": "weibull"}, "mean: missing"),
        (LOAD | {"mean": -1}, "mean: must be above 0"),
        ({"dist": "cauchy", "mean": 1, "sd": 1}, "cannot be given by its moments"),
        (NORMAL | {"lower": 2, "upper": 1}, "must be under `upper`"),
        (LOAD | {"upper": 0}, "nothing of the law is left"),
        ({"dist": "uniform", "lower": 2}, "upper: missing"),
        ({"dist": "poisson", "mu": 2, "lower": 1}, "only a continuous law"),
    ],
)
def test_a_bad_input_is_refused(law, words):
    with pytest.raises(tiltmc.JobError, match=words):
        RandomVector([law])


@pytest.mark.parametrize(
    ("inputs", "wanted", "words"),
    [
        ([LOAD | {"name": "load"}, SPAN], -0.9, r"load and x\[1\] cannot .* from -0.7067 to 0.985"),
        ([LOAD, {"dist": "poisson", "mu": 2}], 0.3, r"x\[1\] is discrete"),
        ([LOAD, {"dist": "t", "df": 2}], 0.3, "no finite variance"),
        ([SPAN | {"count": 3}], -0.45, "no Gaussian copula .* eigenvalue"),
    ],
)
def test_a_correlation_that_the_inputs_cannot_have_is_refused(inputs, wanted, words):
    with pytest.raises(tiltmc.JobError, match=words):
        RandomVector(inputs, correlation=wanted, correlation_of="inputs")
