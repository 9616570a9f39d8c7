"""The randomness of a run: named streams from one seed, and the points that a block draws."""

from collections.abc import Callable
from zlib import crc32

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc._base.arrays import Array
from tiltmc._base.block import compiled

_BITS_OF_ONE = np.uint64(0x3FF << 52)


@attrs.frozen
class Stream:
    """A place in the tree of a seed's random streams. Different places are independent."""

    seed: int
    path: tuple[int, ...] = ()

    def child(self, name: str | int) -> "Stream":
        step = (0, crc32(name.encode()), 0) if isinstance(name, str) else (1, *divmod(name, 2**32))
        return Stream(self.seed, self.path + step)

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))

    def generator(self) -> np.random.Generator:
        """Return a generator at the start of this stream."""
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=self.path)))

    def uniforms(self, count: int, dim: int) -> Array:
        """Return `(count, dim)` independent uniforms, never 0 or 1, stored column by column."""
        digits = self.generator().bit_generator.random_raw((dim, count))
        digits >>= np.uint64(12)
        return uniforms_from_digits(digits).T


def uniforms_from_digits(digits: NDArray[np.uint64]) -> Array:
    """Turn 52-bit integers, in place, into the midpoints of their cells of (0, 1)."""
    digits |= _BITS_OF_ONE
    uniforms = digits.view(np.float64)
    uniforms -= 1 - 2.0**-53
    return uniforms


def _normal_quantiles(uniforms: Array) -> Array:
    from scipy.special import ndtri

    return ndtri(uniforms)


@attrs.frozen(eq=False)
class Points:
    """The random input of one block.

    `uniforms` is `(n, dim)`, from the sampler. `stream` serves whatever a sample needs beyond a fixed
    number of them. `rotate`, if set, is an orthogonal map of the normals, which leaves their law as it is.
    In a `pilot`, the draw's statistics will be asked for.
    """

    uniforms: Array
    stream: Stream
    rotate: Callable[[Array], Array] | None = None
    pilot: bool = False

    def __len__(self) -> int:
        return len(self.uniforms)

    def normals(self, columns: slice = slice(None)) -> Array:
        """Return some columns as standard normals, in a new array."""
        normals = compiled("normal-quantiles", _normal_quantiles)(self.uniforms[:, columns])
        return normals if self.rotate is None else self.rotate(normals)
