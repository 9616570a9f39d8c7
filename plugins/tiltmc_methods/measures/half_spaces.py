"""Draw the normals inside one of several corners, and weigh them by the density of the whole mixture.

For a union of half-spaces this is the sampler of Owen, Maximov and Chertkov (2019). theta holds the log of each
corner's share, and last that of the model's own law, all up to a constant.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, JobError, Matrix, Model, NumberOrVector, Points, Trait, component, key
from tiltmc_methods.numerics.corners import Corner
from tiltmc_methods.numerics.truncated import Truncated
from tiltmc_methods.numerics.weights import log_sum, normalised

_MOST_IMPLIED = 2048  # normals, whose identity matrix takes 32 MB
_OWN_SHARE = 1e-3  # of the samples follow the model's own law, which bounds every weight
_EVEN_SHARE = 0.02  # of the samples, dealt evenly, in case a corner is heavier than its planes say


def _floored(shares: Array) -> Array:
    return np.log(shares + np.append(np.full(len(shares) - 1, _EVEN_SHARE / (len(shares) - 1)), _OWN_SHARE))


def _joined(parts: Sequence[Array]) -> Array:
    return np.concatenate(np.atleast_1d(*parts)) if len(parts) > 1 else parts[0]


@attrs.frozen(eq=False, slots=False)
class Corners:
    corners: Sequence[Corner]

    bounds: ClassVar = (-700.0, 700.0)

    @cached_property
    def _counts(self) -> NDArray[np.integer]:
        return np.array([len(corner.low) for corner in self.corners])

    @cached_property
    def _firsts(self) -> NDArray[np.integer]:
        return np.cumsum(self._counts) - self._counts

    @cached_property
    def _faces(self) -> Corner:
        """The faces of all the corners, one after another."""
        return Corner._make(map(_joined, zip(*self.corners, strict=True)))

    @property
    def dim(self) -> int:
        """The first uniform picks the corner, the next place the point in it, and the rest are the other normals."""
        return 1 + int(self._counts.max()) + self._faces.axes.shape[1]

    @property
    def natural(self) -> Array:
        return np.append(np.full(len(self.corners), -700.0), 0.0)

    @property
    def start(self) -> Array:
        return _floored(normalised(np.array([*(corner.log_mass for corner in self.corners), -np.inf])))

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array]:
        faces, depth = self._faces, int(self._counts.max())
        chosen = np.searchsorted(np.cumsum(normalised(theta))[:-1], points.uniforms[:, 0])
        noise = np.ascontiguousarray(points.normals(slice(1 + depth, None)))
        for step in range(depth):
            rows = np.flatnonzero(np.append(self._counts, 0)[chosen] > step)
            face, own = self._firsts[chosen[rows]] + step, noise[rows]
            axes, offsets = faces.axes[face], faces.shifts[face]
            if step:
                offsets = offsets + np.einsum("ij,ij->i", faces.carries[face], own)
            law = Truncated.to(faces.low[face] - offsets, faces.high[face] - offsets, faces.softness[face])
            wanted = faces.shifts[face] + law.quantiles(points.uniforms[rows, 1 + step])
            axes *= (wanted - np.einsum("ij,ij->i", axes, own))[:, None]
            noise[rows] += axes
        return np.asfortranarray(noise), self.log_ratio(theta, noise)

    def statistics(self, noise: Array) -> Array:
        return noise

    def _parts(self, theta: Array, statistics: Array) -> tuple[Array, Array]:
        """Return each component's share of the density at each point, and the log ratio."""
        faces = self._faces
        low, high, softness, shifts = (part[:, None] for part in (faces.low, faces.high, faces.softness, faces.shifts))
        offsets = shifts + faces.carries @ statistics.T if faces.carries.any() else shifts
        low, high, along = low - offsets, high - offsets, faces.axes @ statistics.T
        inside = np.clip(along - shifts, low, high)
        logs = (along * along - inside * inside) / 2 - np.abs(along - shifts - inside) / softness
        logs -= Truncated.to(low, high, softness).log_mass
        logs = np.add.reduceat(logs, self._firsts) if self._counts.max() > 1 else logs
        logs = np.vstack([logs, np.zeros(len(statistics))]) + (theta - log_sum(theta))[:, None]
        parts = np.exp(np.maximum(logs - (top := logs.max(axis=0)), -700))
        return parts / (total := parts.sum(axis=0)), -top - np.log(total)

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        return self._parts(theta, statistics)[1]

    def jacobian(self, theta: Array, statistics: Array) -> Array:
        return normalised(theta) - self._parts(theta, statistics)[0].T

    def curvature(self, theta: Array, statistics: Array, weights: Array) -> Array:
        return weights.sum() * normalised(theta)

    def fit(self, theta: Array, statistics: Array, weights: Array, shrink: bool) -> Array:
        return _floored(self._parts(theta, statistics)[0] @ weights)


@component
class HalfSpaces:
    """Draw the normals z where conditions `normals[i] @ z > levels[i]` hold, in a union, a corner or both."""

    levels: NumberOrVector = key("What each row's product with the normals must pass.")
    normals: Matrix | None = key(
        "A row for each condition, with a number for each of the model's normals. If absent, each normal is one.",
        default=None,
    )
    ways: Sequence[Sequence[int]] | None = key(
        "Lists of rows, counted from 0. All the rows of one list must hold. If absent, any one row will do.",
        default=None,
    )
    softness: NumberOrVector = key(
        "How far, in standard deviations, the samples spill over each plane, in case the payoff's own edge is curved.",
        default=0.1,
        above=0,
    )

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.TUNABLE, Trait.ON_REQUEST)

    def _rows(self, model: Model) -> Array:
        if self.normals is None and model.noise.dim > _MOST_IMPLIED:
            raise JobError(f"needed for a model with more than {_MOST_IMPLIED:,} normals", "normals")
        return np.eye(model.noise.dim) if self.normals is None else np.asarray(self.normals)

    def check(self, model: Model) -> None:
        count, size = (rows := self._rows(model)).shape
        if size != model.noise.dim:
            raise JobError(f"has {size} columns, but the model is driven by {model.noise.dim} normals", "normals")
        if not rows.any(axis=1).all():
            raise JobError("a row is all zeros", "normals")
        for name, given in (("levels", self.levels), ("softness", self.softness)):
            if np.shape(given) not in ((), (count,)):
                raise JobError(f"expected one number, or one for each of the {count} rows", name)
        if self.ways is not None and not (self.ways and all(way and {*way} <= {*range(count)} for way in self.ways)):
            raise JobError(f"each way must list some of the rows 0 to {count - 1}", "ways")

    def family(self, model: Model) -> Corners:
        sizes = np.linalg.norm(rows := self._rows(model), axis=1)
        parts = rows / sizes[:, None], self.levels / sizes, self.softness + 0 * sizes
        ways = self.ways or [[row] for row in range(len(sizes))]
        return Corners([Corner.of(*(part[list(way)] for part in parts)) for way in ways])
