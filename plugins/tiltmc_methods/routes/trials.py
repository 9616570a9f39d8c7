"""Try laws and rotations on fresh samples, and keep the one with the least error.

No choice wins everywhere: a shift can even hurt Sobol points. Trials are judged by their errors at equal
sample counts, never by the clock, so that a seed fixes the result.
"""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Estimate, GaussianNoise, Run, Series, Tilted, Trait
from tiltmc_methods.exploration.audit import judged, log_stderr
from tiltmc_methods.exploration.explore import Exploration, means_of
from tiltmc_methods.exploration.population import Law
from tiltmc_methods.numerics.rotation import Rotated, Rotation
from tiltmc_methods.plans import Plan

_FIRST_TRIAL = 1024
_MOST_AXES = 48
_MILD = 50.0
_RIVAL = 3.0
_NO_BETTER = 1.1
_SHARE_OF_WORK = 1 / 16
_SHARE_OF_BUDGET = 0.1
_FEWEST_EFFECTIVE = 50
_MORE_THAN_ROUNDING = 1e-7
_LEAST_SHIFT = 0.05
_FARTHEST_LINE = 9.0


@attrs.frozen(eq=False)
class Candidate:
    """A law, and the axes that the sampler's first coordinates are sent to.

    With a `line`, the payoff integrates the normals out along it, and the law is used only across it.
    """

    law: Law
    axes: Array | None = None
    rotation: str = "none"
    line: Array | None = None

    def integrand(self, run: Run) -> Tilted:
        family = self.law.family if self.axes is None else Rotated(self.law.family, Rotation.onto(self.axes))
        law = run.problem.tilted(family, self.law.theta)
        return law if self.line is None else across(law, self.line)


def across(law: Tilted, line: Array) -> Tilted:
    """Return a shifted law's problem with a line integrated out. An empty line leaves its choice to the payoff."""
    problem = law.problem.payoff.integrated(law.problem.model, line if len(line) else None)
    rest = law.theta - line * (law.theta @ line) if len(line) == len(law.theta) else 0 * law.theta
    return problem.tilted(law.family, rest if np.linalg.norm(rest) > _LEAST_SHIFT else 0 * rest)


def integrable(exploration: Exploration, law: Law) -> Array | None:
    """Return a line along which the payoff can integrate, as `across` takes it: the shift, or else its own."""
    problem = exploration.run.problem
    one_region = len(exploration.laws) == 1 and not hasattr(law.family, "components")
    if not (
        hasattr(problem.payoff, "integrated")
        and one_region
        and exploration.dim > 1
        and exploration.distance < _FARTHEST_LINE
    ):
        return None
    lines = [law.theta / np.linalg.norm(law.theta)] if law.theta.any() else []
    return next(
        (
            line
            for line in (*lines, np.empty(0))
            if problem.payoff.integrated(problem.model, line if len(line) else None)
        ),
        None,
    )


def plan_of(candidate: Candidate) -> Plan:
    family, theta = candidate.law.family, candidate.law.theta
    measure: dict[str, Any] = {"type": "mean-shift"}
    if hasattr(family, "components"):
        spread = np.asarray(family.spread)
        measure = {
            "type": "mixture",
            "components": family.components,
            "spread": spread.max() if np.ptp(spread) == 0 else spread,
        }
    elif not theta.any():
        measure, theta = {"type": "none"}, theta[:0]
    return Plan(measure=measure, parameter=theta, axes=candidate.axes)


def brownian_axes(noise: GaussianNoise, lead: Array) -> Array:
    """Return the slowest modes of the path, for the mix of Brownian motions that `lead` follows."""
    assert noise.steps is not None
    steps = len(noise.steps)
    mix = np.linalg.svd(lead.reshape(steps, -1), full_matrices=False)[2]
    middles = (np.cumsum(noise.steps) - noise.steps / 2) / noise.steps.sum()
    modes = np.cos(np.pi * np.outer(middles, np.arange(min(steps, _MOST_AXES)) + 0.5)) * np.sqrt(noise.steps)[:, None]
    # The main mix varies most, and slow modes vary more than fast ones.
    order = np.argsort(np.outer(np.arange(modes.shape[1]) + 0.5, [1] + [4] * (len(mix) - 1)), axis=None, kind="stable")
    mode, motion = np.divmod(order[:_MOST_AXES], len(mix))
    return (modes[:, None, mode] * mix[motion].T).reshape(noise.dim, -1)


