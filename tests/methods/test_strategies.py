import runpy
from pathlib import Path
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from scipy.stats import gamma, norm, poisson

import tiltmc
from support import CALL, MARKET, assert_matches, codes, command, event, gaussian, solve
from tiltmc._config.registry import catalog
from tiltmc_methods import Bypass, Mixture
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.numerics.rotation import leading_axis
from tiltmc_processes import Gaussian, JumpNoise

GAMMA = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/tiltmc-gamma/tiltmc_gamma.py")))
FAR, TWO_SIDED = event("x[0] > 5"), tiltmc.Event(lambda x: 5 - np.abs(x[:, 0]))


@pytest.fixture(autouse=True)
def _own_catalog(monkeypatch):
    monkeypatch.setattr(catalog(), "entries", dict(catalog().entries))


def strategy(propose):
    cls = type("Mine", (), {"serves": lambda self, run: True, "propose": lambda self, run: propose(run)})
    tiltmc.register("strategy", "mine", cls)


def shift(*theta):
    return tiltmc.Candidate(words="my shift", measure={"type": "mean-shift"}, parameter=np.array(theta, float))


class Unnamed:
    """The shifts, as a family that does not say which way it tilts."""

    def __init__(self, dim, bias=0.0):
        self._shifts, self._bias = Shifts(dim), bias

    def __getattr__(self, name):
        if name in ("shift", "_shifts"):
            raise AttributeError(name)
        return getattr(self._shifts, name)

    def draw(self, theta, points):
        noise, logs = self._shifts.draw(theta, points)
        return noise, logs if logs is None else logs + self._bias


def measure(bias=0.0):
    traits = {"needs": (tiltmc.Trait.GAUSSIAN,), "offers": (tiltmc.Trait.TUNABLE, tiltmc.Trait.CONVEX)}
    return type("Mine", (), {"family": lambda self, model: Unnamed(model.noise.dim, bias), **traits})


def test_a_plugins_strategy_wins_where_it_is_good_and_spares_the_others():
    strategy(lambda run: [shift(5.1, 0)])
    result = solve(gaussian(2), FAR, rel_tol=0.02)
    assert_matches(result, norm.sf(5), 0.01)
    assert result.diagnostics["choice"].startswith("`mine`: my shift")
    assert {trial["strategy"] for trial in result.diagnostics["trials"]} == {"mine"}


def test_a_candidate_that_misses_a_region_loses_and_the_result_says_why():
    strategy(lambda run: [shift(5.1, 0)])
    result = solve(gaussian(2), TWO_SIDED, rel_tol=0.02)
    assert_matches(result, 2 * norm.sf(5), 0.01)
    mine = next(trial for trial in result.diagnostics["trials"] if trial["strategy"] == "mine")
    assert (mine["passed"], mine["verdict"], mine["variance"] > 0) == (False, "it misses a region", True)
    assert "missed-region" in codes(solve(gaussian(2), TWO_SIDED, rel_tol=0.02, strategy="mine"))


def test_a_candidate_is_audited_even_where_the_budget_leaves_no_room_for_a_trial():
    strategy(lambda run: [shift(5.1, 0)])
    assert "missed-region" in codes(solve(gaussian(2), TWO_SIDED, rel_tol=0.1, strategy="mine", max_evaluations=9000))


def test_a_broken_strategy_is_named_and_the_others_go_on():
    strategy(lambda run: 1 / 0)
    result = solve(gaussian(2), FAR, rel_tol=0.02)
    assert_matches(result, norm.sf(5), 0.01)
    assert "`mine`" in result.warnings[0]["message"]
    with pytest.raises(ZeroDivisionError):
        solve(gaussian(2), FAR, strategy="mine")


