"""Run many jobs on workers that start once. A job that fails does not stop the rest, and none is run twice."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import NamedTuple, cast

import attrs

from tiltmc._app.execute import execute, files_read, versions
from tiltmc._base.abilities import supports
from tiltmc._base.block import Demand
from tiltmc._base.errors import TiltmcError
from tiltmc._base.notice import Notice
from tiltmc._checkpoints.ledger import Entry, Ledger, ledger_at
from tiltmc._config.compose import compose
from tiltmc._config.job import Job, Settings, make_component, table_of
from tiltmc._config.registry import Catalog, catalog, using
from tiltmc._engine.report import Watch
from tiltmc._protocols.component import Checked
from tiltmc._protocols.executor import Executor, Mapper, ParallelMapper
from tiltmc._protocols.model import Model
from tiltmc._results.result import Result, restored
from tiltmc._results.samples import Source

EXECUTOR = "processes"  # a small job is mostly Python, which threads cannot share

NamedJob = tuple[str, Callable[[], Job]]


class _Waiting(NamedTuple):
    place: int
    name: str
    job: Job
    entry: Entry | None


def failed(error: BaseException, settings: Settings | None = None) -> Result:
    settings = settings or Settings()
    return Result(
        value=math.nan,
        stderr=math.nan,
        interval=(math.nan, math.nan),
        confidence=settings.confidence,
        status="failed",
        reliable=False,
        warnings=[{"code": "failed", "message": f"{type(error).__name__}: {error}"}],
        samples=0,
        evaluations=0,
        seconds=0.0,
        variance=math.nan,
        variance_crude=None,
        parameter=None,
        diagnostics={},
        job={},
        seed=settings.seed or 0,
        versions=versions(),
    )


def _alone(known: Catalog, demand: Demand, job: Job) -> Result:
    """Run a job on one worker, with the driver's plugins, since `auto` tries all that are registered."""

    def watch(*_: object) -> None:
        if not demand.wanted:
            raise KeyboardInterrupt

    try:
        with using(known):
            return attrs.evolve(execute(job, watch, mapper=map), source=Source())
    except (Exception, SystemExit) as error:
        return failed(error, job.settings)


def _name_of(executor: Executor) -> object:
    return table_of("executor", executor) if attrs.has(type(executor)) else id(executor)


@attrs.define(eq=False)
class Book:
    """The workers and the checkpoint that some jobs share."""

    _stack: ExitStack
    ledger: Ledger | None
    _open: tuple[object, Mapper] | None = None

    def _mapper(self, executor: Executor, name: object = None) -> Mapper:
        if self._open is None or self._open[0] != name:
            self._open = None
            self._stack.close()
            self._open = name, self._stack.enter_context(executor.open())
        return self._open[1]

    def _looked_up(self, name: str, job: Job) -> tuple[Entry | None, Result | None]:
        if not self.ledger:
            return None, None
        stored = self.ledger.find(entry := Entry.of(name, job))
        return entry, None if stored is None else restored(stored)

    def _kept(self, entry: Entry | None, result: Result) -> Result:
        notices = tuple[Notice, ...]()
        if self.ledger and entry and result.status not in ("failed", "interrupted"):
            notices = self.ledger.add(entry, result.to_dict())
        result.warnings.extend({"code": notice.code, "message": notice.message} for notice in notices)
        return result

    def run(self, job: Job, watch: Watch | None) -> Result:
        """Run one job on all the workers of its own executor, which stay for the next job that names the same."""
        entry, result = self._looked_up("", job)
        if result:
            return result
        executor = compose(job)[0]["executor"]
        return self._kept(entry, execute(job, watch, mapper=self._mapper(executor, _name_of(executor))))

    def spread(self, jobs: Iterable[NamedJob], executor: Executor) -> Iterator[tuple[int, Result]]:
        """Give each worker one whole job at a time. Yield each job's place in the book and its result, as it ends."""
        numbered, demand = enumerate(jobs), Demand()
        sent, ended = dict[int, _Waiting](), deque[tuple[int, str, Result]]()

        def prepared() -> Iterator[_Waiting | None]:
            for place, (name, make) in numbered:
                try:
                    entry, result = self._looked_up(name, job := make())
                except Exception as error:
                    result = failed(error)
                if result:
                    ended.append((place, name, result))
                yield None if result else _Waiting(place, name, job, entry)

        def reported() -> Iterator[tuple[int, Result]]:
            while ended:
                place, name, result = ended.popleft()
                result.diagnostics["point"] = {"job": name}
                yield place, result

        def to_send(waiting: Iterable[_Waiting | None]) -> Iterator[Job]:
            for at, one in enumerate(filter(None, waiting)):
                sent[at] = one
                yield one.job

        # No worker starts until a job needs one, and a resumed book's stored results are not all held at once.
        for first in (waiting := prepared()):
            yield from reported()
            if first:
                break
        else:
            return
        mapper, work = self._mapper(executor), partial(_alone, catalog(), demand)
        items = to_send(chain([first], waiting))
        try:
            for at, outcome in (
                mapper.unordered(work, items) if supports(mapper, ParallelMapper) else enumerate(mapper(work, items))
            ):
                place, name, job, entry = sent.pop(at)
                result = failed(outcome, job.settings) if isinstance(outcome, TiltmcError) else outcome
                result.diagnostics.update(files_read(job))
                ended.appendleft((place, name, self._kept(entry, result)))
                yield from reported()
                if result.status == "interrupted":
                    return
            yield from reported()
        finally:
            demand.wanted = False


@contextmanager
def opened(checkpoint: str | PathLike[str] | None) -> Iterator[Book]:
    with ExitStack() as files, ExitStack() as workers:
        yield Book(workers, None if checkpoint is None else files.enter_context(ledger_at(Path(checkpoint))))


def each_job(
    jobs: Iterable[NamedJob], executor: object, checkpoint: str | PathLike[str] | None
) -> Generator[tuple[int, Result], None, None]:
    workers = make_component("executor", executor or EXECUTOR)
    if supports(workers, Checked):
        workers.check(cast(Model, None))  # a book has no one model
    with opened(checkpoint) as book:
        yield from book.spread(jobs, workers)
