"""A block of Sobol points in one pass; the twin of `tiltmc_methods.samplers.sobol.filled`."""

from typing import Any

import numpy as np

from tiltmc import Array
from tiltmc_fast._compile import kernel

_BITS_OF_ONE = np.uint64(0x3FF << 52)


@kernel
def filled(shifts: Any, steps: Any, first: int, length: int) -> Array:
    dim, scrambles = shifts.shape
    uniforms, digits = np.empty((dim, length * scrambles)), np.empty(length * scrambles, np.uint64)
    for axis in range(dim):
        for i in range(scrambles):
            digits[i] = shifts[axis, i] | _BITS_OF_ONE
        for k in range(len(steps)):
            for i in range(scrambles * (first >> k & 1)):
                digits[i] ^= steps[k, axis, i]
        done, k = 1, 0
        while done < length:
            step = steps[k, axis]
            for point in range(min(done, length - done)):
                source, target = digits[point * scrambles :], digits[(done + point) * scrambles :]
                for i in range(scrambles):
                    target[i] = source[i] ^ step[i]
            done, k = 2 * done, k + 1
        row, floats = uniforms[axis], digits.view(np.float64)
        for i in range(len(row)):
            row[i] = floats[i] - (1 - 2.0**-53)
    return uniforms
