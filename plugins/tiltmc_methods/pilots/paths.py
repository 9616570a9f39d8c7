"""Tune a family on paths by cross-entropy: climb the levels of the score, and then refine at the payoff."""

from typing import Any, Protocol

import attrs
import numpy as np

from tiltmc import (
    CUT_SHORT,
    Array,
    Batch,
    BudgetSpent,
    DatedPayoff,
    Layout,
    Oracle,
    Paths,
    Problem,
    Run,
    Trait,
    supports,
)
from tiltmc_methods.numerics.weights import effective_size, log_sum, log_terms, normalised, tempered
from tiltmc_processes import PilotWatcher

_FIRST_MAX_STEPS = 1000
_LOOK = 1024
_ELITE = 0.12
_FEWEST_ABOVE = 4
_MOST_LEVELS = 400
_PATIENCE = 5
_FIRST_ROUND, _LARGEST_ROUND = 2048, 16384
_MOST_ROUNDS = 12
_EXPLORING, _DEFENSIVE = 0.3, 0.06
_SETTLED = 100
_WEAKER = (0.55, 0.8)
_MOST_MILDER = 27
_STRESSED, _STRESSED_FITS = 1.05, 3
_SURPRISE = 2.0


class ExploringFamily(Protocol):
    """A family that can make its rare moves or jumps common, so that a pilot meets them."""

    def explored(self, theta: Array, statistics: Any, share: float, evenly: bool) -> Array:
        """Return a theta under which about `share` of the samples try each rare kind."""


class RetimingFamily(Protocol):
    """A family that can tilt at other times, for the paths that pay earlier or later."""

    def retimed(self, theta: Array) -> list[Array]: ...


@attrs.frozen(eq=False)
class Limited:
    """A payoff for pilots: paths are cut after `max_steps`, and, with a `level`, it pays 1 for reaching that score."""

    payoff: Any
    max_steps: int = _FIRST_MAX_STEPS
    level: float = np.inf

    def watcher(self, model: Any) -> Any:
        problem = Problem(model, self.payoff)
        watcher: Any = problem.watcher
        level = self.level if {Trait.EVENT, Trait.ENDING} <= problem.traits else np.inf
        return watcher.limited(level, self.max_steps) if supports(watcher, PilotWatcher) else watcher

    def reads_dates(self, layout: Layout) -> bool:
        return not supports(self.payoff, DatedPayoff) or self.payoff.reads_dates(layout)

    def values(self, paths: Paths) -> Array:
        return self.scored(paths)[0]

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        values, scores = Problem(None, self.payoff).valued(paths, scored=True, strict=False)
        return values if scores is None or self.level == np.inf else 1.0 * (
            (scores >= self.level) | (values != 0)
        ), scores


def _next_level(scores: Array, level: float) -> float | None:
    """Return a level that few enough of the scores reach, if enough of them pass the present one."""
    above = np.sort(scores[scores > level])
    if len(above) < _FEWEST_ABOVE:
        return None
    return float(above[max(len(above) - int(_ELITE * len(scores)), 0)])


def _stacked(parts: list[Any]) -> Any:
    from scipy.sparse import vstack

    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else vstack(parts, format="csr")


@attrs.frozen(eq=False)
class _Pool:
    """The paying paths of several batches, weighted as if drawn from the mixture of their laws (Owen and Zhou 2000)."""

    family: Any
    statistics: Any
    log_values: Array
    log_masses: Array

    @classmethod
    def of(cls, family: Any, batches: list[tuple[int, Batch]]) -> "_Pool":
        """Each batch comes with its size before the paths that do not pay were dropped."""
        statistics = _stacked([batch.statistics for _, batch in batches])
        log_values = np.log(np.abs(np.concatenate([batch.values for _, batch in batches])))
        densities = [np.log(size) - family.log_ratio(batch.theta, statistics) for size, batch in batches]
        return cls(family, statistics, log_values, log_values - np.logaddexp.reduce(densities))

    def log_terms(self, theta: Array) -> Array:
        return self.log_values + self.family.log_ratio(theta, self.statistics)

    def spread(self, theta: Array) -> float:
        """Estimate the second moment under theta, over the squared value."""
        return float(np.exp(min(log_sum(self.log_masses + self.log_terms(theta)) - 2 * log_sum(self.log_masses), 700)))

    def fitted(self, theta: Array, stress: float = 0.0) -> Array:
        """Fit by cross-entropy. With `stress`, the paths that theta draws too seldom count for more."""
        logs = self.log_masses + stress * self.log_terms(theta)
        return self.family.fit(theta, self.statistics, tempered(logs, min(len(logs) / 8, 25 + 400 * stress)), True)


