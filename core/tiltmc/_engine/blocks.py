"""The way from rows of samples to blocks, and from blocks to workers."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import attrs

from tiltmc._base.abilities import supports
from tiltmc._base.block import Demand, awaited, in_block, keep_time
from tiltmc._base.errors import RunError
from tiltmc._base.random import Points, Stream
from tiltmc._engine.budget import Budget
from tiltmc._engine.dealer import Dealer
from tiltmc._engine.report import Watch
from tiltmc._protocols.estimate import Estimate
from tiltmc._protocols.executor import Mapper, ParallelMapper
from tiltmc._protocols.problem import Size
from tiltmc._protocols.sampler import Sampler

S = TypeVar("S")
T = TypeVar("T")
Span = tuple[int, int]

_BLOCK_NUMBERS = 2**18  # smaller blocks spend their time in Python, and larger ones leave the cache
_MOST_NUMBERS = 2**22  # 32 MB for each array of a block
_FEWEST_ROWS, _MOST_ROWS = 512, 2**14  # the same two reasons, for very wide and very narrow samples
_FEWEST_OPAQUE_ROWS = 256  # a first pilot of 1,024 still keeps four workers busy
_NUMBERS_WORTH_COMPILING = 2**19  # smaller jobs end before numba has loaded
_BUNDLES_IN_A_DOUBLING = 2048  # four for each of 512 workers
_LARGEST_BUNDLE = 1024  # blocks, or about two seconds of cheap samples


def _spans(start: int, stop: int, group: int, longest: Callable[[int], int]) -> Iterator[Span]:
    """Cut rows into aligned blocks. Their sizes never depend on the executor, so neither do the bits."""
    at, end = start // group, stop // group
    while at < end:
        most = 1 << (max(longest(at * group) // group, 1).bit_length() - 1)
        length = min(most, at & -at or most, end - at)
        yield at * group, length * group
        at += length


def _on_block(task: Callable[[Points], T], sampler: Sampler, stream: Stream, dim: int, span: Span) -> T:
    uniforms = sampler.uniforms(stream.child("sampler"), dim, *span)
    if uniforms.shape != (span[1], dim):
        raise RunError(f"the sampler returned shape {uniforms.shape}; expected {(span[1], dim)}")
    return task(Points(uniforms, stream.child(span[0])))


def _on_bundle(
    on_block: Callable[[Span], T], merge: Callable[[T, T], T], group: int, bundle: tuple[int, int, int]
) -> T:
    start, length, rows = bundle
    blocks = _spans(start, start + length, group, lambda _: rows)
    summary = on_block(next(blocks))
    for span in blocks:
        keep_time()
        summary = merge(summary, on_block(span))
    return summary


@attrs.define(eq=False)
class BlockRunner:
    """With `opaque`, the payoff is the user's own code, which may be slow."""

    budget: Budget
    mapper: Mapper
    compiled: Mapping[str, str]
    watch: Watch | None = None
    opaque: bool = False
    dealer: Dealer | None = None

    @property
    def workers(self) -> int:
        return self.mapper.workers if supports(self.mapper, ParallelMapper) else 1

    @property
    def kernels(self) -> Mapping[str, str]:
        """The compiled kernels, once the run has met enough work to be worth loading them."""
        return self.compiled if self.budget.work >= _NUMBERS_WORTH_COMPILING else {}

    def report(self, estimate: Estimate | None = None) -> None:
        """Show progress, if the user asked for it."""
        if self.watch:
            self.watch(self.budget, estimate)

    def expect(self, numbers: int) -> None:
        """Count work that is about to be done."""
        self.budget.work += max(numbers, 0)

    def map(self, function: Callable[[Any], T], items: Iterable[object]) -> Iterator[T]:
        """Apply a pure function to each item on the executor, and yield the results in order."""
        return self.dealer.map(function, items) if self.dealer else self.sent(function, items)

    def here(self, function: Callable[[S], T], item: S) -> T:
        return in_block(function, self.kernels, Demand(), (item, self.budget.seconds_left))

    def sent(self, function: Callable[[S], T], items: Iterable[S]) -> Generator[T, None, None]:
        timed = map(lambda item: (item, self.budget.seconds_left), items)  # noqa: C417  (a generator cannot go on)
        demand = Demand()
        try:
            results = self.mapper(partial(in_block, function, self.kernels, demand), timed)
            for result in awaited(iter(results), self.budget.settings.max_seconds - self.budget.seconds):
                yield result
                self.report()
        finally:
            demand.wanted = False

    def longest_block(self, at: int, size: Size) -> int:
        """Return the most rows for a block that starts at row `at`."""
        width = max(size.dim, size.width, 1)
        rows = min(max(_BLOCK_NUMBERS // width, _FEWEST_ROWS, size.rows), _MOST_ROWS, _MOST_NUMBERS // width)
        return min(rows, max(at // 8, _FEWEST_OPAQUE_ROWS)) if self.opaque else rows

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
        spans = _spans(start, stop, sampler.replicates.size, partial(self.longest_block, size=size))
        return self.map(partial(_on_block, task, sampler, stream, size.dim), spans)

    def bundles(self, size: Size, sampler: Sampler, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Cut rows into bundles: a first row, a length, and the rows of a block. A long series has many blocks in each.

        Like blocks, they depend on their place alone, so summaries are merged in one order wherever that is done.
        """

        def longest(at: int) -> int:
            rows = self.longest_block(at, size)
            return min(max(at // _BUNDLES_IN_A_DOUBLING, rows), _LARGEST_BUNDLE * rows)

        spans = _spans(start, stop, sampler.replicates.size, longest)
        return ((at, length, self.longest_block(at, size)) for at, length in spans)


def on_bundles(
    task: Callable[[Points], T], merge: Callable[[T, T], T], size: Size, sampler: Sampler, stream: Stream
) -> Callable[[tuple[int, int, int]], T]:
    """Return a pure function from a bundle to the merged results of its blocks."""
    return partial(_on_bundle, partial(_on_block, task, sampler, stream, size.dim), merge, sampler.replicates.size)
