"""A Gaussian process for one margin, as a function of the normals (Rasmussen and Williams, 2006, chapters 2 and 5).

Its covariance is a sum of linear and quadratic trends, a Matern 5/2 term and noise. The Matern term has a length for
each input, and a few slanted axes, so that a ridge is learnt in any direction. The margin is first warped, by a rising
function that keeps 0, to whichever shape predicts the points near the boundary best.

A point is a row of `dim` normals, followed by the physical inputs, in which many margins are linear.

scikit-learn's regressor has neither such axes nor warps, and holds `n * n` numbers for each parameter's gradient.
"""

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np

from tiltmc import Array

_TRENDS = 5
_MOST_LENGTHS = 12  # with more inputs there are too few points to fit a length to each
_SLANTS = 2
_CONSTANT = 4.0  # the variance of the mean, in units of that of the values
_LEAST_NOISE, _MOST_NOISE = 1e-8, 3e-3  # the first keeps the matrix definite; over the second, a cliff passes for noise
_STEPS = 25  # of a search for the kernel, which the next one takes up
_CLEARLY_BETTER = 0.2  # a warp must cut the errors by a fifth, or chance would choose it
_ROWS = 256  # of predictions at a time, which stay in the cache


def squared_distances(ours: Array, theirs: Array) -> Array:
    squares = ours @ (-2 * theirs.T)
    squares += (ours * ours).sum(axis=1)[:, None]
    squares += (theirs * theirs).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


@attrs.frozen
class Warp:
    """`log(1 + g / size)` for a margin that cannot pass `-size`, or `asinh(g / size)` if `odd`. 0 leaves it alone."""

    size: float = 0.0
    odd: bool = False

    def __call__(self, values: Array) -> Array:
        if not self.size:
            return values
        ratios = values / self.size
        return self.size * (np.arcsinh(ratios) if self.odd else np.log1p(ratios))

    def admits(self, values: Array) -> bool:
        return self.odd or not self.size or bool((values / self.size > -1).all())

    def log_slopes(self, values: Array) -> Array:
        ratios = values / (self.size or np.inf)
        return -np.log(np.hypot(1, ratios)) if self.odd else -np.log1p(ratios)


def _warps(values: Array) -> Iterator[Warp]:
    yield Warp()
    for end in (values.min(), values.max()):
        if values.min() < 0 < values.max() or abs(end) == np.abs(values).max():
            yield from (Warp(float(-end * (1 + gap))) for gap in (1e-9, 1e-5, 1e-3, 0.03, 0.3) if end)
    yield from (Warp(float(np.median(np.abs(values)) * share), True) for share in (1, 0.1))


