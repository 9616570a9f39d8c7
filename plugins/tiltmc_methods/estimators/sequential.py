"""Growing rounds (Nobile, lecture 6): estimate at theta, tune on the same samples, and grow.

The answer is that of the last round alone, whose theta was fixed before it began.
"""

import math
from typing import ClassVar

import attrs

from tiltmc import (
    Batch,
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
    TuningSpent,
    component,
    key,
    sample_until_done,
)
from tiltmc_methods.estimators.setup import DEFAULTS, family_of, most_stored
from tiltmc_methods.survey.audit import SEARCH, audited


@attrs.define(eq=False)
class _Rounds:
    run: Run
    family: Family
    growth: float
    next_size: int
    tuning: Tuning
    tally: Tally | None = None
    stored: Batch | None = None
    rounds: list[dict[str, object]] = attrs.field(factory=list)

    replicates: ClassVar = Replicates()

    @property
    def samples(self) -> int:
        return self.tally.count if self.tally else 0

    def extend(self, samples: int) -> None:
        while self.samples < samples and self._round():
            self.next_size = math.ceil(self.growth * self.next_size)

    def _round(self) -> bool:
        """Run one round, and return whether the budget allowed all of it."""
        run, tuning = self.run, self.tuning
        size = min(self.next_size, run.settings.samples or self.next_size)
        if self.stored:
            oracle = Oracle(
                run,
                self.family,
                len(self.stored),
                tuning.theta,
                share=(1 + run.spent) / 2,
                primed=self.stored,
            )
            tuning = oracle.tune(run.pipeline.optimizer)
        elif not self.tally and Trait.UNTUNED in run.pipeline.traits:
            tuning = Oracle(run, self.family, size).tune(run.pipeline.optimizer)
        if run.evaluations_left <= self.samples or run.out_of_time:
            return False
        tally, self.stored = self._stored_part(tuning, min(size, most_stored(self.family), run.evaluations_left))
        if tally is None or tally.count < size:
            series = Series(run, run.problem.tilted(self.family, tuning.theta), run.pipeline.sampler, tally=tally)
            series.extend(size)
            tally = series.tally
        if tally and tally.count > self.samples:
            self.tally, self.tuning = tally, tuning
            self.rounds.append({"evaluations": run.evaluations, "samples": tally.count, "value": run.read(tally).value})
        return self.samples == size

    def _stored_part(self, tuning: Tuning, size: int) -> tuple[Tally | None, Batch | None]:
        """Draw the part of a round that the next one is tuned on."""
        if Trait.UNTUNED in self.run.pipeline.traits:
            return None, None
        try:
            batch = Oracle(self.run, self.family, size, share=1.0).draw(tuning.theta, size)
        except TuningSpent:
            return None, None
        return Tally.of(Terms(batch.values, batch.log_weights), self.replicates), batch

    def read(self) -> Estimate:
        estimate = self.run.read(self.tally).noting(*self.tuning.notices, rounds=list(self.rounds))
        return attrs.evolve(estimate, parameter=self.tuning.theta)


@component
class Sequential:
    """Rounds of growing size, each tuned on the one before, until one meets the tolerance."""

    pilot: int = key("The samples in the first round.", default=2048, least=2, most=10**8)
    growth: float = key("The factor by which each round grows.", default=2.0, least=1.05, most=100)
    search: bool = key(SEARCH, default=True)

    needs: ClassVar = (Trait.INDEPENDENT,)
    defaults: ClassVar = DEFAULTS

    def estimate(self, run: Run) -> Estimate:
        family = family_of(run)
        first = max(min(self.pilot, (run.settings.samples or run.budget) // 2, run.budget // 8), 2)
        rounds = _Rounds(run, family, self.growth, first, Tuning(family.start))
        return audited(run, family, lambda: sample_until_done(run, rounds, first // 2), self.search)
