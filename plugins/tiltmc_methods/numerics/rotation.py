"""Turn the normals so that a sampler's best coordinates fall on the directions that matter."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Family, Points, ShiftFamily, Stream, supports
from tiltmc_methods.numerics.differences import unit_gradients

_MOST_DENSE = 64  # beyond it, a few reflections cost less than a matrix
_MOST_DIFFERENCED = 2048  # Sobol points end there, and the differences cost its square


@attrs.frozen(eq=False)
class Rotation:
    """An orthogonal map, as a matrix or, in high dimension, as `I - left @ right` from a few reflections."""

    left: Array
    right: Array | None = None

    @classmethod
    def onto(cls, axes: Array) -> "Rotation":
        """Send the first coordinates to the columns of `axes`, made orthonormal in their order."""
        dim, count = axes.shape
        if dim <= max(_MOST_DENSE, 2 * count):
            return cls(np.linalg.qr(axes, mode="complete")[0])
        packed, scales = np.linalg.qr(axes, mode="raw")
        reflectors = np.tril(packed.T, -1) + np.eye(dim, count)
        overlaps, factor = reflectors.T @ reflectors, np.diag(scales)
        for k in range(1, count):
            factor[:k, k] = -scales[k] * factor[:k, :k] @ overlaps[:k, k]
        return cls(reflectors @ factor, reflectors.T.copy())

    def __call__(self, normals: Array) -> Array:
        if self.right is None:
            return (self.left @ normals.T).T
        normals -= np.dot(self.left, self.right @ normals.T).T
        return normals


@attrs.frozen(eq=False)
class Rotated:
    """The same laws as `family`, drawn through a rotation."""

    family: Family
    rotation: Callable[[Array], Array]

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "family"), name)

    def draw(self, theta: Array, points: Points) -> tuple[Any, Array | None]:
        return self.family.draw(theta, attrs.evolve(points, rotate=self.rotation))


def _drawn_at(family: Family, theta: Array, uniform: float, normals: Array) -> tuple[Any, Array | None]:
    def replaced(own: Array) -> Array:
        return normals.copy() if own.shape == normals.shape else own

    return family.draw(theta, Points(np.full(normals.shape, uniform), Stream(0), replaced))


def leading_axis(family: Family, theta: Array) -> Array | None:
    """Return, as a column, the direction of the normals in which a law tilts, where Sobol points do the most good.

    For a family that does not say, it is the slope of the log weights. None means that there is no tilt, or that the
    draw also reads the uniforms themselves, which a rotation of the normals would then depend on.
    """
    if supports(family, ShiftFamily):
        return axis[:, None] if (axis := family.shift(theta)).any() else None
    if not 1 < family.dim <= _MOST_DIFFERENCED:
        return None
    normals = Stream(0).generator().standard_normal((8, family.dim))
    (noise, logs), (other, _) = (_drawn_at(family, theta, uniform, normals) for uniform in (1e-9, 1 - 1e-9))
    if logs is None or not (isinstance(noise, np.ndarray) and np.array_equal(noise, other)):
        return None
    slope = unit_gradients(lambda at: np.asarray(_drawn_at(family, theta, 0.5, at)[1]), np.zeros((1, family.dim)))
    return slope.T if slope.any() else None
