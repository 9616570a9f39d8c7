import itertools
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from scipy import stats

import tiltmc
from asset_problems import CONDITIONED, REVERTING, hit, passage
from manual import names
from networks import network
from path_problems import gamma_claims
from support import CALL, MARKET, event, expression, gaussian
from tiltmc._files.jobs import read_job
from tiltmc._protocols.component import REQUIRED
from tiltmc.testing import check, checks
from tiltmc_methods import CrossEntropy, Crude, MeanShift, Normals, Pseudo
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_processes import Expression, Gaussian, Sde

EXAMPLES = [read_job(path) for path in sorted((Path(__file__).parents[2] / "docs/examples").glob("*.toml"))]
WALK = {"type": "sde", "start": 0, "drift": 0, "diffusion": 1, "horizon": 1, "steps": 4}
TABLES = {
    **{
        ("model", job["model"]["type"]): job["model"] | ({"steps": 8} if "steps" in job["model"] else {})
        for job in EXAMPLES
    },
    **{
        ("payoff", name): CALL | {"type": name, "strike": 36}
        for name in ("call", "put", "digital-call", "digital-put", "straddle")
    },
    ("model", "sbml"): {
        "type": "sbml",
        "file": str(Path(__file__).parents[2] / "docs/examples/gene.xml"),
        "horizon": 1,
    },
    ("model", "uniform"): {"type": "uniform", "dim": 2},
    ("model", "density"): {"type": "density", "dim": 1, "log_density": "-x[0]**4"},
    ("model", "transition-chain"): {
        "type": "transition-chain",
        "start": 0,
        "steps": 3,
        "sample": lambda x, rng: x + rng.random(len(x)),
        "log_density": lambda x, y: 0 * x,
    },
    ("payoff", "expression"): expression("max(x[0], 0)"),
    ("payoff", "contract"): {"type": "contract", "events": [{"at": [0.3, 0.7], "do": "pay(max(x[0] - 36, 0))"}]},
    ("payoff", "event"): {"type": "event", "when": "x[0] > 1"},
    ("payoff", "hit"): {"type": "hit", "target": "x[0] > 40"},
    ("payoff", "accumulate"): {"type": "accumulate", "rate": "x[0]"},
    ("payoff", "steady-state"): {"type": "steady-state", "value": "x == 1"},
    ("measure", "corridor"): {"type": "corridor", "defence": 0.5},
    ("measure", "proposal"): {"type": "proposal", "inputs": [{"dist": "t", "df": 5}]},
    ("measure", "tilted-sum"): {"type": "tilted-sum", "terms": [-8, 0, 16], "level": 1, "spill": 0.5},
    ("measure", "tilted-defaults"): {"type": "tilted-defaults", "thresholds": 0.5, "level": 0.5},
    ("measure", "half-spaces"): {"type": "half-spaces", "levels": -0.5, "softness": 1},
    ("measure", "value-function"): {"type": "value-function", "target": "n == 5", "stop": "n == 0"},
    ("measure", "lundberg"): {"type": "lundberg", "root": 0.3},
    ("estimator", "quantile"): {"type": "quantile", "level": 0.99},
}


class Exponential:
    """A model with a noise of its own."""

    layout = tiltmc.Layout((1,))

    @property
    def noise(self):
        return SimpleNamespace(dim=1, draw=lambda points: -np.log(points.uniforms))

    def paths(self, noise):
        return tiltmc.Paths(self.layout, noise)


