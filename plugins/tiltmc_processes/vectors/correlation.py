"""Correlate independent normals."""

from typing import Annotated, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from tiltmc import Array, JobError, Ranks

NumberOrMatrix: TypeAlias = Annotated[ArrayLike, Ranks((0, 2), symmetric=True)]

_ROUNDING = 1e-8  # far above that of any sum of 64-bit floats
_SINGLE = 1e-6  # a few roundings of a 32-bit float
_FEWEST_DECIMALS = 3  # numbers with fewer were typed, and are meant as they stand


@attrs.frozen(eq=False)
class Correlation:
    """The symmetric square root of a correlation matrix, which exists even if the matrix is singular.

    For one correlation between all pairs it is `own * I + shared`, and no matrix is stored.
    """

    own: float = 1.0
    shared: float = 0.0
    root: Array | None = None

    @classmethod
    def of(cls, given: ArrayLike, size: int) -> "Correlation":
        """Check the job key `correlation` for `size` variables."""
        matrix = np.asarray(given)
        if np.abs(matrix).max() > 1 + _SINGLE:
            raise JobError(f"must lie between -1 and 1, got {matrix.flat[np.abs(matrix).argmax()]:g}", "correlation")
        if matrix.ndim:
            return cls(root=_root(matrix, size))
        rho = min(float(matrix), 1.0)
        if (along_mean := 1 + (size - 1) * rho) < -_ROUNDING:
            raise JobError(
                f"{size} variables cannot all have a correlation under {-1 / (size - 1):.4g}: "
                f"the matrix has the eigenvalue {along_mean:.4g}",
                "correlation",
            )
        own = (1 - rho) ** 0.5
        return cls(own, (max(along_mean, 0) ** 0.5 - own) / size) if size > 1 else cls()

    def apply(self, normals: Array) -> Array:
        """Correlate the rows of `(..., size, n)` normals. The result may be the input itself."""
        if self.root is not None:
            return self.root @ normals
        if self.shared == 0:
            return normals
        return self.own * normals + self.shared * normals.sum(axis=-2, keepdims=True)


def _last_place(matrix: Array) -> float:
    """Return the unit of the last decimal that the numbers show."""
    places = range(_FEWEST_DECIMALS, 6)
    return next((10.0**-at for at in places if np.abs(matrix.round(at) - matrix).max() < _ROUNDING), _SINGLE)


def _root(matrix: Array, size: int) -> Array:
    if matrix.shape != (size, size):
        raise JobError(f"expected {size} rows of {size}, got shape {matrix.shape}", "correlation")
    row, column = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    if abs(matrix[row, column] - matrix[column, row]) > 1.01 * (unit := _last_place(matrix)):
        raise JobError(f"must be symmetric, but [{row}][{column}] differs from [{column}][{row}]", "correlation")
    if np.abs(np.diag(matrix) - 1).max() > _SINGLE:
        raise JobError("must have 1 all along its diagonal; is it a covariance matrix?", "correlation")
    eigenvalues, vectors = np.linalg.eigh(matrix)
    # Independent roundings move an eigenvalue by up to 0.6 of this.
    if eigenvalues[0] < -max(unit * size**0.5, _ROUNDING * size):
        raise JobError(
            f"no variables have these correlations: the matrix has the eigenvalue {eigenvalues[0]:.4g}, "
            "and none may be negative",
            "correlation",
        )
    if eigenvalues[0] < -_ROUNDING * size:
        mended = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
        eigenvalues, vectors = np.linalg.eigh(mended / np.sqrt(np.outer(np.diag(mended), np.diag(mended))))
    return (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