@attrs.frozen(eq=False, slots=False)
class Kernel:
    """`theta` has the logarithms of the variances (trends, Matern, noise) and inverse lengths, and then the axes."""

    dim: int
    theta: Array

    @classmethod
    def first(cls, dim: int, slants: Array) -> "Kernel":
        lengths = np.full(dim if dim <= _MOST_LENGTHS else 1, -np.log(1.5 * dim**0.5))
        variances = np.log([0.3, 1e-3, 1e-3, 1e-3, 0.1, 0.03, 1e-6])
        return cls(dim, np.r_[variances, lengths, slants.ravel()])

    @cached_property
    def variances(self) -> Array:
        return np.exp(self.theta[: _TRENDS + 2])

    def stretched(self, points: Array) -> Array:
        rates, slants = np.exp(self.theta[_TRENDS + 2 : -_SLANTS * self.dim]), self.theta[-_SLANTS * self.dim :]
        normals = points[:, : self.dim]
        return np.hstack([normals * rates, normals @ slants.reshape(_SLANTS, -1).T])

    def trends(self, ours: Array, theirs: Array) -> list[Array]:
        """Return the covariances of a plane, any quadric, one along the axes, a sphere, and a physical plane."""
        physical = ours[:, self.dim :] @ (theirs[:, self.dim :].T / self.dim)
        ours, theirs = ours[:, : self.dim], theirs[:, : self.dim]
        products, a, b = ours @ (theirs.T / self.dim), (ours * ours - 1) / 3, (theirs * theirs - 1) / (3 * self.dim)
        return [products, products * products, a @ b.T, np.outer(a.sum(axis=1), b.sum(axis=1)), physical]

    def __call__(self, ours: Array, theirs: Array) -> Array:
        gaps = np.sqrt(squared_distances(self.stretched(ours), self.stretched(theirs)))
        total = np.exp(self.theta[_TRENDS] - gaps) * (1 + gaps * (1 + gaps / 3)) + _CONSTANT
        for variance, trend in zip(self.variances, self.trends(ours, theirs), strict=False):
            trend *= variance
            total += trend
        return total

    def diagonal(self, points: Array) -> Array:
        normals, physical = np.hsplit(points * points, [self.dim])
        lengths, squares = normals.mean(axis=1), (normals - 1) / 3
        trends = [lengths, lengths**2, (squares * squares).mean(axis=1), squares.sum(axis=1) ** 2 / self.dim]
        trends.append(physical.sum(axis=1) / self.dim)
        return self.variances[:_TRENDS] @ trends + self.variances[_TRENDS] + _CONSTANT

    def whitening(self, points: Array) -> Array:
        """Return the inverse of the covariance's Cholesky factor."""
        return _whitening(self(points, points), self.variances[-1])

    def tuned(self, points: Array, values: Array) -> tuple["Kernel", float]:
        """Climb the likelihood of standardised values. Return the kernel, and its loss."""
        from scipy.optimize import minimize

        trends, slanted = self.trends(points, points), _SLANTS * self.dim
        lengths = len(self.theta) - _TRENDS - 2 - slanted

        def loss(theta: Array) -> tuple[float, Array]:
            kernel = Kernel(self.dim, theta)
            gaps = np.sqrt(squared_distances(stretched := kernel.stretched(points), stretched))
            decay, variances, slants = np.exp(-gaps), kernel.variances, theta[-slanted:]
            parts = [*trends, decay * (1 + gaps * (1 + gaps / 3))]
            root = _whitening(np.tensordot(variances[:-1], parts, 1) + _CONSTANT, variances[-1])
            weights = root.T @ (white := root @ values)
            pull = (root.T @ root - np.outer(weights, weights)) / 2
            bonds = pull * decay * (1 + gaps)
            moves = (bonds @ stretched - bonds.sum(axis=1)[:, None] * stretched) * (2 * variances[_TRENDS] / 3)
            rates = (moves * stretched)[:, : self.dim].sum(axis=0).reshape(lengths, -1).sum(axis=1)
            slope = variances * [*(np.vdot(pull, part) for part in parts), np.trace(pull)]
            slope = np.r_[slope, rates, (moves[:, self.dim :].T @ points[:, : self.dim]).ravel() + self.dim * slants]
            return (white @ white + self.dim * slants @ slants) / 2 - np.log(np.diag(root)).sum(), slope

        bounds = [(-18.0, 4.0)] * (_TRENDS + 1) + [(np.log(_LEAST_NOISE), np.log(_MOST_NOISE))]
        bounds += [(-np.log(20 * self.dim**0.5), np.log(4))] * lengths + [(-4, 4)] * slanted
        # The axes' entries are far smaller than the logarithms, and the search needs them alike.
        units = np.r_[np.ones(len(self.theta) - slanted), np.full(slanted, 0.1)]

        def scaled(x: Array) -> tuple[float, Array]:
            value, slope = loss(x * units)
            return value / len(values), slope * units / len(values)

        keys = {"bounds": np.array(bounds) / units[:, None], "options": {"maxfun": _STEPS, "ftol": 1e-4}}
        found = minimize(scaled, self.theta / units, jac=True, method="L-BFGS-B", **keys)
        return Kernel(self.dim, found.x * units), found.fun


