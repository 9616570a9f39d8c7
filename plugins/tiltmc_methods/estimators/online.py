"""Tune and estimate on the same samples (Lelong 2017, section 2.3; Xu 2016).

Each batch is drawn at a theta that depends only on earlier ones. The terms are then martingale
increments: their mean is unbiased, and their running variance gives the error.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any, ClassVar, cast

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
from tiltmc_methods.estimators.setup import DEFAULTS, SEARCH, family_of, pilot_size
from tiltmc_methods.selection.audit import audited

_ROWS_PER_TALLY = 8192  # a tally of fewer costs more than their samples
_NAME = "online"


@attrs.define(eq=False)
class _Martingale:
    run: Run
    oracle: Oracle
    steps: Iterator[Step]
    tuning: Tuning
    tally: Tally | None = None
    _waiting: list[tuple[Array, Array]] = attrs.field(factory=list)
    _rows: int = 0
    _stages: list[Any] = attrs.field(factory=list)
    history: list[Any] = attrs.field(factory=list)
    _cuts: list[int] = attrs.field(factory=list)
    _point: dict[str, Any] | None = None
    _first: dict[str, Any] = attrs.field(init=False)
    _behind: bool = False

    def __attrs_post_init__(self) -> None:
        self.oracle.keep()
        self._first = self._here()

    replicates: ClassVar = Replicates()

    @property
    def samples(self) -> int:
        return self.tally.count if self.tally else 0

    def extend(self, samples: int) -> None:
        self._cuts.append(samples)
        if mark := self.run.recall(_NAME, self.samples, samples, beyond=False):
            self._view(mark["view"])
            self._point, self._behind = mark.get("resume"), True
        if mark and mark["samples"] == samples:
            return
        if self._behind:
            self._resume()
        for cut in self._cuts:
            self._sample(cut)
        self.run.mark(_NAME, self.samples, self._mark, read=True)

    def _mark(self) -> dict[str, Any]:
        tuning = [self.tuning.theta, self.tuning.trouble, self.history, self.run.evaluations, self.run.work]
        return {"view": {"tallies": self._tallies(), "tuning": tuning}, "resume": self._point}

    def _tallies(self) -> list[Any]:
        return [tally.to_dict() for tally in (self.tally, *self._stages) if tally]

    def _take(self, tallies: list[Any]) -> None:
        self.tally, *self._stages = [*map(Tally.from_dict, tallies)] or [None]  # type: ignore[list-item]

    def _view(self, view: dict[str, Any]) -> None:
        """Take what reading needs. The optimizer is set going again only when more samples are wanted."""
        self._take(view["tallies"])
        theta, trouble, self.history, self.run.evaluations, self.run.work = view["tuning"]
        self.tuning = Tuning(theta, trouble)

    def _resume(self) -> None:
        """Go back to where the optimizer last kept its state, or to the start if it keeps none."""
        point = self._point or self._first
        self.oracle.resume(point["oracle"])
        self._take(point["tallies"])
        self._waiting, self._rows = list(point["waiting"]), sum(len(values) for values, _ in point["waiting"])
        self.steps, self._behind = cast(IncrementalOptimizer, self.run.pipeline.optimizer).steps(self.oracle), False

    def _here(self) -> dict[str, Any]:
        return {"oracle": self.oracle.kept, "tallies": self._tallies(), "waiting": list(self._waiting)}

    def _sample(self, samples: int) -> None:
        try:
            while self.samples + self._rows < samples:
                kept, step = self.oracle.kept, next(self.steps)
                if self.run.journal and self.oracle.kept is not kept:
                    self._point = self._here()
                self.tuning = step.tuning
                if step.size:
                    batch = step.batch or self.oracle.draw(step.tuning.theta, step.size)
                    self._waiting.append((batch.values, batch.log_weights))
                    self._rows += len(batch)
                    self.run.notices += batch.notices.difference(self.run.notices)
                if self._rows >= _ROWS_PER_TALLY:
                    self._add(samples)
                    self.run.mark(_NAME, min(self.samples, samples - 1), self._mark, read=False)
        except (BudgetSpent, StopIteration):
            pass
        finally:
            self._add(samples)
            self.history = self.oracle.history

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
        estimate = self.run.read(self.tally).noting(*self.tuning.notices, tuning=self.history)
        notices, law = estimate.notices, self.run.problem.tilted(self.oracle.family, self.tuning.theta)
        # The first terms are large because theta was still poor. Only a tail in the later ones counts.
        if (
            "heavy-weights" in estimate.doubts
            and "heavy-weights" not in self.run.read(reduce(Tally.merge, self._stages)).doubts
        ):
            notices = tuple(notice for notice in notices if notice.code != "heavy-weights")
        return attrs.evolve(
            estimate, parameter=self.tuning.theta, notices=notices, law=law, stream=self.run.stream(_NAME)
        )


@component
class Online:
    """Tune and estimate on the same samples."""

    search: bool = key(SEARCH, default=True)

    needs: ClassVar = (Trait.INCREMENTAL, Trait.INDEPENDENT)
    offers: ClassVar = (Trait.ONE_LAW,)
    defaults: ClassVar = {**DEFAULTS, "optimizer": ["truncated-sa"]}

    def estimate(self, run: Run) -> Estimate:
        family = family_of(run)
        oracle = Oracle(run, family, run.settings.samples or pilot_size(run, family), share=1.0)
        steps = cast(IncrementalOptimizer, run.pipeline.optimizer).steps(oracle)
        martingale = _Martingale(run, oracle, steps, Tuning(family.start))
        return audited(run, family, lambda: sample_until_done(run, martingale), self.search)
