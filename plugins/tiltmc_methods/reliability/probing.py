"""Search for the modes that a surrogate lacks, to which no slope leads from the origin."""

import numpy as np

from tiltmc import Array
from tiltmc_methods.reliability.learning import spread
from tiltmc_methods.reliability.nearest import directions, score_of
from tiltmc_methods.reliability.surrogate import Evaluated, Study

_MOST_PROBES, _MISSED = 64, 0.02  # the probes miss a flat mode at their reach that often
_STEP = 0.25  # of the differences that follow a surprise: wide, so that a solver's noise does not turn them
_MOST_STEPS, _MOST_FOLLOWED = 4, 4
_SURE = 2.0  # standard deviations; a surrogate that is less sure will find its own mistake


def probes(study: Study, reach: float) -> Array:
    """Return points so far out that one of them lies across almost any plane within `reach` of the origin.

    No input goes much beyond the reach, since solvers fail there. A probe stops short of the modes that are known.
    """
    from scipy.special import betaincinv

    dim, count = study.dim, min(8 * study.dim, _MOST_PROBES)
    cosine = 2 * betaincinv((dim - 1) / 2, (dim - 1) / 2, _MISSED ** (1 / count)) - 1 if dim > 1 else 1.0
    ends = np.clip(spread(study, count) * reach / cosine, -reach - 1, reach + 1)
    shares = np.linspace(0.3, 1.1, 9)
    known = np.array([study.surrogate.depth(share * ends) > 0 for share in shares])
    last = np.where(known.any(axis=0), known.argmax(axis=0), len(shares)) - 2
    return (ends * shares[last, None])[last >= 0]


def _followed(study: Study, start: Evaluated) -> tuple[Evaluated, Array]:
    """Walk from a point on the rare side toward its design point, by Hasofer and Lind's steps on the true margins.

    Return the points on the way, and the nearest of them that is on the rare side.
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
    return seen, best.points[0]


def surprised(study: Study, seen: Evaluated, reach: float) -> bool:
    """Follow up the points that the surrogate had put on the wrong side, and teach it the modes within `reach`.

    Tell whether there were any.
    """
    odd, found = np.flatnonzero(seen.rare(study.surrogate.side) & ~seen.failed), False
    for _ in range(_MOST_FOLLOWED):
        if not len(odd := odd[study.surrogate.depth(seen.points[odd]) <= 0]):
            break
        first = odd[study.surrogate.certainty(seen.points[odd]).argmin()]
        (walk, end), odd = _followed(study, seen[[first]]), odd[odd != first]
        unknown = study.surrogate.certainty(end[None])[0] < -_SURE
        if unknown and (np.linalg.norm(end) < reach + 1 or not study.taught.rare(study.surrogate.side).any()):
            study.teach(seen + walk)
            study.fit(afresh=True)
            found = True
    return found
