"""For a fixed number of normals: explore the problem, try laws and rotations, and fall back on splitting."""

from typing import Any

import attrs
import numpy as np

from tiltmc import Estimate, Notice, Run, Series, Trait, sample_until_done
from tiltmc_methods.estimators.splitting import Splitting, not_reached, unreached
from tiltmc_methods.exploration.audit import judged
from tiltmc_methods.exploration.explore import Exploration, means_of
from tiltmc_methods.plans import law_of, method_of, saved_law
from tiltmc_methods.routes.trials import Candidate, Trial, across, candidates, contest, integrable, plan_of, probes_of
from tiltmc_methods.samplers.sobol import Sobol

_LONGEST_TRIAL = 2**16
_SMOOTH_SCRAMBLES, _CAUTION = 32, 1.2
_MOST_SAVED = 4096
_FEWEST_FOR_SPLITTING = 50_000
_CALLS_FOR_SPLITTING = {"heavy-weights", "missed-region", "few-hits"}

_NO_SCORE = (
    "The payoff gives no score, so the search for where it pays was blind, and may have missed a region. "
    "For an event, pass `tiltmc.Event(g)` with a margin g that falls below 0, or write it as a comparison."
)
_ROTATIONS = {
    "none": "",
    "shift": ", with the sampler's first axis along the shift",
    "gradients": ", with the sampler's axes along the score's gradients",
    "path": ", with the sampler's axes along the path's slow modes",
}


class _Cautious(Series):
    """On a very smooth function, rare scrambles carry much of the error. So it takes more, and a wider error too."""

    def read(self, row: int = 0) -> Estimate:
        found = super().read(row)
        reach = _CAUTION * found.half_width
        return attrs.evolve(found, stderr=_CAUTION * found.stderr, interval=(found.value - reach, found.value + reach))


def _in_words(candidate: Candidate, trials: list[Trial]) -> str:
    means = means_of(candidate.law)
    law = {
        "none": "no tilt",
        "mean-shift": f"a shift of length {np.linalg.norm(means[0]):.3g}",
        "mixture": f"a mixture of {len(means)} normals" if len(means) > 1 else "one normal with a fitted spread",
    }[plan_of(candidate)["measure"]["type"]]
    if not trials:
        why = "the best fit; the budget left no room for a trial"
    elif not trials[0].passed:
        why = "no trial passed its checks, and this came closest"
    else:
        why = f"the least error of {len(trials)} trials" if len(trials) > 1 else "its trial passed the checks"
    law = law if candidate.line is None else "the main direction integrated out in closed form"
    return f"{law}{_ROTATIONS[candidate.rotation]}: {why}"


def _warm(run: Run) -> dict[str, Any] | None:
    """Return the job's `start_from`, adjusted, if it suits this problem and passes the usual checks."""
    if not (law := saved_law(run, "none", "mean-shift", "mixture")):
        return None
    if not (exploration := Exploration.near(run, law.family, law.theta)):
        return None
    axes = getattr(run.settings.start_from, "axes", None)
    candidate = Candidate(
        exploration.laws[0],
        axes if axes is not None and len(axes) == exploration.dim else None,
        line=integrable(exploration, exploration.laws[0]),
    )
    trials = contest(exploration, [candidate], 0)
    run.diagnostics["choice"] = "the measure of `start_from`, adjusted: its trial passed the checks"
    return _outcome(exploration, candidate, True) if trials and trials[0].passed else None


