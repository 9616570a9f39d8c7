"""From a checked job to its result."""

import platform
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from importlib.metadata import version
from os import PathLike
from pathlib import Path

import attrs
import numpy as np

from tiltmc._blas import single_threaded_blas
from tiltmc._component import changed
from tiltmc._compose import compose
from tiltmc._errors import BudgetSpent
from tiltmc._estimate import Estimate, Notice, no_estimate
from tiltmc._files.checkpoint import checkpointed
from tiltmc._job import Job, table_of
from tiltmc._random import Points
from tiltmc._registry import catalog
from tiltmc._result import Result
from tiltmc._run import Run
from tiltmc._samples import Source
from tiltmc._sensitivities import Derivative, cost_of, derivatives, with_sensitivities

Watch = Callable[[Run, Estimate | None], None]


@cache
def versions() -> dict[str, str]:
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
        fields={name: {"value": value, "stderr": 0.0} for name in getattr(run.pipeline.estimator, "figures", ())},
        notices=(Notice("exact", f"No sampling was needed: {reason}."),),
    )


def _estimated(run: Run, wanted: list[Derivative]) -> Estimate:
    settings, estimate = run.settings, no_estimate()
    if wanted:
        evaluations = settings.max_evaluations and max(
            settings.max_evaluations // (1 + cost_of(run.problem, wanted)), 100
        )
        run.settings = changed(settings, max_evaluations=evaluations, max_seconds=settings.max_seconds / 2)
    try:
        estimate = _exact(run) or run.pipeline.estimator.estimate(run)
        run.settings = settings
        return with_sensitivities(run, estimate, wanted) if wanted else estimate
    except BudgetSpent:
        return run.short(estimate)
    except KeyboardInterrupt:
        return attrs.evolve(estimate, status="interrupted")


def _result(job: Job, run: Run, estimate: Estimate) -> Result:
    notices = list(dict.fromkeys([*run.notices, *estimate.notices]))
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
        measure=run.measure and table_of("measure", run.measure),
        diagnostics={"kernels": "compiled" if run.kernels else "numpy", **run.diagnostics, **estimate.diagnostics},
        job=job.to_dict(),
        seed=job.settings.seed,
        versions=dict(versions()),
        source=Source(estimate.law),
        **estimate.fields,
    )


def execute(
    job: Job,
    watch: Watch | None = None,
    checkpoint: str | PathLike[str] | None = None,
    on_resume: Callable[[], None] | None = None,
) -> Result:
    """Run a job. Ctrl-C ends it with the status `interrupted`. `on_resume` is called if the checkpoint holds work."""
    pipeline, notices = compose(job)
    run, unsaved = Run(pipeline, job.settings, map, catalog().kernels, watch, notices=notices), list[Notice]()
    kinds, wanted = ("estimator", "measure", "optimizer", "sampler"), derivatives(run)
    run.diagnostics["method"] = {kind: catalog().name_of(kind, getattr(pipeline, kind)) for kind in kinds}
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas())
        if checkpoint is not None:
            job, run.journal = stack.enter_context(checkpointed(job, pipeline, Path(checkpoint), unsaved))
            run.settings = job.settings
            if on_resume and (run.journal.stages or run.journal.trails):
                on_resume()
        run._mapper = stack.enter_context(pipeline.executor.open())
        estimate = _estimated(run, wanted)
    return _result(job, run, estimate.noting(*unsaved))
