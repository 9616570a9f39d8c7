"""Share a slow function's rows among more workers than there are blocks.

The blocks, and so all that is drawn and summed, stay as they are. They run in this process, and only their calls of
the user's function go to the workers, in pieces. The clock decides nothing but the size of those pieces.
"""

import hashlib
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, pairwise
from statistics import median
from typing import NamedTuple, Protocol, TypeVar

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.block import note, noted
from tiltmc._base.notice import Notice
from tiltmc._base.rows import RowFunction, calling_by
from tiltmc._checkpoints.digests import digests
from tiltmc._engine.lockstep import Call, in_lockstep
from tiltmc._engine.stages import Stages

S = TypeVar("S")
T = TypeVar("T")

_GRAIN = 4  # BLAS takes rows in fours, so a product keeps its bits if it is cut at multiples of 4
_SLOW = 1e-3  # seconds for a row; under it, a whole block is a short task
_SHORTEST_PIECE = 0.02  # seconds; ten times the cost of sending one
_JITTER = 0.002  # seconds of a call that may be a cold cache or the system's scheduler
_MOST_OWN_WORK = 0.1  # beside the function's time; this process has to do all of it
_ROWS_TO_JUDGE = 256  # with fewer, a block's own work is mostly imports
_BLOCKS_TO_BALANCE = 4  # for each worker; with so many, whole blocks keep all busy
_MOST_AT_ONCE = 64  # blocks, each with a thread and its arrays
_FUNCTIONS_KEPT = 16  # with their digests; a payoff may make a new one for each block
_PROCESS = secrets.token_hex(8)


class _Runner(Protocol):
    @property
    def workers(self) -> int: ...

    def sent(self, function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]: ...

    def here(self, function: Callable[[S], T], item: S) -> T: ...


class _Pace(NamedTuple):
    """The seconds for a row, and those of them that other workers could overlap."""

    seconds: float
    shared: float


@attrs.define
class _Stopwatch:
    """Times a function where it runs. In the driver's own threads, computing may hold the GIL: only waiting counts."""

    driver: str
    rows: int = 0
    seconds: float = 0.0
    shared: float = 0.0

    def __call__(self, function: RowFunction, rows: Array) -> object:
        started, computed = time.perf_counter(), time.process_time()
        answer = function(rows)
        seconds = time.perf_counter() - started - _JITTER
        self.rows, self.seconds = self.rows + len(rows), self.seconds + max(seconds, 0)
        self.shared += max(seconds - (time.process_time() - computed) * (self.driver == _PROCESS), 0)
        return answer

    @property
    def pace(self) -> _Pace:
        return _Pace(self.seconds / max(self.rows, 1), self.shared / max(self.rows, 1))


def _whole(function: Callable[[S], T], driver: str, item: S) -> tuple[T, _Stopwatch, float]:
    started = time.perf_counter()
    with calling_by(watch := _Stopwatch(driver)):
        return function(item), watch, time.perf_counter() - started


class _Piece(NamedTuple):
    answer: Array
    notices: tuple[Notice, ...]
    pace: _Pace


def _piece(function: RowFunction, driver: str, rows: Array) -> _Piece:
    with np.errstate(all="ignore"):
        answer = (watch := _Stopwatch(driver))(function, rows.copy())
    return _Piece(np.array(answer), noted(), watch.pace)


def _cut(rows: Array, length: int) -> list[Array]:
    """No piece is left with one row, for which NumPy takes another way through BLAS."""
    edges = [0, *range(length, len(rows) - 1, length), len(rows)]
    return [rows[start:stop] for start, stop in pairwise(edges)]


def _joined(call: Call, pieces: Sequence[_Piece]) -> Array | None:
    shapes = {piece.answer.shape[1:] if piece.answer.ndim else None for piece in pieces}
    if len(shapes) > 1 or None in shapes or sum(len(piece.answer) for piece in pieces) != len(call.rows):
        return None
    return np.concatenate([piece.answer for piece in pieces])


def _reply(call: Call, answer: Array | None, notices: Iterable[Notice] = ()) -> object:
    for notice in notices:
        note(notice)
    # An answer of the wrong shape is asked for again whole, so that the error speaks of the block.
    return call.function(call.rows) if answer is None else answer.copy()


