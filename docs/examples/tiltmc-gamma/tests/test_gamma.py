import pytest
from scipy.stats import gamma

import tiltmc
import tiltmc.testing

MODEL = {"type": "gamma", "shape": [1, 2, 3]}
COMMON, RARE = ({"type": "event", "when": f"sum(x) > {level}"} for level in (9, 35))
CHECKS = [
    *tiltmc.testing.checks("model", MODEL),
    *tiltmc.testing.checks("measure", "gamma-tilt", model=MODEL, payoff=COMMON),
    *tiltmc.testing.checks("strategy", "common-scale", model=MODEL, payoff=COMMON),
]


@pytest.mark.parametrize("check", CHECKS, ids=str)
def test_it_conforms(check):
    check()


@pytest.mark.parametrize("optimizer", ["saa-newton", "saa-quasi-newton", "cross-entropy", "truncated-sa", "robust-sa"])
def test_the_built_in_optimizers_tune_it(optimizer):
    result = tiltmc.estimate(MODEL, RARE, measure="gamma-tilt", optimizer=optimizer, samples=2**15, seed=1)
    assert abs(result.value - gamma(6).sf(35)) <= 4.5 * result.stderr
    assert result.stderr <= 0.03 * result.value


@pytest.mark.parametrize(
    ("when", "value", "winner"),
    [("sum(x) > 35", gamma(6).sf(35), "common-scale"), ("x[0] > 25", gamma(1).sf(25), "any-measure")],
)
def test_auto_uses_it_with_nothing_named(when, value, winner):
    result = tiltmc.estimate(MODEL, {"type": "event", "when": when}, rel_tol=0.02, seed=1)
    assert result.reliable
    assert abs(result.value - value) <= 4.5 * result.stderr <= 0.05 * value
    assert result.diagnostics["choice"].startswith(f"`{winner}`")
