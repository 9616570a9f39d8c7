"""Turn the normals so that a sampler's best coordinates fall on the directions that matter."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Family, Points

_MOST_DENSE = 64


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

    @property
    def dim(self) -> int:
        return self.family.dim

    @property
    def start(self) -> Array:
        return self.family.start

    def draw(self, theta: Array, points: Points) -> tuple[Any, Array | None]:
        return self.family.draw(theta, attrs.evolve(points, rotate=self.rotation))
