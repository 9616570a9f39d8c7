"""Keep the workers sampling while the error is looked at."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from itertools import islice
from typing import Any

import attrs

from tiltmc._engine.blocks import BlockRunner


class _Feed(deque[object]):
    """Items that may run dry, and then go on."""

    def __iter__(self) -> Iterator[object]:
        return self

    def __next__(self) -> object:
        if not self:
            raise StopIteration
        return self.popleft()


@attrs.define(eq=False)
class Lookahead:
    """One map that lasts for several looks. Results that are never asked for are thrown away, and not counted."""

    runner: BlockRunner
    _feed: _Feed = attrs.field(factory=_Feed)
    _begun: list[object] = attrs.field(factory=list)
    _results: Generator[Any, None, None] | None = None

    def map(self, function: Callable[[Any], Any], items: list[object], likely: list[object]) -> Iterator[Any]:
        """Yield the results of `items`. The workers go on to the `likely` items of the next call."""
        if self._results is None or items != self._begun:
            self.close()
            self._feed = _Feed(items)
            self._results = self.runner.sent(function, self._feed)
        self._feed.extend(likely)
        self._begun = []
        yield from islice(self._results, len(items))
        self._begun = likely

    def close(self) -> None:
        if self._results:
            self._results.close()
        self._results = None