def _outcome(exploration: Exploration, chosen: Candidate, passed: bool) -> dict[str, Any]:
    if chosen.axes is not None:
        exploration.run.diagnostics["axes"] = chosen.axes[:, : max(_MOST_SAVED // exploration.dim, 1)]
    if exploration.history and chosen.law.theta.shape == (exploration.dim,) and chosen.law.theta.any():
        exploration.run.diagnostics["tuning"] = exploration.history
    probes, population = probes_of(exploration, chosen), exploration.population
    # The integrated payoff has a variance of its own, so that of plain sampling comes from the exploration.
    crude = (
        float(np.exp(2 * population.log_mass) * max(population.second_moment(exploration.untilted) - 1, 0))
        if chosen.line is not None
        else None
    )
    return {
        "plan": plan_of(chosen),
        "passed": passed,
        "rare": exploration.levels > 0,
        "witnesses": probes,
        "line": chosen.line,
        "crude": crude,
        "floor": exploration.floor,
    }


def choose(run: Run) -> dict[str, Any] | None:
    """Return the best plan, whether it passed its trial, and the points that could show it wrong."""
    if warm := _warm(run):
        return warm
    exploration = Exploration.of(run)
    run.notices += exploration.notices
    if not exploration.scored and (not exploration.laws or exploration.distance > 3):
        run.notices.append(Notice("no-score", _NO_SCORE))
    if not exploration.laws:
        run.notices.append(not_reached(exploration.levels, exploration.log_probability))
        return None
    entrants = candidates(exploration)
    # Splitting's work for each effective sample grows as the square of its levels.
    trials = contest(exploration, entrants, min(_LONGEST_TRIAL, 4096 * (1 + exploration.levels)))
    chosen = trials[0].candidate if trials else next(one for one in entrants if one.line is None)
    run.diagnostics["choice"] = _in_words(chosen, trials)
    run.diagnostics["trials"] = [
        {"measure": plan_of(trial.candidate)["measure"]["type"], "rotation": trial.candidate.rotation}
        | {name: getattr(trial.estimate, name) for name in ("samples", "value", "stderr")}
        | {"passed": trial.passed}
        for trial in trials
    ]
    return _outcome(exploration, chosen, not trials or trials[0].passed)


def _split(run: Run, why: str, floor: float) -> Estimate:
    """Splitting follows the score, which may lead away from a region whose mass, `floor`, the exploration measured."""
    run.measure = None
    run.diagnostics |= {
        "choice": f"splitting: {why}",
        "method": method_of(run, estimator="splitting", sampler="pseudo"),
    }
    found = Splitting().estimate(run)
    message = (
        f"Splitting gave {found.value:.3g}, but a search found regions worth at least {floor:.3g}. The score leads "
        "away from them; scale the event's margins alike, or estimate each part as a job of its own."
    )
    short = floor > abs(found.value) + 3 * found.stderr
    return found.noting(*[Notice("missed-region", message, doubts=True)] * short)


def _may_split(run: Run) -> bool:
    obeyed = "sampler" not in run.pipeline.named or Trait.INDEPENDENT in run.pipeline.traits
    return (
        obeyed
        and not run.settings.sensitivities
        and run.evaluations_left >= _FEWEST_FOR_SPLITTING
        and not run.out_of_time
    )


def estimate(run: Run) -> Estimate:
    choice = run.once("survey", lambda: choose(run))
    if choice is None:
        return unreached(run).noting(choice="plain samples: no point that pays was found", method=method_of(run))
    floor = choice.get("floor", 0.0)
    if choice["rare"] and not choice["passed"] and _may_split(run):
        return _split(run, "no fitted law passed its check on fresh samples", floor)
    law = law_of(run, choice["plan"])
    sampled = law if choice["line"] is None else across(law, choice["line"])
    series, first = Series(run, sampled, run.pipeline.sampler), 2048
    if choice["line"] is not None and "sampler" not in run.pipeline.named:
        series, first = _Cautious(run, sampled, Sobol(scrambles=_SMOOTH_SCRAMBLES)), 8192
    run.diagnostics["method"] = method_of(run, measure=choice["plan"]["measure"]["type"])
    found = judged(sample_until_done(run, series, first), choice["witnesses"])
    found = attrs.evolve(found, law=law, variance_crude=choice["crude"] or found.variance_crude)
    doubts = found.doubts & _CALLS_FOR_SPLITTING
    if doubts and choice["rare"] and found.status in ("converged", "completed") and _may_split(run):
        return _split(run, f"the fitted law ended in doubt ({', '.join(sorted(doubts))})", floor)
    return attrs.evolve(found, parameter=law.theta if len(law.theta) else None)
