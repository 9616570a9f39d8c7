"""From a checked job to its result."""

import math
import platform
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from importlib.metadata import version
from os import PathLike
from pathlib import Path

import attrs
import numpy as np

from tiltmc._app.solving import runs_a_solver, solving, with_logged_seed
from tiltmc._base.abilities import supports
from tiltmc._base.blas import single_threaded_blas
from tiltmc._base.errors import BudgetSpent
from tiltmc._base.labels import file_of, key_values
from tiltmc._base.notice import Notice
from tiltmc._base.random import Points
from tiltmc._base.tables import Table
from tiltmc._checkpoints.file import checkpointed
from tiltmc._config.component import changed
from tiltmc._config.compose import compose
from tiltmc._config.job import Job, table_of
from tiltmc._config.registry import catalog
from tiltmc._engine.blocks import BlockRunner
from tiltmc._engine.budget import Budget
from tiltmc._engine.curves import estimate_curve
from tiltmc._engine.items import estimate_several, with_cash_flows
from tiltmc._engine.moves import Derivative, Mover, derivatives, differentiated
from tiltmc._engine.report import Report, Watch
from tiltmc._engine.run import FiguresEstimator, Pipeline, Run
from tiltmc._engine.sensitivities import cost_of, with_sensitivities
from tiltmc._engine.stages import Stages
from tiltmc._files.request import described
from tiltmc._protocols.estimate import Estimate, no_estimate
from tiltmc._protocols.executor import Mapper
from tiltmc._protocols.model import DifferentiableModel
from tiltmc._protocols.paths import Layout
from tiltmc._protocols.payoff import JointPayoff
from tiltmc._protocols.problem import Problem
from tiltmc._results.result import Result
from tiltmc._results.samples import Source


@cache
def versions() -> dict[str, str]:
    return {name: version(name) for name in ("tiltmc", "numpy", "scipy")} | {"python": platform.python_version()}


def _exact(run: Run) -> Estimate | None:
    """Return the answer if the job's structure proves it without sampling."""
    model, value, estimator = run.problem.model, run.problem.constant, run.pipeline.estimator
    figures = estimator.figures if supports(estimator, FiguresEstimator) else ()
    reason, each = "the payoff does not depend on the path", {}
    if value is None and model.noise.dim == 0:
        noise = model.noise.draw(Points(np.empty((1, 0)), run.stream()))
        value, reason = float(run.problem.evaluate(noise)[0][0]), "the model is not random"
        run.evaluations += 1
        if supports(several := run.problem.payoff, JointPayoff):
            found = (float(values[0]) for values, _ in several.each(run.problem.paths(noise)))
            each = {
                name: {"value": v, "stderr": 0.0, "interval": [v, v]}
                for name, v in zip(several.payoffs, found, strict=True)
            }
    if value is None:
        return None
    return Estimate(
        value=value,
        stderr=0.0,
        interval=(value, value),
        samples=0,
        status="completed" if run.settings.samples else "converged",
        variance_crude=0.0,
        fields={name: {"value": value, "stderr": 0.0} for name in figures} | ({"values": each} if each else {}),
        notices=(Notice("exact", f"No sampling was needed: {reason}."),),
    )


def _value(run: Run) -> Estimate:
    sample = estimate_several if supports(run.problem.payoff, JointPayoff) else run.pipeline.estimator.estimate
    return _exact(run) or sample(run)


def _estimated(run: Run, mover: Mover, wanted: list[Derivative]) -> Estimate:
    settings, estimate = run.settings, no_estimate()
    if wanted and not supports(run.problem.model, DifferentiableModel):
        evaluations = settings.max_evaluations and max(
            settings.max_evaluations // (1 + cost_of(run.problem, wanted)), 100
        )
        run.settings = changed(settings, max_evaluations=evaluations, max_seconds=settings.max_seconds / 2)
    try:
        estimate = estimate_curve(run, mover.given, _value) if mover.given.curve else _value(run)
        if estimate.status == "budget" and run.out_of_time and all(one.code != "budget" for one in estimate.notices):
            estimate = run.short(estimate)
        run.settings = settings
        estimate = with_sensitivities(run, estimate, mover, wanted) if wanted else estimate
        with suppress(BudgetSpent):
            estimate = with_cash_flows(run, estimate)
        return estimate
    except BudgetSpent:
        return run.short(estimate)
    except KeyboardInterrupt:
        return attrs.evolve(estimate, status="interrupted")


def files_read(job: Job) -> Table:
    """Say what was read from each file. Only the process that read them knows."""
    values = (pair for kind, part in job.components.items() for pair in key_values(kind, part))
    files = {path: f"{file_of(value)}, {described(value)}" for path, value in values if file_of(value)}
    return {"files": files} if files else {}


def _described(job: Job, layout: Layout) -> Table:
    """Say how the job was understood: its numbers of assets and dates, and its files."""
    dates = 1 if layout.dates is None else len(layout.dates)
    market = {} if layout.rate is None else {"assets": math.prod(layout.shape), "dates": dates}
    return market | files_read(job)


def _result(job: Job, run: Run, estimate: Estimate) -> Result:
    notices = list(dict.fromkeys([*run.notices, *estimate.notices]))
    kernels = "compiled" if run.kernels and all(notice.code != "no-kernels" for notice in notices) else "numpy"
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
        diagnostics={"kernels": kernels, **run.diagnostics, **estimate.diagnostics}
        | _described(job, run.problem.model.layout),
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
    mapper: Mapper | None = None,
) -> Result:
    """Run a job. Ctrl-C ends it with the status `interrupted`. `on_resume` is called if the checkpoint holds work.

    A `mapper` stands for workers that are running already, and takes the place of the job's executor.
    """
    parts, named, notices = compose(job := with_logged_seed(job))
    mover, budget, unsaved = Mover(Problem(parts["model"], parts["payoff"])), Budget(job.settings), list[Notice]()
    pipeline = Pipeline(**parts | {"model": mover(()).model, "payoff": mover(()).payoff}, named=named)
    wanted = derivatives(pipeline, mover, job.settings.sensitivities or ())
    if wanted and supports(pipeline.model, DifferentiableModel):
        pipeline = attrs.evolve(pipeline, model=differentiated(mover, wanted))
    method = {kind: catalog().name_of(kind, parts[kind]) for kind in ("estimator", "measure", "optimizer", "sampler")}
    stages = Stages(budget, Report(notices, {"method": method}))
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas())
        if checkpoint is not None:
            job, stages.journal = stack.enter_context(checkpointed(job, parts, Path(checkpoint), unsaved))
            budget.settings = job.settings
            if on_resume and (stages.journal.stages or stages.journal.trails):
                on_resume()
        runner = BlockRunner(budget, mapper or stack.enter_context(pipeline.executor.open()), catalog().kernels, watch)
        runs = stack.enter_context(solving(job, runner, stages.journal, unsaved)) if runs_a_solver(job) else None
        if runs:
            pipeline = attrs.evolve(pipeline, payoff=changed(pipeline.payoff, runs=runs))
        estimate = _estimated(run := Run(pipeline, stages, runner), mover, wanted)
        for analysis in catalog().analyses.values():
            estimate = analysis(run, estimate)
        if runs:
            run.evaluations = runs.evaluations(run.evaluations)
            estimate = runs.reported(estimate, pipeline.payoff.on_error)
    return _result(job, run, estimate.noting(*unsaved))
