"""A value at each of several times. Each is a problem of its own, with its own tilt, unless plain paths serve it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.errors import BudgetSpent
from tiltmc._base.notice import Notice
from tiltmc._base.random import Points
from tiltmc._base.tables import Table
from tiltmc._config.component import changed
from tiltmc._engine.run import Run
from tiltmc._engine.series import Series
from tiltmc._protocols.estimate import Estimate, no_estimate
from tiltmc._protocols.payoff import SharedCurvePayoff
from tiltmc._protocols.problem import Problem, Size, Terms

_FIRST_LOOK = 2048  # as for any estimator
_FEWEST_EFFECTIVE = 200  # a point that fewer plain paths carry is rare enough for a tilt of its own
_MOST_GROWTH = 64  # times the samples of the last point; a point that needs more may gain from a tilt
_MOST_GAP = 4.5  # standard errors
_DONE = ("converged", "completed")

Solver = Callable[[Run], Estimate]


@attrs.frozen(eq=False)
class _Along:
    problem: Problem
    size: Size

    def __call__(self, points: Points) -> Terms:
        values = self.problem.payoff.along(self.problem.model, points)
        return Terms(np.zeros(len(points)) if values is None else values)


@contextmanager
def _share(run: Run, share: float) -> Iterator[None]:
    """Allow only a share of what is left of each budget."""
    settings = run.settings
    if settings.max_evaluations:
        run.settings = changed(settings, max_evaluations=max(run.evaluations + int(share * run.evaluations_left), 100))
    try:
        with run.within(share + (1 - share) * run.seconds / settings.max_seconds):
            yield
    finally:
        run.settings = settings


def _point(found: Estimate) -> Table:
    figures = {"value": found.value, "stderr": found.stderr, "interval": list(found.interval)}
    return figures | {"status": found.status, "notices": [attrs.astuple(one) for one in found.notices]}


def _stage(run: Run, name: str) -> str:
    settings = run.settings
    return f"{name} to {settings.rel_tol}, {settings.abs_tol}, {settings.samples} at {settings.confidence}"


def _shared(run: Run, given: Problem, last: Estimate) -> dict[int, Table]:
    """Return the earlier points that one set of plain paths gives well enough.

    The last point was audited. If the plain paths disagree with it, they miss something, and none of them is used.
    """
    if last.status not in _DONE or last.doubts or not (last.law and supports(given.payoff, SharedCurvePayoff)):
        return {}
    settings, count = run.settings, len(given.curve) - 1
    series = Series(run, _Along(given, last.law.size), run.make("sampler", "pseudo"), run.stream("curve"))
    target = settings.samples or _FIRST_LOOK
    while True:
        series.extend(target)
        if series.samples < target or len(series.summary) <= count:
            return {}
        found = [run.read(series.tally(at), jumps=True).noting(*series.notices) for at in range(count + 1)]
        check = found.pop()
        if abs(check.value - last.value) > _MOST_GAP * math.hypot(check.stderr, last.stderr):
            return {}
        needs = {
            at: 0 if settings.samples else (one.half_width / (settings.tolerance(one.value) or math.nan)) ** 2
            for at, one in enumerate(found)
            if not one.doubts and one.diagnostics.get("effective_samples", 0) >= _FEWEST_EFFECTIVE
        }
        if not any(1 < need <= _MOST_GROWTH * last.samples / series.samples for need in needs.values()):
            return {at: _point(attrs.evolve(found[at], status=last.status)) for at, need in needs.items() if need <= 1}
        target = 2 * series.samples


def _own(run: Run, time: float, problem: Problem, solve: Solver) -> Table:
    """Estimate one point as a stage. A checkpoint keeps it only if it met its goal."""
    point = _point(no_estimate())

    def compute() -> Table | None:
        kept = run.notices, run.diagnostics, run.measure
        run.notices, run.diagnostics = [], dict(run.diagnostics)
        try:
            with run.on(problem.prepared()), suppress(BudgetSpent):
                point.update(_point(solve(run).noting(*run.notices)))
        finally:
            run.notices, run.diagnostics, run.measure = kept
        return point if point["status"] in _DONE else None

    return run.once(_stage(run, f"time {time!r}"), compute) or point


def estimate_curve(run: Run, given: Problem, solve: Solver) -> Estimate:
    """Estimate the run's own problem, which is the last point of `given`, and then the earlier ones."""
    *earlier, (end, _) = given.curve
    with _share(run, 0.5 if earlier else 1.0):
        last = solve(run)
    points, status, notices = dict[int, Table](), last.status, dict[str, Notice]()
    try:
        if earlier and status != "interrupted":
            with _share(run, 0.5):
                points = _shared(run, given, last)
            for at, (time, problem) in enumerate(earlier):
                if at not in points:
                    with _share(run, 1 / (len(earlier) - len(points))):
                        points[at] = _own(run, time, problem, solve)
                if points[at]["status"] == "interrupted":
                    raise KeyboardInterrupt
    except KeyboardInterrupt:
        status = "interrupted"
    curve = []
    for at, (time, _) in enumerate([*earlier, (end, given)]):
        point = _point(last) if at == len(earlier) else points.get(at) or _point(no_estimate())
        curve.append({"time": time} | {name: point[name] for name in ("value", "stderr", "interval")})
        status = point["status"] if status in _DONE and point["status"] not in _DONE else status
        for one in (Notice(*fields) for fields in point["notices"] if at < len(earlier)):
            if one.doubts or point["status"] not in _DONE:
                notices.setdefault(one.code, attrs.evolve(one, message=f"At t = {time:.10g}: {one.message}"))
    return attrs.evolve(last, status=status, fields={**last.fields, "curve": curve}).noting(*notices.values())
