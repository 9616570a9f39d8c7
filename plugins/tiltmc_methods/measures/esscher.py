"""The Esscher transform of normals, Poisson counts and marks together (Lelong 2017, chapter 3).

The normals are shifted by m. The intensity of a cell's jumps with the mark z is multiplied by
exp(e + a z + b z**2). With N, S and Q the count, sum and sum of squares of a cell's marks, and mu its mean
count, the log ratio is |m|**2 / 2 - m . G + the sum over cells of mu (exp(e) M(a, b) - 1) - e N - a S - b Q,
where M(a, b) = E exp(a Z + b Z**2). It is convex in (m, e, a, b), which is a linear map of theta. The paper
has a = b = 0, and works in the intensities themselves, which needs a guard to keep them positive.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, Protocol

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, JobError, Points, Run, Trait, Vector, component, key, supports
from tiltmc_methods.measures.esscher_mixture import Blends
from tiltmc_methods.measures.mean_shift import Basis, basis_matrix
from tiltmc_methods.numerics.pooling import crossed, pooled
from tiltmc_methods.pilots.paths import tune_on_paths
from tiltmc_processes import Arrivals

Part = Literal["gaussian", "poisson", "marks"]

# Narrower marks would give weights with no finite higher moments.
_SQUARE_BOUNDS = -0.1, 0.45
_LARGEST = 1000.0  # only keeps a diverging search finite
_MOST_DENSE = 1024  # beyond it, Newton's steps use the diagonal
_MOST_BOOSTED = 5  # boosting more sources at once would spoil the weights
_FAR, _SCATTERED = 1.5, 3.0  # in deviations of a mark; the variance that then reaches back to 0


class CountNoise(Protocol):
    """A noise with a fixed number of Poisson counts, as `JumpNoise` has. Other jumps arrive as a path goes."""

    gaussian: GaussianNoise
    means: Array
    marked: bool


def _tiers(steps: int, each: int) -> list[list[Any]]:
    step, column = np.divmod(np.arange(steps * each), each)
    times = [step * count // steps for count in (2, 4) if count < steps] + [step]
    return [[0 * column, column], [*times, *(crossed(time, column) for time in times)]]


@attrs.frozen(eq=False, slots=False)
class Transforms:
    """`basis` maps theta to (m, e, a, b). The statistics are (G, N, S, Q) times it, and then the time observed."""

    noise: Any
    basis: Any
    full: bool
    first: Array | None = None

    @property
    def dim(self) -> int:
        return self.noise.dim

    @property
    def natural(self) -> Array:
        return np.zeros(self.basis.shape[1])

    @property
    def start(self) -> Array:
        return self.natural if self.first is None else self.first

    @cached_property
    def _counted(self) -> bool:
        return supports(self.noise, CountNoise)

    @cached_property
    def _means(self) -> Array:
        return self.noise.means.ravel() if self._counted else np.array([self.noise.rate])

    @property
    def _steps(self) -> int:
        return len(self.noise.means) if self._counted else 1

    def _by_source(self, amounts: Array) -> Array:
        return amounts.reshape(self._steps, -1).sum(axis=0)

    def _split(self, full: Array) -> list[Array]:
        size = len(full) - 3 * len(self._means)
        return [full[:size], *full[size:].reshape(3, -1)]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        squares = abs(self.basis[-len(self._means) :]).sum(axis=0) > 0
        return np.where(squares, _SQUARE_BOUNDS[0], -_LARGEST), np.where(squares, _SQUARE_BOUNDS[1], _LARGEST)

    def shift(self, theta: Array) -> Array:
        return self._split(self.basis @ theta)[0]

    def _law(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Return the shift, and each cell's mean count and its marks' mean and variance."""
        shift, e, a, b = self._split(self.basis @ theta)
        variance = 1 / (1 - 2 * b)
        return (
            shift,
            self._means * np.exp(np.minimum(e + a * a * variance / 2, 300)) * np.sqrt(variance),
            a * variance,
            variance,
        )

    def _cumulant(self, theta: Array) -> float:
        shift, means, _, _ = self._law(theta)
        return shift @ shift / 2 + (means - self._means).sum()

    def draw(self, theta: Array, points: Points) -> tuple[Any, Array]:
        shift, means, centres, variances = self._law(theta)
        full = self._split(self.basis @ theta)
        if not self._counted:
            prices = np.array([self._cumulant(theta), *-np.concatenate(full)])
            arrivals = Arrivals(points, means[0], centres[0], variances[0] ** 0.5, prices)
            return arrivals, arrivals.log_weights
        jumps = self.noise.draw(points, means, centres, np.sqrt(variances))
        jumps.normals[...] += shift
        _, e, a, b = (part[jumps.active_cells] if at else part for at, part in enumerate(full))
        gains = jumps.counts * (e + a * jumps.centres) + (b * jumps.summed(jumps.marks**2) if full[3].any() else 0)
        summed = np.bincount(jumps.active % len(points), gains, len(points))
        return jumps, self._cumulant(theta) - jumps.normals @ shift - summed

    def statistics(self, noise: Any) -> Array:
        if not self._counted:
            return np.column_stack([noise.sums[1:].T @ self.basis, noise.sums[0]])
        squares = noise.summed(noise.marks**2) if self.basis[-noise.cells :].nnz else 0 * noise.counts
        tables = map(noise.table, (noise.counts, noise.counts * noise.centres, squares))
        return np.vstack([self.basis.T @ np.vstack([noise.normals.T, *tables]), np.ones(len(noise))]).T

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        return statistics @ np.append(-theta, self._cumulant(theta))

    def _gradient(self, theta: Array) -> Array:
        shift, means, centres, variances = self._law(theta)
        return np.concatenate([shift, means, means * centres, means * (centres**2 + variances)]) @ self.basis

    def jacobian(self, theta: Array, statistics: Array) -> Array:
        return statistics[:, -1:] * self._gradient(theta) - statistics[:, :-1]

    def curvature(self, theta: Array, statistics: Array, weights: Array) -> Array:
        from scipy.sparse import block_array, block_diag, diags_array

        shift, means, m, v = self._law(theta)
        moments = [m**0, m, m * m + v, m**3 + 3 * m * v, m**4 + 6 * m * m * v + 3 * v * v]
        jumps = block_array([[diags_array(means * moments[i + j]) for j in range(3)] for i in range(3)])
        full = block_diag([diags_array(np.ones(len(shift))), jumps]) if len(shift) else jumps
        hessian = self.basis.T @ full @ self.basis * (weights @ statistics[:, -1])
        return hessian.toarray() if len(theta) <= _MOST_DENSE else hessian.diagonal()

    def fit(self, theta: Array, statistics: Array, weights: Array, shrink: bool) -> Array:
        mean, noise = weights @ statistics, float(weights**2 @ statistics[:, -1])
        if shrink and self.full:
            return self._pooled(mean, noise)
        # Some jumps of the model's own law are added to the data, so that no intensity goes to 0.
        prior = noise / mean[-1] * (1 if shrink else 1e-6) / max(self._means.mean(), 1e-300)
        prior = min(prior, 0.05 * mean[-1])
        return self._matched((mean + prior * np.append(self._gradient(theta), 1))[None], theta)

    def explored(self, theta: Array, statistics: Array, share: float, evenly: bool = True) -> Array:
        """Raise the intensities of the rare sources, so that about `share` of the samples have a jump from each."""
        counts = self._by_source(self._law(theta)[1]) * statistics[:, -1].mean()
        wanted = share * min(_MOST_BOOSTED / max(int(((counts > 0) & (counts < share)).sum()), 1), 1)
        full = np.zeros(self.basis.shape[0])
        self._split(full)[1][:] = np.tile(
            np.log(np.maximum(wanted / np.where(counts > 0, counts, np.inf), 1)), self._steps
        )
        return theta + full @ self.basis if self.full else theta

    def scattered(self, theta: Array) -> Array | None:
        """Where theta moves a source's marks far, return a law that spreads them from the usual ones to beyond."""
        shift, means, centres, variances = self._law(theta)
        moved, counts = (self._by_source(part) for part in (means * np.abs(centres), means))
        if not (far := np.tile(moved > _FAR * counts, self._steps)).any():
            return None
        centres, variances = np.where(far, 0.6 * centres, centres), np.where(far, _SCATTERED, variances)
        gains = np.divide(means, self._means, out=np.ones(len(means)), where=means > 0)
        e = np.log(gains / np.sqrt(variances)) - centres**2 / variances / 2
        full = np.concatenate([shift, e, centres / variances, (1 - 1 / variances) / 2])
        return full @ self.basis / self.basis.sum(axis=0)

    def _matched(self, mean: Array, theta: Array) -> Array:
        """Return the theta of least log ratio at these statistics, by Newton's method."""
        low, high = self.bounds
        for _ in range(50):
            gradient, curvature = self.jacobian(theta, mean)[0], self.curvature(theta, mean, np.ones(1))
            free = ~(((theta <= low) & (gradient > 0)) | ((theta >= high) & (gradient < 0)))
            step = np.zeros(len(theta))
            if curvature.ndim == 2:
                step[free] = np.linalg.solve(curvature[np.ix_(free, free)] + 1e-12 * np.eye(free.sum()), gradient[free])
            else:
                step[free] = gradient[free] / (curvature[free] + 1e-12)
            trials = (np.clip(theta - 0.5**halvings * step, low, high) for halvings in range(60))
            limit = self.log_ratio(theta, mean)[0] - 1e-9
            if (better := next((t for t in trials if self.log_ratio(t, mean)[0] < limit), None)) is None:
                break
            theta = better
        return theta

    def _pooled(self, mean: Array, noise: float) -> Array:
        """Fit a basis with a parameter for each normal and each cell, sharing what neighbours have in common."""
        sizes, time, scale = self.basis.sum(axis=0), mean[-1], noise / mean[-1]
        normals, counts, sums, squares = self._split(self.basis @ (mean[:-1] / sizes))
        tuned = [part.any() for part in self._split(self.basis.sum(axis=1))]
        steps, ones = self._steps, np.ones(len(normals))
        tiers = _tiers(steps, len(counts) // steps)
        if tuned[0]:
            normals = pooled(normals, ones, scale * ones, _tiers(steps, len(ones) // steps), counted=False)
        logs = pooled(counts, time * self._means, noise * self._means, tiers, counted=True) if tuned[1] else 0 * counts
        counts = counts if tuned[1] else time * self._means
        centres, b = pooled(sums, counts, scale * counts, tiers, counted=False), 0 * counts
        if tuned[3]:
            gaps = squares - 2 * centres * sums + centres**2 * counts
            spread, seen = (np.tile(self._by_source(part), steps) for part in (gaps, counts))
            excess, error = spread / np.maximum(seen, 1e-300) - 1, 2 * scale / np.maximum(seen, 1e-300)
            variances = 1 + excess * np.maximum(1 - 4 * error / np.maximum(excess**2, 1e-300), 0)
            b = np.clip((1 - 1 / np.maximum(variances, 0.1)) / 2, *_SQUARE_BOUNDS)
        a = centres * (1 - 2 * b)
        return np.concatenate([normals, logs - a * centres / 2 + np.log(1 - 2 * b) / 2, a, b]) @ self.basis / sizes


@component
class Esscher:
    """Shift the normals, and change the jumps' intensities and sizes."""

    basis: Basis = key(
        "A parameter for each time step; one for all steps, for each Brownian motion and each source of jumps; or "
        "the columns of a matrix, with a row for each normal and then for each log intensity that is tilted.",
        default="full",
    )
    parts: Sequence[Part] | None = key("What to tilt. If absent, all that the model has.", default=None)
    start: Vector | None = key("The parameters to start from.", default=None)
    shares: Vector | None = key(
        "For a mixture, as `auto` finds it, the components' weights. The parameters are then theirs, in turn.",
        default=None,
        above=0,
    )

    needs: ClassVar = (Trait.JUMPS,)

    @property
    def offers(self) -> tuple[Trait, ...]:
        return (Trait.ON_REQUEST, *((Trait.TUNABLE, Trait.CONVEX) if self.shares is None else ()))

    def check(self, model: Any) -> None:
        self.family(model)

    def _basis(self, gaussian: GaussianNoise, shape: tuple[int, ...], parts: Sequence[str]) -> Any:
        from scipy.sparse import block_diag, csr_array, eye_array, hstack

        cells, sources = int(np.prod(shape)), csr_array(np.tile(np.eye(shape[1]), (shape[0], 1)))
        full = isinstance(self.basis, str) and self.basis == "full"
        drift = basis_matrix("drift", gaussian) if not full and "gaussian" in parts else None
        normals = csr_array(drift) if drift is not None else eye_array(gaussian.dim + 1, format="csr")[1:, 1:]
        timed = eye_array(cells, format="csr") if full else sources
        blocks = zip(("gaussian", "poisson", "marks", "marks"), (normals, timed, timed, sources), strict=True)
        basis = csr_array(block_diag([block if part in parts else block[:, :0] for part, block in blocks]))
        if isinstance(self.basis, str):
            return basis
        rows = np.flatnonzero(basis[: gaussian.dim + cells].sum(axis=1))
        matrix = np.zeros((basis.shape[0], np.shape(self.basis)[1]))
        if len(np.asarray(self.basis)) != len(rows):
            raise JobError(f"must have {len(rows)} rows: the normals, and then the counts, step by step", "basis")
        matrix[rows] = basis_matrix(self.basis, GaussianNoise(len(rows)))
        return csr_array(hstack([csr_array(matrix), basis[:, basis.shape[1] - 2 * shape[1] * ("marks" in parts) :]]))

    def family(self, model: Any) -> Transforms | Blends:
        noise = model.noise
        fixed = supports(noise, CountNoise)
        gaussian, shape = (noise.gaussian, noise.means.shape) if fixed else (GaussianNoise(0), (1, 1))
        present = ["gaussian"] * bool(gaussian.dim) + ["poisson"] + ["marks"] * (not fixed or noise.marked)
        if self.parts is not None and not (self.parts and set(self.parts) <= set(present)):
            raise JobError(f"must hold some of what this model has: {', '.join(present)}", "parts")
        family = Transforms(
            noise,
            self._basis(gaussian, shape, self.parts or present),
            isinstance(self.basis, str) and self.basis == "full",
        )
        size = len(family.natural) * np.size(1 if self.shares is None else self.shares)
        if self.start is not None and np.size(self.start) != size:
            raise JobError(f"must have {size} entries", "start")
        start = np.clip(
            np.reshape(np.zeros(size) if self.start is None else self.start, (-1, len(family.natural))), *family.bounds
        )
        if self.shares is None:
            return attrs.evolve(family, first=start[0])
        if not fixed:
            raise JobError("needs a model with a fixed number of counts", "shares")
        return Blends(family, np.asarray(self.shares) / np.sum(np.asarray(self.shares)), start.ravel())

    def placed(self, run: Run) -> dict[str, Any]:
        """Paths with no end cannot be tuned on until a tilt gives them one."""
        model = run.problem.model
        if self.start is not None or supports(model.noise, CountNoise) or Trait.UNTUNED in run.pipeline.traits:
            return {}
        return {"start": tune_on_paths(run, self.family(model))}
