"""For a fixed number of normals: explore the problem, and propose shifts and mixtures with rotations."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, BudgetSpent, Candidate, IntegrablePayoff, Notice, Oracle, Run, Trait, component, supports
from tiltmc_methods.estimators.splitting import not_reached
from tiltmc_methods.exploration.explore import Exploration
from tiltmc_methods.exploration.lines import shape_along
from tiltmc_methods.exploration.population import Law
from tiltmc_methods.numerics.brownian import MOST_AXES, bridge_axes, brownian_axes
from tiltmc_methods.selection.laws import saved_law
from tiltmc_methods.selection.trial import Trial
from tiltmc_methods.strategies.paths import needs_feedback

_EFFORT = 8192  # a small exploration with its trials
_MILD = 50.0  # a second moment at which Sobol points may still do better untilted
_RIVAL = 3.0  # how far a rotation can overturn the order of the second moments
_NO_BETTER = 1.1  # a gain that the weights' own cost takes back
_FARTHEST_LINE = 9.0  # in standard deviations; conditioning is accurate to 16, and the samples spread around it
_WORTH_PROBING = 2**13  # Sobol points; with fewer, the table and the first look cost more than they save
_NEAR = 1.5  # in standard deviations; further out, the direction of the shift matters more than any date
_SAME_LINE = 0.98  # the score's own gradient then stands for the shift, without its sampling noise

_ADJUSTED = "the measure of `start_from`, adjusted"
_NO_SCORE = (
    "The payoff gives no score, so the search for where it pays was blind, and may have missed a region. "
    "For an event, pass `tiltmc.Event(g)` with a margin g that falls below 0, or write it as a comparison."
)


_ROTATIONS = {
    "none": "",
    "shift": ", with the sampler's first axis along the shift",
    "gradients": ", with the sampler's axes along the score's gradients",
    "path": ", with the sampler's axes along the path's slow modes",
    "bridge": ", with the sampler's axes along a Brownian bridge",
}


def _rotations(exploration: Exploration, law: Law) -> Iterator[tuple[str, Array | None]]:
    noise, subspace = exploration.run.pipeline.model.noise, exploration.subspace
    means = law.means
    lead = means[0] if len(means) == 1 and means.any() else subspace.lead
    if lead is None and subspace.axes.size:
        lead = subspace.axes[:, 0]
    if lead is None or exploration.dim == 1 or Trait.INDEPENDENT in exploration.run.pipeline.traits:
        yield "none", None
        return
    most = min(exploration.dim, MOST_AXES)
    lead = lead / np.linalg.norm(lead)
    rest = subspace.axes * np.sqrt(subspace.shares)
    axes, sizes, _ = np.linalg.svd(rest - np.outer(lead, lead @ rest), full_matrices=False)
    yield (
        "gradients" if subspace.axes.size else "shift",
        np.column_stack([lead, axes[:, sizes > 1e-5]])[:, :most],
    )
    if noise.steps is not None and len(noise.steps) > 2:
        yield "path", np.column_stack([lead, brownian_axes(noise, lead)])[:, :most]
    elif exploration.dim <= 8:
        yield "none", None


def _has_one_region(exploration: Exploration) -> bool:
    laws = exploration.laws
    return len(laws) == 1 and not laws[0].is_mixture and exploration.distance < _FARTHEST_LINE and exploration.dim > 1


def _line(exploration: Exploration) -> Array | None:
    """Return a line along which the payoff can integrate: the best law's shift, or else one of its own choice."""
    problem, law = exploration.run.problem, exploration.laws[0]
    if not (_has_one_region(exploration) and supports(payoff := problem.payoff, IntegrablePayoff)):
        return None
    lines = [law.theta / np.linalg.norm(law.theta)] if law.theta.any() else []
    return next(
        (one for one in (*lines, np.empty(0)) if payoff.integrated(problem.model, one if len(one) else None)), None
    )


def _candidate(
    exploration: Exploration, law: Law, rotation: str, axes: Array | None, line: Array | None = None
) -> Candidate:
    words, theta, population = (
        f"a shift of length {np.linalg.norm(law.means[0]):.3g}",
        law.theta,
        exploration.population,
    )
    measure: dict[str, Any] = {"type": "mean-shift"}
    if law.is_mixture:
        spread, count = np.asarray(law.family.spread), len(law.means)
        words = f"a mixture of {count} normals" if count > 1 else "one normal with a fitted spread"
        measure = {"type": "mixture", "components": count, "spread": spread.max() if np.ptp(spread) == 0 else spread}
    elif not theta.any():
        words, measure, theta = "no tilt", {"type": "none"}, theta[:0]
    history = {"tuning": exploration.history} if exploration.history and measure["type"] == "mean-shift" else {}
    found = Candidate(measure=measure, parameter=theta, axes=axes, diagnostics={"rotation": rotation, **history})
    if line is None:
        probes = None if exploration.cut_short else [probe.under(law) for probe in exploration.probes]
        return attrs.evolve(found, words=words + _ROTATIONS[rotation], probes=probes)
    # Every sample then sees the one region that pays. Its variance is not plain sampling's, so that is explored.
    crude = float(np.exp(2 * population.log_mass) * max(population.second_moment(exploration.untilted) - 1, 0))
    words = f"the main direction integrated out{_ROTATIONS[rotation]}"
    return attrs.evolve(found, words=words, line=line, probes=(), variance_crude=crude)


