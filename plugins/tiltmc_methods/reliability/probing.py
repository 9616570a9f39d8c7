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


def _followed(study: Study, start: Evaluated) -> tuple[Evaluated, Array, bool]:
    """Walk from a point on the rare side toward its design point, by Hasofer and Lind's steps on the true margins.

    Return the points on the way, the nearest of them that is on the rare side, and whether the margin has a
    slope there. With none, the mode may come much nearer.
    """
    side, seen, point = study.surrogate.side, start, start.points[0]
    depth = side * score_of(start.margins, study.margins.ways)[0]
    for _ in range(_MOST_STEPS):
        steps = np.where(point < 0, -_STEP, _STEP)
        around = study.evaluate(point + np.diag(steps), teach=False)
        depths = side * score_of(around.margins, study.margins.ways)
        # A step off a cliff says nothing of the slope on top of it.
        slope = np.nan_to_num(np.where(around.rare(side) | (depths > -3 * depth), depths - depth, 0) / steps)
        normal = directions(slope if slope.any() else point)
        level = normal @ point
        aim = max(level - depth / np.linalg.norm(slope), 0.3 * level) + 0.1 if slope.any() else 0.5 * level
        tried = np.vstack(
            [np.outer([aim, (aim + level) / 2, level, level + 0.5], normal), (point + level * normal) / 2]
        )
        line = study.evaluate(tried, teach=False)
        seen += around + line
        lengths = np.where(line.rare(side) & ~line.failed, np.linalg.norm(tried, axis=1), np.inf)
        if lengths.min() > np.linalg.norm(point) - _STEP:
            break
        point, depth = tried[best := lengths.argmin()], side * score_of(line.margins, study.margins.ways)[best]
        if study.surrogate.depth(point[None])[0] > 0:
            break
    return seen, point, bool(slope.any())


def surprised(study: Study, seen: Evaluated, reach: float) -> bool:
    """Follow up the points that the surrogate had put on the wrong side, and teach it the modes within `reach`.

    Tell whether there were any.
    """
    odd, found = np.flatnonzero(seen.rare(study.surrogate.side) & ~seen.failed), False
    for followed in range(3 * _MOST_FOLLOWED):
        if not len(odd := odd[study.surrogate.depth(seen.points[odd]) <= 0]) or (found and followed >= _MOST_FOLLOWED):
            break
        first = odd[study.surrogate.certainty(seen.points[odd]).argmin()]
        (walk, end, sloping), odd = _followed(study, seen[[first]]), odd[odd != first]
        far = sloping and np.linalg.norm(end) > reach + 1 and study.taught.rare(study.surrogate.side).any()
        if study.surrogate.certainty(end[None])[0] < -_SURE and not far:
            study.teach(seen + walk)
            study.fit(afresh=True)
            found = True
        if (found or study.hidden) and not far:
            study.hidden.append(end)
    return found
