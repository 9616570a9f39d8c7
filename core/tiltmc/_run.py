"""One run in progress: its pipeline, its budget, and the way from blocks to workers."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import attrs

from tiltmc._block import Demand, in_block
from tiltmc._compose import Pipeline
from tiltmc._errors import RunError
from tiltmc._estimate import Estimate, Notice
from tiltmc._job import Settings, make_component, table_of
from tiltmc._journal import Journal, as_stored
from tiltmc._problem import Problem, Size
from tiltmc._protocols import Mapper, Sampler
from tiltmc._random import Points, Stream
from tiltmc._reading import after_stopping, read, student
from tiltmc._tally import Tally
from tiltmc._traits import Trait

T = TypeVar("T")

_BLOCK_NUMBERS = 2**18  # smaller blocks spend their time in Python, and larger ones leave the cache
_MOST_NUMBERS = 2**22
_FEWEST_ROWS, _MOST_ROWS = 512, 2**14
_FEWEST_OPAQUE_ROWS = 256
_LONGEST_HISTORY = 64
_NUMBERS_WORTH_COMPILING = 2**19


def _spans(start: int, stop: int, group: int, longest: Callable[[int], int]) -> Iterator[tuple[int, int]]:
    """Cut rows into aligned blocks. Their sizes never depend on the executor, so neither do the bits."""
    at, end = start // group, stop // group
    while at < end:
        most = 1 << (max(longest(at * group) // group, 1).bit_length() - 1)
        length = min(most, at & -at or most, end - at)
        yield at * group, length * group
        at += length


def _on_block(
    task: Callable[[Points], T],
    sampler: Sampler,
    stream: Stream,
    dim: int,
    span: tuple[int, int],
) -> T:
    uniforms = sampler.uniforms(stream.child("sampler"), dim, *span)
    if uniforms.shape != (span[1], dim):
        raise RunError(f"the sampler returned shape {uniforms.shape}; expected {(span[1], dim)}")
    return task(Points(uniforms, stream.child(span[0])))


@attrs.define(eq=False)
class Run:
    """What an estimator works with.

    `evaluations` counts the payoff's evaluations so far, and `reserved` holds some back from sampling. `work`
    counts the numbers that the samples go through.
    `notices`, `diagnostics` and the `measure` in use go to the result, even after Ctrl-C.
    """

    pipeline: Pipeline
    settings: Settings
    _mapper: Mapper
    _compiled: Mapping[str, str]
    _watch: Callable[["Run", Estimate | None], None] | None = None
    _started: float = attrs.field(factory=time.perf_counter)
    work: int = 0
    _streams: int = 0
    _stage: str = ""
    _problem: Problem | None = None
    journal: Journal | None = None
    measure: Any = None
    evaluations: int = 0
    reserved: int = 0
    notices: list[Notice] = attrs.field(factory=list)
    diagnostics: dict[str, Any] = attrs.field(factory=dict)

    @property
    def problem(self) -> Problem:
        self._problem = self._problem or Problem(self.pipeline.model, self.pipeline.payoff)
        return self._problem

    @contextmanager
    def on(self, problem: Problem) -> Iterator[None]:
        """Work on another problem for a while, within the same budgets."""
        kept = self.pipeline, self._problem
        self.pipeline = attrs.evolve(self.pipeline, model=problem.model, payoff=problem.payoff)
        self._problem = problem
        try:
            yield
        finally:
            self.pipeline, self._problem = kept

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def budget(self) -> int:
        """The evaluations allowed in all."""
        return self.settings.max_evaluations or 10**18

    @property
    def evaluations_left(self) -> int:
        return self.budget - self.evaluations - self.reserved

    @property
    def spent(self) -> float:
        """The share that is gone of the time or the evaluations, whichever is greater."""
        return max(self.evaluations / self.budget, self.seconds / self.settings.max_seconds)

    @property
    def out_of_time(self) -> bool:
        return self.seconds >= self.settings.max_seconds

    @property
    def kernels(self) -> Mapping[str, str]:
        """The compiled kernels, once the run has met enough work to be worth loading them."""
        return self._compiled if self.work >= _NUMBERS_WORTH_COMPILING else {}

    def expect(self, numbers: int) -> None:
        """Count work that is about to be done."""
        self.work += max(numbers, 0)

    def make(self, kind: str, table: Any) -> Any:
        """Return the component for a name or a table, or the job's own for None."""
        return getattr(self.pipeline, kind) if table is None else make_component(kind, table)

    def table(self, kind: str, component: Any) -> Any:
        """Return a component's table, which `make` accepts. It is None if it holds Python objects."""
        table = table_of(kind, component)
        return None if "'python" in repr(table) else table

    def stream(self, name: str | int | None = None) -> Stream:
        """Return a new random stream, independent of all before it; or the one of that name."""
        assert self.settings.seed is not None
        self._streams += name is None
        return Stream(self.settings.seed).child(self._stage).child(self._streams if name is None else f"/{name}")

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Run a stage of tuning, or look its outcome up in the checkpoint.

        The outcome must be made of numbers, text, arrays, lists and dicts. None means failure, and is not kept.
        """
        journal = None if self._stage else self.journal
        if journal and (kept := journal.stages.get(name)):
            self.evaluations, self.work = self.evaluations + kept["evaluations"], self.work + kept["numbers"]
            self.notices += [Notice(*notice) for notice in kept["notices"]]
            self.diagnostics |= kept["diagnostics"]
            return kept["outcome"]
        outer, streams, evaluations, numbers = self._stage, self._streams, self.evaluations, self.work
        notices, known = len(self.notices), dict(self.diagnostics)
        self._stage, self._streams = f"{outer}/{name}", 0
        try:
            outcome = as_stored(compute())
        finally:
            self._stage, self._streams = outer, streams
        if journal and outcome is not None:
            journal.stages[name] = {
                "outcome": outcome,
                "evaluations": self.evaluations - evaluations,
                "numbers": self.work - numbers,
                "notices": [attrs.astuple(notice) for notice in self.notices[notices:]],
                "diagnostics": {key: item for key, item in self.diagnostics.items() if item is not known.get(key)},
            }
            journal.save()
        return outcome

    def recall(self, name: str, held: int, wanted: int, *, beyond: bool = True) -> dict[str, Any] | None:
        """Return the stored mark from which a series that holds `held` samples should go on, if there is one."""
        journal = None if self._stage else self.journal
        return (
            journal.nearest(name, held, wanted, beyond and not self.settings.samples)
            if journal and wanted > held
            else None
        )

    def mark(self, name: str, samples: int, state: Callable[[], dict[str, Any]], *, read: bool) -> None:
        """Store a series' state: always at a count that is `read`, and otherwise every few seconds."""
        if self.journal and not self._stage and samples and (read or self.journal.due):
            self.journal.mark(name, as_stored(state()) | {"samples": samples, "read": read})

    def read(self, tally: Tally | None, *, problem: Problem | None = None, jumps: bool = False) -> Estimate:
        """Return what a tally shows: the value, its interval, and any reason to doubt it.

        Its terms are those of `problem`, or of the run's own. With `jumps`, they may jump where the payoff does not.
        """
        return read(tally, self.settings, () if jumps else (problem or self.problem).traits)

    def student(self, freedom: float) -> float:
        """Return the half-width of the job's interval, in standard errors with so many degrees of freedom."""
        return student(self.settings.confidence, after_stopping(freedom, self.settings))

    def short(self, estimate: Estimate) -> Estimate:
        """Return the estimate with a notice that a budget ran out, and of how far it got."""
        settings, budget = self.settings, "max_seconds" if self.out_of_time else "max_evaluations"
        if settings.samples:
            short = f"after {estimate.samples:,} of {settings.samples:,} samples"
        else:
            short = (
                f"at a half-width of {estimate.half_width:.3g}, with {settings.tolerance(estimate.value):.3g} asked for"
            )
        message = f"`{budget}` ran out {short if estimate.samples else 'at once'}. Raise it, or ask for less."
        return estimate.noting(Notice("budget", message))

    def report(self, estimate: Estimate | None = None) -> None:
        """Show progress, if the user asked for it."""
        if self._watch:
            self._watch(self, estimate)

    def trace(self, estimate: Estimate) -> None:
        """Add an estimate to the history that pictures show, which is thinned so that it stays short."""
        if estimate.samples:
            point = {"samples": estimate.samples, "value": estimate.value, "interval": list(estimate.interval)}
            earlier = [old for old in self.diagnostics.get("history", ()) if old["samples"] < estimate.samples]
            self.diagnostics["history"] = [*(earlier if len(earlier) < _LONGEST_HISTORY else earlier[::2]), point]

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Apply a pure function to each item on the executor, and yield the results in order."""
        timed = ((item, self.settings.max_seconds - self.seconds) for item in items)
        demand = Demand()
        try:
            for result in self._mapper(partial(in_block, function, self.kernels, demand), timed):
                yield result
                self.report()
        finally:
            demand.wanted = False

    def longest_block(self, at: int, size: Size) -> int:
        """Return the most rows for a block that starts at row `at`."""
        width = max(size.dim, size.width, 1)
        rows = min(max(_BLOCK_NUMBERS // width, _FEWEST_ROWS, size.rows), _MOST_ROWS, _MOST_NUMBERS // width)
        # The user's own code may be slow, and then even a few samples should be shared among the workers.
        return min(rows, max(at // 8, _FEWEST_OPAQUE_ROWS)) if Trait.OPAQUE in self.problem.traits else rows

    def blocks(
        self,
        task: Callable[[Points], T],
        size: Size,
        sampler: Sampler,
        stream: Stream,
        start: int,
        stop: int,
        *,
        expected: bool = False,
    ) -> Iterator[T]:
        """Apply `task` to the points of rows `start` to `stop`, block by block. It counts no evaluations."""
        self.expect(0 if expected else (stop - start) * max(size.dim, size.work))
        longest = partial(self.longest_block, size=size)
        on_block = partial(_on_block, task, sampler, stream, size.dim)
        return self.map(on_block, _spans(start, stop, sampler.replicates.size, longest))
