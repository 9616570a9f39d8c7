"""Teach the surrogate: true evaluations go where its sign is in doubt, and where it could have missed a mode."""

import numpy as np

from tiltmc import Array
from tiltmc_methods.numerics.clusters import far_apart
from tiltmc_methods.reliability.nearest import directions, score_of
from tiltmc_methods.reliability.region import Region, region_of
from tiltmc_methods.reliability.surrogate import Evaluated, Study, Surrogate

_BATCH = 8  # at least; it keeps a workstation's cores busy, and costs few more runs than a smaller one
_CANDIDATES = 160
_MOST_PROBES, _MISSED = 64, 0.02  # the probes miss a flat mode at their reach that often
_STEP = 0.25  # of the differences that follow a surprise: wide, so that a solver's noise does not turn them
_MOST_STEPS, _MOST_FOLLOWED = 4, 4


def _spread(study: Study, count: int) -> Array:
    candidates = directions(study.generator.standard_normal((40 * count, study.dim)))
    return far_apart(candidates, np.ones(len(candidates)), count, 1e-6)


def begin(study: Study) -> None:
    """Evaluate at the origin, at typical points, and as far out as failures usually lie."""
    dim = study.dim
    near = study.generator.standard_normal((max(dim // 2, 5), dim))
    far = _spread(study, dim + 10 - dim // 2) * np.sqrt(dim + 14)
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
    covariances = np.array([surrogate.processes[at].covariance(points[rows]) for at in used])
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

    end, calm, lost = len(study.made.points) + most, 0, 0
    while True:
        region = region_of(surrogate := study.fit(), study.dim, study.generator)
        certainty = surrogate.certainty(region.points)
        share, made = float(ndtr(certainty).mean()), len(study.made.points)
        calm = calm + 1 if ndtr(-np.abs(certainty)).mean() < goal * share else 0
        lost = 0 if region.mass else lost + 1
        if calm >= patience or lost > 2 or made >= end:
            return region, region.mass * share
        study.evaluate(_most_telling(surrogate, region.points, min(max(_BATCH, len(study.taught.points) // 6), end - made)))


def probe_count(dim: int) -> int:
    return min(8 * dim, _MOST_PROBES) if dim > 1 else 2


def _probes(study: Study, reach: float) -> Array:
    """Return points so far out that one of them lies across almost any plane within `reach` of the origin.

    No input goes much beyond the reach, since solvers fail there. A probe stops short of the modes that are known.
    """
    from scipy.special import betaincinv

    dim, count = study.dim, probe_count(study.dim)
    cosine = 2 * betaincinv((dim - 1) / 2, (dim - 1) / 2, _MISSED ** (1 / count)) - 1 if dim > 1 else 1.0
    ends = np.clip(_spread(study, count) * reach / cosine, -reach - 1, reach + 1)
    shares = np.linspace(0.3, 1.1, 9)
    known = np.array([study.surrogate.depth(share * ends) > 0 for share in shares])
    last = np.where(known.any(axis=0), known.argmax(axis=0), len(shares)) - 2
    return (ends * shares[last, None])[last >= 0]


def _followed(study: Study, start: Evaluated) -> Evaluated:
    """Walk from a point on the rare side toward its design point, by Hasofer and Lind's steps on the true margins.

    Return the points on the way, with the nearest last.
    """
    side, seen, best = study.surrogate.side, start, start
    for _ in range(_MOST_STEPS):
        point = best.points[0]
        steps = np.where(point < 0, -_STEP, _STEP)
        around = study.evaluate(point + np.diag(steps), teach=False)
        depth, *depths = side * score_of((best + around).margins, study.margins.ways)
        slope = np.nan_to_num((np.array(depths) - depth) / steps)
        aim = slope * ((slope @ point - depth) / (slope @ slope)) if slope @ slope > 0 else 0.5 * point
        aim = aim * min(1, np.linalg.norm(point) / (np.linalg.norm(aim) + 1e-9)) + 0.1 * directions(slope)
        line = study.evaluate(point + np.array([[1.15], [1], [0.7], [0.35]]) * (aim - point), teach=False)
        seen += around + line
        lengths = np.where(line.rare(side) & ~line.failed, np.linalg.norm(line.points, axis=1), np.inf)
        if lengths.min() > np.linalg.norm(point) - _STEP:
            break
        best = line[[int(lengths.argmin())]]
        if study.surrogate.depth(best.points)[0] > 0:
            break
    return seen + best


def surprised(study: Study, reach: float) -> bool:
    """Probe for modes that the surrogate lacks, and teach it those within `reach`. Tell whether there were any."""
    if not len(points := _probes(study, reach)):
        return False
    probes, found = study.evaluate(points, teach=False), False
    odd = np.flatnonzero(probes.rare(study.surrogate.side) & ~probes.failed)
    for _ in range(_MOST_FOLLOWED):
        if not len(odd := odd[study.surrogate.depth(points[odd]) <= 0]):
            break
        first = odd[study.surrogate.certainty(points[odd]).argmin()]
        walk, odd = _followed(study, probes[[first]]), odd[odd != first]
        end = walk.points[-1:]
        if np.linalg.norm(end) < reach + 1 and study.surrogate.certainty(end)[0] < -2:
            study.taught += walk[range(len(walk.points) - 1)]
            if not found:
                study.taught += probes[np.arange(len(points)) != first]
            found = True
            study.fit(afresh=True)
    return found
