"""The block loop: a mergeable summary of as many samples as are asked for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array
from tiltmc._base.block import noted
from tiltmc._base.errors import BudgetSpent
from tiltmc._base.notice import Notice
from tiltmc._base.random import Points, Stream
from tiltmc._base.tables import Table
from tiltmc._engine.blocks import on_bundles
from tiltmc._engine.lookahead import Lookahead
from tiltmc._engine.run import Run
from tiltmc._protocols.estimate import Estimate
from tiltmc._protocols.model import DifferentiableModel
from tiltmc._protocols.problem import Integrand, ProblemIntegrand
from tiltmc._protocols.sampler import Replicates, Sampler
from tiltmc._statistics.tally import Tally

_BLOCKS_BEFORE_LOOKING_AHEAD = 64  # what is then thrown away is a small share of the work

_Part = tuple[Any, int, int, tuple[Notice, ...]]  # a summary, its evaluations, its samples and their notices


def _with_notices(summarise: Callable[[Points], tuple[Any, int]], points: Points) -> _Part:
    return *summarise(points), len(points), noted()


@attrs.define(eq=False)
class AbstractSeries(ABC):
    """Samples from one stream, merged in order. Memory does not grow with their number.

    With a checkpoint, its progress is stored and resumed. `cost` is the most evaluations of one sample. A
    `label` tells two series on one stream apart.
    """

    run: Run
    integrand: Any
    sampler: Sampler
    stream: Stream = attrs.field(default=attrs.Factory(lambda self: self.run.stream(), takes_self=True))
    cost: int = 1
    label: str = ""
    summary: Any = None
    samples: int = 0
    _evaluations: int = 0
    _notices: tuple[Notice, ...] = ()

    @abstractmethod
    def task(self) -> Callable[[Points], tuple[Any, int]]:
        """Return a pure function from a block's points to its summary and its evaluations."""

    @abstractmethod
    def merged(self, earlier: Any, later: Any) -> Any: ...

    def stored(self, summary: Any) -> Any:
        """Return a summary as numbers, arrays, lists and dicts."""
        return summary

    def restored(self, data: Any) -> Any:
        return data

    @property
    def replicates(self) -> Replicates:
        return self.sampler.replicates

    @property
    def notices(self) -> tuple[Notice, ...]:
        return self._notices

    @property
    def _scored(self) -> bool:
        """Whether its samples carry the scores of the job's sensitivities."""
        return bool(self.run.settings.sensitivities) and supports(self.run.problem.model, DifferentiableModel)

    @property
    def _name(self) -> str:
        return self.stream.name + self.label + str(self.run.settings.sensitivities) * self._scored

    @property
    def kept(self) -> int:
        """The most samples that the checkpoint holds of it, at a count that was read."""
        marks = self.run.journal.trails.get(self._name, ()) if self.run.journal else ()
        return max((mark["samples"] for mark in marks if mark["read"]), default=0)

    def extend(self, samples: int) -> None:
        """Sample on until there are `samples` in all, or a budget runs out."""
        run, name, size = self.run, self._name, self.integrand.size
        # The choice of kernels must not depend on where a run was resumed.
        run.expect((samples - self.samples) * max(size.dim, size.work))
        if mark := run.recall(name, self.samples, samples):
            run.evaluations += mark["evaluations"] - self._evaluations
            self.summary, self.samples = self.restored(mark["summary"]), mark["samples"]
            self._evaluations, self._notices = mark["evaluations"], tuple(Notice(*n) for n in mark["notices"])
        stop = int(min(samples, self.samples + run.evaluations_left / self.cost))
        try:
            for summary, cost, count, notices in self._parts(stop):
                summary = self.merged(self.summary, summary) if self.samples else summary
                self.summary, self.samples = summary, self.samples + count
                run.evaluations, self._evaluations = run.evaluations + cost, self._evaluations + cost
                self._notices = tuple(dict.fromkeys(self._notices + notices))
                run.mark(name, self.samples, self._mark, read=False)
                if run.out_of_time:
                    break
        except BudgetSpent:
            pass
        finally:
            run.mark(name, self.samples, self._mark, read=True)

    def _parts(self, stop: int) -> Iterator[_Part]:
        task = partial(_with_notices, self.task())
        return self.run.blocks(task, self.integrand.size, self.sampler, self.stream, self.samples, stop, expected=True)

    def _mark(self) -> Table:
        notices = [attrs.astuple(notice) for notice in self._notices]
        return {"summary": self.stored(self.summary), "evaluations": self._evaluations, "notices": notices}