NEAR = passage(REVERTING, 4, -3, 0.5, hit("x >= 0.5"), (0, 1))
CORNER = {"model": gaussian(2), "payoff": {"type": "event", "when": "min(x) > 1"}, "value": stats.norm.sf(1) ** 2}
PROBLEMS = {
    "conditioned": dict(zip(("model", "payoff", "value"), CONDITIONED["merton-call"], strict=True)),
    "corridor": dict(zip(("model", "payoff", "value"), NEAR, strict=True)),
    "corridors": dict(zip(("model", "payoff", "value"), NEAR, strict=True)),
    "steady-state": {"model": {"type": "ctmc", "generator": [[-1, 1], [3, -3]], "start": 0}, "value": 0.25},
    "facets": CORNER,
    "margins": CORNER,
    "sums": {"model": gaussian(6), "payoff": event("sum(x**2) > 20"), "value": stats.chi2.sf(20, 6)},
    "defaults": {"model": gaussian(6), "payoff": event("sum(x > 0) >= 5"), "value": 7 / 64},
    "plain": {"model": Exponential(), "payoff": expression("x[0]"), "value": 1.0},
    "quantile": {"model": gaussian(), "payoff": expression("x[0]"), "value": stats.norm.ppf(0.99)},
    # A guide to the payoff's own target would draw no path that fails, and so its weights could not average to 1.
    "value-function": {
        "model": network({"n": 2}, [({"n": 1}, 2), ({"n": -1}, "3 * (n > 0)")]),
        "payoff": {"type": "hit", "target": "n == 4", "stop": "n == 1"},
        "value": 4 / 19,
    },
    "lundberg": dict(zip(("model", "payoff", "value"), gamma_claims(2, 1, 4), strict=True)),
}


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind in REQUIRED for name in names(kind) if name != "program"]
)
def test_every_built_in_conforms(kind, name, monkeypatch):
    if name == "any-measure":
        monkeypatch.setattr(MeanShift, "offers", set(MeanShift.offers) - {tiltmc.Trait.ON_REQUEST})
    check(kind, TABLES.get((kind, name), name), **PROBLEMS.get(name, {}))


def test_a_limit_state_conforms():
    check("payoff", tiltmc.LimitState(lambda x: 1 - x[0]))


@pytest.mark.slow
def test_a_program_conforms():
    check("payoff", tiltmc.Program(["tr", "-cd", "0-9.,e-"], outputs=["a", "b"], when="a > 1"))


def test_a_stepwise_esscher_transform_conforms():
    claims = {"type": "compound-poisson", "intensity": 2, "size": {"dist": "expon"}, "horizon": 1}
    check("measure", "esscher", model=claims, payoff={"type": "hit", "target": "x > 4"})
    check(
        "measure",
        "esscher",
        model=MARKET
        | {"type": "kou", "dates": 2, "jumps": {"intensity": 2, "p_up": 0.5, "rate_up": 9, "rate_down": 9}},
        payoff=CALL,
    )


def like(base, **members):
    return type("Broken", (base,), members)


def model(paths):
    return like(Gaussian, paths=lambda self, noise: tiltmc.Paths(self.layout, paths(noise)))(2)


def walk(**members):
    return like(Sde, **members)(start=0, drift=0, diffusion=1, horizon=1, steps=4)


def payoff(**members):
    return like(object, **{"values": lambda self, paths: 1.0 * (paths.x[:, 0] > 0), **members})()


def measure(**members):
    traits = {"needs": (tiltmc.Trait.GAUSSIAN,), "offers": (tiltmc.Trait.TUNABLE, tiltmc.Trait.CONVEX)}
    return like(object, family=lambda self, model: like(Shifts, **members)(model.noise.dim), **traits)()


def estimator(change):
    return like(Crude, estimate=lambda self, run: change(Crude.estimate(self, run)))()


def sampler(change, **members):
    return like(Pseudo, uniforms=lambda self, *given: change(Pseudo().uniforms(*given)), **members)()


def executor(mapper):
    return like(object, open=lambda self: nullcontext(mapper))()


def weighted_by(factor):
    return lambda self, theta, points: (
        (drawn := Shifts.draw(self, theta, points))[0],
        None if drawn[1] is None else drawn[1] + np.log(factor),
    )


