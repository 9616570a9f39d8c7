"""Growing rounds (Nobile, lecture 6): estimate at theta, tune on the same samples, and grow.

The answer is that of the last round alone, whose theta was fixed before it began.
"""

import math
from functools import partial
from typing import Any, ClassVar

import attrs

from tiltmc import (
    BudgetSpent,
    Estimate,
    Family,
    Oracle,
    Replicates,
    Run,
    Series,
    Tally,
    Terms,
    Trait,
    Tuning,
    component,
    key,
    sample_until_done,
)
from tiltmc_methods.estimators.setup import DEFAULTS, SEARCH, family_of, most_stored
from tiltmc_methods.selection.audit import audited


@attrs.define(eq=False)
class _Rounds:
    run: Run
    family: Family
    growth: float
    next_size: int
    tuning: Tuning
    coming: Tuning
    series: Series | None = None
    rounds: list[dict[str, object]] = attrs.field(factory=list)

    replicates: ClassVar = Replicates()

    @property
    def samples(self) -> int:
        return self.series.samples if self.series else 0

    def extend(self, samples: int) -> None:
        while self.samples < samples and self._round():
            self.next_size = math.ceil(self.growth * self.next_size)

    def _round(self) -> bool:
        """Run one round, and return whether the budget allowed all of it."""
        run, number = self.run, len(self.rounds)
        size = min(self.next_size, run.settings.samples or self.next_size)
        if run.evaluations_left <= self.samples or run.out_of_time:
            return False
        first = run.once(f"round {number}", partial(self._first_part, size))
        theta = first["theta"]
        series = Series(
            run, run.problem.tilted(self.family, theta), run.pipeline.sampler, run.stream(f"round {number}")
        )
        if first["tally"]:
            series.summary = [Tally.from_dict(first["tally"])]
            series.samples = series.summary[0].count
        series.extend(size)
        if series.samples > self.samples:
            self.series, self.tuning, self.coming = series, Tuning(theta, self.coming.trouble), Tuning(*first["next"])
            self.rounds.append({"evaluations": run.evaluations, "samples": self.samples, "value": series.read().value})
        return self.samples >= size

    def _first_part(self, size: int) -> dict[str, Any]:
        """Draw the part of a round that can be stored, and tune the next round on it."""
        run, theta = self.run, self.coming.theta
        if Trait.UNTUNED in run.pipeline.traits:
            theta = Oracle(run, self.family, size).tune(run.pipeline.optimizer).theta
            return {"theta": theta, "tally": None, "next": [theta, None]}
        try:
            stored = min(size, most_stored(self.family), run.evaluations_left)
            batch = Oracle(run, self.family, stored, theta, share=1.0).draw(theta, stored)
        except BudgetSpent:
            return {"theta": theta, "tally": None, "next": [theta, self.coming.trouble]}
        run.notices += batch.notices
        oracle = Oracle(run, self.family, stored, theta, share=(1 + run.spent) / 2, primed=batch)
        tuning, tally = (
            oracle.tune(run.pipeline.optimizer),
            Tally.of(Terms(batch.values, batch.log_weights), self.replicates),
        )
        return {"theta": theta, "tally": tally.to_dict(), "next": [tuning.theta, tuning.trouble]}

    def read(self) -> Estimate:
        estimate = (self.series.read() if self.series else self.run.read(None)).noting(
            *self.tuning.notices, rounds=list(self.rounds)
        )
        return attrs.evolve(estimate, parameter=self.tuning.theta)


@component
class Sequential:
    """Rounds of growing size, each tuned on the one before, until one meets the tolerance."""

    pilot: int = key("The samples in the first round.", default=2048, least=2, most=10**8)
    growth: float = key("The factor by which each round grows.", default=2.0, least=1.05, most=100)
    search: bool = key(SEARCH, default=True)

    needs: ClassVar = (Trait.INDEPENDENT,)
    offers: ClassVar = (Trait.ONE_LAW,)
    defaults: ClassVar = DEFAULTS

    def estimate(self, run: Run) -> Estimate:
        family = family_of(run)
        first = max(min(self.pilot, (run.settings.samples or run.budget) // 2, run.budget // 8), 2)
        rounds = _Rounds(run, family, self.growth, first, Tuning(family.start), Tuning(family.start))
        return audited(run, family, lambda: sample_until_done(run, rounds, first // 2), self.search)
