"""A step density for each uniform, which is the probability of one of the model's normals.

theta holds the log heights, input after input, each input's up to a constant. Edges are held as normals,
so that a bin far in the upper tail keeps its width.
"""

from functools import cached_property
from typing import Annotated, Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from tiltmc import Array, BudgetSpent, JobError, Matrix, Model, Oracle, Points, Ranks, Run, Trait, component, key
from tiltmc_methods.measures.mean_shift import Shifts
from tiltmc_methods.numerics.weights import log_terms, tempered
from tiltmc_methods.pilots.climb import level_size, paying_pilot

VectorOrMatrix = Annotated[ArrayLike, Ranks((1, 2))]

_USUAL_BINS = 8  # more are fitted poorly by a usual pilot
_MOST_PARAMETERS = 4096  # its curvature is a dense matrix
_FLOOR = 0.01  # bounds each input's weight at 100
_PSEUDO_COUNT = 2.0  # samples of the model's own law that each bin starts with


@attrs.frozen(eq=False, slots=False)
class Steps:
    """`edges` is `(dim, bins - 1)`."""

    edges: Array
    start: Array

    bounds: ClassVar = (-50.0, 700.0)

    @property
    def dim(self) -> int:
        return len(self.edges)

    @property
    def natural(self) -> Array:
        return np.zeros(self.edges.size + self.dim)

    @cached_property
    def _bins(self) -> tuple[Array, Array, Any]:
        """Each bin's probability, that of the tail beyond it, and whether that is the upper tail."""
        from scipy.special import ndtr

        ends = np.pad(self.edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        low, high, upper = ends[:, :-1], ends[:, 1:], ends[:, :-1] > 0
        beyond = ndtr(np.where(upper, -high, low))
        return np.maximum(ndtr(np.where(upper, -low, high)) - beyond, 1e-300), beyond, upper

    def _masses(self, theta: Array) -> Array:
        logs = theta.reshape(self.dim, -1) + np.log(self._bins[0])
        masses = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -600))
        return masses / masses.sum(axis=1, keepdims=True)

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array]:
        from scipy.special import ndtri

        masses, inputs = self._masses(theta), np.arange(self.dim)
        tops = np.cumsum(masses, axis=1)
        bins = (points.uniforms[:, :, None] > tops[:, :-1]).sum(axis=2)
        widths, beyond, upper = (part[inputs, bins] for part in self._bins)
        from_top = np.clip((tops[inputs, bins] - points.uniforms) / masses[inputs, bins], 1e-16, 1 - 1e-16)
        noise = np.where(upper, -1, 1) * ndtri(
            np.minimum(beyond + widths * np.where(upper, from_top, 1 - from_top), 1 - 1e-16)
        )
        return noise, self.log_ratio(theta, bins)

    def statistics(self, noise: Array) -> Any:
        return (noise[:, :, None] > self.edges).sum(axis=2)

    def log_ratio(self, theta: Array, statistics: Any) -> Array:
        return (np.log(self._bins[0]) - np.log(self._masses(theta)))[np.arange(self.dim), statistics].sum(axis=1)

    def _indicators(self, statistics: Any) -> Any:
        return (statistics[:, :, None] == np.arange(self.edges.shape[1] + 1)).reshape(len(statistics), -1)

    def jacobian(self, theta: Array, statistics: Any) -> Array:
        return self._masses(theta).ravel() - self._indicators(statistics)

    def curvature(self, theta: Array, statistics: Any, weights: Array) -> Array:
        from scipy.linalg import block_diag

        return weights.sum() * block_diag(*(np.diag(q) - np.outer(q, q) for q in self._masses(theta)))

    def fit(self, theta: Array, statistics: Any, weights: Array, shrink: bool) -> Array:
        masses = (weights @ self._indicators(statistics)).reshape(self.dim, -1)
        prior = _FLOOR
        if shrink:
            pseudo = _PSEUDO_COUNT * masses.shape[1]
            prior = max(prior, pseudo / (pseudo + 1 / (weights @ weights)))
        # No bin is starved: the pilot may have missed a part of it that pays.
        return np.log((1 - prior) * masses / self._bins[0] + prior).ravel()


