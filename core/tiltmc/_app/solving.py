"""Set a job up for a payoff that runs a solver, and give that payoff the executor and its log."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import attrs

from tiltmc._base.errors import JobError
from tiltmc._base.notice import Notice
from tiltmc._base.traits import Trait
from tiltmc._checkpoints.journal import Journal
from tiltmc._config.component import changed
from tiltmc._config.job import Job
from tiltmc._engine.blocks import BlockRunner
from tiltmc._protocols.component import offers
from tiltmc._solvers.attempt import Attempt
from tiltmc._solvers.log import logged, seed_of
from tiltmc._solvers.payoff import input_shapes
from tiltmc._solvers.runs import Runs


def runs_a_solver(job: Job) -> bool:
    return Trait.SOLVER in offers(job.components["payoff"])


def equipped(job: Job, **given: object) -> Job:
    """Return the job with the `command`, `templates` or `log` that no job's keys can hold."""
    payoff = job.components["payoff"]
    if not (given := {name: value for name, value in given.items() if value is not None}):
        return job
    if not runs_a_solver(job) or not given.keys() <= attrs.fields_dict(type(payoff)).keys():
        what = "a log serves only the payoff `program` and tiltmc.LimitState"
        raise JobError(what if given.keys() == {"log"} else "a command and templates need the type `program`", "payoff")
    return attrs.evolve(job, components={**job.components, "payoff": changed(payoff, **given)})


def with_logged_seed(job: Job) -> Job:
    """A job with no seed adopts that of its log, and so asks for the same runs."""
    log = None if job.seeded or not runs_a_solver(job) else job.components["payoff"].log
    seed = seed_of(Path(log)) if log else None
    return job if seed is None else attrs.evolve(job, settings=changed(job.settings, seed=seed))


@contextmanager
def solving(job: Job, runner: BlockRunner, journal: Journal | None, notices: list[Notice]) -> Iterator[Runs]:
    """Give the job's runs, which take the executor over. Its blocks are then worked through in this process."""
    payoff, layout = job.components["payoff"], job.components["model"].layout
    solver, log, entries = payoff.solver(layout), None, list[dict[str, object]]()
    with ExitStack() as stack:
        if payoff.log:
            identity = payoff.identity() | {"the inputs' names": repr(sorted(input_shapes(layout).items()))}
            log, entries = stack.enter_context(logged(Path(payoff.log), identity, job.settings.seed, notices))
        runs = Runs(Attempt(solver, payoff.on_error == "stop", log), attrs.evolve(runner).map, runner.budget.runs)
        runs.remember(entries)
        runner.mapper = map
        if journal:
            runs.tally = journal.stages.setdefault("failed runs", runs.tally)
        yield runs
