"""Tune and estimate on the same samples (Lelong 2017, section 2.3; Xu 2016).

Each batch is drawn at a theta that depends only on earlier ones. The terms are then martingale
increments: their mean is unbiased, and their running variance gives the error.
"""

from collections.abc import Iterator
from functools import reduce
from typing import ClassVar, cast

import attrs
import numpy as np

from tiltmc import (
    Array,
    BudgetSpent,
    Estimate,
    IncrementalOptimizer,
    Oracle,
    Replicates,
    Run,
    Step,
    Tally,
    Terms,
    Trait,
    Tuning,
    component,
    key,
    sample_until_done,
)
from tiltmc_methods.estimators.setup import DEFAULTS, SEARCH, audited, family_of, pilot_size

_ROWS_PER_TALLY = 8192


@attrs.define(eq=False)
class _Martingale:
    run: Run
    oracle: Oracle
    steps: Iterator[Step]
    tuning: Tuning
    tally: Tally | None = None
    _waiting: list[tuple[Array, Array]] = attrs.field(factory=list)
    _rows: int = 0
    _stages: list[Tally] = attrs.field(factory=list)

    replicates: ClassVar = Replicates()

    @property
    def samples(self) -> int:
        return self.tally.count if self.tally else 0

    def extend(self, samples: int) -> None:
        try:
            while self.samples + self._rows < samples:
                step = next(self.steps)
                self.tuning = step.tuning
                if step.size:
                    batch = step.batch or self.oracle.draw(step.tuning.theta, step.size)
                    self._waiting.append((batch.values, batch.log_weights))
                    self._rows += len(batch)
                    self.run.notices += batch.notices.difference(self.run.notices)
                if self._rows >= _ROWS_PER_TALLY:
                    self._add(samples)
        except (BudgetSpent, StopIteration):
            pass
        finally:
            self._add(samples)

    def _add(self, samples: int) -> None:
        """Tally the waiting rows up to `samples` in all, and keep the rest for later."""
        if (rows := min(self._rows, samples - self.samples)) > 0:
            values, log_weights = map(np.concatenate, zip(*self._waiting, strict=True))
            tally = Tally.of(Terms(values[:rows], log_weights[:rows]), self.replicates)
            self.tally = self.tally.merge(tally) if self.tally else tally
            if self._stages and 2 * self._stages[-1].count < self.samples:
                tally = self._stages.pop().merge(tally)
            self._stages = [*self._stages[-1:], tally]
            self._waiting, self._rows = [(values[rows:], log_weights[rows:])], self._rows - rows

    def read(self) -> Estimate:
        estimate = self.run.read(self.tally).noting(*self.tuning.notices, tuning=self.oracle.history)
        notices = estimate.notices
        # The first terms are large because theta was still poor. Only a tail in the later ones counts.
        if (
            "heavy-weights" in estimate.doubts
            and "heavy-weights" not in self.run.read(reduce(Tally.merge, self._stages)).doubts
        ):
            notices = tuple(notice for notice in notices if notice.code != "heavy-weights")
        return attrs.evolve(estimate, parameter=self.tuning.theta, notices=notices)


@component
class Online:
    """Tune and estimate on the same samples."""

    search: bool = key(SEARCH, default=True)

    needs: ClassVar = (Trait.INCREMENTAL, Trait.INDEPENDENT)
    defaults: ClassVar = {**DEFAULTS, "optimizer": ["truncated-sa"]}

    def estimate(self, run: Run) -> Estimate:
        family = family_of(run)
        oracle = Oracle(run, family, run.settings.samples or pilot_size(run, family), share=1.0)
        steps = cast(IncrementalOptimizer, run.pipeline.optimizer).steps(oracle)
        martingale = _Martingale(run, oracle, steps, Tuning(family.start))
        return audited(run, family, lambda: sample_until_done(run, martingale), self.search)