def _rotations(exploration: Exploration, law: Law) -> Iterator[tuple[str, Array | None]]:
    noise, subspace = exploration.run.pipeline.model.noise, exploration.subspace
    assert isinstance(noise, GaussianNoise)
    means = means_of(law)
    lead = means[0] if len(means) == 1 and means.any() else subspace.lead
    if lead is None and subspace.axes.size:
        lead = subspace.axes[:, 0]
    if lead is None or exploration.dim == 1 or Trait.INDEPENDENT in exploration.run.pipeline.traits:
        yield "none", None
        return
    most = min(exploration.dim, _MOST_AXES)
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


def candidates(exploration: Exploration) -> list[Candidate]:
    """Pair each law that covers the population with the rotations that may suit it, likeliest winner first."""
    moments = {law: exploration.population.second_moment(law) for law in (*exploration.laws, exploration.untilted)}
    limit = _RIVAL * moments[exploration.laws[0]]
    laws = [
        law for law in exploration.laws if (moments[law] <= limit and means_of(law).any()) or law is exploration.laws[0]
    ]
    plain = next(reversed(moments))
    if moments[plain] <= max(_MILD, limit) and exploration.laws[0].theta.any():
        laws.insert(0 if moments[plain] <= _NO_BETTER * moments[exploration.laws[0]] else len(laws), plain)
    best = exploration.laws[0]
    if (line := integrable(exploration, best)) is None:
        return [Candidate(law, axes, name) for law in laws for name, axes in _rotations(exploration, law)]
    rotations = list(_rotations(exploration, best))
    # The first axis is the line, which no longer matters.
    others = [(name, axes[:, 1:]) for name, axes in rotations if axes is not None and axes.shape[1] > 1]
    plain_axes = [("none", None)] * (len(others) < 2)
    return [
        *(Candidate(best, axes, name, line) for name, axes in (*others[::-1], *plain_axes)),
        Candidate(best, *rotations[0][::-1]),
    ]


def probes_of(exploration: Exploration, candidate: Candidate) -> list[dict[str, Array]]:
    """A payoff that can be integrated along a line pays in one region, which every sample then sees."""
    return [probe.under(candidate.law) for probe in exploration.probes if candidate.line is None]


def passes(estimate: Estimate) -> bool:
    doubts = estimate.doubts - {"underflow", "overflow"}
    return not doubts and estimate.diagnostics.get("effective_samples", math.inf) >= _FEWEST_EFFECTIVE


@attrs.frozen(eq=False)
class Trial:
    candidate: Candidate
    estimate: Estimate

    @property
    def passed(self) -> bool:
        # Where a line takes all the noise, only rounding is left, and that has no error bar.
        left = self.estimate.diagnostics.get("relative_error", 0.0)
        return passes(self.estimate) and (self.candidate.line is None or left > _MORE_THAN_ROUNDING)

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.passed, log_stderr(self.estimate) if self.estimate.diagnostics.get("hits") else math.inf


def samples_needed(run: Run, estimate: Estimate) -> float:
    """Guess the final sample count, supposing an error that falls as n**-0.75."""
    tolerance = run.settings.tolerance(estimate.value)
    if run.settings.samples or not tolerance:
        return run.settings.samples or 0
    return estimate.samples * min(estimate.half_width / tolerance, 1e9) ** (4 / 3)


def contest(exploration: Exploration, entrants: list[Candidate], most_samples: float) -> list[Trial]:
    """Return the trials, best first. Close rivals go on to larger trials while the job is much larger.

    While no trial passes its checks, all go on, up to `most_samples`.
    """
    run, size = exploration.run, _FIRST_TRIAL
    series = {candidate: Series(run, candidate.integrand(run), run.pipeline.sampler) for candidate in entrants}
    allowance = _SHARE_OF_BUDGET * run.evaluations_left
    trials: dict[Candidate, Trial] = {}
    while len(entrants) * size <= allowance and not run.out_of_time:
        for candidate in entrants:
            series[candidate].extend(size)
            trials[candidate] = trial = Trial(
                candidate,
                judged(series[candidate].read(), probes_of(exploration, candidate)),
            )
            if trial.passed and samples_needed(run, trial.estimate) <= 2 * _FIRST_TRIAL:
                return [trial]
        ranked = sorted((trials[candidate] for candidate in entrants), key=lambda trial: trial.rank)
        best, size = ranked[0], 4 * size
        entrants = [
            trial.candidate
            for trial in ranked
            if (trial.rank[1] <= best.rank[1] + math.log(2) and (trial.passed or trial.candidate.line is None))
            or not best.passed
        ]
        worthwhile = len(entrants) > 1 and len(entrants) * size <= 4 * _SHARE_OF_WORK * samples_needed(
            run, best.estimate
        )
        if not (worthwhile and size <= 2**16 if best.passed else size <= most_samples):
            break
    return sorted(trials.values(), key=lambda trial: (-trial.estimate.samples, trial.rank))
