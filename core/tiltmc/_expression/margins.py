"""Take an expression's margin apart into simple ones: `or` and `max(x) > c` are unions, and `and` is a corner.

A margin holds where it is positive. Any rising function of a maximum is the maximum of that function's values, so
the search goes down through sums, constant factors and the like, and splits at the first extreme that it meets.
"""

from collections.abc import Callable
from itertools import product
from math import prod

import attrs
import numpy as np

from tiltmc._base.errors import JobError
from tiltmc._expression.tape import Node, Tape

Ways = list[tuple[Node, ...]]

_MOST = 1024  # margins in all the ways; each costs every sample a product with the normals
_GREATEST, _LEAST = {"max", "maximum", "fmax"}, {"min", "minimum", "fmin"}
_RISING = {"exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "tanh", "sinh"}
_ENTRYWISE = {"add", "subtract", "multiply", "divide", "negative", "abs", "maximum", "minimum", "fmax", "fmin"}


@attrs.frozen
class _Splitter:
    tape: Tape

    def _entry(self, node: Node, at: tuple[int, ...]) -> Node:
        """Return one entry of an array, as an expression of its operands' entries where that shows an extreme."""
        if not node.shape:
            return node
        own = at[len(at) - len(node.shape) :]
        at = tuple(min(index, length - 1) for index, length in zip(own, node.shape, strict=True))
        if node.operation == "stack":
            return self._entry(node.inputs[at[0]], at[1:])
        if node.operation in _ENTRYWISE | _RISING:
            return self.tape.apply(node.operation, *(self._entry(part, at) for part in node.inputs))
        return self.tape.apply("index", node, self.tape.subscript(at))

    def _contenders(self, node: Node, alone: bool) -> list[Node]:
        """Return the numbers of which a node is the greatest or the least, if it is one."""
        apply, first = self.tape.apply, node.inputs[0]
        if node.operation in ("max", "min"):
            if prod(first.shape) > _MOST:
                raise OverflowError
            return [self._entry(first, at) for at in np.ndindex(first.shape)]
        if node.operation == "abs":
            return [first, apply("negative", first)]
        if alone and node.operation == "multiply" and first is node.inputs[1]:
            signed = apply("multiply", first, apply("abs", first))
            return [signed, apply("negative", signed)]
        return list(node.inputs) if node.operation in _GREATEST | _LEAST else []

    def _split(self, node: Node, alone: bool) -> tuple[bool, list[Node]] | None:
        """Return whether a node is the greatest of some simpler ones, or else the least, and those."""
        if not node.inputs:
            return None
        if contenders := self._contenders(node, alone):
            return node.operation not in _LEAST, contenders
        for at, part in enumerate(node.inputs):
            constant = all(other.is_constant for other in node.inputs if other is not part)
            if (rises := _rises(node, at)) is not None and (found := self._split(part, alone and constant)):
                before, after = node.inputs[:at], node.inputs[at + 1 :]
                return found[0] == rises, [self.tape.apply(node.operation, *before, one, *after) for one in found[1]]
        return None

    def ways(self, margin: Node, spend: Callable[[], None]) -> Ways:
        spend()
        if margin.is_constant:
            return [()] * bool(margin.data > 0)
        if not (found := self._split(margin, True)):
            return [(margin,)]
        parts = [self.ways(part, spend) for part in found[1]]
        if found[0]:
            return list(dict.fromkeys(way for part in parts for way in part))
        if prod(map(len, parts)) * len(parts) > _MOST:
            raise OverflowError
        return [tuple(dict.fromkeys(one for way in chosen for one in way)) for chosen in product(*parts)]


def _rises(node: Node, at: int) -> bool | None:
    """Tell whether a node rises with one of its operands or falls, if it always does the same."""
    other = node.inputs[at - 1]
    if node.operation in ("add", "subtract", "negative") or node.operation in _RISING:
        return node.operation != "negative" and (node.operation, at) != ("subtract", 1)
    if other.is_constant and (node.operation == "multiply" or (node.operation, at) == ("divide", 0)):
        return bool(other.data > 0)
    return None


def ways_of(tape: Tape, margin: Node) -> Ways:
    """Return the ways in which a scalar margin can hold, each as the margins that must then all hold."""
    visits = iter(range(4 * _MOST))

    def spend() -> None:
        if next(visits, None) is None:
            raise OverflowError

    try:
        ways = _Splitter(tape).ways(margin, spend)
    except (OverflowError, RecursionError, JobError):
        return [(margin,)]
    return ways if all(ways) and 0 < sum(map(len, ways)) <= _MOST else [(margin,)]
