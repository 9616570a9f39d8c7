"""Teach the surrogate: true evaluations go where its sign is in doubt."""

import numpy as np

from tiltmc import Array
from tiltmc_methods.numerics.clusters import far_apart
from tiltmc_methods.reliability.nearest import directions, score_of
from tiltmc_methods.reliability.region import Region, region_of
from tiltmc_methods.reliability.surrogate import Study, Surrogate

_BATCH = 8  # at least; it keeps a workstation's cores busy, and costs few more runs than a smaller one
_CANDIDATES = 160


def spread(study: Study, count: int) -> Array:
    candidates = directions(study.generator.standard_normal((40 * count, study.dim)))
    return far_apart(candidates, np.ones(len(candidates)), count, 1e-6)


def begin(study: Study) -> None:
    """Evaluate at the origin, at typical points, and as far out as failures usually lie."""
    dim = study.dim
    near = study.generator.standard_normal((max(dim // 2, 5), dim))
    far = spread(study, dim + 10 - dim // 2) * np.sqrt(dim + 14)
    study.evaluate(np.vstack([np.zeros(dim), near, far]))


def _most_telling(surrogate: Surrogate, points: Array, count: int) -> Array:
    """Choose, one by one, the points that remove the most variance from those whose sign is in doubt."""
    from scipy.special import ndtr

    means, deviations = surrogate(points := np.unique(points, axis=0))
    score = score_of(ratios := means / deviations, surrogate.ways)
    rows = np.argsort(np.abs(score), kind="stable")[:_CANDIDATES]
    deciding = np.abs(ratios[rows] - score[rows, None]).argmin(axis=1)
    worth = (ndtr(-np.abs(score[rows])) + 1e-12) / deviations[rows, deciding] ** 2
    used = np.unique(deciding)
    covariances = np.array([surrogate.processes[at].covariance(surrogate.inputs(points[rows])) for at in used])
    worths, chosen = (deciding == used[:, None]) * worth, list[int]()
    for _ in range(min(count, len(rows))):
        variances = np.abs(np.einsum("mii->mi", covariances)) + 1e-10
        gains = (np.einsum("mij,mj->mi", covariances**2, worths) / variances).sum(axis=0)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        covariances -= covariances[:, best, :, None] * (covariances[:, best] / variances[:, best, None])[:, None]
    return points[rows[chosen]]


def learnt(study: Study, most: int, goal: float, *, patience: int = 1) -> tuple[Region, float]:
    """Spend up to `most` evaluations, until the signs in doubt are under a share `goal` of the rare side.

    That must hold `patience` times in a row. Return the region, and the surrogate's own figure for its probability.
    """
    from scipy.special import ndtr

    end, calm, lost = len(study.made.points) + min(most, study.left), 0, 0
    while True:
        region = region_of(surrogate := study.fit(), study.dim, study.generator)
        certainty = surrogate.certainty(region.points)
        share, made = float(ndtr(certainty).mean()), len(study.made.points)
        seen = study.taught[~study.taught.failed].rare(surrogate.side).any()
        calm = calm + 1 if ndtr(-np.abs(certainty)).mean() < goal * share else 0
        lost = 0 if region.mass else lost + 1
        if calm >= patience + 2 * (not seen) or lost > 2 or made >= end or study.levels < 3:
            return region, region.mass * share
        count = min(max(_BATCH, len(study.taught.points) // 6), end - made)
        surest = region.points[[certainty.argmax()]][: int(not seen)]  # a boundary is known only from both sides
        study.evaluate(np.vstack([surest, _most_telling(surrogate, region.points, count - len(surest))]))
