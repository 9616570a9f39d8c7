import numpy as np
import pytest
from scipy import stats

import tiltmc
from asset_problems import BROWNIAN, GUIDED, hit
from support import MARKET, assert_matches, assert_mean, points, solve
from tiltmc_fast import _transport
from tiltmc_methods.measures.corridor import keys_for
from tiltmc_methods.numerics.transport import quantile_maps, transported
from tiltmc_processes import Hit, Sde

WALK = Sde(start=0, drift=0, diffusion=1, horizon=1, steps=4)


@pytest.mark.parametrize("name", GUIDED)
def test_a_solved_tilt_leaves_little_variance(name):
    model, payoff, value = GUIDED[name]
    result = solve(model, payoff, samples=8192)
    assert result.diagnostics["choice"].startswith("`corridors`")
    assert_matches(result, value, 0.01 if name in ("escape-before-return", "escape-in-two-leaps") else 0.0025)


def test_a_barrier_on_some_of_a_diffusions_steps():
    model, payoff, value = GUIDED["down-and-in"]
    assert_matches(solve(model | {"type": "local-vol", "steps": 24}, payoff, samples=8192), value, 0.0025)


def test_a_boundary_that_moves_and_a_deadline():
    """Only the second of the four steps ends within the window of time."""
    result = solve(WALK, hit("x > 2 + 2 * t and 0.3 < t < 0.6"), strategy="corridors", samples=4096)
    assert_matches(result, stats.norm.sf(3 / 0.5**0.5), 0.005)


def test_the_measure_can_be_named_and_reused():
    model, payoff, value = GUIDED["escape"]
    named = solve(model, payoff, measure="corridor", samples=8192)
    assert_matches(named, value, 0.0025)
    assert_matches(solve(model, payoff, start_from=named.to_dict(), optimizer="fixed", samples=8192), value, 0.0025)
    with pytest.raises(tiltmc.JobError, match="state is one number"):
        solve(BROWNIAN | {"start": [0, 0], "steps": 4}, hit("x[0] > 1"), measure="corridor")
    with pytest.raises(tiltmc.JobError, match="leave it out"):
        solve(MARKET | {"dates": 4}, {"type": "call", "strike": 100}, measure="corridor")


def test_the_measure_of_another_level_is_solved_again():
    model, payoff, value = GUIDED["escape"]
    other = solve(model, hit("x >= 1.7"), measure="corridor", samples=64).measure
    assert_matches(solve(model, payoff, measure=other, samples=8192), value, 0.0025)


@pytest.mark.parametrize("target", ["x > 4 or abs(x + 1) < 1e-7", "3 < x < 3.5", "floor(x) == 4"])
def test_what_is_no_corridor_is_left_to_other_strategies(target):
    assert keys_for(tiltmc.Problem(WALK, Hit(target))) is None


def test_the_maps_give_their_law_and_agree_with_their_compiled_twin():
    """The weights jump fiftyfold at 1 and at 1.5, and a third of the normals are of a case with no maps."""
    jumps = np.array([[1.0], [1.5]])
    grid = np.sort(np.hstack([np.tile(np.arange(-8.05, 8, 0.3), (2, 1)), jumps - 0.01, jumps + 0.01]))
    maps, logs = quantile_maps(grid, np.log(50) * (grid > jumps), 1e-3)
    assert np.exp(logs) == pytest.approx(1 + 49 * stats.norm.sf(jumps[:, 0]), rel=0.03)
    count, moved = 2**15, []
    places, cases = np.linspace(-0.2, 1.2, count), np.arange(count) % 3 // 2
    for function in (transported, _transport.transported):
        normals, weights = points(count, 1).normals()[:, 0].copy(), np.outer([1.0, 0.0], np.ones(count))
        function(maps[None], places, cases, normals, weights)
        moved.append([normals, weights[0] * np.exp(weights[1])])
    assert np.array(moved[0]) == pytest.approx(np.array(moved[1]), rel=1e-10, abs=1e-12)
    normals, weights = moved[0]
    assert_mean(np.column_stack([weights, weights * normals, weights * normals**2]), [1, 0, 1], 0.03)
    assert (normals[cases == 0] > 1).mean() > 0.75