def _placed_cuts(run: Run, dim: int, bins: int) -> Array | None:
    """Give each bin an equal part of the payoff's mass, as a shifted pilot sees it."""
    from scipy.special import ndtr

    oracle = Oracle(run, Shifts(dim), 0, share=0.3)
    try:
        pilot = paying_pilot(oracle, 2 * level_size(oracle), may_climb=True).paying()
    except BudgetSpent:
        return None
    if len(pilot) < 4 * bins:
        return None
    weights = tempered(log_terms(pilot), 2 * bins)
    edges = np.quantile(pilot.statistics, np.arange(1, bins) / bins, axis=0, weights=weights, method="inverted_cdf").T
    for side, ends in ((0, pilot.statistics.min(axis=0)), (-1, pilot.statistics.max(axis=0))):
        # An outer bin that mostly does not pay would give its few hits huge weights, so it is cut short.
        sign = -1 if side else 1
        idle = ndtr(sign * ends) > ndtr(sign * edges[:, side]) / 2
        edges[:, side] = np.where(idle, ends - (edges[:, side] - ends) / 2, edges[:, side])
    return edges + 1e-9 * np.arange(bins - 1)


@component
class Piecewise:
    """A step density for each uniform, on given edges or on edges placed from a pilot."""

    edges: VectorOrMatrix | None = key(
        "The inner edges, rising: one list for all inputs, or a row for each.", default=None, above=0, below=1
    )
    heights: VectorOrMatrix | None = key(
        "With `edges`, the heights to start from, up to a factor: one list, or a row for each input.",
        default=None,
        above=0,
    )
    bins: int | None = key("Without `edges`, how many bins to place; 8 if absent.", default=None, least=2, most=1024)
    cuts: Matrix | None = key(
        "Placed edges as normal quantiles, a row for each input, as a result gives them.", default=None
    )

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.TUNABLE, Trait.CONVEX, Trait.ON_REQUEST)

    def __attrs_post_init__(self) -> None:
        if self.edges is None and self.heights is not None:
            raise JobError("needs `edges`", "heights")
        if self.edges is not None and self.bins is not None:
            raise JobError("give either `bins` or `edges`, not both", "bins")
        if self.edges is not None and (np.diff(self.edges) <= 0).any():
            raise JobError("must rise", "edges")

    def check(self, model: Model) -> None:
        self.family(model)

    def family(self, model: Model) -> Steps:
        from scipy.special import ndtri

        dim = model.noise.dim
        if self.cuts is not None:
            cuts = np.asarray(self.cuts)
            if len(cuts) != dim or (np.diff(cuts) <= 0).any() or self.edges is not None:
                raise JobError(f"must have {dim} rising rows, and goes with no `edges`", "cuts")
            masses = Steps(cuts, np.empty(0))._bins[0]
            return Steps(cuts, np.minimum(-np.log(masses * masses.shape[1]), Steps.bounds[1]).ravel())
        bins = self.bins or (_USUAL_BINS if self.edges is None else np.shape(self.edges)[-1] + 1)
        if dim * bins > _MOST_PARAMETERS:
            raise JobError(f"inputs times bins may be at most {_MOST_PARAMETERS:,}; use `mean-shift`")
        edges = np.arange(1, bins) / bins if self.edges is None else np.asarray(self.edges)
        heights = np.ones(bins) if self.heights is None else np.asarray(self.heights)
        for name, given, length in (("edges", edges, bins - 1), ("heights", heights, bins)):
            if given.shape not in ((length,), (dim, length)):
                raise JobError(f"expected {length} numbers, or {dim} rows of them; got shape {given.shape}", name)
        start = np.broadcast_to(np.log(heights), (dim, bins)).ravel()
        return Steps(np.broadcast_to(ndtri(edges), (dim, bins - 1)), start)

    def placed(self, run: Run) -> dict[str, Any]:
        if self.edges is not None or self.cuts is not None:
            return {}
        return {"cuts": _placed_cuts(run, run.problem.model.noise.dim, self.bins or _USUAL_BINS)}
