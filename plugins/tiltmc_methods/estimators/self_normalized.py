"""The ratio sum(f w) / sum(w), for weights known up to a constant (Nobile, lecture 6).

By the delta method its error is that of the mean of (f - value) w, over the mean weight. The ideal law is
proportional to p |f - value|; tuning aims at an even blend of that and p, so that both sums are steady.
"""

from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import (
    Array,
    Estimate,
    Family,
    Oracle,
    Paths,
    Points,
    Problem,
    Replicates,
    Run,
    Stream,
    Tally,
    Terms,
    Trait,
    Tuning,
    component,
    key,
    sample_until_done,
)
from tiltmc_methods.estimators.setup import DEFAULTS, family_of, pilot_size
from tiltmc_methods.measures.mixture import Mixtures
from tiltmc_methods.weights import effective_size, log_sum, normalised, tempered

_LOCATING_ROUNDS = 60
_LOCATING_SIZE = 2048
_WIDER = 1.25


@attrs.frozen(eq=False)
class _Weighing:
    """A problem's values, and its model's own log weights, where it has any."""

    problem: Problem

    def __call__(self, noise: Any) -> tuple[Array, Array]:
        model: Any = self.problem.model
        if Trait.UNNORMALIZED not in self.problem.traits:
            return (values := self.problem.evaluate(noise)[0]), np.zeros(len(values))
        with np.errstate(all="ignore"):
            log_weights = model.log_weights(model.paths(noise))
        values, possible = np.zeros(len(noise)), log_weights > -np.inf
        if possible.any():  # the payoff need not be defined where the density is 0
            values[possible] = self.problem.evaluate(noise[possible])[0]
        return values, log_weights


@attrs.frozen(eq=False)
class _Pilot:
    """Where a pilot found the law: its theta, the payoff's mean and spread, and the log of the mean weight."""

    family: Any
    theta: Array
    centre: float = 0.0
    spread: float = 1.0
    log_unit: float = 0.0


@attrs.frozen(eq=False)
class _Target:
    """The payoff that the optimizer is shown."""

    problem: Problem
    pilot: _Pilot

    def values(self, paths: Paths) -> Array:
        model: Any = self.problem.model
        unnormalized = Trait.UNNORMALIZED in self.problem.traits
        weights = np.exp(np.minimum(model.log_weights(paths) - self.pilot.log_unit, 300)) if unnormalized else 1.0
        blend = 1 + np.abs(self.problem.payoff.values(paths) - self.pilot.centre) / self.pilot.spread
        return np.where(weights > 0, blend * weights, 0.0)


def _weighted(weighing: _Weighing, family: Family, theta: Array, points: Points) -> tuple[Any, Array, Array]:
    noise, log_weights = family.draw(theta, points)
    values, own = weighing(noise)
    return noise, values, own if log_weights is None else own + log_weights


