"""A quantile of the payoff, and the mean beyond it, under a law tuned for that tail.

Pilots move a threshold out until about three times the tail's probability lies beyond it. The samples then fill a
weighted histogram for each replicate. The interval inverts that of the tail's probability (Woodruff 1952), which
suits discrete losses too. The shortfall is q + E(loss - q)+ / tail (Rockafellar and Uryasev 2002).
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import (
    AbstractSeries,
    Array,
    AveragedPayoff,
    Candidate,
    DatedPayoff,
    Estimate,
    Layout,
    Margins,
    MarginsPayoff,
    Notice,
    Oracle,
    Paths,
    Points,
    Problem,
    Replicates,
    Run,
    Tally,
    Terms,
    ThresholdPayoff,
    Tilted,
    Trait,
    component,
    key,
    sample_until_done,
    supports,
)
from tiltmc_methods.estimators.setup import DEFAULTS, family_of, pilot_size
from tiltmc_methods.samplers.pseudo import Pseudo
from tiltmc_methods.selection.audit import judged, searchable, searched
from tiltmc_methods.selection.choice import choose
from tiltmc_methods.selection.laws import law_of, method_of

_PILOT = 4096  # each pilot can move the threshold 100 times further out
_FEWEST_BEYOND = 40  # samples beyond the next threshold, to tune on
_MARGIN, _RANGE = 3.0, 30.0  # times the tail: beyond the threshold, and within the histogram
_MOST_STAGES = 40  # reach 1e-80
_BINS = 1024  # far finer than any interval
_REPLICATES = 32  # Student's t is then within 4% of the normal

_PLAIN = Candidate(measure={"type": "none", "stepwise": True})


@attrs.frozen(eq=False, slots=False)
class _Beyond:
    """The event that `sign` times a payoff reaches a threshold."""

    payoff: Any
    sign: int
    threshold: float

    offers: ClassVar[tuple[Trait, ...]] = (Trait.EVENT,)

    def watcher(self, model: Any) -> Any:
        return Problem(model, self.payoff).watcher

    def reads_dates(self, layout: Layout) -> bool:
        return not supports(self.payoff, DatedPayoff) or self.payoff.reads_dates(layout)

    @cached_property
    def _event(self) -> Any:
        level, upward = self.sign * self.threshold, self.sign > 0
        return self.payoff.beyond(level, upward=upward) if supports(self.payoff, ThresholdPayoff) else None

    def margins(self, paths: Paths) -> Margins | None:
        return self._event.margins(paths) if supports(self._event, MarginsPayoff) else None

    def values(self, paths: Paths) -> Array:
        return self.scored(paths)[0]

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        values, scores = Problem(None, self.payoff).valued(paths, scored=self.sign > 0, strict=False)
        gaps = self.sign * values - self.threshold
        flat = 0 if scores is None or self.threshold <= 0 else np.where(values == 0, np.minimum(scores, 0), 0)
        return np.where(np.isnan(gaps), np.nan, gaps >= 0), gaps + flat


class _Excess(_Beyond):
    """By how much it passes the threshold."""

    offers: ClassVar = ()

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        gaps = super().scored(paths)[1]
        return np.maximum(gaps, 0), gaps


def _losses(law: Tilted, sign: int, points: Points) -> tuple[Array, Array]:
    terms = law(points)
    return sign * terms.values, np.zeros(len(points)) if terms.log_weights is None else terms.log_weights


def _pilot(run: Run, law: Tilted, sign: int) -> tuple[Array, Array]:
    """Return some losses in falling order, and the log of each one's probability."""
    size = max(min(_PILOT, run.evaluations_left // 10), 8)
    blocks = run.blocks(partial(_losses, law, sign), law.size, Pseudo(), run.stream(), 0, size)
    losses, logs = map(np.concatenate, zip(*blocks, strict=True))
    run.evaluations += size
    order = np.argsort(-losses)
    return losses[order], logs[order] - math.log(size)


def _histogram(
    law: Tilted, sign: int, tail: float, edges: Array, marks: list[float], replicates: Replicates, points: Points
) -> tuple[Any, int]:
    """Bin 0 holds whatever lies under the edges, and is never read."""
    (losses, log_weights), (guess, threshold) = _losses(law, sign, points), marks
    count = replicates.size if replicates.growing else _REPLICATES
    groups = np.arange(len(points)) // (1 if replicates.growing else replicates.size) % count
    bins, size = np.searchsorted(edges, losses, side="right"), len(edges) + 1
    weights = np.exp(np.minimum(log_weights - math.log(tail), 300)) * (bins > 0)
    ends = np.full((2, size), -np.inf)
    np.maximum.at(ends[0], bins, -losses)
    np.maximum.at(ends[1], bins, losses)
    sums = [
        np.bincount(bins * count + groups, amounts, size * count) for amounts in (weights, weights * (losses - guess))
    ]
    checks = [
        Tally.of(Terms(row, log_weights), replicates).to_dict()
        for row in (1.0 * (losses >= guess), np.maximum(losses - guess, 0), 1.0 * (losses >= threshold))
    ]
    return {
        "sums": np.reshape(sums, (2, size, count)),
        "ends": ends,
        "counts": np.bincount(groups, minlength=count),
        "checks": checks,
    }, len(points)


@attrs.define(eq=False, kw_only=True)
class _Tail(AbstractSeries):
    sign: int
    tail: float
    edges: Array
    guess: float
    threshold: float
    probes: list[Any]
    excess: list[float] | None

    def task(self) -> Callable[[Points], tuple[Any, int]]:
        return partial(
            _histogram, self.integrand, self.sign, self.tail, self.edges, [self.guess, self.threshold], self.replicates
        )

    def merged(self, earlier: Any, later: Any) -> Any:
        pairs = zip(earlier["checks"], later["checks"], strict=True)
        checks = [Tally.from_dict(a).merge(Tally.from_dict(b)).to_dict() for a, b in pairs]
        sums = {name: earlier[name] + later[name] for name in ("sums", "counts")}
        return sums | {"ends": np.maximum(earlier["ends"], later["ends"]), "checks": checks}

    def _inverse(self, above: Array, share: float) -> tuple[float, int, float]:
        """Return the loss that has `share` times the tail beyond it, its bin, and the part of that bin above it."""
        at = min(max(int(np.count_nonzero(above > share)) - 1, 1), int(np.flatnonzero(above).max(initial=1)))
        low, high = -self.summary["ends"][0, at], self.summary["ends"][1, at]
        if not low <= high:
            return float(self.edges[0]), at, 0.0
        part = float(np.clip((share - above[at + 1]) / max(above[at] - above[at + 1], 1e-300), 0, 1))
        return float(high - part * (high - low)), at, part

    def _error(self, sums: Array, largest: float) -> float:
        counts = self.summary["counts"]
        gaps = sums - counts * sums.sum() / self.samples
        return math.sqrt(gaps @ gaps * len(counts) / (len(counts) - 1) + 2 * largest**2) / self.samples

    def check(self, row: int) -> Estimate:
        """Read the chance of reaching the guess, the mean excess over it, or the chance that the law was tuned for."""
        return self.run.read(Tally.from_dict(self.summary["checks"][row]) if self.samples else None, jumps=True)

    def read(self) -> Estimate:
        reached, excess, tuned_for = map(self.check, range(3))
        if not reached.diagnostics.get("hits"):
            return attrs.evolve(self.run.read(None), samples=self.samples, notices=reached.notices)
        masses, moments = np.cumsum(np.pad(self.summary["sums"], ((0, 0), (0, 1), (0, 0)))[:, ::-1], axis=1)[:, ::-1]
        above, t = masses.sum(axis=1) / self.samples, self.run.student(len(self.summary["counts"]) - 1)
        value, at, part = self._inverse(above, 1.0)
        largest = math.exp(min(reached.diagnostics["log_largest"] - math.log(self.tail), 300))
        reach = t * max(self._error(masses[edge], largest) for edge in (at, at + 1))
        low, high = self._inverse(above, 1 + reach)[0], self._inverse(above, 1 - reach)[0]
        beyond = moments[at + 1] + (self.guess - value) * masses[at + 1]
        beyond = beyond + (masses[at] - masses[at + 1]) * part * max(self.summary["ends"][1, at] - value, 0) / 2
        mean = value + float(beyond.sum()) / self.samples
        error = max(self._error(beyond, 0), excess.stderr / self.tail * bool(excess.diagnostics.get("hits")))
        if self.excess and not error:
            mean, error = value + self.excess[0], self.excess[1]
        notices = [
            *reached.notices,
            *(n for n in judged(tuned_for, self.probes).notices if n.code == "missed-region"),
            *(
                attrs.evolve(n, message=f"For the shortfall: {n.message}")
                for n in excess.notices
                if n.code == "heavy-weights"
            ),
        ]
        if (not above[-2] < 1 - reach and self.summary["ends"][:, -1].sum() > 0) or not above[1] >= min(
            1 + reach, 0.999 / self.tail
        ):
            message = "The quantile's interval reaches past the range that the pilots found. Allow more samples."
            notices.append(Notice("few-hits", message, doubts=True))
        ends, sign = sorted((self.sign * low, self.sign * high)), self.sign
        return Estimate(
            value=sign * value,
            stderr=(high - low) / 2 / t,
            interval=(ends[0], ends[1]),
            samples=self.samples,
            law=self.integrand,
            fields={
                "shortfall": {
                    "value": sign * mean,
                    "stderr": error,
                    "interval": [sign * mean - t * error, sign * mean + t * error],
                }
            },
            diagnostics={
                name: reached.diagnostics.get(name) for name in ("effective_samples", "tail_index", "largest_share")
            },
            notices=(*{n.code: n for n in notices if n.doubts}.values(), *self.notices),
        )


def _missed_by_the_shortfall(run: Run, series: _Tail) -> list[Notice]:
    """The law was tuned for the chance of the tail, in which a rare region of huge losses counts for nothing."""
    law, excess = series.integrand, attrs.evolve(series.check(1), parameter=series.integrand.theta)
    with run.on(Problem(law.problem.model, _Excess(law.problem.payoff, series.sign, series.guess))):
        notices = searched(run, law.family, lambda: excess).notices
    return [attrs.evolve(n, message=f"For the shortfall: {n.message}") for n in notices if n.code == "missed-region"]


def _tuned(run: Run) -> Candidate | None:
    """Tune for the run's event: with what the job names, or else as `auto` would."""
    if run.pipeline.named & {"measure", "optimizer"}:
        family = family_of(run)
        theta = Oracle(run, family, pilot_size(run, family)).tune(run.pipeline.optimizer).theta
        return Candidate(measure=run.table("measure", run.measure), parameter=theta)
    choice = choose(run, stepwise=Trait.GAUSSIAN not in run.problem.traits)
    return None if choice is None or choice.candidate.measure == _PLAIN.measure else choice.candidate


@component
class Quantile:
    """A quantile of the payoff (value at risk), and the mean beyond it (expected shortfall)."""

    level: float = key(
        "The probability of being at or under the quantile. Under 0.5, the tail is the lower one.",
        above=0,
        below=1,
        kw_only=False,
    )

    defaults: ClassVar = {**DEFAULTS, "sampler": ["sobol", "pseudo"]}
    offers: ClassVar = (Trait.STRATEGIC,)
    figures: ClassVar = ("shortfall",)

    def _located(self, run: Run, sign: int, tail: float) -> dict[str, Any]:
        candidate, threshold, found = _PLAIN, -np.inf, dict[str, Any]()
        for _ in range(_MOST_STAGES):
            losses, logs = _pilot(run, law_of(run, candidate), sign)
            tails, size = np.logaddexp.accumulate(logs) - math.log(tail), len(losses)
            places = np.minimum(np.searchsorted(tails, np.log([_RANGE, _MARGIN, 1, 1 / _RANGE])), size - 1)
            low, wanted, guess, high = losses[places]
            if found and threshold == np.nextafter(found["guess"], np.inf) and guess < threshold:
                # The quantile is a value that the loss often takes, and only this pilot sees what lies beyond it.
                excess = np.maximum(losses - found["guess"], 0) * np.exp(logs) / tail
                return found | {"excess": [excess.sum(), excess.std() * size**0.5]}
            found = {
                "plan": candidate.to_dict(),
                "witnesses": candidate.probes or (),
                "threshold": threshold,
                "low": low,
                "guess": guess,
                "high": high,
            }
            beyond = np.count_nonzero(losses > guess)
            if (beyond >= size / 20 and threshold <= guess) or run.spent > 0.4:
                break
            farthest = losses[min(_FEWEST_BEYOND, size // 4)]
            farthest = losses[losses > farthest].min(initial=np.inf) if farthest <= threshold else farthest
            step = min(wanted, farthest)
            step = np.nextafter(guess, np.inf) if not beyond and step in (threshold, losses[-1]) else step
            notices = len(run.notices)
            with run.on(Problem(run.problem.model, _Beyond(run.problem.payoff, sign, step))):
                better = None if step == threshold else _tuned(run)
            if better is None:
                del run.notices[notices:]  # nothing need lie beyond a loss's greatest value
                break
            candidate, threshold = better, step
        return found

    def estimate(self, run: Run) -> Estimate:
        model, payoff = run.problem.model, run.problem.payoff
        with run.on(Problem(model, payoff.realised() if supports(payoff, AveragedPayoff) else payoff)):
            return self._sampled(run)

    def _sampled(self, run: Run) -> Estimate:
        sign, tail = (1, 1 - self.level) if self.level >= 0.5 else (-1, self.level)
        found = run.once("tail", lambda: self._located(run, sign, tail))
        law, (low, high) = law_of(run, Candidate.from_dict(found["plan"])), (found["low"], found["high"])
        run.diagnostics["method"] = method_of(
            run, estimator="quantile", measure=(found["plan"]["measure"] or {"type": "the job's own"})["type"]
        )
        # Half of the edges lie near the guess, in case a heavy tail has stretched the range.
        near = np.linspace(-1, 1, _BINS // 2) * min(found["guess"] - low, high - found["guess"]) + found["guess"]
        edges = np.unique([*np.linspace(low, np.nextafter(high, np.inf), _BINS // 2), *near[near > low]])
        series = _Tail(
            run=run,
            integrand=law,
            sampler=run.pipeline.sampler,
            sign=sign,
            tail=tail,
            edges=edges,
            guess=found["guess"],
            threshold=found["threshold"],
            probes=found["witnesses"],
            excess=found.get("excess"),
        )
        estimate = sample_until_done(run, series)
        if estimate.status in ("converged", "completed") and searchable(run, law.family):
            estimate = estimate.noting(*_missed_by_the_shortfall(run, series))
        return attrs.evolve(estimate, parameter=law.theta if len(law.theta) else None)
