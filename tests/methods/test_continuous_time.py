"""What `auto` does to near continuous time fast: fitted grids, better schemes, and smoothed payoffs."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import tiltmc
from references import heston_call
from support import CALL, MARKET, assert_covers, assert_mean, black_call, event, expression, points, solve
from tiltmc_finance import AbstractAssetDiffusion
from tiltmc_methods.multilevel.clock import breaks
from tiltmc_methods.multilevel.differences import coarsened
from tiltmc_methods.multilevel.grids import Grids
from tiltmc_processes import Condition, Hit, Sde

BROWNIAN = {"type": "sde", "start": 0, "drift": 0, "diffusion": 1, "horizon": 1}
GROWTH = {"type": "sde", "start": 1, "drift": "0.5 * x", "diffusion": "0.4 * x", "horizon": 1}
LOCAL = MARKET | {"type": "local-vol"}
STEPPED_PRICE = black_call(100 * math.exp(0.05), 100, math.sqrt(0.36 * 0.09 + 0.64 * 0.04), math.exp(-0.05))


def hit(target, **keys):
    return {"type": "hit", "target": target, **keys}


@tiltmc.component
class Stepped(AbstractAssetDiffusion):
    """A stranger's model, which says nothing of its jump."""

    @property
    def motions(self):
        return 1

    def step(self, state, t, length, normals):
        deviation = (0.3 if t < 0.36 else 0.2) * length**0.5
        return state * np.exp(self.rate * length + deviation * (normals - deviation / 2))


class Unscheduled(Stepped):
    schedule = None


@pytest.mark.parametrize(
    "model",
    [
        LOCAL | {"vol": "0.3 if t < 0.36 else 0.2"},
        LOCAL | {"vol": lambda x, t: 0.3 if t <= 0.36 else 0.2},
        Stepped(spot=100, rate=0.05, maturity=1),
    ],
    ids=["expression", "function", "plugin"],
)
def test_the_grids_have_a_point_where_a_coefficient_jumps(model):
    """Even grids of 8 and 32 steps both put the jump at 0.375, and agree on a price that is 0.5% too high."""
    result = solve(model, CALL, rel_tol=1e-3)
    assert_covers(result, STEPPED_PRICE, 1e-3)
    assert result.bias < 1e-9


def test_levels_that_agree_by_accident_do_not_end_a_model_with_no_schedule():
    assert_covers(solve(Unscheduled(spot=100, rate=0.05, maturity=1), CALL, rel_tol=2e-3), STEPPED_PRICE, 2e-3)


def test_breaks_are_found_to_rounding_and_steep_slopes_are_none():
    def schedule(times):
        return np.array([np.sin(40 * times) + 0.1 * (times >= 0.123), np.sqrt(times), np.floor(3 * times - 1e-3)])

    times = np.linspace(0, 1, 4097)
    assert breaks(schedule, times, schedule(times)) == pytest.approx([1e-3 / 3, 0.123, 1.001 / 3, 2.001 / 3], rel=1e-12)


def test_a_seasonal_volatility_is_averaged_over_each_step():
    result = solve(LOCAL | {"vol": "0.3 * (1 + 0.6 * sin(8 * pi * t))"}, CALL, rel_tol=1e-3)
    assert_covers(result, black_call(100 * math.exp(0.05), 100, 0.3 * math.sqrt(1.18), math.exp(-0.05)), 1e-3)
    assert result.bias < 1e-4


@pytest.mark.parametrize(
    ("model", "exact"),
    [(GROWTH, math.exp(1.16)), (BROWNIAN | {"start": 1, "drift": "-x"}, (1 + math.exp(-2)) / 2)],
    ids=["multiplicative", "additive"],
)
def test_platens_scheme_is_of_weak_order_two(model, exact):
    """The schemes' second moments come from Gauss's rule, which is exact for these polynomials."""
    keys, errors = {name: value for name, value in model.items() if name != "type"}, []
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    for steps in (4, 8):
        index = np.indices([3] * steps).reshape(steps, -1).T
        ends = tiltmc.Problem(Sde(**keys, steps=steps, scheme="platen"), None).paths(nodes[index]).x
        errors.append((weights / weights.sum())[index].prod(axis=1) @ ends**2 - exact)
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.6)


