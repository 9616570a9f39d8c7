import math

import pytest
from scipy import stats

import tiltmc
from support import assert_matches, event, expression, solve


def vector(*inputs, **keys):
    return {"type": "random-vector", "inputs": list(inputs), **keys}


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(2, 3),
        stats.lognorm(0.5, 1, 2),
        stats.expon(1, 2),
        stats.weibull_min(1.5),
        stats.t(3),
        stats.poisson(4),
    ],
    ids=lambda law: law.dist.name,
)
def test_far_tails_keep_their_precision(law):
    level = float(law.isf(1e-12))
    assert_matches(solve(vector(law), event(f"x[0] > {level}")), law.sf(level), 0.01)


def test_names_counts_and_a_copula():
    model = vector(
        {"dist": "lognorm", "s": 0.2, "name": "load"},
        {"dist": "lognorm", "s": 0.4, "name": "span", "count": 2},
        correlation=0.5,
    )
    deviation = math.sqrt(0.04 + 2 * 0.16 + 2 * 0.5 * (2 * 0.08 + 0.16))
    assert_matches(solve(model, event("load * prod(span) > 40")), stats.norm.sf(math.log(40) / deviation), 0.01)


def test_uniforms():
    assert_matches(solve({"type": "uniform", "dim": 3}, event("mean(x) >= 0.85")), 0.45**3 / 6, 0.01)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"dist": "nrm"}, r"model.inputs\[0\].dist: .*Did you mean 'norm'"),
        ({"dist": "norm", "std": 1}, r"inputs\[0\].std: unknown key"),
        ({"dist": "gamma"}, r"inputs\[0\].a: missing"),
        ({"dist": "norm", "scale": -1}, "not valid parameters"),
        ({"dist": "norm", "scale": "one"}, r"inputs\[0\].scale: expected a number"),
        ({"dist": "norm", "count": 0}, r"inputs\[0\].count"),
        ({"dist": "norm", "name": "x"}, r"inputs\[0\].name"),
        ("norm", "expected a table"),
    ],
)
def test_a_bad_input_is_refused(entry, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(vector(entry), expression("x[0]"))


def test_a_named_input_takes_a_frozen_law():
    result = solve(vector({"name": "a", "count": 2, "dist": stats.gamma(2, scale=3)}), event("sum(a) > 60"))
    assert_matches(result, stats.gamma(4, scale=3).sf(60), 0.01)
    assert tiltmc.run(result.job).value == result.value
    with pytest.raises(tiltmc.JobError, match=r"inputs\[0\]\.scale: a frozen law"):
        solve(vector({"dist": stats.gamma(2), "scale": 3}), event("x[0] > 1"))
