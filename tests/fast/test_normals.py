import numpy as np
import pytest
from scipy.special import ndtri

from support import BASKET, CALL, points, solve
from tiltmc._config.registry import catalog

normal_quantiles = pytest.importorskip("tiltmc_fast._normals").normal_quantiles


def test_the_kernel_agrees_with_its_twin():
    tails = np.geomspace(2.0**-53, 0.5, 2000)
    for uniforms in (points(5000, 7).uniforms, np.column_stack([tails, 1 - tails])):
        assert normal_quantiles(uniforms) == pytest.approx(ndtri(uniforms), rel=1e-13, abs=1e-14)


def test_only_a_large_job_loads_it_and_the_answer_is_the_same(monkeypatch):
    payoff = {**CALL, "strike": 55}
    assert solve(BASKET, payoff).diagnostics["kernels"] == "numpy"
    compiled = solve(BASKET, payoff, samples=65_536)
    monkeypatch.setattr(catalog(), "kernels", {})
    twin = solve(BASKET, payoff, samples=65_536)
    assert (compiled.diagnostics["kernels"], twin.diagnostics["kernels"]) == ("compiled", "numpy")
    assert compiled.value == pytest.approx(twin.value, rel=1e-11)