def test_a_plugin_with_wrong_weights_cannot_win_quietly():
    tiltmc.register("measure", "biased", measure(bias=-1.0))
    strategy(lambda run: [attrs.evolve(shift(5.1, 0), measure={"type": "biased"})])
    assert "disagreement" in codes(solve(gaussian(2), FAR, rel_tol=5e-4))


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"strategy": "counts"}, "does not serve"), ({"strategy": "normals", "estimator": "crude"}, "asks")],
)
def test_a_named_strategy_that_cannot_be_used_is_refused(keys, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(gaussian(2), FAR, **keys)


@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        (event("sum(x) > 35"), gamma(6).sf(35)),
        (event("x[0] > 20 or x[1] > 23"), gamma(1).sf(20) + gamma(2).sf(23)),
    ],
)
def test_a_measure_serves_auto_by_being_registered(payoff, value):
    tiltmc.register("measure", "gamma-tilt", GAMMA.GammaTilt)
    assert_matches(solve(GAMMA.Gamma(shape=[1, 2, 3]), payoff, rel_tol=0.03), value, 0.016)


@pytest.mark.parametrize("method", [{}, {"measure": "gamma-tilt"}])
def test_a_region_that_a_tilt_of_a_plugins_own_noise_misses_is_found(method):
    tiltmc.register("measure", "gamma-tilt", GAMMA.GammaTilt)
    either = tiltmc.Event(lambda x: np.minimum(20 - x[:, 0], 100 * (20 - x[:, 1])))
    result = solve(GAMMA.Gamma(shape=[1, 1]), either, rel_tol=0.05, max_evaluations=200_000, **method)
    assert "missed-region" in codes(result)


def test_a_plugins_measure_gets_the_rotation_of_a_built_in():
    market, call = MARKET | {"dates": 16}, CALL | {"strike": 130, "average": "arithmetic"}
    ours, theirs = (solve(market, call, measure=one, samples=2**14) for one in ("mean-shift", measure()()))
    assert theirs.stderr == pytest.approx(ours.stderr, rel=0.01)


@pytest.mark.parametrize(
    "family", [Bypass(["normal", "exponential"]).family(Gaussian(2)), Mixture(2).family(Gaussian(2))]
)
def test_a_measure_that_reads_the_uniforms_too_is_not_rotated(family):
    assert leading_axis(family, family.start + np.linspace(0.2, 0.5, len(family.start))) is None


@pytest.mark.parametrize("name", ["constant", "watcher", "branches", "estimator", "check"])
def test_a_key_is_never_taken_for_an_ability(name):
    members = {"__annotations__": {name: float}, name: tiltmc.key("A number.", default=1.0)}
    payoff = tiltmc.component(type("Mine", (), members | {"values": lambda self, paths: paths.x[:, 0] + 1}))
    assert_matches(solve(gaussian(), payoff(), samples=4096), 1, 0.01)


@tiltmc.component
class Counter:
    noise = JumpNoise(tiltmc.GaussianNoise(0), np.ones((4, 1)), marked=False)
    layout = tiltmc.Layout((), start=np.zeros(()), horizon=1.0)

    def begin(self, noise):
        return np.zeros((1, len(noise)))

    def advance(self, walk, noise):
        walk.move(walk.state + noise.table(noise.counts)[walk.step, walk.rows], (walk.step + 1) / 4)
        walk.end(walk.step == 4)


def test_a_stepwise_model_of_counts_is_tilted():
    assert_matches(solve(Counter(), event("x >= 20"), rel_tol=0.03, max_evaluations=300_000), poisson(4).sf(19), 0.016)


def test_the_estimator_that_new_plugin_writes_doubts_what_it_misses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("new-plugin", "mine", "--kind", "estimator").exit_code == 0
    estimator = runpy.run_path(str(next(tmp_path.glob("mine/*.py"))))["MineEstimator"]()
    result = solve(gaussian(2), event("x[0] > 5 or x[1] / 100 > 0.05"), estimator=estimator, rel_tol=0.03)
    assert "missed-region" in codes(result)
