"""One run in progress: its pipeline, its budget, and the way from blocks to workers."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import attrs

from tiltmc._compose import Pipeline
from tiltmc._errors import RunError
from tiltmc._estimate import Estimate, Notice
from tiltmc._job import Settings
from tiltmc._kernels import Kernels
from tiltmc._problem import Problem
from tiltmc._protocols import Mapper, Sampler
from tiltmc._random import Points, Stream
from tiltmc._reading import read
from tiltmc._tally import Tally

T = TypeVar("T")

_BLOCK_NUMBERS = 2**17  # about the size of an L2 cache
_MOST_NUMBERS = 2**22
_FEWEST_ROWS, _MOST_ROWS = 512, 2**14
_NUMBERS_WORTH_COMPILING = 2**19


def _block_groups(dim: int, group: int) -> int:
    rows = min(max(_BLOCK_NUMBERS // dim, _FEWEST_ROWS), _MOST_ROWS, _MOST_NUMBERS // dim)
    return 1 << (max(rows // group, 1).bit_length() - 1)


def _spans(start: int, stop: int, dim: int, group: int) -> Iterator[tuple[int, int]]:
    """Cut rows into aligned blocks. Their sizes never depend on the executor, so neither do the bits."""
    longest = _block_groups(max(dim, 1), group)
    at, end = start // group, stop // group
    while at < end:
        length = min(longest, at & -at or longest, end - at)
        yield at * group, length * group
        at += length


def _on_block(
    task: Callable[[Points], T],
    sampler: Sampler,
    stream: Stream,
    dim: int,
    kernels: Kernels,
    span: tuple[int, int],
) -> T:
    uniforms = sampler.uniforms(stream.child("sampler"), dim, *span)
    if uniforms.shape != (span[1], dim):
        raise RunError(f"the sampler returned shape {uniforms.shape}; expected {(span[1], dim)}")
    return task(Points(uniforms, stream.child(span[0]), kernels))


@attrs.define(eq=False)
class Run:
    """What an estimator works with.

    `evaluations` counts the payoff's evaluations so far, and `reserved` holds some back from sampling.
    `notices` and `diagnostics` gather what belongs in the result, even if the run is interrupted.
    """

    pipeline: Pipeline
    settings: Settings
    _mapper: Mapper
    _compiled: Mapping[str, str]
    _watch: Callable[["Run", Estimate | None], None] | None = None
    _started: float = attrs.field(factory=time.perf_counter)
    _numbers: int = 0
    _streams: int = 0
    evaluations: int = 0
    reserved: int = 0
    notices: list[Notice] = attrs.field(factory=list)
    diagnostics: dict[str, Any] = attrs.field(factory=dict)

    @property
    def problem(self) -> Problem:
        return Problem(self.pipeline.model, self.pipeline.payoff)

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
    def kernels(self) -> Kernels:
        """The compiled kernels, once the run has done enough work to be worth loading them."""
        return Kernels(self._compiled if self._numbers >= _NUMBERS_WORTH_COMPILING else {})

    def stream(self) -> Stream:
        """Return a new random stream, independent of all before it."""
        assert self.settings.seed is not None
        self._streams += 1
        return Stream(self.settings.seed).child(self._streams)

    def read(self, tally: Tally | None) -> Estimate:
        """Return what a tally shows: the value, its interval, and any reason to doubt it."""
        return read(tally, self.settings, self.problem.traits)

    def report(self, estimate: Estimate | None = None) -> None:
        """Show progress, if the user asked for it."""
        if self._watch:
            self._watch(self, estimate)

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Apply a pure function to each item on the executor, and yield the results in order."""
        for result in self._mapper(function, items):
            yield result
            self.report()

    def blocks(
        self, task: Callable[[Points], T], dim: int, sampler: Sampler, stream: Stream, start: int, stop: int
    ) -> Iterator[T]:
        """Apply `task` to the points of rows `start` to `stop`, block by block. It counts no evaluations."""
        self._numbers += (stop - start) * dim
        on_block = partial(_on_block, task, sampler, stream, dim, self.kernels)
        return self.map(on_block, _spans(start, stop, dim, sampler.replicates.size))
