import numpy as np
import pytest

import tiltmc
from networks import NETWORKS, groups, network
from support import points, solve
from tiltmc._config.registry import catalog
from tiltmc_fast import _heston, _sobol
from tiltmc_fast._elementary import exponentials
from tiltmc_fast._euler import euler_walk
from tiltmc_finance import Heston
from tiltmc_finance.models import heston_steps
from tiltmc_methods.samplers import sobol
from tiltmc_processes import Accumulate, Hit, Sde

LISTED = {"type": "ctmc", "generator": [[-1, 1, 0], [3, -3.1, 0.1], [1, 1, -2]], "start": [0.7, 0.3, 0]}
EVERY_OPERATION = (
    "abs(-n) ** 0.5 + exp(-n) + log(n + 1) / sqrt(n + 1) + tanh(n) + floor(n / 2) + ceil(n / 3) + n % 3 + n // 2 + "
    "min(n, 2) + max(x) + mean(x * [2]) + (n != 1) + (n <= 2 and n < 3) + (1 if n == 2 or not n >= 1 else 0)"
)
JOBS = {
    **{name: (model, {"type": "hit", **payoff}) for name, (model, payoff) in list(NETWORKS.items())[2:4]},
    "listed": (LISTED | {"horizon": 3}, {"type": "event", "when": "x == 2"}),
    "steps": (
        {"type": "markov-chain", "matrix": [[0.9, 0.1], [0.5, 0.5]], "start": 0, "steps": 9},
        {"type": "accumulate", "rate": "x * t"},
    ),
    "reward": (LISTED, {"type": "accumulate", "rate": "1 + x", "stop": "x == 2"}),
    "operations": (
        network({"n": 0}, [({"n": 1}, EVERY_OPERATION), ({"n": -1}, "n * n")], horizon=1),
        {"type": "expression", "value": "n"},
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_event_loop_draws_the_paths_of_the_walk(name, monkeypatch):
    tuned = solve(*JOBS[name], estimator={"type": "two-stage", "search": False}, samples=2048)
    job = {
        "measure": tuned.measure,
        "estimator": {"type": "two-stage", "search": False},
        "optimizer": "cross-entropy",
        "samples": 4096,
    }
    monkeypatch.setattr("tiltmc_processes.chains.jumping.AbstractChain.advance", lambda *_: pytest.fail("it walked"))
    compiled = solve(*JOBS[name], **job)
    monkeypatch.undo()
    monkeypatch.setattr(catalog(), "kernels", {})
    twin = solve(*JOBS[name], **job)
    assert compiled.parameter == pytest.approx(twin.parameter, rel=1e-8)
    assert (compiled.value, compiled.stderr) == pytest.approx((twin.value, twin.stderr), rel=1e-8, abs=0)


def _claims(size, **keys):
    return {"type": "compound-poisson", "intensity": 1, "size": size, "drift": -3, **keys}


SOLVED = {
    "queues": (NETWORKS["queues with feedback"][0], {"type": "hit", **NETWORKS["queues with feedback"][1]}),
    "groups": groups(3)[:2],
    "listed": JOBS["listed"],
    "ruin": (_claims({"dist": "gamma", "a": 2}), {"type": "hit", "target": "x > 20"}),
    "moving barrier": (_claims({"dist": "lognorm", "s": 1}, horizon=4), {"type": "hit", "target": "x > 40 + t"}),
    "sum": (_claims({"dist": "norm"}, horizon=5), {"type": "event", "when": "x < -25"}),
}


@pytest.mark.parametrize("name", SOLVED)
def test_the_loops_draw_the_paths_of_the_walk_under_a_solved_tilt(name, monkeypatch):
    measure = "lundberg" if "size" in SOLVED[name][0] else "value-function"
    job = {"measure": measure, "estimator": {"type": "two-stage", "search": False}, "samples": 512}
    monkeypatch.setattr("tiltmc._engine.blocks._NUMBERS_WORTH_COMPILING", 0)
    monkeypatch.setattr("tiltmc.Walk.move", lambda *_: pytest.fail("it walked"))
    compiled = solve(*SOLVED[name], **job)
    monkeypatch.undo()
    monkeypatch.setattr(catalog(), "kernels", {})
    twin = solve(*SOLVED[name], **job)
    assert (compiled.value, compiled.stderr) == pytest.approx((twin.value, twin.stderr), rel=1e-7, abs=0)


def test_an_operation_that_the_loop_lacks_falls_back_on_the_walk():
    result = solve(
        network({"n": 0}, [({"n": 1}, "2 + 0 * erf(n)")], horizon=1), {"type": "expression", "value": "n"}, samples=8192
    )
    assert abs(result.value - 2) <= 4.5 * result.stderr <= 0.1


@pytest.mark.parametrize("scheme", ["qe", "euler", "log-euler", "milstein"])
def test_the_heston_steps_agree_with_their_twins(scheme):
    keys = {"kappa": [0, 2, 0.5], "vol_of_vol": [0.3, 0, 1], "rho": [0.5, -1, -0.9]}
    model = Heston(spot=1, maturity=1, rate=0.05, variance=0.04, theta=0.04, scheme=scheme, **keys)
    rng = np.random.default_rng(1)
    variances = rng.exponential(0.03, (3, 999)) * (rng.random((3, 999)) > 0.1) - 0.01 * (scheme != "qe")
    state, (own, other) = np.vstack([rng.lognormal(size=(3, 999)), variances]), rng.standard_normal((2, 3, 999))
    if scheme == "qe":
        terms = model._qe_terms(0, 0.25)
        calls = {"qe_step": (state, own, other, terms), "quadratic_exponential": (variances, own, terms)}
    else:
        terms = model._euler_terms(0, 0.25)
        calls = {"euler_step": (state, own, other, terms, scheme != "euler")}
    calls[f"{'qe' if scheme == 'qe' else 'euler'}_variances"] = 0.04, own, np.repeat(terms[2:], 3, axis=0)
    for name, given in calls.items():
        compiled, twin = (np.array(getattr(module, name)(*given)) for module in (_heston, heston_steps))
        assert compiled == pytest.approx(twin, abs=1e-12)


def test_exponentials_agree_with_numpy_up_to_overflow_and_beyond():
    edges = [0, -1e-300, 709.78, 709.79, -708.5, -745.1, -745.2, 1e300, -1e300, np.inf, -np.inf, np.nan]
    logs = np.append(np.random.default_rng(1).uniform(-750, 750, 10_000), edges).reshape(2, -1).T
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(exponentials(logs.copy("F")), np.exp(logs), rtol=5e-16, atol=5e-324)


@pytest.mark.parametrize(("first", "length"), [(0, 1), (0, 64), (192, 37)])
def test_sobol_points_equal_those_of_the_twin(first, length):
    given = *sobol._scrambled(tiltmc.Stream(1), 5, 3, 8), first, length
    assert np.array_equal(_sobol.filled(*given), sobol.filled(*given))


def test_a_path_goes_on_after_a_pause_as_if_there_had_been_none(monkeypatch):
    """It has more events than the loop runs between two looks at the clock."""
    model = network({"n": 0}, [({"n": 1}, 1)], horizon=5e6)
    monkeypatch.setattr("tiltmc_processes.chains.jumping.AbstractChain.advance", lambda *_: pytest.fail("it walked"))
    monkeypatch.setattr("tiltmc._engine.blocks._NUMBERS_WORTH_COMPILING", 0)
    result = solve(model, {"type": "accumulate", "rate": "n"}, estimator={"type": "crude", "search": False}, samples=4)
    assert abs(result.value / (5e6**2 / 2) - 1) <= 4.5 * (4 / 3 / 5e6 / 4) ** 0.5
    assert result.stderr <= 1e-3 * result.value


@pytest.mark.parametrize(
    ("keys", "payoff"),
    [
        ({"start": 0.1, "drift": "t - x", "diffusion": 1}, Hit("x > 1 + t", stop="x < -1")),
        ({"start": [0, 1], "drift": ["x[1]", "-x[0]"], "diffusion": [[0, 0.2, 0], [1, "x[0]", 2]]}, Hit("x[0] > 1")),
        ({"start": [0, 1], "drift": 0.5, "diffusion": "1 + x * x / 9"}, Accumulate("x[0] + t", stop="max(x) > 2")),
    ],
)
def test_the_euler_loop_follows_the_paths_of_the_walk(keys, payoff, monkeypatch):
    problem = tiltmc.Problem(Sde(**keys, horizon=1, steps=[0.1, 0.5, 0.6, 1]), payoff)
    noise = points(500, problem.model.noise.dim).normals()
    monkeypatch.setattr("tiltmc_processes.diffusions.compiled_walk.compiled", lambda _, twin: twin)
    walked = problem.paths(noise)
    monkeypatch.setattr("tiltmc_processes.diffusions.compiled_walk.compiled", lambda *_: euler_walk)
    looped = problem.model.shortcut(problem.watcher, noise)
    assert looped.x == pytest.approx(walked.x)
    for name in ("value", "best"):
        assert looped.memory[name] == pytest.approx(walked.memory[name])
