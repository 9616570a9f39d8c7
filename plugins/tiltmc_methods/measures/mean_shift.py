"""Shift the normals by m = A theta (Jourdain and Lelong 2009).

The log ratio is |m|**2 / 2 - theta . s, where the statistics are s = A' g for the noise g.
"""

from functools import cached_property
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, JobError, Matrix, Model, Points, Trait, component, key
from tiltmc_methods.numerics.shrinkage import shrunk

Basis = Literal["full", "drift"] | Matrix


def basis_matrix(basis: Basis, noise: GaussianNoise) -> Array | None:
    """Return A, or None for the identity."""
    if isinstance(basis, str):
        if basis == "full" or noise.dim == 0:
            return None
        if noise.steps is None:
            raise JobError("'drift' needs a model that moves in time; use 'full' or a matrix", "basis")
        return np.kron(np.sqrt(noise.steps)[:, None], np.eye(noise.dim // len(noise.steps)))
    matrix = np.asarray(basis)
    if len(matrix) != noise.dim:
        raise JobError(f"has {len(matrix)} rows, but the model is driven by {noise.dim} normals", "basis")
    if np.linalg.matrix_rank(matrix) < matrix.shape[1]:
        raise JobError("its columns must be linearly independent", "basis")
    return matrix


@attrs.frozen(eq=False, slots=False)
class Shifts:
    dim: int
    basis: Array | None = None

    bounds: ClassVar = (-np.inf, np.inf)

    @property
    def natural(self) -> Array:
        return np.zeros(self.dim if self.basis is None else self.basis.shape[1])

    start = natural

    @cached_property
    def _gram(self) -> Array:
        assert self.basis is not None
        return self.basis.T @ self.basis

    def shift(self, theta: Array) -> Array:
        """Return the mean of the normals at theta."""
        return theta if self.basis is None else self.basis @ theta

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array | None]:
        noise, shift = points.normals(), self.shift(theta)
        if not shift.any():
            return noise, None
        log_weights = -(noise @ shift) - shift @ shift / 2
        noise += shift
        return noise, log_weights

    def statistics(self, noise: Array) -> Array:
        return noise if self.basis is None else noise @ self.basis

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        shift = self.shift(theta)
        return shift @ shift / 2 - statistics @ theta

    def jacobian(self, theta: Array, statistics: Array) -> Array:
        return (theta if self.basis is None else self._gram @ theta) - statistics

    def curvature(self, theta: Array, statistics: Array, weights: Array) -> Array:
        return weights.sum() * (np.ones(self.dim) if self.basis is None else self._gram)

    def fit(self, theta: Array, statistics: Array, weights: Array, shrink: bool) -> Array:
        mean, error = weights @ statistics, float(np.sqrt(weights @ weights))
        if self.basis is None:
            return shrunk(mean, error) if shrink else mean
        root = np.linalg.cholesky(self._gram)
        white = np.linalg.solve(root, mean)
        return np.linalg.solve(root.T, shrunk(white, error) if shrink else white)


@component
class MeanShift:
    """Shift the mean of the normals."""

    basis: Basis = key(
        "The shifts to choose from: one for each normal, one constant drift for each Brownian motion, "
        "or the columns of a matrix with a row for each normal.",
        default="full",
    )

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.TUNABLE, Trait.CONVEX, Trait.SHIFT, Trait.ON_REQUEST)

    def check(self, model: Model) -> None:
        self.family(model)

    def family(self, model: Any) -> Shifts:
        return Shifts(model.noise.dim, basis_matrix(self.basis, model.noise))
