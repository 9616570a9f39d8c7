"""Plain Python functions as payoffs."""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, RunError
from tiltmc._base.rows import by_rows
from tiltmc._base.traits import Trait
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._protocols.payoff import Margins
from tiltmc._protocols.problem import one_per_sample


def _call(function: Callable[[Array], Any], paths: Paths) -> Any:
    # The copy lets a function write to its input.
    return by_rows(function, np.array(paths.x, order="C"))


def _checked_ways(ways: Any) -> Any:
    if isinstance(ways, str) and ways in ("any", "all"):
        return ways
    with suppress(TypeError):
        listed = tuple(tuple(map(operator.index, way)) for way in ways)
        if listed and all(way and min(way) >= 0 for way in listed):
            return listed
    raise JobError(f"expected 'any', 'all', or lists of columns such as [[0, 1], [2]]; got {ways!r}", "ways")


@attrs.frozen
class Function:
    """The mean of `f(x)`, where `f` maps `(n, d)` final states to `(n,)` values."""

    f: Callable[[Array], Any]

    offers: ClassVar = (Trait.OPAQUE, Trait.ROWWISE)

    def reads_dates(self, layout: Layout) -> bool:
        return False

    def values(self, paths: Paths) -> Array:
        return one_per_sample(_call(self.f, paths), paths)


@attrs.frozen
class Event:
    """The probability that `g(x) < 0`, where `g` maps `(n, d)` final states to `(n,)` margins.

    `g` also guides the search for a rare event, so it should fall as the event comes nearer.

    For a system, `g` may return `(n, m)`: a margin for each part, in units of its own. `ways` then says when the
    system fails: if "any" margin is under 0, if "all" are, or if all the columns of one of some lists are.
    """

    g: Callable[[Array], Any] = attrs.field(validator=attrs.validators.is_callable())
    ways: Literal["any", "all"] | Sequence[Sequence[int]] = attrs.field(default="any", converter=_checked_ways)

    offers: ClassVar = (Trait.EVENT, Trait.OPAQUE, Trait.ROWWISE)

    def reads_dates(self, layout: Layout) -> bool:
        return False

    def values(self, paths: Paths) -> Array:
        return self.scored(paths)[0]

    def margins(self, paths: Paths) -> Margins | None:
        found = self._margins(paths)
        return found if found.values.shape[1] > 1 else None

    def _margins(self, paths: Paths) -> Margins:
        returned = np.asarray(_call(self.g, paths))
        several = returned.ndim == 2 and len(returned) == len(paths) and returned.size
        columns = [one_per_sample(column, paths) for column in (returned.T if several else [returned])]
        each = range(len(columns))
        ways = self.ways if not isinstance(self.ways, str) else [each] if self.ways == "all" else [[at] for at in each]
        if (last := max(map(max, ways))) not in each:
            raise RunError(f"`ways` names column {last}, but the event has {len(columns)} margins, counted from 0")
        return Margins(-np.array(columns).T, ways)

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        values, ways = self._margins(paths)
        scores = np.max([values.T[list(way)].min(axis=0) for way in ways], axis=0)
        return np.where(np.isnan(scores), np.nan, scores > 0), scores
