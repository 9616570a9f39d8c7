"""Correct a surrogate's figure by true evaluations, which also set the interval.

A pool of free points has weights `w`, and the surrogate's chances `h` of the rare side. A round evaluates `n` of them,
drawn with known chances `r > 0`. Then `sum(w h) + mean(w (rare - h) / r)` is unbiased, whatever the surrogate is: it
is the difference estimator of survey sampling (Sarndal, Swensson and Wretman, 1992, section 6.3).
"""

from collections.abc import Sequence

import attrs
import numpy as np

from tiltmc import Array
from tiltmc_methods.numerics.clusters import far_apart
from tiltmc_methods.reliability.nearest import Boundary, directions
from tiltmc_methods.reliability.region import Normal, Region, drawn, mixture_for, systematic
from tiltmc_methods.reliability.surrogate import Evaluated, Mask, Study

_HALO = 1.5  # times the rare side's probability: it and its surroundings are audited evenly, however sure the surrogate
_FLOOR = 0.25  # as if the surrogate were wrong there once in 16 times
_ANYWHERE = 0.1  # the share of a round that goes to the widened normals, and to any point of the pool
_INSIDE = 0.1  # a walk to a design point ends about so far beyond the boundary
_CAUTION = 1.5  # the surrogate's standard deviations are taken as this much too small
_UNSEEN = 2.0  # mistakes that a round allows for, beyond those that it finds
_PILOT, _MOST_POOL, _MOST_NUMBERS = 2048, 2**18, 2**23
_USUAL_ROUND = 40  # times `_UNSEEN`; weights that grow as the count combine rounds as one long one
_SURPRISE = 0.25  # of the value: one mistake that moves it so far shows that the surrogate lacks something
_MOST_PILOTS, _GOOD_SPREAD = 5, 20.0  # the second is the variance of one point's term, over the squared mean
_FEW_INPUTS = 8
_MOST_WORK = 2e7  # over the squared error: the products for a pool's deviations, which take about a second at 5%
_TOWARD, _MOST_TYPICAL = 32, 200  # runs that weigh the failed ones
_POOL_ERROR = 0.2  # of the standard error that is asked for


@attrs.frozen
class Round:
    """`value` is the event's probability. `unseen` is what one more mistake would move it by.

    `weight` was fixed before the round was seen, and so combining rounds by it adds no bias.
    """

    count: int
    weight: float
    value: float
    variance: float
    unseen: float
    surprise: bool
    failed: int


def combined(rounds: Sequence[Round]) -> tuple[float, float]:
    """Return the value and its standard error."""
    weights, values, variances, unseen = np.array(
        [[one.weight, one.value, one.variance, one.unseen] for one in rounds]
    ).T
    weights /= weights.sum()
    return float(weights @ values), float(np.sqrt(weights**2 @ variances + _UNSEEN * (weights * unseen).max() ** 2))


def _at_design_points(study: Study) -> list[Normal]:
    """In many dimensions a cluster's centre is noisy, and the design point of one way to fail is not."""
    from scipy.special import softmax

    boundary = Boundary(study.surrogate.means, study.margins.ways, study.dim, study.generator)
    if study.dim <= _FEW_INPUTS or study.surrogate.side < 0 or boundary.side < 0:
        return []
    points = list(boundary.points(np.empty((0, study.dim))))
    return list(map(Normal, softmax([-point @ point / 2 for point in points]), points)) if points else []


