"""Run a job over a grid of values of its keys, each point starting from its neighbour's tuned measure."""

import math
from collections.abc import Generator, Iterable, Mapping
from itertools import product
from os import PathLike

import attrs

from tiltmc._app.book import Book, failed, opened
from tiltmc._base.errors import JobError
from tiltmc._base.tables import ReadOnlyTable, Table
from tiltmc._config.component import changed
from tiltmc._config.compose import compose
from tiltmc._config.job import Job, Start, make_job
from tiltmc._config.keys import with_keys
from tiltmc._engine.report import Watch
from tiltmc._results.result import Result

MOST_POINTS = 100_000  # more is likelier a slip than a plan


def _job_at(table: ReadOnlyTable, point: ReadOnlyTable) -> Job:
    return make_job(with_keys(table, point.items()))


def _first_sound(table: ReadOnlyTable, points: list[Table]) -> Job:
    errors = []
    for point in points:
        try:
            compose(job := _job_at(table, point))
        except JobError as error:
            errors.append(error)
        else:
            return job
    raise errors[0]


def _warm(book: Book, job: Job, neighbour: Result | None, watch: Watch | None) -> Result:
    untuned = neighbour is None or neighbour.diagnostics["method"].get("optimizer") == "fixed"
    if neighbour and neighbour.measure and not untuned:
        try:
            return book.run(attrs.evolve(job, settings=changed(job.settings, start_from=Start.of(neighbour))), watch)
        except JobError:  # the key that is swept has changed the measure's shape
            pass
    return book.run(job, watch)


def each_point(
    table: ReadOnlyTable,
    over: Mapping[str, Iterable[object]],
    watch: Watch | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Generator[Result, None, None]:
    """Yield a result for each combination of values, the last key changing fastest. All share one seed."""
    lists = isinstance(over, Mapping) and all(isinstance(v, Iterable) and not isinstance(v, str) for v in over.values())
    axes = {name: list(values) for name, values in over.items()} if lists else {}
    if not axes or not 0 < math.prod(map(len, axes.values())) <= MOST_POINTS:
        raise JobError(f"expected a list of values for each key, and 1 to {MOST_POINTS:,} points in all", "over")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    first = _first_sound(table, points)
    with opened(checkpoint) as book:
        stored = book.ledger.seed if book.ledger and not first.seeded else None
        settings = first.settings if stored is None else changed(first.settings, seed=stored)
        table, row = {**table, "seed": settings.seed}, len(next(reversed(axes.values())))
        previous = row_start = None
        for at, point in enumerate(points):
            try:
                result = _warm(book, _job_at(table, point), previous if at % row else row_start, watch)
            except Exception as error:  # one point must not lose the others
                result = failed(error, settings)
            result.diagnostics["point"] = point
            yield result
            if result.status == "interrupted":
                return
            if result.status != "failed":
                previous = result if result.reliable else previous
                row_start = row_start if at % row else previous