CALLS = itertools.count()
BROKEN = [
    ("model", model(lambda noise: noise.T), "shapes"),
    ("model", model(lambda noise: noise + next(CALLS)), "repeatable"),
    ("model", model(lambda noise: np.add(noise, 1, out=noise)), "leaves-its-input"),
    ("model", model(lambda noise: noise - noise.mean(axis=0)), "keeps-samples-apart"),
    ("payoff", payoff(values=lambda self, paths: paths.x), "shapes"),
    ("payoff", payoff(values=lambda self, paths: np.abs(paths.x, out=paths.x)[:, 0]), "leaves-its-input"),
    ("payoff", payoff(scored=lambda self, paths: (self.values(paths), -paths.x[:, 0])), "scores-agree-with-values"),
    ("payoff", payoff(branches=lambda self, model: [self, self]), "branches-sum-to-it"),
    ("payoff", payoff(constant=lambda self, model: 1.0), "constant-is-its-value"),
    (
        "payoff",
        payoff(integrated=lambda self, model, line: tiltmc.Problem(model, Expression("x[0]"))),
        "integrating-keeps-the-mean",
    ),
    (
        "model",
        walk(shortcut=lambda self, watcher, noise: tiltmc.Paths(self.layout, noise[:, 0] + 1)),
        "shortcut-agrees-with-the-walk",
    ),
    ("model", walk(refined=lambda self, times: tiltmc.changed(self, horizon=2)), "refining-keeps-the-layout"),
    (
        "strategy",
        like(
            Normals, propose=lambda self, run: [tiltmc.Candidate(measure={"type": "mean-shift"}, parameter=[-4, 0])]
        )(),
        "proposes-what-passes-a-trial",
    ),
    ("payoff", payoff(unsendable=(n for n in ())), "pickles"),
    ("measure", measure(draw=weighted_by(1.1)), "weights-average-to-one"),
    ("measure", measure(draw=weighted_by(1.1)), "unbiased"),
    ("measure", measure(natural=np.ones(2), start=np.zeros(2)), "natural-parameter-gives-weight-one"),
    (
        "measure",
        measure(log_ratio=lambda self, *given: Shifts.log_ratio(self, *given) + 1),
        "log-ratio-matches-the-draw",
    ),
    (
        "measure",
        measure(jacobian=lambda self, *given: 2 * Shifts.jacobian(self, *given)),
        "jacobian-matches-differences",
    ),
    (
        "measure",
        measure(curvature=lambda self, *given: 2 * Shifts.curvature(self, *given)),
        "curvature-matches-differences",
    ),
    ("optimizer", like(CrossEntropy, tune=lambda self, oracle: tiltmc.Tuning(oracle.start))(), "reduces-the-variance"),
    (
        "optimizer",
        like(CrossEntropy, tune=lambda self, oracle: tiltmc.Tuning(oracle.start + next(CALLS) % 2))(),
        "repeatable",
    ),
    ("estimator", estimator(lambda found: attrs.evolve(found, value=1.3 * found.value)), "unbiased"),
    ("estimator", estimator(lambda found: attrs.evolve(found, stderr=found.stderr / 4)), "errors-are-honest"),
    ("estimator", estimator(lambda found: attrs.evolve(found, status="converged")), "keeps-to-the-budget"),
    ("sampler", sampler(lambda u: u**1.3), "uniform-in-every-block"),
    ("sampler", sampler(lambda u: u[np.arange(len(u)) // 16]), "errors-are-honest"),
    ("executor", executor(lambda f, items: reversed(list(map(f, itertools.islice(items, 50))))), "maps-in-order"),
    ("executor", executor(lambda f, items: iter(list(map(f, items)))), "maps-in-order"),
]


@pytest.mark.parametrize(("kind", "component", "name"), BROKEN, ids=[f"{kind}-{name}" for kind, _, name in BROKEN])
def test_a_component_with_one_defect_fails_the_check_for_it(kind, component, name):
    assert name in map(str, checks(kind, component))
    with pytest.raises(AssertionError, match=f"(?m)^{name}: "):
        check(kind, component)