@pytest.mark.parametrize(
    ("model", "payoff", "value"),
    [
        (BROWNIAN, hit("x >= lambda", constants={"lambda": 3}), 2 * stats.norm.sf(3)),
        (BROWNIAN, hit("x > 1 + t"), stats.norm.sf(2) + math.exp(-2) / 2),
        (GROWTH | {"drift": "0.08 * x"}, hit("x > 2"), 2 * stats.norm.sf(math.log(2) / 0.4)),
        (BROWNIAN | {"start": [0, 0]}, hit("x[0] + x[1] > 2"), 2 * stats.norm.sf(2**0.5)),
        (BROWNIAN | {"horizon": 4}, hit("x > 0.6", stop="x < -0.4"), 0.4),
        (BROWNIAN, hit("x > 1 and t < 0.3"), 2 * stats.norm.sf(0.3**-0.5)),
    ],
    ids=["rare", "moving", "multiplicative", "oblique", "stopped", "deadline"],
)
def test_a_first_passage_is_watched_between_the_steps(model, payoff, value):
    assert_covers(solve(model, payoff, rel_tol=0.02, max_evaluations=250_000), value, 0.02)


@pytest.mark.parametrize("payoff", [Hit("x > 1.5"), Condition("x > 1.5")], ids=["passage", "event"])
def test_a_smoothed_level_has_small_differences_and_keeps_the_coarse_mean(payoff):
    model = Sde(start=1, drift="0.5 * x", diffusion="0.4 * x", horizon=1)
    grids, normals = Grids(tiltmc.Problem(model, payoff), 4, 4, sharp=True), points(2**14, 16).normals()
    level, coarse = grids.level(1).paths(normals).memory, grids.level(0).paths(coarsened(normals, 1, 4)).memory
    assert_mean(level["fine"] - level["gaps"] - coarse["gaps"], 0, 0.002)
    assert level["gaps"].var() < Grids(grids.problem, 4, 4).level(1).paths(normals).memory["gaps"].var() / 10


def test_an_event_under_a_seasonal_drift():
    model = BROWNIAN | {"drift": "1 + sin(8 * pi * t) - x", "diffusion": 0.5}
    mean = integrate.quad(lambda t: (1 + math.sin(8 * math.pi * t)) * math.exp(t - 1), 0, 1)[0]
    value = stats.norm.sf(1.2, mean, 0.5 * math.sqrt((1 - math.exp(-2)) / 2))
    assert_covers(solve(model, event("x > 1.2"), max_evaluations=300_000), value, 0.01)


def test_heston_with_a_high_vol_of_vol_samples_its_variance_alone():
    keys = {"variance": 0.04, "kappa": 1.5, "theta": 0.04, "vol_of_vol": 1.0, "rho": -0.7}
    model = {"type": "heston", "spot": 100, "rate": 0.03, "maturity": 1, **keys}
    assert_covers(solve(model, CALL, rel_tol=4e-3, max_evaluations=400_000), heston_call(100, **model), 4e-3)


@pytest.mark.parametrize("budget", [1000, 2500, 4000, 7000, 12_000])
def test_a_short_budget_leaves_a_result_that_is_right_or_flagged(budget):
    """With a stiff drift the first grids are far off, and few levels or samples would hide that."""
    model = BROWNIAN | {"start": 1, "drift": "-9 * x", "diffusion": 0.1}
    result = solve(model, expression("x**2"), rel_tol=1e-3, max_evaluations=budget)
    assert result.evaluations <= budget
    assert not result.reliable or abs(result.value - 0.01 / 18) <= 4.5 * result.stderr + result.bias
