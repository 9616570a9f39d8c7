"""A plugin's asset model gets what the built-in ones get."""

import json
import math
from functools import cached_property

import numpy as np
import pytest

import tiltmc
from support import CALL, CALL_PRICE, MARKET, assert_matches, black_call, command, solve
from tiltmc._config.registry import catalog
from tiltmc_finance import AbstractAssetDiffusion, AbstractMarket, BlackScholes
from tiltmc_processes import AbstractDiffusion

KEYS = {name: value for name, value in MARKET.items() if name != "type"}
KNOCK_OUT = CALL | {"barrier": {"lower": 90, "monitoring": "continuous"}}


@tiltmc.component
class Bare(AbstractDiffusion):
    """Black and Scholes' model by Euler's scheme, with no help from `tiltmc_finance`."""

    dates: int = tiltmc.key("How many.", default=1)
    schedule: str = tiltmc.key("A key with the name of an ability.", default="annual")

    motions, initial, offers = 2, np.array([100.0]), (tiltmc.Trait.ASSETS,)

    @property
    def ends(self):
        return np.arange(1, self.dates + 1) / self.dates

    @cached_property
    def layout(self):
        return tiltmc.Layout((1,), start=self.initial, horizon=1.0, dates=self.ends, rate=0.05)

    def step(self, state, t, length, normals):
        return state * (1 + 0.05 * length + length**0.5 * (0.12 * normals[0] + 0.16 * normals[1]))


@tiltmc.component
class OnTheBase(AbstractAssetDiffusion):
    vol: float = tiltmc.key("The volatility.")

    motions = 1

    def step(self, state, t, length, normals):
        return state * np.exp((self.rate - self.vol**2 / 2) * length + self.vol * length**0.5 * normals)


@tiltmc.component
class Exact(AbstractMarket):
    vol: float = tiltmc.key("The volatility.")

    @property
    def noise(self):
        return tiltmc.GaussianNoise(len(self.grid), self.lengths)

    def paths(self, noise):
        lengths = self.lengths[:, None]
        logs = np.cumsum((self.rate - self.vol**2 / 2) * lengths + self.vol * lengths**0.5 * noise.T, axis=0)
        return self.observed(self.spot * np.exp(logs)[:, None])

    def steepest(self, weights):
        return self.vol * self.lengths**0.5 * np.cumsum(weights[::-1, 0])[::-1]


def test_a_diffusion_with_offers_of_its_own_and_a_key_named_schedule_is_priced_in_continuous_time():
    result = solve(Bare(), CALL | {"strike": 130}, rel_tol=0.01)
    assert_matches(result, black_call(100 * math.exp(0.05), 130, 0.2, math.exp(-0.05)), 0.006)


@pytest.mark.parametrize(
    "model", [Bare(), OnTheBase(**KEYS), OnTheBase(**KEYS, steps=3)], ids=["bare", "base", "steps"]
)
def test_any_diffusion_gets_continuous_barriers(model):
    assert_matches(solve(model, KNOCK_OUT, rel_tol=0.01), 8.665472, 0.006)  # Merton's (1973) formula


def test_a_model_with_no_bridge_is_told_what_it_lacks():
    with pytest.raises(tiltmc.JobError, match="BridgedModel"):
        solve(Exact(**KEYS), KNOCK_OUT)


@pytest.mark.parametrize("model", [Bare(dates=2, steps=32), OnTheBase(**KEYS, dates=[0.4])], ids=["bare", "base"])
def test_any_diffusion_gets_early_exercise(model):
    """With no dividend, a call is never exercised early."""
    model = tiltmc.changed(model, steps=model.steps or 2)
    assert_matches(solve(model, CALL | {"exercise": "bermudan"}, rel_tol=0.01), CALL_PRICE, 0.006)


def test_a_lognormal_model_gets_its_main_direction_integrated_out():
    payoff = CALL | {"average": "arithmetic"}
    own = solve(Exact(**KEYS, dates=8), payoff, samples=4096)
    assert_matches(own, solve(BlackScholes(**KEYS, dates=8), payoff, rel_tol=1e-5, seed=2).value, 2e-4)
    assert "integrat" in own.diagnostics["choice"]


def test_a_subclass_that_caps_the_prices_is_not_integrated():
    @tiltmc.component
    class Capped(BlackScholes):
        def paths(self, noise):
            return self.observed(np.minimum(self.prices(noise), 130))

    spread = CALL_PRICE - black_call(100 * math.exp(0.05), 130, 0.2, math.exp(-0.05))
    assert_matches(solve(Capped(**KEYS, dates=4), CALL, rel_tol=1e-3), spread, 1e-3)


PLUGIN = """
from functools import cached_property
import tiltmc

@tiltmc.component
class Cached:
    noise = tiltmc.GaussianNoise(1)

    @cached_property
    def layout(self):
        return tiltmc.Layout((1,))

    def paths(self, noise):
        return tiltmc.Paths(self.layout, noise)

@tiltmc.hookimpl
def tiltmc_register(registry):
    registry.add("model", "cached", Cached)
"""


def test_a_plugin_file_with_a_cached_property_runs_in_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(catalog(), "entries", dict(catalog().entries))
    (plugin := tmp_path / "cached.py").write_text(PLUGIN)
    job = {"model": {"type": "cached"}, "payoff": {"type": "expression", "value": "x[0] ** 2"}, "estimator": "crude"}
    (file := tmp_path / "job.json").write_text(json.dumps(job | {"executor": "processes", "samples": 1000}))
    outcome = command("run", file, "--workers", 1, "--plugin", plugin)
    assert outcome.exit_code == 0, outcome.output
