"""Integrate a part of the noise out in closed form, and let the other strategies sample the rest."""

import math
from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np

from tiltmc import (
    Array,
    Candidate,
    ConditionalPayoff,
    ControlledModel,
    Estimate,
    Points,
    Problem,
    Run,
    RunError,
    Size,
    changed,
    component,
    supports,
)
from tiltmc_methods.samplers.pseudo import Pseudo
from tiltmc_methods.selection.choice import choose
from tiltmc_methods.selection.laws import conditioned
from tiltmc_methods.selection.trial import FIRST_TRIAL, passes, samples_needed, tried

_EFFORT = 4096  # under that of the strategies for the whole noise, which it spares
_SMALL_JOB = 2**14  # samples; exploring the rest takes about as many. It also bounds the rest's trials
_MOST_NORMALS = 2**14  # a longer path is not drawn at once
_COMMON = 0.1  # of plain samples; where so many count, the model's own law serves sensitivities well enough
_CHEAP_TO_TUNE = 16  # dimensions of the whole noise, in which a law for it costs next to nothing
_FITTED = 2048  # samples, which leave a few controls' coefficients an error of about 5% of what remains
_WORTH_CONTROLLING = 0.25  # of the variance; controls that leave more seldom beat a tilt
_MOST_GAP = 6.0  # standard errors, as between two strategies


def _nested(run: Run, problem: Problem, samples: int) -> Candidate | None:
    """Return what the other strategies choose for a job of so many samples, if it passes its trial."""
    settings, diagnostics = run.settings, dict(run.diagnostics)
    with run.on(problem):
        run.pipeline = attrs.evolve(run.pipeline, strategy=None)
        run.settings = changed(settings, samples=samples, rel_tol=None, abs_tol=None)
        try:
            choice = choose(run, stepwise=False, without=Conditioned)
        finally:
            run.settings, run.diagnostics = settings, diagnostics
    return choice.candidate if choice and choice.passed else None


def _with_controls(problem: Problem, points: Points) -> Array:
    """Return rows of the controls, and then of the values."""
    paths = problem.paths(problem.model.noise.draw(points))
    return np.vstack([problem.model.controls(paths), problem.valued(paths)[0]])


def _controlled(run: Run, rest: Problem, candidate: Candidate) -> Iterator[Candidate]:
    """Fit the model's control variates by least squares, on samples that the estimate does not use."""
    size = Size(rest.model.noise.dim)
    if not supports(rest.model, ControlledModel) or run.evaluations_left < 16 * _FITTED:
        return
    rows = np.hstack(list(run.blocks(partial(_with_controls, rest), size, Pseudo(), run.stream(), 0, _FITTED)))
    run.evaluations += _FITTED
    rows -= rows.mean(axis=1, keepdims=True)
    coefficients = np.linalg.lstsq(rows[:-1].T, rows[-1])[0]
    if np.var(rows[-1] - coefficients @ rows[:-1]) < _WORTH_CONTROLLING * np.var(rows[-1]):
        yield Candidate(words="control variates, and no tilt", axes=candidate.axes, controls=coefficients)


def _refutes(whole: Estimate, rest: Estimate) -> bool:
    gap = abs(whole.value - rest.value)
    return passes(whole) and passes(rest) and gap > _MOST_GAP * math.hypot(whole.stderr, rest.stderr)


@component
class Conditioned:
    """Sample only the noise that the payoff cannot integrate out, such as a stochastic variance or the jumps."""

    def serves(self, run: Run) -> bool:
        able = supports(run.problem.payoff, ConditionalPayoff) and run.problem.model.noise.dim <= _MOST_NORMALS
        return able and conditioned(run.problem) is not None

    def effort(self, run: Run) -> float:
        return _EFFORT

    def propose(self, run: Run) -> list[Candidate]:
        plain, problem = tried(run, Candidate(), FIRST_TRIAL).estimate, conditioned(run.problem)
        common = passes(plain) and plain.diagnostics.get("effective_samples", 0) >= _COMMON * plain.samples
        small = (common and samples_needed(run, plain) <= _SMALL_JOB) or run.evaluations_left < 2 * _SMALL_JOB
        if not problem or (small and run.pipeline.strategy is None) or not (rest := _nested(run, problem, _SMALL_JOB)):
            return []
        # The result keeps a law of the whole noise, for `draw`, sensitivities and `start_from`.
        untuned = common and run.problem.model.noise.dim > _CHEAP_TO_TUNE
        if not (whole := Candidate() if untuned else _nested(run, run.problem, FIRST_TRIAL)):
            return []
        whole = attrs.evolve(whole, line=None, shape=None)
        seen = plain if common else tried(run, whole, FIRST_TRIAL).estimate
        found = [
            attrs.evolve(
                whole,
                words=f"the price integrated out; for the rest, {one.words}",
                conditioned=attrs.evolve(one, probes=None),
                probes=one.probes or (),
                final=True,
                variance_crude=seen.variance_crude,
            )
            for one in (*(_controlled(run, problem, rest) if common else ()), rest)
        ]
        if _refutes(seen, tried(run, found[-1], FIRST_TRIAL).estimate):
            raise RunError("the mean with the price integrated out is not that of the paths; check `conditioned`")
        return found
