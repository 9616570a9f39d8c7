"""From a candidate to the integrand that it stands for."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from tiltmc import (
    Array,
    Candidate,
    Integrand,
    JobError,
    Paths,
    Points,
    Problem,
    Run,
    Sampler,
    Size,
    Terms,
    Tilted,
    Trait,
)
from tiltmc_methods.exploration.lines import along_line
from tiltmc_methods.numerics.rotation import Rotated, Rotation
from tiltmc_methods.pilots.paths import Limited
from tiltmc_methods.samplers.pseudo import Pseudo

_LEAST_SHIFT = 0.05  # a shorter shift gains less than its weights cost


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
        scores = None
        for at, law in enumerate(self.laws):
            if len(rows := np.flatnonzero(chosen == at)):
                terms = law(Points(points.uniforms[rows, 1 : 1 + law.size.dim], points.stream.child(at)))
                values[rows], states[rows] = terms.values, terms.states
                log_weights[rows] += 0 if terms.log_weights is None else terms.log_weights
                if terms.scores is not None:
                    scores = np.zeros((*terms.scores.shape[:2], len(points))) if scores is None else scores
                    scores[..., rows] = terms.scores
        return Terms(values, log_weights, states=states, scores=scores)


@attrs.frozen(eq=False)
class _Controlled:
    """A problem's payoff, less multiples of its model's control variates."""

    problem: Problem
    coefficients: Array

    def values(self, paths: Paths) -> Array:
        return self.problem.valued(paths)[0] - self.coefficients @ self.problem.model.controls(paths)

    @property
    def offers(self) -> frozenset[str]:
        return self.problem.traits & {Trait.CONTINUOUS}


def across(law: Tilted, line: Array, shape: Mapping[str, Any] | None = None) -> Tilted:
    """Return a shifted law's problem with a line integrated out. An empty line leaves its choice to the payoff."""
    own = law.problem
    problem = along_line(own, line, shape) if shape else own.payoff.integrated(own.model, line if len(line) else None)
    rest = law.theta - line * (law.theta @ line) if len(line) == len(law.theta) else 0 * law.theta
    return problem.tilted(law.family, rest if np.linalg.norm(rest) > _LEAST_SHIFT else 0 * rest)


def conditioned(problem: Problem) -> Problem | None:
    """Return what a `ConditionalPayoff` leaves to sample."""
    return problem.payoff.conditioned(problem.model)


def law_of(run: Run, candidate: Candidate, problem: Problem | None = None) -> Tilted:
    """Return a problem, or the run's own, under a candidate's measure and rotation. The result gets that measure."""
    run.measure, problem = run.make("measure", candidate.measure), problem or run.problem
    if candidate.controls is not None:
        problem = Problem(problem.model, _Controlled(problem, np.asarray(candidate.controls)))
    family = run.measure.family(problem.model)
    theta = family.start if candidate.parameter is None else np.asarray(candidate.parameter, float)
    return problem.tilted(family if candidate.axes is None else Rotated(family, Rotation.onto(candidate.axes)), theta)


def laws_of(run: Run, candidate: Candidate, max_steps: int | None = None) -> tuple[list[Tilted], Array]:
    """Return the law of each of a candidate's branches, or its one law, and the chance that each is drawn."""
    laws, parts = [], candidate.branches or [candidate]
    for problem, part in zip(run.problem.branches if candidate.branches else [run.problem], parts, strict=True):
        limited = Problem(problem.model, Limited(problem.payoff, max_steps)) if max_steps and part.stepwise else problem
        law = law_of(run, part, limited if part.line is None else problem)
        laws.append(law if part.line is None else across(law, part.line, part.shape))
    run.measure, shares = None if candidate.branches else run.measure, np.array([part.share for part in parts])
    return laws, shares / shares.sum()


def integrand_of(run: Run, candidate: Candidate, max_steps: int | None = None) -> Integrand:
    """Return what a candidate samples. With `max_steps`, paths that have no horizon are cut short there."""
    if candidate.conditioned:
        return law_of(run, candidate.conditioned, conditioned(run.problem))
    laws, shares = laws_of(run, candidate, max_steps)
    return Branches(laws, shares) if candidate.branches else laws[0]


def sampler_of(run: Run, candidate: Candidate) -> Sampler:
    return Pseudo() if candidate.stepwise and "sampler" not in run.pipeline.named else run.pipeline.sampler


def measure_names(candidate: Candidate) -> str:
    return " and ".join(dict.fromkeys(part.measure["type"] for part in candidate.branches or [candidate]))


def method_of(run: Run, **chosen: str) -> dict[str, str]:
    """Return the names of the components that `auto` came to use."""
    return {"estimator": "auto", "measure": "none", "sampler": run.diagnostics["method"]["sampler"]} | chosen


def saved_law(run: Run, *names: str) -> Tilted | None:
    """Return the law of the job's `start_from`, if its measure has one of these names and fits the model."""
    if (start := run.settings.start) is None or start.measure.get("type") not in names:
        return None
    try:
        family = run.make("measure", start.measure).family(run.problem.model)
    except JobError:
        return None
    theta = family.start if start.parameter is None else np.array(start.parameter)
    return run.problem.tilted(family, theta) if theta.shape == family.start.shape else None
