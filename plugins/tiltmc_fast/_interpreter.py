"""Run an assembly's instructions on one sample. As in the core, a comparison with NaN gives NaN."""

import math
from typing import Any

import numpy as np

from tiltmc import Array, Assembly
from tiltmc_fast._compile import inlined

_OPERATIONS = (
    *("multiply", "add", "subtract", "divide", "greater", "greater_equal", "less", "less_equal", "equal", "not_equal"),
    *("choose", "negative", "minimum", "maximum", "fmin", "fmax", "abs", "pow", "exp", "log", "sqrt", "tanh"),
    *("floor", "ceil", "remainder", "floor_divide"),
)


def encoded(assembly: Assembly) -> Any:
    """Return the instructions as rows of numbers, or None if one of them is unknown here."""
    if any(name not in _OPERATIONS for name, *_ in assembly.instructions):
        return None
    rows = [(_OPERATIONS.index(name), *places) for name, *places in assembly.instructions]
    return np.array(rows, np.uint32).reshape(-1, 5)


@inlined
def _truth(holds: bool, a: float, b: float) -> float:
    return math.nan if a != a or b != b else 1.0 * holds


@inlined
def interpret(code: Any, registers: Array) -> None:
    for i in range(len(code)):
        operation, a, b = code[i, 0], registers[code[i, 2]], registers[code[i, 3]]
        # fmt: off
        if operation == 0: result = a * b
        elif operation == 1: result = a + b
        elif operation == 2: result = a - b
        elif operation == 3: result = a / b
        elif operation == 4: result = _truth(a > b, a, b)
        elif operation == 5: result = _truth(a >= b, a, b)
        elif operation == 6: result = _truth(a < b, a, b)
        elif operation == 7: result = _truth(a <= b, a, b)
        elif operation == 8: result = _truth(a == b, a, b)
        elif operation == 9: result = _truth(a != b, a, b)
        elif operation == 10: result = a if a != a else b if a != 0 else registers[code[i, 4]]
        elif operation == 11: result = -a
        elif operation == 12: result = np.minimum(a, b)
        elif operation == 13: result = np.maximum(a, b)
        elif operation == 14: result = np.fmin(a, b)
        elif operation == 15: result = np.fmax(a, b)
        elif operation == 16: result = abs(a)
        elif operation == 17: result = a**b
        elif operation == 18: result = math.exp(a)
        elif operation == 19: result = math.log(a)
        elif operation == 20: result = math.sqrt(a)
        elif operation == 21: result = math.tanh(a)
        elif operation == 22: result = np.floor(a)
        elif operation == 23: result = np.ceil(a)
        elif operation == 24: result = np.remainder(a, b)
        else: result = np.floor_divide(a, b)
        # fmt: on
        registers[code[i, 1]] = result