@attrs.define(eq=False)
class Dealer:
    """Maps over blocks for a payoff that calls its function through `by_rows`."""

    runner: _Runner
    stages: Stages
    _pace: _Pace | None = None
    _busy_itself: bool = False
    _digests: deque[tuple[RowFunction, str]] = attrs.field(factory=lambda: deque(maxlen=_FUNCTIONS_KEPT))

    def _name(self, call: Call) -> str:
        """Name a call for the checkpoint. A payoff may ask several functions about the same rows."""
        digest = next((digest for function, digest in self._digests if function is call.function), None)
        if digest is None:
            self._digests.append((call.function, digest := repr(sorted(digests({"f": call.function}, set()).items()))))
        return hashlib.sha256(digest.encode() + call.rows.tobytes()).hexdigest()[:24]

    def _deals(self, blocks: int) -> bool:
        if self._pace is None or self.stages.answers:
            return True
        workers = self.runner.workers
        idle = blocks < _BLOCKS_TO_BALANCE * workers and blocks % workers > 0 and self._pace.shared >= _SLOW
        return not self._busy_itself and (idle or (self.stages.keeps_answers and self._pace.seconds >= _SLOW))

    def map(self, function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
        items, ahead = iter(items), deque[S]()
        while True:
            workers = self.runner.workers
            ahead.extend(islice(items, max(_BLOCKS_TO_BALANCE * workers - len(ahead), 0)))
            if not ahead:
                return
            if not self._deals(len(ahead)):
                break
            yield from self._dealt(function, [ahead.popleft() for _ in range(min(len(ahead), workers, _MOST_AT_ONCE))])
        for result, watch, seconds in self.runner.sent(partial(_whole, function, _PROCESS), chain(ahead, items)):
            self._pace = watch.pace if watch.rows else self._pace
            self._judge(watch.rows, seconds - watch.seconds)
            yield result

    def _judge(self, rows: int, own_seconds: float) -> None:
        if self._pace and rows >= _ROWS_TO_JUDGE:
            self._busy_itself = own_seconds > _MOST_OWN_WORK * rows * self._pace.seconds

    def _dealt(self, function: Callable[[S], T], items: list[S]) -> list[T]:
        rows, own_seconds = 0, -time.perf_counter()

        def answer(calls: list[Call]) -> list[Callable[[], object]]:
            nonlocal rows, own_seconds
            own_seconds += time.perf_counter()
            replies, rows = self._replies(calls), rows + sum(len(call.rows) for call in calls)
            own_seconds -= time.perf_counter()
            return replies

        results = in_lockstep([partial(self.runner.here, function, item) for item in items], answer)
        self._pace = self._pace if rows else self._pace or _Pace(0.0, 0.0)
        self._judge(rows, own_seconds + time.perf_counter())
        return results

    def _length(self, sizes: list[int]) -> int:
        """Return the fewest rows for a piece that leave at most one to a worker, who then pays for one call."""
        assert self._pace
        workers, least = self.runner.workers, _SHORTEST_PIECE / max(self._pace.shared, 1e-12)
        length = _GRAIN * int(-(-max(sum(sizes) / workers, least) // _GRAIN))
        while length < max(sizes) and sum(-(-max(size - 1, 1) // length) for size in sizes) > workers:
            length += _GRAIN
        return length

    def _evaluated(self, function: RowFunction, parts: list[Array]) -> Iterator[_Piece]:
        paces = []
        for piece in self.runner.sent(partial(_piece, function, _PROCESS), parts):
            paces.append(piece.pace)
            if len(paces) == len(parts):
                self._pace = _Pace(*map(median, zip(*paces, strict=True)))
            yield piece

    def _asked(self, function: RowFunction, arrays: list[Array]) -> Iterator[list[_Piece]]:
        """Yield the pieces of each array's answer. A run's first few rows go alone, to show how slow the rest are."""
        first: list[_Piece] = []
        if self._pace is None:
            first = list(self._evaluated(function, _cut(arrays[0], _GRAIN)[:1]))
            arrays = [arrays[0][len(_cut(arrays[0], _GRAIN)[0]) :], *arrays[1:]]
        length = self._length(list(map(len, arrays)))
        cuts = [_cut(rows, length) if len(rows) or not first else [] for rows in arrays]
        pieces = self._evaluated(function, [part for cut in cuts for part in cut])
        for at, cut in enumerate(cuts):
            yield [*(() if at else first), *islice(pieces, len(cut))]

    def _replies(self, calls: list[Call]) -> list[Callable[[], object]]:
        stages, replies = self.stages, dict[int, Callable[[], object]]()
        unknown: dict[int, list[int]] = {}
        for at, call in enumerate(calls):
            if stages.answers and (known := stages.answers.get(self._name(call))) is not None:
                replies[at] = partial(_reply, call, known)
            else:
                alike = (one for one, other in enumerate(calls) if other.function in (call.function,))
                unknown.setdefault(next(alike), []).append(at)
        for first, places in unknown.items():
            asked = self._asked(calls[first].function, [calls[at].rows for at in places])
            for at, pieces in zip(places, asked, strict=True):
                answer, notices = _joined(calls[at], pieces), [one for piece in pieces for one in piece.notices]
                replies[at] = partial(_reply, calls[at], answer, notices)
                slow = median(piece.pace.seconds for piece in pieces) >= _SLOW
                if stages.keeps_answers and slow and answer is not None and answer.dtype.kind in "bif" and not notices:
                    stages.keep_answer(self._name(calls[at]), answer)
        return [replies[at] for at in range(len(calls))]