@attrs.define(eq=False)
class _PathTuner:
    run: Run
    family: Any
    theta: Array
    max_steps: int = _FIRST_MAX_STEPS

    def _draw(self, theta: Array, size: int, parts: int, level: float = np.inf) -> Batch:
        problem = Problem(self.run.problem.model, Limited(self.run.problem.payoff, self.max_steps, level))
        oracle = Oracle(self.run, self.family, size, problem=problem)
        return oracle.draw(theta, max(min(size, oracle.evaluations_left // parts), 32))

    def _explored(self, theta: Array, seen: Batch, share: float, evenly: bool = True) -> Array:
        return (
            self.family.explored(theta, seen.statistics, share, evenly)
            if supports(self.family, ExploringFamily)
            else theta
        )

    def climb(self) -> Batch | None:
        """Return a batch of which enough pays, or the last one that paid at all."""
        level, stalled, paid = -np.inf, 0, None
        for _ in range(_MOST_LEVELS):
            look = self._draw(
                self.theta, max(min(_LOOK, 4 * _LOOK * _FIRST_MAX_STEPS // self.max_steps), _LOOK // 16), 24
            )
            paid = look if look.hits else paid
            if look.hits >= _ELITE / 2 * len(look):
                break
            higher = None if look.scores is None else _next_level(look.scores, level)
            if higher is None:
                if (stalled := stalled + 1) > _PATIENCE:
                    break
                self.max_steps *= 4 if CUT_SHORT in look.notices else 1
                self.theta = self._explored(self.theta, look, _EXPLORING, evenly=stalled > _PATIENCE // 2)
                continue
            level, stalled = higher, 0
            reached = self._draw(self.theta, 2 * _LOOK, 12, level).paying()
            if len(reached) >= _FEWEST_ABOVE:
                weights = tempered(reached.log_weights, len(reached) / 8)
                self.theta = self.family.fit(self.theta, reached.statistics, weights, True)
        return paid

    def _samples_needed(self, spread: float, value: float) -> float:
        settings = self.run.settings
        return settings.samples or spread * (2 * value / max(settings.tolerance(value), 1e-300)) ** 2

    def _milder(self) -> list[tuple[int, Batch]]:
        """A tilt that is too strong never draws the paths that would show it. Weaker and retimed ones do."""
        thetas = [share * self.theta + (1 - share) * self.family.natural for share in _WEAKER]
        thetas += self.family.retimed(self.theta) if supports(self.family, RetimingFamily) else []
        return [(len(batch), batch.paying()) for batch in (self._draw(theta, _LOOK // 2, 16) for theta in thetas)]

    def _improve(self, pool: _Pool, seen: Batch, share: float) -> float:
        """Move to the best fit of the pool, and return its spread."""
        best = self._explored(pool.fitted(self.theta), seen, share)
        for _ in range(_STRESSED_FITS if pool.spread(best) > _STRESSED else 0):
            stressed = self._explored((best + pool.fitted(best, 0.5)) / 2, seen, share)
            if not pool.spread(stressed) < pool.spread(best):
                break
            best = stressed
        self.theta = best
        return pool.spread(best)

    def refine(self, batch: Batch) -> None:
        """Fit on the latest rounds together, while more rounds would pay for themselves."""
        rounds, milder = list[tuple[int, Batch]](), list[tuple[int, Batch]]()
        size, best, expected, idle = _FIRST_ROUND, np.inf, np.inf, 0
        for number in range(_MOST_ROUNDS):
            if batch.hits:
                rounds = [*rounds[-2:], (len(batch), batch.paying())]
                milder += self._milder() if number in (1, 2) or (number and expected > _SURPRISE * best) else []
                pool = _Pool.of(self.family, rounds + (milder := milder[-_MOST_MILDER:]))
                terms = log_terms(rounds[-1][1])
                worth = effective_size(normalised(terms))
                expected = self._improve(pool, batch, _DEFENSIVE if number else _EXPLORING)
                spread = len(batch) / worth
                best, idle = min(best, spread), 0 if spread < 0.85 * best else idle + 1
                cut = CUT_SHORT in batch.notices and self.max_steps < 64 * _FIRST_MAX_STEPS
                self.max_steps *= 4 if cut else 1
                needed = self._samples_needed(spread - 1, float(np.exp(log_sum(pool.log_masses))))
                steady = worth >= _SETTLED and expected < _SURPRISE * spread and not cut
                if steady and number >= 3 and (idle >= 2 or needed < 4 * size):
                    return
            batch = self._draw(self.theta, size, 4)
            size = min(size * (3 if number else 2) // 2, _LARGEST_ROUND)


def tune_on_paths(run: Run, family: Any) -> Array:
    """Return a theta under which the run's payoff pays often and evenly, or the best found within the budget."""
    search = _PathTuner(run, family, family.start)
    try:
        if batch := search.climb():
            search.refine(batch)
        else:
            return family.natural
    except BudgetSpent:
        pass
    return search.theta