def _across(exploration: Exploration, line: Array) -> list[Candidate]:
    best = exploration.laws[0]
    # The first axis is the line, which no longer matters.
    rest = [
        (name, axes[:, 1:]) for name, axes in _rotations(exploration, best) if axes is not None and axes.shape[1] > 1
    ]
    return [_candidate(exploration, best, *one, line) for one in (*rest[::-1], *[("none", None)] * (len(rest) < 2))]


def _probed(exploration: Exploration) -> list[Candidate]:
    """Return candidates that integrate the main direction out by probing, if the job is large enough to repay it."""
    run, law, settings = exploration.run, exploration.laws[0], exploration.run.settings
    if exploration.cut_short or not (_has_one_region(exploration) and law.theta.any()):
        return []
    value = math.exp(exploration.population.log_mass)
    needed = settings.samples or (value / max(settings.tolerance(value), 1e-300)) ** (4 / 3)
    if min(needed, run.evaluations_left) < _WORTH_PROBING:
        return []
    line, lead = law.theta / np.linalg.norm(law.theta), exploration.subspace.lead
    line = lead / np.linalg.norm(lead) if lead is not None and abs(lead @ line) > _SAME_LINE else line
    with suppress(BudgetSpent):
        if shape := shape_along(Oracle(run, law.family, 0), law.theta, line):
            return [
                attrs.evolve(one, shape=shape, words=f"by probes, {one.words}") for one in _across(exploration, line)
            ]
    return []


def _bridged(exploration: Exploration, law: Law) -> list[Candidate]:
    """Return a candidate for a payoff that jumps on several dates, and pays often enough to need no lead."""
    problem, subspace = exploration.run.problem, exploration.subspace
    noise, traits = problem.model.noise, exploration.run.pipeline.traits
    dated = noise.steps is not None and len(noise.steps) > 2 and problem.reads_dates
    if not dated or traits & {Trait.CONTINUOUS, Trait.INDEPENDENT} or exploration.distance > _NEAR or law.is_mixture:
        return []
    lead = next((one for one in (exploration.laws[0].means[0], subspace.lead) if np.any(one)), None)
    return [_candidate(exploration, law, "bridge", bridge_axes(noise, np.ones(noise.dim) if lead is None else lead))]


def _candidates(exploration: Exploration) -> list[Candidate]:
    """Pair each law that covers the population with the rotations that may suit it, likeliest winner first."""
    best, plain = exploration.laws[0], exploration.untilted
    if (line := _line(exploration)) is not None:
        return [*_across(exploration, line), _candidate(exploration, best, *next(_rotations(exploration, best)))]
    moments = {law: exploration.population.second_moment(law) for law in (*exploration.laws, plain)}
    laws = [
        law for law in exploration.laws if (moments[law] <= _RIVAL * moments[best] and law.means.any()) or law is best
    ]
    if moments[plain] <= max(_MILD, _RIVAL * moments[best]) and best.theta.any():
        laws.insert(0 if moments[plain] <= _NO_BETTER * moments[best] else len(laws), plain)
    if (bridged := _bridged(exploration, laws[0])) and laws[0] is plain:
        # A trial is too noisy to tell more rivals apart, and would often pick a worse one.
        laws = []
    shifted = [_candidate(exploration, law, *one) for law in laws for one in _rotations(exploration, law)]
    return _probed(exploration) + bridged + shifted


def _fallback(exploration: Exploration) -> list[Candidate]:
    return [Candidate(words="`normals`: splitting", estimator="splitting", floor=exploration.floor)] * bool(
        exploration.levels
    )


def _adjusted(run: Run) -> list[Candidate]:
    """Return the job's `start_from`, adjusted, if it suits this problem."""
    law, start = saved_law(run, "none", "mean-shift", "mixture"), run.settings.start
    if not (start and law and (near := Exploration.near(run, law.family, law.theta))):
        return []
    axes = None if start.axes is None or len(np.asarray(start.axes)) != near.dim else np.asarray(start.axes)
    return [attrs.evolve(_candidate(near, near.laws[0], "none", axes, _line(near)), words=_ADJUSTED), *_fallback(near)]


@component
class Normals:
    """Explore a problem of normals by its score, and fit shifts, mixtures and rotations. The fallback is splitting."""

    def serves(self, run: Run) -> bool:
        return Trait.GAUSSIAN in run.problem.traits

    def effort(self, run: Run) -> float:
        return math.inf if needs_feedback(run.problem) else _EFFORT

    def propose(self, run: Run) -> list[Candidate]:
        return _adjusted(run) or self._explored(run)

    def mended(self, run: Run, failed: Trial) -> list[Candidate]:
        return self._explored(run) if failed.candidate.words == _ADJUSTED else []

    def _explored(self, run: Run) -> list[Candidate]:
        exploration = Exploration.of(run)
        run.notices += exploration.notices
        if exploration.cut_short and not exploration.laws:
            return [Candidate(words="no tilt, as the budget ran out before one was found")]
        if not exploration.scored and (not exploration.laws or exploration.distance > 3):
            run.notices.append(Notice("no-score", _NO_SCORE))
        if not exploration.laws:
            run.notices.append(not_reached(exploration.levels, exploration.log_probability))
        return _candidates(exploration) + _fallback(exploration) if exploration.laws else []
