"""Fit a shift and a mixture to a population, keeping only what stands out from its noise."""

import attrs
import numpy as np

from tiltmc import Array
from tiltmc_methods.exploration.gradients import ActiveSubspace
from tiltmc_methods.exploration.population import Law, Population
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.measures.mixture import Mixtures
from tiltmc_methods.numerics.clusters import Clusters, expectation_maximisation, far_apart, memberships
from tiltmc_methods.numerics.shrinkage import shrunk
from tiltmc_methods.numerics.weights import effective_size, tempered
from tiltmc_methods.optimizers.newton import minimise
from tiltmc_methods.optimizers.second_moment import SecondMoment

_LOW_DIM = 12  # up to it, a population can fit every coordinate
_MOST_AXES = 16  # later gradient axes are mostly noise
_MOST_COORDINATES = 32  # keeps the clustering quick
_STANDS_OUT = 4.5  # standard errors that few of thousands of coordinates reach by chance
_MERGE_DISTANCE = 0.8  # unit normals this near overlap almost wholly
_LEAST_SPREAD = 0.4  # narrower laws' weights have very heavy tails


def _significant(part: Array, error: float, freedom: int) -> bool:
    return bool(part @ part > error**2 * (freedom + 4 * np.sqrt(2 * freedom)))


def _orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-3]


def rescaled(population: Population, shift: Array) -> Law:
    """Return the multiple of a shift that has the least second moment."""
    if (length := np.linalg.norm(shift)) > 0 and population.effective_size > 30:
        line = Shifts(len(shift), shift[:, None] / length)
        objective = SecondMoment(
            line, line.statistics(population.points), population.log_masses + population.log_values
        )
        shift = line.shift(minimise(objective, np.array([length]), 1e-3, 10).theta)
    return Law(Shifts(len(shift)), shift)


@attrs.frozen(eq=False)
class Fitter:
    """A population with weights flat enough to fit on, its mean, and the standard error of one coordinate."""

    population: Population
    subspace: ActiveSubspace
    weights: Array
    mean: Array
    error: float

    @classmethod
    def of(cls, population: Population, subspace: ActiveSubspace) -> "Fitter":
        weights = tempered(population.log_masses, min(len(population) / 4, 50))
        mean, error = weights @ population.points, effective_size(weights) ** -0.5
        if not population.independent and len(mean) > _LOW_DIM:
            # Relatives share their noise. Most coordinates hold nothing else, so they show its size.
            axes = subspace.leading(_MOST_AXES)
            rest = mean - axes @ (axes.T @ mean)
            error = max(error, 1.6 * float(np.median(np.abs(rest - np.median(rest)))))
        return cls(population, subspace, weights, mean, error)

    @property
    def dim(self) -> int:
        return len(self.mean)

    def _centre(self) -> Array:
        """Return the mean along the lead gradient, plus each further part that is more than noise."""
        lead, axes = self.subspace.lead, self.subspace.leading(_MOST_AXES)
        centre = np.zeros(self.dim) if lead is None else (self.mean @ lead) * lead
        along_axes = axes @ (axes.T @ (self.mean - centre))
        if _significant(along_axes, self.error, max(axes.shape[1], 1)):
            centre = centre + along_axes
        rest = self.mean - centre
        if _significant(rest, self.error, self.dim):
            return centre + shrunk(rest, self.error)
        stands_out = np.abs(rest) > _STANDS_OUT * self.error
        common = rest[~stands_out].mean()
        common *= abs(common) * np.sqrt(self.dim) > _STANDS_OUT * self.error
        return centre + np.where(stands_out, rest, common)

    def shift(self) -> Law:
        return rescaled(self.population, self._centre())

    def _subspace(self, centre: Array) -> Array:
        """Return orthonormal axes for the directions along which regions can be told apart."""
        if self.dim <= _LOW_DIM:
            return np.eye(self.dim)
        excess = self.weights @ self.population.points**2
        excess -= np.median(excess)
        ranked = np.argsort(-excess)[:_MOST_COORDINATES]
        ranked = ranked[excess[ranked] > _STANDS_OUT * np.sqrt(2) * self.error]
        coordinates = np.zeros((self.dim, len(ranked)))
        coordinates[ranked, np.arange(len(ranked))] = 1
        return _orthonormal(np.column_stack([self.subspace.leading(_MOST_COORDINATES, 0.97), coordinates, centre]))

    def _clusters(self, points: Array) -> Clusters:
        size = points.shape[1]
        seeds = far_apart(points, self.weights, max(12, min(2 * size, 40)), 1.5)
        # Flat weights come first, so that a light region keeps its seed.
        flat = np.sqrt(self.weights) / np.sqrt(self.weights).sum()
        clusters = expectation_maximisation(points, flat, np.ones(len(seeds)), seeds, 3)
        clusters = expectation_maximisation(points, self.weights, clusters.weights, clusters.means, 8)
        overall = self.weights @ points
        gaps = clusters.means - overall
        noise = max(size - 2, 0) * clusters.errors**2
        means = overall + gaps * np.maximum(1 - noise / np.maximum((gaps**2).sum(axis=1), 1e-12), 0)[:, None]
        return _merged(attrs.evolve(clusters, means=means))

    def _spread(self, squares: Array) -> Array | float:
        """Widen the coordinates that need it. Narrow them only all together, which many of them make safe."""
        error = np.sqrt(2) * self.error
        if self.dim <= _LOW_DIM:
            return np.sqrt(np.maximum(squares, 1.0))
        stands_out = squares > (1 + _STANDS_OUT * error) * np.median(squares)
        common = squares[~stands_out].mean()
        if abs(common - 1) * np.sqrt(self.dim) < _STANDS_OUT * error:
            common = 1.0
        return np.sqrt(np.where(stands_out, np.maximum(squares, 1.0), max(common, _LEAST_SPREAD**2)))

    def mixtures(self) -> list[Law]:
        """Return a mixture with a component for each region, and one normal widened to hold them all."""
        centre, points = self._centre(), self.population.points
        laws = [self._law(np.ones(1), centre[None], self.weights @ (points - centre) ** 2)]
        axes = self._subspace(centre)
        if axes.shape[1]:
            reduced = points @ axes
            clusters = self._clusters(reduced)
            if len(clusters.means) > 1:
                shares = memberships(reduced, np.log(clusters.weights), clusters.means)[0]
                means = clusters.means @ axes.T
                squares = self.weights @ (points - means[shares.argmax(axis=0)]) ** 2
                laws.append(
                    self._law(
                        clusters.floored_weights(),
                        means,
                        np.maximum(squares, 1.0) if self.dim <= 4 * axes.shape[1] else squares,
                    )
                )
        return laws

    def _law(self, weights: Array, means: Array, squares: Array) -> Law:
        family = Mixtures(self.dim, len(means), self._spread(squares))
        return Law(family, family.pack(weights, means))


def _merged(clusters: Clusters) -> Clusters:
    """Fold each component into a heavier one close by."""
    weights, kept = clusters.weights.copy(), list[int]()
    for k in np.argsort(-clusters.weights):
        distances = np.linalg.norm(clusters.means[kept] - clusters.means[k], axis=1)
        if kept and (distances.min() < _MERGE_DISTANCE or weights[k] < 1e-9):
            weights[kept[int(distances.argmin())]] += weights[k]
        else:
            kept.append(int(k))
    return Clusters(weights[kept], clusters.means[kept], clusters.errors[kept])