@attrs.frozen(eq=False)
class Pool:
    """The points are in the order of their `certainty`. `wide` marks those of the widened normals.

    `suspect` marks those beyond the tangent plane of a hidden mode, which a smooth surrogate may learn only in part.
    """

    points: Array
    weights: Array
    certainty: Array
    wide: Mask
    chances: Array
    suspect: Mask

    @classmethod
    def _drawn(cls, study: Study, parts: Sequence[Normal], count: int) -> "Pool":
        from scipy.special import ndtr

        points, log_weights, origins = drawn(parts, count, study.generator)
        order = np.argsort(-(certainty := study.surrogate.certainty(points)), kind="stable")
        weights = np.exp(log_weights[order]) / count
        points, certainty, hidden = points[order], certainty[order], np.reshape(study.hidden, (-1, study.dim))
        suspect = (points @ directions(hidden).T > np.linalg.norm(hidden, axis=1) - _INSIDE).any(axis=1)
        return cls(points, weights, certainty, origins[order] == 0, ndtr(certainty), np.asarray(suspect))

    @classmethod
    def of(cls, study: Study, region: Region, reach: float, error: float) -> "Pool":
        """Draw enough points for this relative `error`. Pilots, which are surer than particles, fit the law."""
        parts = mixture_for(region.points, np.ones(len(region.points)), reach)
        lengths = (region.points**2).mean()  # a shell around the origin has no cluster
        parts.append(Normal(0.1, np.zeros(study.dim), max(float(np.sqrt(lengths)), 1.0)))
        parts += _at_design_points(study) + [Normal(0.3 / len(study.hidden), point) for point in study.hidden]
        pilots: list[tuple[float, list[Normal]]] = []
        while len(pilots) < 2 or (len(pilots) < _MOST_PILOTS and pilots[-1][0] > _GOOD_SPREAD):
            pilot = cls._drawn(study, parts, _PILOT * (1 + study.dim // 32))
            pilots.append((len(pilot.weights) * pilot.variance / max(pilot.mass**2, 1e-300), parts))
            needs = pilot.weights * pilot._rates + 1e-300
            rows = needs > 1e-6 * needs.max()
            kept = [attrs.evolve(part, share=part.share / 2) for part in parts[1:]]
            parts = mixture_for(pilot.points[rows], needs[rows], reach) + kept
        spread, parts = min(pilots, key=lambda tried: tried[0])
        work = sum(len(process.points) ** 2 for process in study.surrogate.processes)
        most = min(_MOST_POOL, _MOST_NUMBERS // study.dim, max(_MOST_WORK / error**2 / work, 2 * _PILOT))
        return cls._drawn(study, parts, int(np.clip(spread / (_POOL_ERROR * error) ** 2, 2 * _PILOT, most)))

    @property
    def mass(self) -> float:
        return float(self.weights @ self.chances)

    @property
    def variance(self) -> float:
        return float(len(self.weights) * np.var(self.weights * self.chances))

    @property
    def _core(self) -> Mask:
        return self.suspect | (np.cumsum(self.weights) - self.weights <= _HALO * self.mass)

    @property
    def _doubts(self) -> Array:
        from scipy.special import ndtr

        return np.sqrt(ndtr(-np.abs(self.certainty) / _CAUTION))

    @property
    def _rates(self) -> Array:
        """How densely to audit each point's probability: as the root of the chance of a mistake, over a floor."""
        return _FLOOR * self._core + self._doubts

    @property
    def odds(self) -> Array:
        """The chance that a draw of the audit is of each point."""
        aimed = self.weights * self._rates + 1e-300
        anywhere = self.wide + 0.01
        return (1 - _ANYWHERE) * aimed / aimed.sum() + _ANYWHERE * anywhere / anywhere.sum()

    @property
    def unseen(self) -> float:
        """What one mistake in the core, where the surrogate is sure, would add to the sum of a round's terms."""
        return float(self.weights @ self._rates / (_FLOOR * (1 - _ANYWHERE)))

    @property
    def expected(self) -> float:
        """The variance of one term, if the surrogate's chances are right."""
        return float(np.sum(self.weights**2 * self.chances * (1 - self.chances) / self.odds))

    def needed(self, stderr: float) -> float:
        """Return the size of a round that is likely to reach this standard error."""
        room, linear = max(stderr**2 - self.variance, stderr**2 / 4, 1e-300), self.expected
        return float((linear + np.sqrt(linear**2 + 4 * room * (_UNSEEN + 0.2) * self.unseen**2)) / (2 * room))


def audited(study: Study, pool: Pool, count: int) -> tuple[Round, Evaluated]:
    """Return a round, and those of its points that the surrogate was sure of.

    Even spacing leaves no stratum out by chance. The variance is taken as that of independent draws, which errs high.
    """
    odds, side = pool.odds, study.surrogate.side
    picked = systematic(odds, count, study.generator.random())
    rows, back = np.unique(picked, return_inverse=True)
    found = study.evaluate(pool.points[rows], strict=True)[back]
    weights = pool.weights[picked] / odds[picked]
    _weigh(study, found, np.log(weights + 1e-300))
    terms = weights * (found.rare(side) - pool.chances[picked])
    value, mass = pool.mass + terms.mean(), pool.mass
    done = Round(
        count=count,
        weight=count / (pool.expected + pool.unseen**2 / _USUAL_ROUND + 1e-300),
        value=value if side > 0 else 1 - value,
        variance=terms.var(ddof=1) / count + pool.variance,
        unseen=pool.unseen / count,
        surprise=bool(np.abs(terms[~found.failed]).max(initial=0) / count > _SURPRISE * mass),
        failed=int(np.count_nonzero(found.failed & ~pool.wide[picked])),
    )
    return done, found[np.abs(pool.certainty[picked]) > 2 * _CAUTION]


def _weigh(study: Study, found: Evaluated, log_weights: Array) -> None:
    problem = study.margins.run.problem
    problem.weighed(problem.paths(found.points, strict=False), log_weights, "audit")


def weigh_failures(study: Study, audits: Sequence[Round]) -> None:
    """Sample where runs may fail and an audit hardly looks, so that the probability of a failed run can be judged.

    That is on the way to the nearest failed runs; and among typical inputs, if a run has failed near the boundary.
    """
    if not len(failed := study.made.points[study.made.failed]) or not study.left:
        return
    nearest = far_apart(failed, -np.linalg.norm(failed, axis=1), 3, 2.0)
    parts = [Normal(_TOWARD / 3 / len(nearest), share * point) for point in nearest for share in (0.3, 0.55, 0.8)]
    if near := sum(one.failed for one in audits):
        parts.append(Normal(min(4 * sum(one.count for one in audits) / near, _MOST_TYPICAL), np.zeros(study.dim)))
    points, log_weights, _ = drawn(parts, min(round(sum(part.share for part in parts)), study.left), study.generator)
    _weigh(study, study.evaluate(points, teach=False), log_weights)
