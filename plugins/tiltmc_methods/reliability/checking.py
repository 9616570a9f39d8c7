"""Design points from a surrogate, each checked by a true evaluation."""

from itertools import islice

import numpy as np

from tiltmc import Array
from tiltmc_methods.reliability.figures import FURTHEST, starts_across
from tiltmc_methods.reliability.nearest import SAME, Boundary
from tiltmc_methods.reliability.surrogate import Study

MOST_POINTS = 8  # each costs a run

_ATTEMPTS = 5  # one suffices for a smooth margin
_SETTLED, _SETTLED_ASIDE = 0.005, 0.03  # a check may move a point that far along its ray, and in all


def _boundary(study: Study) -> Boundary:
    return Boundary(study.fit().means, study.margins.ways, study.dim, study.generator)


def _is_new(point: Array, known: list[Array]) -> bool:
    return all(np.linalg.norm(point - other) >= SAME for other in known)


def checked_points(study: Study, near: Array, probability: float) -> tuple[list[Array], int]:
    """Return the points, and the sign of their betas. A point stands once the truth at it no longer moves it.

    The search starts from points `near` the boundary, and from wider ones, which reach the less likely modes.
    """
    boundary, points, settled = _boundary(study), list[Array](), list[Array]()
    for starts in (near, starts_across(boundary, probability)):
        points += [point for point in islice(boundary.points(starts), 2 * MOST_POINTS) if _is_new(point, points)]
    points.sort(key=np.linalg.norm)
    points = [point for point in points if np.linalg.norm(point) <= np.linalg.norm(points[0]) + FURTHEST][:MOST_POINTS]
    for _ in range(_ATTEMPTS):
        if not (points := points[: study.left]):
            break
        found = study.evaluate(np.array(points))
        boundary, points = _boundary(study), []
        for point in found.points[~found.failed]:
            moved = boundary.descend(point)
            if moved is None or not _is_new(moved, settled + points):
                continue
            along = abs(np.linalg.norm(moved) - np.linalg.norm(point))
            (settled if along < _SETTLED and np.linalg.norm(moved - point) < _SETTLED_ASIDE else points).append(moved)
    return settled, boundary.side
