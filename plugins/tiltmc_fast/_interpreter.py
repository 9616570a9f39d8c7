"""Run an assembly's instructions on several samples, each in a lane of the registers.

As in the core, a comparison with NaN gives NaN.
"""

import math
from typing import Any

import numpy as np

from tiltmc import Array, Assembly
from tiltmc_fast._compile import inlined, subroutine

LANES = 64  # paths that advance together: enough to hide the cost of starting a loop, and all in the first cache

_OPERATIONS = (
    *("multiply", "add", "subtract", "divide", "greater", "greater_equal", "less", "less_equal", "equal", "not_equal"),
    *("choose", "negative", "minimum", "maximum", "fmin", "fmax", "abs", "pow", "exp", "log", "sqrt", "tanh"),
    *("floor", "ceil", "remainder", "floor_divide", "sin", "cos", "tan", "sinh", "cosh", "log10", "log1p", "expm1"),
)


def encoded(assembly: Assembly) -> Any:
    """Return the instructions as rows of numbers, or None if one of them is unknown here."""
    if any(name not in _OPERATIONS for name, *_ in assembly.instructions):
        return None
    rows = [(_OPERATIONS.index(name), *places) for name, *places in assembly.instructions]
    return np.array(rows, np.uint32).reshape(-1, 5)


def registers_of(assembly: Assembly, lanes: int, spare: int = 1) -> Array:
    """Return `(registers, lanes)`, with `spare` more rows of 0. The last stands for any formula that is absent."""
    return np.repeat(np.array([*assembly.registers, *[0.0] * spare])[:, None], lanes, axis=1)


def lane_fields(reals: str, wholes: str) -> Any:
    """Return an array of one record, whose named fields each have a 0 for every lane.

    Their offsets are constants, so the compiler sees that they do not overlap, and vectorises loops over many.
    """
    kinds = dict.fromkeys(reals.split(), "f8") | dict.fromkeys(wholes.split(), "i8")
    return np.zeros(1, [(name, kind, LANES) for name, kind in kinds.items()])


@subroutine
def copy_lane(array: Any, source: int, target: int) -> None:
    for at in range(len(array)):
        array[at, target] = array[at, source]


@inlined
def _truth(holds: bool, a: float, b: float) -> float:
    return math.nan if a != a or b != b else 1.0 * holds


@inlined
def _slow(operation: int, a: float, b: float) -> float:
    # fmt: off
    if operation == 12: return np.minimum(a, b)
    if operation == 13: return np.maximum(a, b)
    if operation == 14: return np.fmin(a, b)
    if operation == 15: return np.fmax(a, b)
    if operation == 16: return abs(a)
    if operation == 17: return a**b
    if operation == 18: return math.exp(a)
    if operation == 19: return math.log(a)
    if operation == 20: return math.sqrt(a)
    if operation == 21: return math.tanh(a)
    if operation == 22: return np.floor(a)
    if operation == 23: return np.ceil(a)
    if operation == 24: return np.remainder(a, b)
    if operation == 25: return np.floor_divide(a, b)
    if operation == 26: return math.sin(a)
    if operation == 27: return math.cos(a)
    if operation == 28: return math.tan(a)
    if operation == 29: return math.sinh(a)
    if operation == 30: return math.cosh(a)
    if operation == 31: return math.log10(a)
    if operation == 32: return math.log1p(a)
    # fmt: on
    return math.expm1(a)


@subroutine
def interpret(code: Any, registers: Array, lanes: int) -> None:
    """Run the code on the first `lanes`. Each common operation has a loop of its own, which vectorises."""
    for at in range(len(code)):
        operation, out = code[at, 0], registers[code[at, 1]]
        a, b, c = registers[code[at, 2]], registers[code[at, 3]], registers[code[at, 4]]
        # fmt: off
        if operation == 0:
            for i in range(lanes): out[i] = a[i] * b[i]
        elif operation == 1:
            for i in range(lanes): out[i] = a[i] + b[i]
        elif operation == 2:
            for i in range(lanes): out[i] = a[i] - b[i]
        elif operation == 3:
            for i in range(lanes): out[i] = a[i] / b[i]
        elif operation == 4:
            for i in range(lanes): out[i] = _truth(a[i] > b[i], a[i], b[i])
        elif operation == 5:
            for i in range(lanes): out[i] = _truth(a[i] >= b[i], a[i], b[i])
        elif operation == 6:
            for i in range(lanes): out[i] = _truth(a[i] < b[i], a[i], b[i])
        elif operation == 7:
            for i in range(lanes): out[i] = _truth(a[i] <= b[i], a[i], b[i])
        elif operation == 8:
            for i in range(lanes): out[i] = _truth(a[i] == b[i], a[i], b[i])
        elif operation == 9:
            for i in range(lanes): out[i] = _truth(a[i] != b[i], a[i], b[i])
        elif operation == 10:
            for i in range(lanes): out[i] = a[i] if a[i] != a[i] else b[i] if a[i] != 0 else c[i]
        elif operation == 11:
            for i in range(lanes): out[i] = -a[i]
        else:
            for i in range(lanes): out[i] = _slow(operation, a[i], b[i])
        # fmt: on