def _locate(run: Run, family: Any, theta: Array, movable: bool, widen: bool) -> _Pilot:
    """Draw pilots, moving the law toward the model's until their weights are even."""
    pilot = _Pilot(family, theta)
    for _ in range(_LOCATING_ROUNDS if movable else 1):
        size = min(_LOCATING_SIZE, run.evaluations_left // 10)
        if size < 2 or run.spent > 0.4:
            break
        task = partial(_weighted, _Weighing(run.problem), family, theta)
        blocks = list(run.blocks(task, family.dim, run.pipeline.sampler, run.stream(), 0, size))
        if not blocks:
            break
        values, logs = (np.concatenate([block[part] for block in blocks]) for part in (1, 2))
        run.evaluations += len(values)
        if logs.max() == -np.inf:
            break
        weights = normalised(logs)
        centre = float(values[0] + weights @ (values - values[0]))
        spread = float(weights @ np.abs(values - centre)) or 1.0
        pilot, before = _Pilot(family, theta, centre, spread, log_sum(logs) - np.log(len(logs))), pilot
        if not movable or (effective_size(weights) > len(weights) / 4 and (before.family is not family or not widen)):
            break
        noise = np.concatenate([block[0] for block in blocks])
        weights = tempered(np.maximum(logs, logs.max() - 1e9), np.isfinite(logs).sum() / 10)
        if widen:
            mean = weights @ noise
            family = Mixtures(len(mean), 1, _WIDER * np.sqrt(weights @ (noise - mean) ** 2))
            theta = family.pack(np.ones(1), mean[None])
        else:
            theta = family.fit(theta, family.statistics(noise), weights, True)
    return pilot


def _sums(weighing: _Weighing, pilot: _Pilot, replicates: Replicates, points: Points) -> list[Tally]:
    """Tally a = (f - centre) w / spread, b = w, and a + b, whose variance gives their covariance."""
    _, values, logs = _weighted(weighing, pilot.family, pilot.theta, points)
    centred = (values - pilot.centre) / pilot.spread
    columns = (centred, np.ones(len(values)), centred + 1)
    return [Tally.of(Terms(column, logs - pilot.log_unit), replicates) for column in columns]


@attrs.define(eq=False)
class _Ratio:
    run: Run
    pilot: _Pilot
    stream: Stream
    sums: list[Tally] = attrs.field(factory=list)

    @property
    def samples(self) -> int:
        return self.sums[0].count if self.sums else 0

    @property
    def replicates(self) -> Replicates:
        return self.run.pipeline.sampler.replicates

    def extend(self, samples: int) -> None:
        run, task = self.run, partial(_sums, _Weighing(self.run.problem), self.pilot, self.replicates)
        stop = min(samples, self.samples + run.evaluations_left)
        for sums in run.blocks(task, self.pilot.family.dim, run.pipeline.sampler, self.stream, self.samples, stop):
            run.evaluations += sums[0].count
            self.sums = [old.merge(new) for old, new in zip(self.sums, sums, strict=True)] if self.sums else sums
            if run.out_of_time:
                break

    def read(self) -> Estimate:
        if not self.sums:
            return self.run.read(None)
        a, b, both = map(self.run.read, self.sums)
        if not self.sums[0].hits or not b.value > 0:
            value = self.pilot.centre if b.value > 0 else 0.0
            worth = int(min(b.diagnostics.get("effective_samples", b.samples), 2**20))
            agreed = self.run.read(Tally.of(Terms(np.full(max(worth, 2), value)), Replicates()))
            return attrs.evolve(agreed, samples=b.samples)
        ratio, b_error = a.value / b.value, b.stderr * (self.sums[1].low < self.sums[1].high)
        most = a.stderr * b_error
        covariance = np.clip((both.stderr**2 - a.stderr**2 - b_error**2) / 2, -most, most)
        variance = max(a.stderr**2 - 2 * ratio * covariance + (ratio * b_error) ** 2, a.stderr**2 / 4)
        stderr = self.pilot.spread * float(np.sqrt(variance)) / b.value
        value, reach = self.pilot.centre + self.pilot.spread * ratio, stderr * a.half_width / a.stderr
        notices = {notice.code: notice for notice in (*a.notices, *b.notices) if notice.doubts}
        found = {name: a.diagnostics.get(name) for name in ("tail_index", "largest_share", "student_t")}
        return Estimate(
            value=value,
            stderr=stderr,
            interval=(value - reach, value + reach),
            samples=a.samples,
            diagnostics=found | {"effective_samples": b.diagnostics.get("effective_samples", b.samples)},
            notices=tuple(notices.values()),
        )


@component
class SelfNormalized:
    """Divide by the sum of the weights, for a density known only up to a constant.

    If the job names no measure or optimizer for such a density, a normal law is fitted to it.
    """

    pilot: int | None = key("The samples to tune on, as in `two-stage`.", default=None, least=1, most=10**8)

    offers: ClassVar = (Trait.NORMALIZING,)
    defaults: ClassVar = DEFAULTS

    def estimate(self, run: Run) -> Estimate:
        family, traits = family_of(run), run.pipeline.traits
        size, tuned = self.pilot or pilot_size(run, family), Trait.UNTUNED not in traits
        widen = Trait.UNNORMALIZED in traits and not run.pipeline.named & {"measure", "optimizer"}
        tuning = Tuning(family.start) if tuned else Oracle(run, family, size).tune(run.pipeline.optimizer)
        pilot = _locate(run, family, tuning.theta, tuned and Trait.UNNORMALIZED in traits, widen)
        if tuned and not widen:
            target = Problem(run.pipeline.model, _Target(run.problem, pilot))
            tuning = Oracle(run, family, size, pilot.theta, target).tune(run.pipeline.optimizer)
            pilot = attrs.evolve(pilot, theta=tuning.theta)
        estimate = sample_until_done(run, _Ratio(run, pilot, run.stream())).noting(*tuning.notices)
        if widen:
            measure = {"type": "mixture", "components": 1, "spread": getattr(pilot.family, "spread", 1.0)}
            method = {
                "estimator": "self-normalized",
                "measure": "mixture",
                "sampler": run.diagnostics["method"]["sampler"],
            }
            estimate = estimate.noting(measure=measure, method=method)
        return attrs.evolve(estimate, parameter=pilot.theta)
