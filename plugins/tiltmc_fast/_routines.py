"""Run a routine's instructions on short runs of samples, so that all its registers stay in the cache."""

from functools import cache
from typing import Any

import numpy as np

from tiltmc import Array
from tiltmc_fast._compile import bare_kernel, inlined, writable

_RUN = 128  # samples: long enough to hide the choice of an operation, and 30 registers fit in the first cache
_OPERATIONS = (
    *("load", "number", "copy", "store", "choose", "add", "subtract", "multiply", "divide", "negative"),
    *("greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "minimum", "maximum", "fmin", "fmax"),
    *("abs", "sqrt", "floor", "exp", "log", "pow"),
)


@inlined
def _truth(holds: bool, a: float, b: float) -> float:
    return np.nan if (a != a) | (b != b) else 1.0 if holds else 0.0


@bare_kernel
def _run(code: Any, numbers: Array, inputs: Array, outputs: Array, r: Array) -> None:
    for first in range(0, inputs.shape[1], _RUN):
        count = min(_RUN, inputs.shape[1] - first)
        each, last = range(count), first + count
        for line in range(len(code)):
            operation, target, source = code[line, 0], code[line, 1], code[line, 2]
            if operation == 3:
                into, a = outputs[target, first:last], r[source]
            else:
                into, a = (
                    r[target],
                    inputs[source, first:last] if operation == 0 else r[0 if operation == 1 else source],
                )
            b, c = r[code[line, 3]], r[code[line, 4]]
            # fmt: off
            if operation == 1:
                for k in each: into[k] = numbers[source]
            elif operation <= 3:
                for k in each: into[k] = a[k]
            elif operation == 4:
                for k in each:
                    test, then, otherwise = a[k], b[k], c[k]
                    into[k] = test if test != test else then if test != 0 else otherwise
            elif operation == 5:
                for k in each: into[k] = a[k] + b[k]
            elif operation == 6:
                for k in each: into[k] = a[k] - b[k]
            elif operation == 7:
                for k in each: into[k] = a[k] * b[k]
            elif operation == 8:
                for k in each: into[k] = a[k] / b[k]
            elif operation == 9:
                for k in each: into[k] = -a[k]
            elif operation == 10:
                for k in each: into[k] = _truth(a[k] > b[k], a[k], b[k])
            elif operation == 11:
                for k in each: into[k] = _truth(a[k] >= b[k], a[k], b[k])
            elif operation == 12:
                for k in each: into[k] = _truth(a[k] < b[k], a[k], b[k])
            elif operation == 13:
                for k in each: into[k] = _truth(a[k] <= b[k], a[k], b[k])
            elif operation == 14:
                for k in each: into[k] = _truth(a[k] == b[k], a[k], b[k])
            elif operation == 15:
                for k in each: into[k] = _truth(a[k] != b[k], a[k], b[k])
            elif operation == 16:
                for k in each: into[k] = a[k] if (a[k] < b[k]) | (a[k] != a[k]) else b[k]
            elif operation == 17:
                for k in each: into[k] = a[k] if (a[k] > b[k]) | (a[k] != a[k]) else b[k]
            elif operation == 18:
                for k in each: into[k] = a[k] if (a[k] < b[k]) | (b[k] != b[k]) else b[k]
            elif operation == 19:
                for k in each: into[k] = a[k] if (a[k] > b[k]) | (b[k] != b[k]) else b[k]
            elif operation == 20:
                for k in each: into[k] = abs(a[k])
            elif operation == 21:
                for k in each: into[k] = np.sqrt(a[k])
            elif operation == 22:
                for k in each: into[k] = np.floor(a[k])
            elif operation == 23:
                for k in each: into[k] = np.exp(a[k])
            elif operation == 24:
                for k in each: into[k] = np.log(a[k])
            else:
                for k in each: into[k] = a[k] ** b[k]
            # fmt: on


@cache
def _numbers_of(names: tuple[str, ...]) -> Any:
    return np.array([_OPERATIONS.index(name) if name in _OPERATIONS else -1 for name in names], np.int32)


def routine(names: tuple[str, ...], code: Any, numbers: Array, inputs: Array, outputs: Array) -> bool:
    own = code.copy()
    own[:, 0] = _numbers_of(names)[code[:, 0]]
    if own[:, 0].min() < 0:
        return False
    registers = np.empty((own[own[:, 0] != _OPERATIONS.index("store"), 1].max() + 1, _RUN))
    _run(own, writable(numbers), writable(inputs), outputs, registers)
    return True
