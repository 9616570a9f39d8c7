"""The figures that an engineer reads beside a probability: its reliability index, and its design points."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, BudgetSpent, Estimate, Layout, Notice, Problem, Run, Trait
from tiltmc_methods.reliability.margins import TrueMargins
from tiltmc_methods.reliability.nearest import Boundary

FURTHEST = 1.5  # beyond the nearest point's distance, a point stands for too little to be listed

_STARTS, _FEWEST_STARTS = 1024, 16
_WIDENING = 0.7  # times the index: one start in thirteen then lies across a flat side at that distance
_MOST_MARGINS = 1024


def _names(layout: Layout) -> list[str]:
    names = [f"x[{at}]" for at in range(layout.shape[0])]
    for name, part in layout.names.items():
        if isinstance(part, int):
            names[part] = name
        else:
            names[part] = [f"{name}[{at}]" for at in range(len(names[part]))]
    return names


def _described(problem: Problem, point: Array, side: int) -> dict[str, Any]:
    names, squares = _names(problem.model.layout), problem.model.input_normals(point[None])[0] ** 2
    shares = squares / squares.sum() if squares.any() else np.full(len(squares), 1 / len(squares))
    return {
        "beta": side * float(np.linalg.norm(point)),
        "inputs": dict(zip(names, problem.paths(point[None]).x[0].tolist(), strict=True)),
        "importance": dict(zip(names, shares.tolist(), strict=True)),
    }


def with_points(estimate: Estimate, problem: Problem, points: Iterable[Array], side: int) -> Estimate:
    """Return the estimate with these points of the normals as its design points. `side` is the sign of their betas."""
    found = sorted((_described(problem, point, side) for point in points), key=lambda point: abs(point["beta"]))
    found = [point for point in found if abs(point["beta"]) <= abs(found[0]["beta"]) + FURTHEST]
    message = "No design point was found. The margin must have a slope at its boundary, and some budget must be left."
    estimate = estimate.noting(*[Notice("no-design-point", message)] * (not found))
    return attrs.evolve(estimate, fields={**estimate.fields, "design_points": found})


def starts_across(boundary: Boundary, probability: float) -> Array:
    """Return widened normals that lie across the boundary, or else those that come nearest to it."""
    from scipy.special import ndtri

    index = abs(ndtri(probability)) if 0 < probability < 1 else 5.0
    points = boundary.generator.standard_normal((_STARTS, boundary.dim)) * max(_WIDENING * index, 1)
    depths = boundary.depth(points)
    return points[np.argsort(-depths, kind="stable")[: max(np.count_nonzero(depths > 0), _FEWEST_STARTS)]]


def _searched(run: Run, estimate: Estimate) -> Estimate:
    points, side, dim = list[Array](), 1, run.problem.model.noise.dim
    try:
        margins = TrueMargins.of(run, _MOST_MARGINS)
        boundary = Boundary(margins, margins.ways, dim, run.stream("design points").generator())
        side, points = boundary.side, list(boundary.points(starts_across(boundary, estimate.value)))
    except BudgetSpent:
        pass  # a search that was cut short may lack the nearest point
    except KeyboardInterrupt:
        estimate = attrs.evolve(estimate, status="interrupted")
    return with_points(estimate, run.problem, points, side)


def with_figures(run: Run, estimate: Estimate) -> Estimate:
    """Add the figures to the estimate of an event on a vector of inputs."""
    if not {Trait.EVENT, Trait.INPUTS} <= run.problem.traits or "shortfall" in estimate.fields:
        return estimate
    from scipy.special import ndtri

    if run.settings.design_points and "design_points" not in estimate.fields and estimate.status != "interrupted":
        estimate = _searched(run, estimate)
    value, high, low = (-ndtri(np.clip([estimate.value, *estimate.interval], 0, 1))).tolist()
    index = {"value": value, "interval": [low, high]}
    return attrs.evolve(estimate, fields={**estimate.fields, "reliability_index": index})
