"""For paths that are drawn step by step: tune a tilt for each way in which the payoff can pay.

A tuner that climbs one score finds the likeliest way and forgets the others. So each of the payoff's
`branches` gets its own law, and a sample first picks a branch, and then counts only if it pays by that one.
"""

import math
from typing import Any

import attrs
import numpy as np

from tiltmc import (
    Array,
    BudgetSpent,
    Estimate,
    Notice,
    Points,
    Problem,
    Run,
    Series,
    Size,
    Terms,
    Tilted,
    Trait,
    sample_until_done,
)
from tiltmc_methods.estimators.splitting import unreached
from tiltmc_methods.measures.chain_rates import ChainTransitions, CtmcRates
from tiltmc_methods.measures.esscher import Esscher
from tiltmc_methods.measures.feedback_drift import FeedbackDrift
from tiltmc_methods.measures.untilted import OwnLaw
from tiltmc_methods.pilots.paths import Limited
from tiltmc_methods.plans import Plan, law_of, method_of, saved_law
from tiltmc_methods.routes import rare_moves
from tiltmc_methods.routes.trials import passes
from tiltmc_methods.samplers.pseudo import Pseudo

_MEASURES: dict[str, tuple[str, Any]] = {
    Trait.DIFFUSION: ("feedback-drift", FeedbackDrift),
    Trait.DISCRETE_CHAIN: ("markov-chain", ChainTransitions),
    Trait.CONTINUOUS_CHAIN: ("ctmc-rates", CtmcRates),
    Trait.JUMPS: ("esscher", Esscher),
}
PLAIN = Plan(measure={"type": "none", "stepwise": True}, parameter=np.empty(0), axes=None)
_LOOK, _TRIAL = 512, 2048
_LONGEST_TRIAL_PATH = 64_000
_CHEAPER_THAN_TUNING = 30_000
_ATTEMPTS, _POOR = 3, 4.0
_LEAST_SHARE = 0.02
_FEWEST_CARRIERS, _OUTLIER = 5, 30

_NOT_REACHED = (
    "The event was not reached: the climb by its score stalled. It may be impossible. If it is not, write "
    "the target as a comparison whose margin rises toward it, and check that the budget allows the climb."
)


@attrs.frozen(eq=False)
class Branches:
    """The sum of several problems' means. The first uniform picks one, with the chances `shares`."""

    laws: list[Tilted]
    shares: Array

    @property
    def size(self) -> Size:
        return self.laws[0].size._replace(dim=1 + max(law.size.dim for law in self.laws))

    def __call__(self, points: Points) -> Terms:
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], points.uniforms[:, 0])
        values, log_weights = np.zeros(len(points)), -np.log(self.shares)[chosen]
        states = np.zeros((len(points), *self.laws[0].problem.model.layout.shape))
        for at, law in enumerate(self.laws):
            if len(rows := np.flatnonzero(chosen == at)):
                terms = law(Points(points.uniforms[rows, 1 : 1 + law.size.dim], points.stream.child(at)))
                values[rows], states[rows] = terms.values, terms.states
                log_weights[rows] += 0 if terms.log_weights is None else terms.log_weights
        return Terms(values, log_weights, states=states)


class _Wary(Series):
    """A tuned tilt gives even terms. A few far above the rest are the tip of a route that it hardly draws."""

    def read(self, row: int = 0) -> Estimate:
        found = super().read(row)
        carriers, share = (found.diagnostics.get(name, math.nan) for name in ("variance_carriers", "largest_share"))
        if found.doubts or not (carriers < _FEWEST_CARRIERS and share * found.diagnostics["hits"] > _OUTLIER):
            return found
        message = f"About {carriers:.0f} paths carry the variance, so the tilt may miss their like. Allow more samples."
        return found.noting(Notice("heavy-weights", message, doubts=True))


