"""Sobol points with a random linear scramble and a digital shift (Matousek 1998), to 52 bits.

SciPy's engine cannot start a block at an arbitrary index cheaply, gives exact zeros at its default 30
bits, and takes milliseconds to build. So only its table of direction numbers (Joe and Kuo 2008) is used.
Point i is the shift XOR the direction numbers at the set bits of i, so any block stands alone.
"""

from functools import cache, lru_cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, Replicates, Stream, compiled, component, key, uniforms_from_digits

Digits = NDArray[np.uint64]

_BITS = 52  # those of a float's mantissa
_ONE = np.uint64(1)
SOBOL_DIMS = 2048  # later coordinates are hardly better than random ones, and slow to set up


@cache
def _joe_kuo() -> tuple[Digits, Digits]:
    with (
        (files("scipy") / "stats" / "_sobol_direction_numbers.npz").open("rb") as file,
        np.load(file) as table,
    ):
        return table["poly"][:SOBOL_DIMS].astype(np.uint64), table["vinit"][:SOBOL_DIMS].astype(np.uint64)


@lru_cache(maxsize=16)
def directions(dim: int, columns: int) -> Digits:
    """Return the first direction numbers of each dimension, `(columns, dim)`, as 52-bit fractions."""
    polynomials, initial = (part[:dim] for part in _joe_kuo())
    degrees = np.log2(polynomials).astype(int)
    numbers = np.ones((columns, dim), np.uint64)
    for k in range(columns):
        new = numbers[np.maximum(k - degrees, 0), np.arange(dim)]
        for lag in range(1, min(k, degrees.max()) + 1):
            tap = (polynomials >> np.maximum(degrees - lag, 0).astype(np.uint64)) & _ONE
            new ^= tap * (lag <= degrees) * (numbers[k - lag] << np.uint64(lag))
        numbers[k, 1:] = np.where(k < degrees, initial[:, min(k, initial.shape[1] - 1)], new)[1:]
    return numbers << np.arange(_BITS - 1, _BITS - 1 - columns, -1, dtype=np.uint64)[:, None]


@lru_cache(maxsize=8)
def _scrambled(stream: Stream, dim: int, scrambles: int, columns: int) -> tuple[Digits, Digits]:
    """Return the shifts, `(dim, scrambles)`, and the scrambled directions, `(columns, dim, scrambles)`."""
    random = stream.generator().bit_generator.random_raw((columns + 1, dim, scrambles)) >> np.uint64(64 - _BITS)
    plain = directions(dim, columns)[..., None]
    scrambled = np.zeros((columns, dim, scrambles), np.uint64)
    for digit in range(columns):
        place = np.uint64(_BITS - 1 - digit)
        matrix_column = (random[digit + 1] >> np.uint64(digit + 1)) | (_ONE << place)
        scrambled[digit:] ^= ((plain[digit:] >> place) & _ONE) * matrix_column
    return random[0], scrambled


def filled(shifts: Digits, steps: Digits, first: int, length: int) -> Array:
    """Return `length` points of each scramble from point `first`, `(dim, length * scrambles)`."""
    digits = np.empty((len(shifts), length, shifts.shape[1]), np.uint64)
    digits[:, 0] = np.bitwise_xor.reduce([shifts, *(steps[k] for k in range(len(steps)) if first >> k & 1)])
    for k in range((length - 1).bit_length()):
        more = min(2**k, length - 2**k)
        np.bitwise_xor(digits[:, :more], steps[k][:, None], out=digits[:, 2**k : 2**k + more])
    return uniforms_from_digits(digits).reshape(len(shifts), -1)


@component
class Sobol:
    """Scrambled Sobol points. The error comes from independent scrambles and Student's t.

    Coordinates past the first 2,048 are pseudo-random.
    """

    scrambles: int = key("How many; a single scramble has no error estimate.", default=16, least=2, most=1024)

    @property
    def replicates(self) -> Replicates:
        return Replicates(self.scrambles, growing=True)

    def uniforms(self, stream: Stream, dim: int, start: int, count: int) -> Array:
        first, length, low = start // self.scrambles, count // self.scrambles, min(dim, SOBOL_DIMS)
        columns = -(-(first + length).bit_length() // 8) * 8
        shifts, steps = _scrambled(stream, low, self.scrambles, min(columns, _BITS))
        uniforms = compiled("sobol-points", filled)(shifts, steps, first, length)
        if dim > low:
            uniforms = np.concatenate([uniforms, stream.child(start).uniforms(count, dim - low).T])
        return uniforms.T
