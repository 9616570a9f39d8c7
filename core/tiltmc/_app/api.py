"""The ways to start runs from Python."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path

import attrs

from tiltmc._app.book import each_job, failed
from tiltmc._app.execute import execute
from tiltmc._app.solving import equipped
from tiltmc._app.sweep import each_point
from tiltmc._base.errors import JobError, UnreliableWarning, brief
from tiltmc._base.tables import ReadOnlyTable, Table
from tiltmc._config.job import make_job, overridden
from tiltmc._engine.report import Watch
from tiltmc._files.jobs import files_named, job_files, read_job, readable_jobs
from tiltmc._files.output import check_writable
from tiltmc._results.result import Interrupted, Result
from tiltmc._results.sheet import Sheet
from tiltmc._results.table import check_format

File = str | PathLike[str]


def _watching(progress: bool) -> AbstractContextManager[Watch | None]:
    from tiltmc._results.progress import progress_bar

    return progress_bar() if progress else nullcontext()


def _warn(result: Result) -> None:
    if not result.reliable:
        reasons = " ".join(f"[{warning['code']}] {warning['message']}" for warning in result.warnings)
        warnings.warn(f"This result is unreliable. {reasons}", UnreliableWarning, stacklevel=4)


def _check_paths(**given: object) -> None:
    for name, path in given.items():
        if not isinstance(path, str | PathLike | None):
            raise JobError(f"expected the path of a file, got {brief(path)}", name)


def _finish(table: ReadOnlyTable, progress: bool, checkpoint: File | None, log: File | None) -> Result:
    _check_paths(checkpoint=checkpoint)
    job = equipped(make_job(table), log=log)
    with _watching(progress) as watch:
        result = execute(job, watch, checkpoint)
    if result.status == "interrupted":
        raise Interrupted(result)
    _warn(result)
    return result


def _table(job: File | ReadOnlyTable, overrides: ReadOnlyTable) -> Table:
    job = read_job(job) if isinstance(job, str | PathLike) else job
    if not isinstance(job, Mapping):
        raise JobError(f"expected the path of a job file or a mapping, got {brief(job)}")
    return overridden(job, overrides)


def run(
    job: File | ReadOnlyTable,
    /,
    *,
    progress: bool = False,
    checkpoint: File | None = None,
    log: File | None = None,
    **overrides: object,
) -> Result:
    """Run a job, given as the path of a TOML or JSON file or as a mapping.

    Keywords replace its top-level keys. `progress` shows a bar on standard error. `checkpoint` is a file to save
    progress in, and to resume from; `log` is one that keeps the runs of a `LimitState` or a `Program`. Raises
    `JobError` before any sampling if the job is bad, and `RunError` if the run fails.
    """
    return _finish(_table(job, overrides), progress, checkpoint, log)


def estimate(
    model: object,
    payoff: object,
    *,
    progress: bool = False,
    checkpoint: File | None = None,
    log: File | None = None,
    **settings: object,
) -> Result:
    """Estimate the mean of `payoff` under `model`. Keywords are a job's top-level keys, or as in `run`.

    Each component is an instance, a name or a mapping. The payoff may also be an `Event`, or a function
    from `(n, d)` final states to `(n,)` values.
    """
    return _finish({"model": model, "payoff": payoff, **settings}, progress, checkpoint, log)


def _collected(results: Iterable[Result]) -> list[Result]:
    done: list[Result] = []
    for result in results:
        if result.status == "interrupted":
            raise Interrupted(result, done)
        _warn(result)
        done.append(result)
    return done


def sweep(
    job: File | ReadOnlyTable,
    /,
    over: Mapping[str, Iterable[object]],
    *,
    progress: bool = False,
    checkpoint: File | None = None,
    **overrides: object,
) -> list[Result]:
    """Run a job at each combination of the values in `over`, such as `{"payoff.strike": [100, 130]}`.

    A result's `diagnostics["point"]` gives its values. A point that fails has the status `failed`. With a
    `checkpoint`, no finished point is run again.
    """
    _check_paths(checkpoint=checkpoint)
    with _watching(progress) as watch, closing(each_point(_table(job, overrides), over, watch, checkpoint)) as results:
        return _collected(results)


def _named(jobs: object) -> Iterator[tuple[str, File | ReadOnlyTable]]:
    if isinstance(jobs, Mapping):
        if "model" in jobs:
            raise JobError("expected several jobs, got one; put it in a list, or use tiltmc.run", "jobs")
        return ((str(name), job) for name, job in jobs.items())
    if not isinstance(jobs, Iterable | PathLike):
        raise JobError(f"expected a folder, a list of jobs or a mapping of names to jobs, got {brief(jobs)}", "jobs")
    return (
        (str(one) if isinstance(job, str | PathLike) else str(at), one)
        for at, job in enumerate([jobs] if isinstance(jobs, str | PathLike) else jobs)
        for one in (job_files(Path(job)) if isinstance(job, str | PathLike) else [job])
    )


def _check_outputs(outputs: Mapping[str, File | None], jobs: list[File | ReadOnlyTable]) -> None:
    files = [Path(job) for job in jobs if isinstance(job, str | PathLike)]
    taken = {*files, *(file for table in chain(jobs, readable_jobs(files)) for file in files_named(table))}
    for name, path in outputs.items():
        if path is not None:
            check_writable(Path(path), name, taken)
            taken.add(Path(path))


def run_many(
    jobs: File | Iterable[File | ReadOnlyTable] | Mapping[str, File | ReadOnlyTable],
    /,
    *,
    executor: object = None,
    output: File | None = None,
    checkpoint: File | None = None,
    progress: bool = False,
    **overrides: object,
) -> list[Result]:
    """Run a book of jobs, each whole on one worker of `executor`, and return their results in the book's order.

    `jobs` is a folder, a list of jobs as `run` takes them, or a mapping from names to jobs. Keywords replace each job's
    top-level keys. A job that fails has the status `failed`. `output` is a CSV or JSON file for the table, and
    `progress` prints its rows on standard error. With a `checkpoint`, no finished job is run again.
    """
    _check_paths(output=output, checkpoint=checkpoint)
    named, sheet = list(_named(jobs)), Sheet(None if output is None else Path(output))
    check_format(sheet.file)
    _check_outputs({"output": output, "checkpoint": checkpoint}, [job for _, job in named])
    made = (
        (name, partial(lambda one: make_job(_table(one, overrides) | {"executor": None}), job)) for name, job in named
    )
    ended: dict[int, Result] = {}
    try:
        with closing(each_job(made, executor, checkpoint)) as results:
            for place, result in results:
                ended[place], line = result, sheet.add(place, result)
                if progress:
                    print(line, file=sys.stderr)
    except KeyboardInterrupt as error:
        ended[len(named)] = attrs.evolve(failed(error), status="interrupted", warnings=[])
    finally:
        sheet.save()
    return _collected(ended[place] for place in sorted(ended, key=lambda at: (ended[at].status == "interrupted", at)))