def _tried(run: Run, family: Any, theta: Array, samples: int, max_steps: int) -> Estimate:
    problem = Problem(run.problem.model, Limited(run.problem.payoff, max_steps))
    series = Series(run, problem.tilted(family, theta), Pseudo())
    series.extend(max(min(samples, run.evaluations_left // 16), 2))
    return series.read()


def _spread(estimate: Estimate) -> float:
    return estimate.stderr * math.sqrt(estimate.samples) if estimate.diagnostics.get("hits") else 0.0


def tuned(run: Run) -> dict[str, Any]:
    """Return a plan for the run's problem, and what its trial showed."""
    model, settings = run.problem.model, run.settings
    plan, best = PLAIN, _tried(run, OwnLaw(model.noise, stepwise=True), np.empty(0), _LOOK, 1000)
    seen = best.diagnostics.get("effective_samples", best.diagnostics.get("hits", 0)) >= best.samples / 10
    tolerance = max(settings.tolerance(best.value), 1e-300)
    few = not settings.samples and 2 * _spread(best) < tolerance * _CHEAPER_THAN_TUNING**0.5
    guided = Trait.EVENT in run.problem.traits or run.problem.watcher is None
    known = [entry for trait, entry in _MEASURES.items() if trait in run.problem.traits]
    enough = seen and (not guided or (few and "cut-short" not in best.doubts))
    probed = None
    if enough and known and not {Trait.EVENT, Trait.DIFFUSION} & run.problem.traits:
        probed = rare_moves.probe(run, known[0][1]())
        enough, seen = not probed, not probed
    if known and not enough and (saved := saved_law(run, known[0][0])):
        trial = _tried(run, saved.family, saved.theta, _TRIAL, _LONGEST_TRIAL_PATH)
        if enough := passes(trial) and _spread(trial) < abs(trial.value):
            plan, best = (
                Plan(measure=dict(getattr(settings.start_from, "measure", ())), parameter=saved.theta, axes=None),
                trial,
            )
    for _ in range(_ATTEMPTS if known and not enough else 0):
        name, measure = known[0]
        keys = measure().placed(run)
        family = measure(**keys).family(model)
        if not np.any(keys.get("table", keys.get("start", 0))):
            break
        trial = _tried(run, family, family.start, _TRIAL, _LONGEST_TRIAL_PATH)
        if probed and not passes(trial):
            continue
        if not ((seen or plan is not PLAIN) and passes(best)) or (passes(trial) and _spread(trial) < _spread(best)):
            plan, best = Plan(measure={"type": name, **keys}, parameter=family.start, axes=None), trial
        if (passes(best) and _spread(best) < _POOR * abs(best.value)) or run.spent > 0.25:
            break
    size = math.hypot(_spread(best), best.value) if best.samples else 0.0
    trial_shows = {"size": size, "passed": passes(best) or enough, "value": best.value, "stderr": best.stderr}
    return {"plan": plan, "missed": probed if plan is PLAIN else None, **trial_shows}


def _problems(run: Run) -> list[Problem]:
    model, payoff = run.problem.model, run.problem.payoff
    return [Problem(model, part) for part in (payoff.branches(model) if hasattr(payoff, "branches") else [payoff])]


def _choose(run: Run) -> list[dict[str, Any]] | None:
    choices = []
    for problem in _problems(run):
        with run.on(problem):
            choices.append(tuned(run))
    return choices if any(choice["size"] for choice in choices) else None


def estimate(run: Run) -> Estimate | None:
    """Return None if no tilt passed its trial, and the model has a fixed number of normals to try instead."""
    for attempt in range(_ATTEMPTS):
        found = _attempted(run, attempt)
        tilted = run.diagnostics["method"].get("measure") != "none"
        if not (
            found and tilted and found.doubts == {"heavy-weights"} and found.status == "converged" and run.spent < 0.3
        ):
            break
    return found


def _attempted(run: Run, attempt: int) -> Estimate | None:
    choices = run.once(f"branches {attempt}", lambda: _choose(run))
    failed = not choices or any(choice["size"] and not choice["passed"] for choice in choices)
    if failed and Trait.GAUSSIAN in run.problem.traits and run.spent < 0.5:
        return None
    if not choices:
        run.notices.append(Notice("not-reached", _NOT_REACHED, doubts=True))
        return unreached(run).noting(choice="plain samples: no path that pays was found", method=method_of(run))
    laws = []
    for problem, choice in zip(_problems(run), choices, strict=True):
        with run.on(problem):
            laws.append(law_of(run, choice["plan"]))
    names = " and ".join(dict.fromkeys(choice["plan"]["measure"]["type"] for choice in choices))
    sampler = run.pipeline.sampler if "sampler" in run.pipeline.named else Pseudo()
    method = method_of(run, measure=names, **({} if "sampler" in run.pipeline.named else {"sampler": "pseudo"}))
    words = "no tilt: plain paths pay often enough" if names == "none" else f"`{names}`, by cross-entropy up the score"
    run.diagnostics |= {"method": method, "choice": words}
    # Under a good tilt the error rests on a few large weights, which a short run may not meet.
    first, series = (_TRIAL, Series) if names == "none" else (4 * _TRIAL, _Wary)
    if len(laws) == 1:
        found = rare_moves.judged(sample_until_done(run, series(run, laws[0], sampler), first), choices[0]["missed"])
        return attrs.evolve(found, parameter=laws[0].theta if len(laws[0].theta) else None)
    run.measure, sizes = None, np.array([choice["size"] for choice in choices])
    shares = sizes / sizes.sum() + _LEAST_SHARE
    run.diagnostics |= {
        "choice": f"{words}, for each of {len(laws)} ways to pay",
        "branches": [{name: choice[name] for name in ("value", "stderr", "passed")} for choice in choices],
    }
    if not sizes.all():
        message = f"No path met way {sizes.argmin() + 1} of the condition's {len(laws)}, so it counts as impossible."
        run.notices.append(Notice("branch-not-reached", f"{message} If it is not, estimate it as a job of its own."))
    return sample_until_done(run, series(run, Branches(laws, shares / shares.sum()), sampler), first)


def checked(run: Run, found: Estimate) -> Estimate:
    """Doubt an estimate that falls short of the sum of the payoff's branches, each tuned apart."""
    if len(_problems(run)) < 2 or not found.samples:
        return found
    try:
        choices = run.once("branches", lambda: _choose(run)) or []
    except BudgetSpent:
        choices = []
    if not (passed := [choice for choice in choices if choice["passed"]]):
        return found.noting(Notice("not-searched", "No budget was left to search for missed regions; raise it."))
    total = sum(choice["value"] for choice in passed)
    errors = (total - found.value) / math.hypot(found.stderr, *(choice["stderr"] for choice in passed))
    message = (
        f"The ways in which the condition can hold, tuned apart, sum to {total:.3g}, so the samples miss some of "
        "them. Leave the method to `auto`."
    )
    return found.noting(*[Notice("missed-region", message, doubts=True)] * (errors > 4), missed_errors=errors)