def _whitening(covariance: Array, noise: float) -> Array:
    from scipy.linalg.lapack import dpotrf, dtrtri

    jitter = noise + 1e-13 * np.trace(covariance)
    while (found := dpotrf(covariance + jitter * np.eye(len(covariance)), lower=True))[1]:
        jitter *= 10
    return dtrtri(found[0], lower=True)[0]


def _standardised(values: Array) -> tuple[Array, float, float]:
    centre, size = float(values.mean()), float(values.std()) or 1e-3 * abs(float(values[0])) or 1.0
    return (values - centre) / size, centre, size


def _best_warp(kernels: list[Kernel], points: Array, values: Array) -> Warp:
    """Leave out, in turn, each point of the half nearest the boundary. Values on a plateau have no density."""
    _, first, counts = np.unique(values, return_index=True, return_counts=True)
    single = first[counts == 1]
    if len(near := single[np.argsort(np.abs(values[single]))[: len(single) // 2]]) < 6:
        return Warp()
    precisions = [(root := kernel.whitening(points)).T @ root for kernel in kernels]

    def loss(warp: Warp) -> float:
        standard, _, size = _standardised(warp(values))
        misses = [np.abs(precision[near] @ standard / np.diag(precision)[near]) for precision in precisions]
        return min(np.log(size * (miss + 1e-4)).mean() for miss in misses) - warp.log_slopes(values[near]).mean()

    return min(_warps(values), key=lambda warp: loss(warp) + _CLEARLY_BETTER * bool(warp.size))


@attrs.frozen(eq=False)
class Kriging:
    """Its predictions are those of the warped margin over its spread, and so have the margin's sign."""

    kernel: Kernel
    warp: Warp
    points: Array
    root: Array
    weights: Array
    centre: float

    @classmethod
    def fitted(cls, kernel: Kernel, warp: Warp, points: Array, values: Array, tried: Array) -> "Kriging":
        """`tried` points gave no value. They leave the mean alone, but remove the doubt that would draw more runs."""
        standard, centre, size = _standardised(warp(values))
        root = kernel.whitening(points := np.vstack([points, tried]))
        known = root[: len(values)]
        return cls(kernel, warp, points, root, known.T @ (known[:, : len(values)] @ standard), centre / size)

    def mean(self, points: Array) -> Array:
        return self.kernel(points, self.points) @ self.weights + self.centre

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation."""
        from scipy.linalg.blas import dtrmm

        means, variances = np.empty(len(points)), self.kernel.diagonal(points) + self.kernel.variances[-1]
        for at in range(0, len(points), _ROWS):
            covariances = self.kernel(points[at : at + _ROWS], self.points)
            means[at : at + _ROWS] = covariances @ self.weights + self.centre
            white = dtrmm(1.0, self.root, covariances.T, lower=True, overwrite_b=True)
            variances[at : at + _ROWS] -= np.einsum("ij,ij->j", white, white)
        return means, np.sqrt(np.maximum(variances, _LEAST_NOISE))

    def covariance(self, points: Array) -> Array:
        white = self.kernel(points, self.points) @ self.root.T
        return self.kernel(points, points) - white @ white.T + self.kernel.variances[-1] * np.eye(len(points))


def tuned(
    last: Kernel | None, dim: int, points: Array, values: Array, generator: np.random.Generator
) -> tuple[Kernel, Warp]:
    """Choose a warp and a kernel. The last kernel races a fresh one, as new points may have outdated it."""
    slants = 0.1 * generator.standard_normal((_SLANTS, dim)) / dim**0.5
    starts = [Kernel.first(dim, slants), *filter(None, [last])]
    warp = _best_warp(starts, points, values)
    standard = _standardised(warp(values))[0]
    return min((start.tuned(points, standard) for start in starts), key=lambda found: found[1])[0], warp
