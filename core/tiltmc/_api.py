"""The two ways to start a run from Python."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

from tiltmc._errors import JobError, UnreliableWarning, brief
from tiltmc._execute import execute
from tiltmc._job import make_job, overridden
from tiltmc._jobfile import read_job
from tiltmc._result import Interrupted, Result


def _finish(table: Mapping[str, Any], progress: bool) -> Result:
    job = make_job(table)
    if progress:
        from tiltmc._progress import progress_bar

        with progress_bar() as watch:
            result = execute(job, watch)
    else:
        result = execute(job)
    if result.status == "interrupted":
        raise Interrupted(result)
    if not result.reliable:
        reasons = " ".join(f"[{warning['code']}] {warning['message']}" for warning in result.warnings)
        warnings.warn(f"This result is unreliable. {reasons}", UnreliableWarning, stacklevel=3)
    return result


def run(job: str | PathLike[str] | Mapping[str, Any], /, *, progress: bool = False, **overrides: Any) -> Result:
    """Run a job, given as the path of a TOML or JSON file or as a mapping.

    Keywords replace its top-level keys. `progress` shows a bar on standard error. Raises `JobError`
    before any sampling if the job is bad, and `RunError` if the run fails.
    """
    if isinstance(job, str | PathLike):
        job = read_job(job)
    if not isinstance(job, Mapping):
        raise JobError(f"expected the path of a job file or a mapping, got {brief(job)}")
    return _finish(overridden(job, overrides), progress)


def estimate(model: Any, payoff: Any, *, progress: bool = False, **settings: Any) -> Result:
    """Estimate the mean of `payoff` under `model`. Keywords are a job's top-level keys.

    Each component is an instance, a name or a mapping. The payoff may also be an `Event`, or a function
    from `(n, d)` final states to `(n,)` values.
    """
    return _finish({"model": model, "payoff": payoff, **settings}, progress)
