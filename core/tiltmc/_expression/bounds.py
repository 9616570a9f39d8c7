"""Interval arithmetic: the least and the greatest that a value can be while one variable runs over a range."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from tiltmc._base.errors import JobError
from tiltmc._expression.tape import Node, Tape, needed

_ALL, _POSITIVE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (-1.0, 1.0)
_DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), _POSITIVE),
    **dict.fromkeys(("asin", "atanh", "acos"), _UNIT),
    **dict.fromkeys(("exp", "expm1", "sinh", "tanh", "atan", "asinh", "floor", "ceil", "sign"), _ALL),
    **dict.fromkeys(("erf", "normal_cdf", "erfc", "negative"), _ALL),
    "log1p": (-1.0, math.inf),
    "acosh": (1.0, math.inf),
}
_FALLING = {"acos", "erfc", "negative"}
_RISING_IN_ALL = {"add", "minimum", "maximum", "fmin", "fmax", "sum", "mean", "min", "max", "stack", "index"}


class Range(NamedTuple):
    low: Node
    high: Node

    @property
    def is_point(self) -> bool:
        return self.low is self.high


class _Arithmetic:
    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def _do(self, operation: str, *inputs: Node | float) -> Node:
        return self._tape.apply(
            operation, *(self._tape.constant(a) if isinstance(a, int | float) else a for a in inputs)
        )

    def _corners(self, operation: str, a: Range, b: Range) -> Range:
        values = [self._do(operation, one, other) for one in dict.fromkeys(a) for other in dict.fromkeys(b)]
        return Range(*(reduce(lambda u, v: self._do(side, u, v), values) for side in ("fmin", "fmax")))

    def _only_if(self, holds: Node, found: Range) -> Range:
        return Range(self._do("choose", holds, found.low, -math.inf), self._do("choose", holds, found.high, math.inf))

    def _has_zero(self, a: Range) -> Node:
        return self._do("multiply", self._do("less_equal", a.low, 0), self._do("greater_equal", a.high, 0))

    def _size(self, a: Range) -> Range:
        do = self._do
        low = do("maximum", do("maximum", a.low, do("negative", a.high)), 0)
        return Range(low, do("maximum", do("negative", a.low), a.high))

    def _quotient(self, a: Range, b: Range) -> Range:
        do = self._do
        if b.is_point:
            return self._corners("divide", a, b)
        apart = do("equal", self._has_zero(b), 0)
        low = do("choose", do("maximum", apart, do("equal", b.low, 0)), do("divide", 1, b.high), -math.inf)
        return self._corners("multiply", a, Range(low, do("choose", apart, do("divide", 1, b.low), math.inf)))

    def _power(self, a: Range, b: Range) -> Range:
        do, ends = self._do, self._corners("pow", a, b)
        if not b.is_point:
            return self._only_if(do("greater_equal", a.low, 0), ends)
        zero, pole = self._has_zero(a), do("less", b.low, 0)
        below = do("choose", pole, do("choose", do("less", a.low, 0), -math.inf, ends.low), 0)
        high = do("choose", do("multiply", zero, pole), math.inf, ends.high)
        return Range(do("choose", zero, below, ends.low), high)

    def _passes(self, a: Range, point: float, period: float) -> Node:
        """Whether the range holds the point, or one that is a whole number of periods from it."""
        turns = [self._do("divide", self._do("subtract", end, point), period) for end in a]
        return self._do("less_equal", turns[0], self._do("floor", turns[1]))

    def _wave(self, operation: str, a: Range) -> Range:
        do, crest = self._do, math.pi / 2 * (operation == "sin")
        ends = [do(operation, end) for end in a]
        low = do("choose", self._passes(a, crest + math.pi, math.tau), -1, do("minimum", *ends))
        return Range(low, do("choose", self._passes(a, crest, math.tau), 1, do("maximum", *ends)))

    def _remainder(self, a: Range, b: Range) -> Range:
        do = self._do
        whole = Range(do("minimum", b.low, 0), do("maximum", b.high, 0))
        if not b.is_point:
            return whole
        unbroken = do("equal", *(do("floor_divide", end, b.low) for end in a))
        return Range(*(do("choose", unbroken, do("remainder", a[at], b.low), whole[at]) for at in (0, 1)))

    def _equality(self, a: Range, b: Range) -> Range:
        do = self._do
        surely = do("multiply", do("equal", a.low, b.high), do("equal", a.high, b.low))
        return Range(surely, do("multiply", do("less_equal", a.low, b.high), do("less_equal", b.low, a.high)))

    def _choice(self, test: Range, then: Range, otherwise: Range) -> Range:
        do = self._do
        may_hold, may_fail = do("greater", self._size(test).high, 0), self._has_zero(test)
        low, high = (
            do(side, do("choose", may_hold, then[at], never), do("choose", may_fail, otherwise[at], never))
            for at, (side, never) in enumerate((("minimum", math.inf), ("maximum", -math.inf)))
        )
        return Range(low, high)

    def _monotone(self, operation: str, a: Range) -> Range:
        (least, most), do = _DOMAINS[operation], self._do
        low = do(operation, do("maximum", a.low, least) if least > -math.inf else a.low)
        high = do(operation, do("minimum", a.high, most) if most < math.inf else a.high)
        return Range(high, low) if operation in _FALLING else Range(low, high)

    def _rising(self, operation: str, *inputs: Range) -> Range:
        return Range(*(self._do(operation, *ends) for ends in zip(*inputs, strict=True)))

    def apply(self, operation: str, *inputs: Range) -> Range:
        do, a, b = self._do, inputs[0], inputs[-1]
        if all(one.is_point for one in inputs):
            return Range(point := do(operation, *(one.low for one in inputs)), point)
        if (operation := operation.replace("arc", "a")) in _DOMAINS:
            return self._monotone(operation, a)
        if operation in _RISING_IN_ALL:
            return self._rising(operation, *inputs)
        if operation in ("cosh", "hypot") or (operation == "multiply" and a == b):
            return self._rising(operation, *map(self._size, inputs))
        if operation in ("subtract", "greater", "greater_equal"):
            return self._rising(operation, a, Range(b.high, b.low))
        if operation in ("less", "less_equal"):
            return self._rising(operation, Range(a.high, a.low), b)
        rules: dict[str, Callable[[], Range]] = {
            "abs": lambda: self._size(a),
            "multiply": lambda: self._corners("multiply", a, b),
            "divide": lambda: self._quotient(a, b),
            "floor_divide": lambda: self._rising("floor", self._quotient(a, b)),
            "remainder": lambda: self._remainder(a, b),
            "pow": lambda: self._power(a, b),
            "sin": lambda: self._wave("sin", a),
            "cos": lambda: self._wave("cos", a),
            "tan": lambda: self._only_if(do("equal", self._passes(a, math.pi / 2, math.pi), 0), self._rising("tan", a)),
            "equal": lambda: self._equality(a, b),
            "not_equal": lambda: Range(*(do("subtract", 1, end) for end in reversed(self._equality(a, b)))),
            "choose": lambda: self._choice(*inputs),
        }
        if operation not in rules:
            raise JobError(f"no bound is known for {operation}() of something that varies; write it in another way")
        return rules[operation]()


def enclosure(output: Node, name: str, end: str) -> Range:
    """Return bounds on a node while the variable `name` runs from its value to that of the new variable `end`."""
    tape, ranges = Tape(), dict[Node, Range]()
    arithmetic = _Arithmetic(tape)
    for node in needed([output]):
        if node.inputs:
            ranges[node] = arithmetic.apply(node.operation, *(ranges[source] for source in node.inputs))
        else:
            low = tape.leaf(node)
            ranges[node] = Range(low, tape.variable(end, ()) if not node.is_constant and node.data == name else low)
    return ranges[output]
