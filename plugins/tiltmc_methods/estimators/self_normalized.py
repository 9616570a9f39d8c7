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
    Series,
    Size,
    Tally,
    Terms,
    Trait,
    Tuning,
    component,
    key,
    sample_until_done,
)
from tiltmc_methods.estimators.setup import DEFAULTS, family_of, pilot_size
from tiltmc_methods.measures.mixture import Mixture, Mixtures
from tiltmc_methods.numerics.weights import effective_size, log_sum, normalised, tempered
from tiltmc_methods.selection.laws import method_of

_LOCATING_ROUNDS = 60  # each moves about two deviations
_LOCATING_SIZE = 2048  # 200 effective samples for each move
_WIDER = 1.25  # than the fitted law, so that the weights stay bounded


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

    def watcher(self, model: Any) -> Any:
        return self.problem.watcher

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
        blocks = list(
            run.blocks(task, run.problem.tilted(family, theta).size, run.pipeline.sampler, run.stream(), 0, size)
        )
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


@attrs.frozen(eq=False)
class _Sums:
    """The terms a = (f - centre) w / spread, b = w, and a + b, whose variance gives their covariance."""

    problem: Problem
    pilot: _Pilot

    @property
    def size(self) -> Size:
        return self.problem.tilted(self.pilot.family, self.pilot.theta).size

    def __call__(self, points: Points) -> Terms:
        pilot = self.pilot
        _, values, logs = _weighted(_Weighing(self.problem), pilot.family, pilot.theta, points)
        centred = (values - pilot.centre) / pilot.spread
        return Terms(np.stack([centred, np.ones(len(values)), centred + 1]), logs - pilot.log_unit)


class _Ratio(Series):
    def read(self, row: int = 0) -> Estimate:
        if not self.samples:
            return super().read()
        a, b, both = (Series.read(self, row) for row in range(3))
        if not self.summary[0].hits or not b.value > 0:
            value = self.integrand.pilot.centre if b.value > 0 else 0.0
            worth = int(min(b.diagnostics.get("effective_samples", b.samples), 2**20))
            agreed = self.run.read(Tally.of(Terms(np.full(max(worth, 2), value)), Replicates()))
            return attrs.evolve(agreed, samples=b.samples)
        ratio, b_error = a.value / b.value, b.stderr * (self.summary[1].low < self.summary[1].high)
        most = a.stderr * b_error
        covariance = np.clip((both.stderr**2 - a.stderr**2 - b_error**2) / 2, -most, most)
        variance = max(a.stderr**2 - 2 * ratio * covariance + (ratio * b_error) ** 2, a.stderr**2 / 4)
        stderr = self.integrand.pilot.spread * float(np.sqrt(variance)) / b.value
        value, reach = (
            self.integrand.pilot.centre + self.integrand.pilot.spread * ratio,
            stderr * a.half_width / a.stderr,
        )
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

    def _tuned(self, run: Run, family: Family) -> dict[str, Any]:
        traits = run.pipeline.traits
        size, tuned = self.pilot or pilot_size(run, family), Trait.UNTUNED not in traits
        widen = Trait.UNNORMALIZED in traits and not run.pipeline.named & {"measure", "optimizer"}
        tuning = Tuning(family.start) if tuned else Oracle(run, family, size).tune(run.pipeline.optimizer)
        pilot = _locate(run, family, tuning.theta, tuned and Trait.UNNORMALIZED in traits, widen)
        if tuned and not widen:
            target = Problem(run.pipeline.model, _Target(run.problem, pilot))
            tuning = Oracle(run, family, size, pilot.theta, target).tune(run.pipeline.optimizer)
            pilot = attrs.evolve(pilot, theta=tuning.theta)
        run.notices += tuning.notices
        return {
            "pilot": attrs.astuple(pilot, recurse=False)[1:],
            "spread": pilot.family.spread if pilot.family is not family else None,
        }

    def estimate(self, run: Run) -> Estimate:
        family = family_of(run)
        outcome = run.once("tuning", lambda: self._tuned(run, family))
        if outcome["spread"] is not None:
            run.measure = Mixture(1, spread=outcome["spread"])
            run.diagnostics["method"] = method_of(run, estimator="self-normalized", measure="mixture")
            family = run.measure.family(run.problem.model)
        pilot = _Pilot(family, *outcome["pilot"])
        estimate = sample_until_done(run, _Ratio(run, _Sums(run.problem, pilot), run.pipeline.sampler))
        return attrs.evolve(estimate, parameter=pilot.theta)