def _slopes(values: Array, scores: Array, weighted: bool) -> Array:
    """Untilted scores have a mean of 0, so the mean of the other samples' values can be taken off for nothing."""
    if not weighted and len(values) > 1:
        values = (values - values.mean()) * len(values) / (len(values) - 1)
    return values * scores[0] + scores[1]


def _tallies(integrand: Integrand, replicates: Replicates, points: Points) -> tuple[list[Tally], int]:
    terms = integrand(points)
    rows = terms.values.reshape(-1, len(points))
    if terms.scores is not None:
        rows = np.vstack([rows, _slopes(terms.values, terms.scores, terms.log_weights is not None)])
    tallies = [Tally.of(attrs.evolve(terms, values=row), replicates) for row in rows]
    return tallies, terms.evaluations or len(points)


def _merged(earlier: list[Tally], later: list[Tally]) -> list[Tally]:
    return [old.merge(new) for old, new in zip(earlier, later, strict=True)]


def _merged_parts(earlier: _Part, later: _Part) -> _Part:
    return _merged(earlier[0], later[0]), earlier[1] + later[1], earlier[2] + later[2], later[3]  # notices accrue


@attrs.define(eq=False)
class Series(AbstractSeries):
    """The mean of an `Integrand`, or of each row of its values. The workers merge the tallies of a long one."""

    _ahead: tuple[Lookahead, Callable[[int], int]] | None = attrs.field(default=None, init=False)

    @contextmanager
    def looking_ahead(self, following: Callable[[int], int]) -> Iterator[None]:
        """Within this, the workers sample on from each count to the one that is `following` it."""
        self._ahead = (lookahead := Lookahead(self.run._runner), following)
        try:
            yield
        finally:
            self._ahead = None
            lookahead.close()

    def _parts(self, stop: int) -> Iterator[_Part]:
        if (type(self).task, type(self).merged) != (Series.task, Series.merged):  # they may need the run, or change
            return super()._parts(stop)
        runner, size = self.run._runner, self.integrand.size
        function = on_bundles(partial(_with_notices, self.task()), _merged_parts, size, self.sampler, self.stream)
        bundles = partial(runner.bundles, size, self.sampler)
        # The user's own code is never run in vain, and the choice of kernels must be past.
        free = not runner.opaque and not runner.dealer and runner.kernels == runner.compiled and runner.workers > 1
        if self._ahead and free and stop >= _BLOCKS_BEFORE_LOOKING_AHEAD * runner.longest_block(stop, size):
            lookahead, following = self._ahead
            likely = int(min(following(stop), self.samples + self.run.evaluations_left / self.cost))
            return lookahead.map(function, list(bundles(self.samples, stop)), list(bundles(stop, likely)))
        return runner.map(function, bundles(self.samples, stop))

    def task(self) -> Callable[[Points], tuple[list[Tally], int]]:
        return partial(_tallies, self.integrand, self.replicates)

    def merged(self, earlier: list[Tally], later: list[Tally]) -> list[Tally]:
        return _merged(earlier, later)

    def stored(self, summary: list[Tally]) -> Any:
        return [tally.to_dict() for tally in summary]

    def restored(self, data: Any) -> list[Tally]:
        return [Tally.from_dict(part) for part in data]

    def tally(self, row: int = 0) -> Tally | None:
        return self.summary[row] if self.samples else None

    def read(self, row: int = 0) -> Estimate:
        problem = self.integrand.problem if supports(self.integrand, ProblemIntegrand) else None
        found = self.run.read(self.tally(row), problem=problem).noting(*self.notices)
        slopes = [self.run.read(one, jumps=True) for one in self.summary[1:]] if self._scored and self.samples else []
        return attrs.evolve(found, law=self.integrand, stream=self.stream, slopes=slopes)
