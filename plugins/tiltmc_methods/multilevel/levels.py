"""Add levels and samples until the noise and the bias together meet the tolerance.

The bias is the sum of the differences beyond the finest level, taken to fall geometrically. One difference can
be near 0 by chance where the bias changes sign, so those before it, carried forward, bound it too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs

from tiltmc import BudgetSpent, Estimate, Notice, Part, Points, Problem, Run, Series, Tilted
from tiltmc_methods.multilevel.differences import WithFine
from tiltmc_methods.multilevel.grids import Grids
from tiltmc_methods.selection.audit import judged, widened

MOST_NORMALS = 2**17  # a block of 32 such paths takes 32 MB

_FIRST_SAMPLES, _FEWEST_SAMPLES = 1024, 256  # fewer do not show a level's variance
_SAMPLES_AGAIN = 2**14  # at least, on level 0, for the sensitivities; they fall by 4 at each level
_FINEST_WHOLE = 1  # the level on which a contract's payments are listed: its bias is far under their noise
_SHARE_OF_BIAS = 0.6  # of the tolerance; beyond it, a finer level is cheaper than narrowing the noise
_SURE = 2.5  # standard errors, so that noise alone seldom adds a level
_SLOWEST = 0.9  # a slower fall cannot be told from none
_SAMPLES_TO_SEE_A_DIFFERENCE = 2**17  # a level that is still in doubt then is not going to clear
_TOO_SMALL_TO_DOUBT = 0.2  # of the tolerance: such an error may be doubled, and add 6% to the whole

_NO_DIFFERENCE = Notice(
    "no-difference",
    "A level has shown too few differences between its two grids for its error or the bias to be judged. Allow more "
    "time, or give `steps`.",
    doubts=True,
)
_NO_CONVERGENCE = Notice(
    "no-convergence",
    "The differences between levels do not shrink, so the bias is unknown. The continuous-time value may not exist; "
    "if it does, try another `scheme`, or a higher `coarsest`.",
    doubts=True,
)
_FINEST = Notice(
    "finest-level",
    "The finest level allowed was reached with the bias still above the tolerance. Allow more levels, or ask for less.",
    doubts=True,
)


def _like(grids: Grids, number: int, problem: Problem) -> Problem:
    return grids.like(problem).level(number)


@attrs.define(eq=False)
class _Level:
    """`estimate` is that of the level's differences, and `alone` that of its fine grid's payoff.

    On level 0 they are the same, and `raw` is that of the payoff as the tuning saw it, with nothing smoothed.
    """

    series: Series
    law: Tilted
    steps: int
    cost: int
    exact: bool
    probes: Sequence[Any]
    estimate: Estimate = attrs.field(init=False)
    raw: Estimate = attrs.field(init=False)

    @property
    def alone(self) -> Estimate:
        return self.raw if self.cost > self.steps else self.estimate

    def extend(self, samples: int) -> bool:
        """Return whether the budget allowed all the samples."""
        size = self.series.replicates.size
        samples = max(-(-samples // size), 1 if self.series.replicates.growing else 2) * size
        self.series.extend(samples)
        self.estimate, self.raw = self.series.read(0), self.series.read(-1)
        if self.estimate.value == self.raw.value:  # the probes tell of the payoff with nothing smoothed
            self.estimate = widened(self.estimate, self.probes)
        if self.exact and self.estimate.samples and not self.estimate.diagnostics["hits"]:
            self.estimate = attrs.evolve(self.estimate, stderr=0.0, interval=(0.0, 0.0), notices=())
        return self.series.samples >= samples

    def effort(self, estimate: Estimate) -> float:
        """Return the root of variance times cost. The square of these roots' sum is the sum's work."""
        return estimate.stderr * math.sqrt(estimate.samples * self.cost)

    def grow(self) -> bool:
        return self.extend(self.series.samples * (4 if self.series.replicates.growing else 3) // 2)

    @property
    def blind(self) -> bool:
        return bool(self.estimate.doubts & {"no-hits", "few-hits"})


@attrs.define(eq=False)
class LevelSum:
    """`law(level, the law below)` tunes a level. Level numbers run from `fewest` up to `most`, as needed.

    With `may_skip`, the sum starts at the level from which it costs least. Those below then only judge the bias.
    """

    run: Run
    grids: Grids
    law: Callable[[int, Tilted | None], Tilted]
    fewest: int
    most: int
    probes: Sequence[Any] = ()
    may_skip: bool = False
    _levels: list[_Level] = attrs.field(factory=list, init=False)

    def _add(self, samples: int = 0) -> bool:
        run, number = self.run, len(self._levels)
        with run.on(self.grids.level(number)):
            law = self.law(number, self._levels[-1].law if number else None)
            law = attrs.evolve(law, problem=run.problem)
        stream, steps = run.stream(f"level {number}"), self.grids.steps(number)
        probe = Points(stream.child("probe").uniforms(16, law.problem.model.noise.dim), stream)
        exact = number > 0 and self.grids.is_exact(number, probe)
        cost = steps + (self.grids.steps(number - 1) if number else 0)
        integrand = WithFine(law) if number or self.grids.sharp else law
        series = Series(run, integrand, run.pipeline.sampler, stream, cost=law.problem.cost)
        level = _Level(series, law, steps, cost, exact, () if number else self.probes)
        # Level 0 carries the tails of the payoff, so it starts as any estimator does.
        samples = samples or 2 * _FIRST_SAMPLES * (self.grids.sharp and not number)
        whole = level.extend(samples or max(_FIRST_SAMPLES >> max(number - 1, 0), _FEWEST_SAMPLES))
        # A few samples of a finer level would pass for knowledge of the bias. An older checkpoint's sum holds them.
        kept = whole or not number or not self.grids.fitted
        self._levels += [level] * bool(level.estimate.samples and kept)
        return whole

    @property
    def _too_coarse(self) -> bool:
        return not self.grids.can_judge(len(self._levels) - 1)

    def _decay(self) -> float:
        """Return the ratio of one difference to the last: that of the scheme's order, unless a slower one shows."""
        decay = self.grids.factor**-self.grids.order
        if len(self._levels) > 2:
            before, last = (level.estimate for level in self._levels[-2:])
            if before.value * last.value > 0:
                decay = max(decay, (abs(last.value) - 3 * last.stderr) / (abs(before.value) + 3 * before.stderr))
        return decay

    def _reaches(self) -> dict[_Level, float]:
        """Return, for each level that bounds the bias, the bias for a unit of its difference."""
        decay, looked_at = min(self._decay(), _SLOWEST), self._levels[:0:-1][: 3 if self.grids.factor == 2 else 2]
        return {level: decay ** (back + 1) / (1 - decay) for back, level in enumerate(looked_at)}

    def _bias(self, errors: float) -> float:
        """Estimate the bias, with each difference moved by so many standard errors."""
        reaches = self._reaches().items()
        return max(
            ((abs(at.estimate.value) + errors * at.estimate.stderr) * reach for at, reach in reaches), default=0.0
        )

    def _summed(self) -> dict[_Level, Estimate]:
        """Return the estimates whose sum is the value."""
        levels, first, least = self._levels, 0, math.inf
        for at, level in enumerate(levels if self.may_skip else ()):
            effort = level.effort(level.alone) + sum(later.effort(later.estimate) for later in levels[at + 1 :])
            if effort < 0.8 * least and not (at and (level.alone.doubts or level.exact)):
                first, least = at, effort
        return {levels[first]: levels[first].alone} | {level: level.estimate for level in levels[first + 1 :]}

    def _neediest(self) -> _Level:
        """Return the level whose next samples would narrow the interval most for their cost."""
        summed, bias = self._summed(), self._bias(1)
        noise = math.hypot(*(e.half_width for e in summed.values())) or 1.0
        gains = {level: e.half_width**2 / noise for level, e in summed.items()}
        for level, reach in self._reaches().items():
            if (abs(level.estimate.value) + level.estimate.stderr) * reach >= 0.9 * bias:
                gains[level] = gains.get(level, 0.0) + 2 * level.estimate.stderr * reach
        return max(gains, key=lambda level: gains[level] / level.cost / level.series.samples)

    def _doubted(self, tolerance: float) -> list[_Level]:
        """Return the levels whose own checks fail, unless they are too small to matter."""
        return [
            level
            for level in self._levels
            if level.estimate.doubts
            and ("no-hits" in level.estimate.doubts or not level.estimate.half_width < _TOO_SMALL_TO_DOUBT * tolerance)
        ]

    def read(self) -> Estimate:
        if not self._levels:
            return self.run.read(None)
        estimates, summed = [level.estimate for level in self._levels], list(self._summed().values())
        raw = self._levels[0].raw
        audited = attrs.evolve(raw, stderr=estimates[0].stderr or raw.stderr)
        missed = [notice for notice in judged(audited, self.probes).notices if notice.code == "missed-region"]
        value, bias, first = math.fsum(e.value for e in summed), self._bias(1), len(estimates) - len(summed)
        reach = math.hypot(*(e.half_width for e in summed)) + bias
        estimates[first] = attrs.evolve(summed[0], value=summed[0].value - sum(e.value for e in estimates[:first]))
        notices = missed + [_NO_CONVERGENCE] * (self._decay() >= _SLOWEST)
        for level in self._doubted(self.run.settings.tolerance(value) or reach):
            notices += [_NO_DIFFERENCE] if level.blind and level is not self._levels[0] else level.estimate.notices
        if len(self._levels) < max(min(self.fewest + 1, 3), 2):
            notices.append(Notice("finest-level", "So few levels say nothing of the bias. Allow more.", doubts=True))
        elif self._too_coarse:
            message = "The model changes between the times of the grids that were reached. Allow more levels, or time."
            notices.append(Notice("finest-level", message, doubts=True))
        rows = [
            {"steps": level.steps, "samples": e.samples, "mean": e.value, "stderr": e.stderr}
            | {"variance": e.stderr**2 * e.samples, "cost": level.cost, "tilt": level.law.theta}
            for level, e in zip(self._levels, estimates, strict=True)
        ]
        return Estimate(
            value=value,
            stderr=math.hypot(*(e.stderr for e in summed)),
            interval=(value - reach, value + reach),
            samples=sum(e.samples for e in estimates),
            variance_crude=self._levels[first].raw.variance_crude,
            fields={"levels": rows, "bias": bias},
            diagnostics={
                name: summed[0].diagnostics.get(name) for name in ("effective_samples", "tail_index", "largest_share")
            }
            | {"first_level": first},
            notices=tuple({notice.code: notice for notice in notices}.values()),
            parts=[self._part(number) for number in range(len(self._levels))],
        )

    def _part(self, number: int) -> Part:
        level, decay = self._levels[number], min(self._decay(), _SLOWEST)
        samples = max(level.series.samples, _SAMPLES_AGAIN >> 2 * number)
        beyond = decay / (1 - decay) * (0 < number == len(self._levels) - 1)
        fine = level.law.problem.model.fine.problem if number or self.grids.sharp else level.law.problem
        same = fine.payoff is self.grids.problem.payoff and number <= _FINEST_WHOLE
        whole = attrs.evolve(level.law, problem=fine) if same else None
        return Part(level.law, level.series.stream, samples, partial(_like, self.grids, number), beyond, whole=whole)

    def _step(self, found: Estimate) -> Estimate | bool:
        """Do the most useful next thing. Return the final estimate, or else whether the budget allowed it."""
        tolerance = self.run.settings.tolerance(found.value)
        doubted = [level for level in self._doubted(tolerance) if level.series.samples < _SAMPLES_TO_SEE_A_DIFFERENCE]
        if doubted:
            return doubted[0].grow()
        if any(level.blind for level in self._doubted(tolerance)):
            return found
        settled = "no-convergence" not in found.doubts and not self._too_coarse
        if found.half_width <= tolerance and settled:
            return attrs.evolve(found, status="converged")
        if abs(found.value) < 4 * found.stderr and not self.run.settings.abs_tol and found.samples > 2**18:
            message = "The value cannot be told from 0, so a relative tolerance cannot be met. Set `abs_tol`."
            return found.noting(Notice("near-zero", message))
        finest = len(self._levels) > self.most or self._levels[-1].law.size.dim * self.grids.factor > MOST_NORMALS
        if not settled or self._bias(-_SURE) > (1 if finest else _SHARE_OF_BIAS) * tolerance:
            return found.noting(*[_FINEST] * settled) if finest else self._add()
        return self._neediest().grow()

    def climb(self, samples: Sequence[int] | None = None) -> Estimate:
        """Meet the job's tolerance, or else draw the given samples on each level."""
        run = self.run
        try:
            going = all(self._add(size) for size in samples or [0] * (self.fewest + 1))
            if samples and going:
                return attrs.evolve(self.read(), status="completed")
            while going and not run.out_of_time:
                run.report(found := self.read())
                run.trace(found)
                if isinstance(outcome := self._step(found), Estimate):
                    # A checkpoint of another version may hold more than this one would have drawn.
                    if not (behind := [level for level in self._levels if level.series.kept > level.series.samples]):
                        return outcome
                    outcome = all(level.extend(level.series.kept) for level in behind)
                going = outcome
        except BudgetSpent:
            pass
        except KeyboardInterrupt:
            return attrs.evolve(self.read(), status="interrupted")
        return run.short(self.read())
