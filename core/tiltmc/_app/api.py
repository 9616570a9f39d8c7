"""The ways to start runs from Python."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from os import PathLike

from tiltmc._app.execute import execute
from tiltmc._app.solving import equipped
from tiltmc._app.sweep import each_point
from tiltmc._base.errors import JobError, UnreliableWarning, brief
from tiltmc._base.tables import ReadOnlyTable, Table
from tiltmc._config.job import make_job, overridden
from tiltmc._engine.report import Watch
from tiltmc._files.jobs import read_job
from tiltmc._results.result import Interrupted, Result

File = str | PathLike[str]


def _watching(progress: bool) -> AbstractContextManager[Watch | None]:
    from tiltmc._results.progress import progress_bar

    return progress_bar() if progress else nullcontext()


def _warn(result: Result) -> None:
    if not result.reliable:
        reasons = " ".join(f"[{warning['code']}] {warning['message']}" for warning in result.warnings)
        warnings.warn(f"This result is unreliable. {reasons}", UnreliableWarning, stacklevel=4)


def _finish(table: ReadOnlyTable, progress: bool, checkpoint: File | None, log: File | None) -> Result:
    if not isinstance(checkpoint, str | PathLike | None):
        raise JobError(f"expected the path of a file, got {brief(checkpoint)}", "checkpoint")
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
    job: File | ReadOnlyTable, /, over: Mapping[str, Iterable[object]], *, progress: bool = False, **overrides: object
) -> list[Result]:
    """Run a job at each combination of the values in `over`, such as `{"payoff.strike": [100, 130]}`.

    A result's `diagnostics["point"]` gives its values. A point that fails has the status `failed`.
    """
    with _watching(progress) as watch:
        return _collected(each_point(_table(job, overrides), over, watch))
