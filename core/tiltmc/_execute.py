"""From a checked job to its result."""

import platform
from collections.abc import Callable
from functools import cache
from importlib.metadata import version

import attrs
import numpy as np

from tiltmc._blas import single_threaded_blas
from tiltmc._compose import compose
from tiltmc._errors import BudgetSpent
from tiltmc._estimate import Estimate, Notice, no_estimate
from tiltmc._job import Job, table_of
from tiltmc._random import Points
from tiltmc._registry import catalog
from tiltmc._result import Result
from tiltmc._run import Run


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("tiltmc", "numpy", "scipy")} | {"python": platform.python_version()}


def _exact(run: Run) -> Estimate | None:
    """Return the answer if the job's structure proves it without sampling."""
    model, payoff = run.pipeline.model, run.pipeline.payoff
    value = payoff.constant(model) if hasattr(payoff, "constant") else None
    reason = "the payoff does not depend on the path"
    if value is None and model.noise.dim == 0:
        noise = model.noise.draw(Points(np.empty((1, 0)), run.stream()))
        value, reason = float(run.problem.evaluate(noise)[0][0]), "the model is not random"
        run.evaluations += 1
    if value is None:
        return None
    return Estimate(
        value=value,
        stderr=0.0,
        interval=(value, value),
        samples=0,
        status="completed" if run.settings.samples else "converged",
        variance_crude=0.0,
        notices=(Notice("exact", f"No sampling was needed: {reason}."),),
    )


def _result(job: Job, run: Run, estimate: Estimate) -> Result:
    notices = list(dict.fromkeys([*run.notices, *estimate.notices]))
    kernels = "compiled" if run.kernels else "numpy"
    assert job.settings.seed is not None
    return Result(
        value=estimate.value,
        stderr=estimate.stderr,
        interval=estimate.interval,
        confidence=job.settings.confidence,
        status=estimate.status,
        reliable=not any(notice.doubts for notice in notices),
        warnings=[{"code": notice.code, "message": notice.message} for notice in notices],
        samples=estimate.samples,
        evaluations=run.evaluations,
        seconds=run.seconds,
        variance=estimate.stderr * estimate.stderr * estimate.samples,
        variance_crude=estimate.variance_crude,
        parameter=estimate.parameter,
        diagnostics={"kernels": kernels, **run.diagnostics, **estimate.diagnostics},
        measure=run.measure and table_of("measure", run.measure),
        **estimate.fields,
        job=job.to_dict(),
        seed=job.settings.seed,
        versions=dict(_versions()),
    )


def execute(job: Job, watch: Callable[[Run, Estimate | None], None] | None = None) -> Result:
    """Run a job. Ctrl-C ends it with the status `interrupted`."""
    pipeline, notices = compose(job)
    with single_threaded_blas(), pipeline.executor.open() as mapper:
        run = Run(pipeline, job.settings, mapper, catalog().kernels, watch, notices=notices)
        kinds = ("estimator", "measure", "optimizer", "sampler")
        run.diagnostics["method"] = {kind: catalog().name_of(kind, getattr(pipeline, kind)) for kind in kinds}
        try:
            estimate = _exact(run) or pipeline.estimator.estimate(run)
        except BudgetSpent:
            estimate = no_estimate()
        except KeyboardInterrupt:
            estimate = attrs.evolve(no_estimate(), status="interrupted")
    return _result(job, run, estimate)
