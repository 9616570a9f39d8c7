import attrs
import numpy as np
import pytest

import tiltmc
from asset_problems import CONDITIONED, HESTON
from support import MARKET, assert_matches, assert_mean, codes, points, solve
from tiltmc.testing import check
from tiltmc_finance import Call, DigitalPut, Heston, Kou, Merton, Put, Straddle

OWN, COMMON = {"intensity": [1, 2], "mean": -0.1, "sd": [0.2, 0.1]}, {"intensity": 0.5, "mean": 0.1, "sd": 0.3}
KOU = {"intensity": 2, "p_up": 0.1, "rate_up": 8, "rate_down": 5}
TWO = {"spot": [90, 110], "vol": [0.2, 0.3], "correlation": 0.4, "rate": 0.05, "maturity": 1}
ONE = {name: value for name, value in MARKET.items() if name != "type"}
VARIANCE = {name: value for name, value in HESTON.items() if name != "type"} | {"steps": 6}


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (Merton(**TWO, jumps=OWN, common_jumps=COMMON, dates=3), Call(100, weights=[0.3, 0.7])),
        (Merton(**TWO, common_jumps=COMMON, dates=[0.2, 0.7]), Put(100, average="arithmetic", include_spot=True)),
        (Merton(**TWO, jumps=OWN), DigitalPut(95, on="geometric")),
        (Merton(**TWO, jumps=OWN), Call(100, weights=[0, 1])),
        (Merton(**ONE, common_jumps=COMMON, dates=4), Straddle(100, average="geometric")),
        (Kou(**ONE, jumps=KOU, dates=2), Call(100)),
        (Kou(**TWO, common_jumps=KOU, dates=2), Call(100, average="arithmetic")),
        *((Heston(**VARIANCE, scheme=scheme), Put(100)) for scheme in ("qe", "log-euler", "milstein")),
    ],
)
def test_the_conditioned_mean_is_that_of_whole_paths_with_less_variance(model, payoff):
    whole, rest = (
        problem.evaluate(problem.model.noise.draw(points(2**16, problem.model.noise.dim, seed)))[0]
        for seed, problem in enumerate([tiltmc.Problem(model, payoff), payoff.conditioned(model)])
    )
    assert_mean(whole - rest, 0, 0.012 * whole.mean())
    assert rest.var() < 0.85 * whole.var()


@pytest.mark.parametrize(
    ("name", "rel_tol"), [("merton-far-call", 5e-3), ("merton-basket", 1e-3), ("heston-controls", 3e-4)]
)
def test_auto_conditions_and_keeps_a_law_of_the_whole_noise(name, rel_tol):
    model, payoff, value = CONDITIONED[name]
    result = solve(model, payoff, rel_tol=rel_tol, max_evaluations=150_000)
    assert result.diagnostics["choice"].startswith("`conditioned`")
    assert_matches(result, value, rel_tol / 2)
    samples = result.draw(2**14)
    assert_mean(samples.values * samples.weights, value, 0.05 * value)


def test_the_controls_have_mean_zero_and_are_chosen():
    rest = Call(100).conditioned(Heston(**VARIANCE | {"vol_of_vol": 0.6}, scheme="milstein")).model
    assert_mean(rest.controls(rest.paths(points(2**16, 6).normals())).T, 0, 1e-3)
    assert "control variates" in solve(*CONDITIONED["heston-controls"][:2], rel_tol=1e-4).diagnostics["choice"]


def test_a_count_too_rare_to_draw_is_allowed_for():
    """The tilted terms are all but equal, so the scrambles alone claim five times too little error."""
    model, payoff, value = CONDITIONED["merton-staircase"]
    result = solve(model, payoff, strategy="conditioned")
    assert result.stderr >= 1.99 * value / result.samples
    assert_matches(result, value, 1e-3)


class Capped(Call):
    def scored(self, paths):
        values, scores = super().scored(paths)
        return np.minimum(values, 5), scores


class Floored(Merton):
    def paths(self, noise):
        return attrs.evolve(paths := super().paths(noise), x=np.maximum(paths.x, 105))


def test_a_subclass_that_changes_the_paths_or_the_pay_is_not_conditioned():
    assert Capped(100).conditioned(Merton(**ONE, common_jumps=COMMON)) is None
    assert Call(100).conditioned(Floored(**ONE, common_jumps=COMMON)) is None


class Mistaken(Merton):
    def conditioned(self, weights):
        return Merton.conditioned(tiltmc.changed(self, vol=0.3), weights)


def test_a_false_claim_is_found_out_and_another_strategy_serves():
    model, payoff, value = CONDITIONED["merton-call"]
    result = solve(Mistaken(**ONE, jumps=model["jumps"]), payoff, rel_tol=1e-3)
    assert codes(result) == {"strategy-failed"}
    assert_matches(result, value, 1e-3)
    with pytest.raises(AssertionError, match="`conditioned` changes the mean"):
        check("payoff", payoff, model=Mistaken(**ONE, jumps=model["jumps"]))


def test_a_basket_of_heston_assets_is_priced_with_nothing_integrated_out():
    model, payoff = HESTON | {"assets": 2, "correlation": 0.4, "steps": 8}, {"type": "call", "strike": 0}
    assert_matches(solve(model, payoff, rel_tol=1e-3), 100, 5e-4)
