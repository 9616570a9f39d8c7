"""Estimators and strategies, and the run that they are handed."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Generic, Protocol, TypeVar, cast

import attrs

from tiltmc._base.notice import Notice
from tiltmc._base.tables import ReadOnlyTable, Table
from tiltmc._base.traits import Trait
from tiltmc._checkpoints.journal import Journal
from tiltmc._config.compose import usable
from tiltmc._config.job import Settings, make_component, table_of
from tiltmc._engine.blocks import BlockRunner
from tiltmc._engine.dealer import Dealer
from tiltmc._engine.oracle import Optimizer
from tiltmc._engine.stages import Stages
from tiltmc._protocols.candidate import Candidate
from tiltmc._protocols.component import REQUIRED, needs, offers
from tiltmc._protocols.estimate import Estimate
from tiltmc._protocols.executor import Executor
from tiltmc._protocols.problem import Problem
from tiltmc._protocols.sampler import Sampler
from tiltmc._statistics.reading import after_stopping, read, student
from tiltmc._statistics.tally import Tally

T = TypeVar("T")


class Estimator(Protocol):
    """Spends a run's budget: pilots, tunes, estimates and stops."""

    @property
    def defaults(self) -> Mapping[str, Sequence[str]]:
        """For `measure`, `optimizer` and `sampler`, the names to try, in order, where a job gives none."""

    def estimate(self, run: "Run") -> Estimate: ...


class FiguresEstimator(Protocol):
    """An estimator whose results have further figures, such as bounds."""

    @property
    def figures(self) -> Sequence[str]:
        """The names of the fields that equal the value when that is exact."""


class Strategy(Protocol):
    """Finds ways to sample the problems of one kind. `auto` tries what each proposes, and keeps the best."""

    def serves(self, run: "Run") -> bool:
        """Tell, without sampling, whether it has anything to offer for `run.problem`."""

    def propose(self, run: "Run") -> Iterable[Candidate]:
        """Return candidates, the likeliest winner first. Pilots come from an `Oracle`, which keeps to the budget."""


class CostlyStrategy(Protocol):
    """A strategy that is asked after the cheaper ones, and only if their best would take far more than its effort."""

    def effort(self, run: "Run") -> float:
        """Return about how many evaluations its proposals take."""


class PlacedMeasure(Protocol):
    """A measure that shapes its family from pilots, as by placing bins."""

    def placed(self, run: "Run") -> ReadOnlyTable:
        """Return new values for some of its own keys."""


@attrs.frozen(eq=False)
class Pipeline:
    """One component of each kind. `named` holds the kinds that the job chose itself; only it can name a `strategy`."""

    model: Any
    payoff: Any
    measure: Any
    optimizer: Optimizer
    estimator: Estimator
    sampler: Sampler
    executor: Executor
    named: frozenset[str]
    strategy: Strategy | None = None

    @property
    def traits(self) -> frozenset[str]:
        """All that the components offer."""
        return frozenset().union(*(offers(getattr(self, kind)) for kind in REQUIRED))


@attrs.frozen
class _Forwarded(Generic[T]):
    """A member of `Run` that stands for a member of one of its parts."""

    part: str
    member: str

    def __get__(self, run: "Run | None", owner: type) -> T:
        return cast(T, self if run is None else getattr(getattr(run, self.part), self.member))

    def __set__(self, run: "Run", value: T) -> None:
        setattr(getattr(run, self.part), self.member, value)


@attrs.define(eq=False, slots=False)
class Run:
    """What an estimator works with: a pipeline, and the members of a budget, a report, stages and a block runner.

    `budget` is the evaluations allowed in all, `evaluations` counts those so far, and `reserved` holds some back
    from sampling. `notices`, `diagnostics` and the `measure` in use go to the result, even after Ctrl-C.
    """

    pipeline: Pipeline
    _stages: Stages
    _runner: BlockRunner
    problem: Problem = attrs.field(init=False)

    settings = _Forwarded[Settings]("_budget", "settings")
    budget = _Forwarded[int]("_budget", "allowed")
    evaluations = _Forwarded[int]("_budget", "evaluations")
    evaluations_left = _Forwarded[int]("_budget", "evaluations_left")
    reserved = _Forwarded[int]("_budget", "reserved")
    work = _Forwarded[int]("_budget", "work")
    seconds = _Forwarded[float]("_budget", "seconds")
    spent = _Forwarded[float]("_budget", "spent")
    out_of_time = _Forwarded[bool]("_budget", "out_of_time")
    notices = _Forwarded[list[Notice]]("_report", "notices")
    diagnostics = _Forwarded[Table]("_report", "diagnostics")
    measure = _Forwarded[Any]("_report", "measure")
    journal = _Forwarded[Journal | None]("_stages", "journal")
    kernels = _Forwarded[Mapping[str, str]]("_runner", "kernels")

    def __attrs_post_init__(self) -> None:
        stages, runner = self._stages, self._runner
        self._budget, self._report = stages.budget, stages.report
        self.short, self.within, self.trace = stages.budget.short, stages.budget.within, stages.report.trace
        self.stream, self.once, self.recall, self.mark = stages.stream, stages.once, stages.recall, stages.mark
        self.map, self.blocks, self.longest_block = runner.map, runner.blocks, runner.longest_block
        self.expect, self.report = runner.expect, runner.report
        runner.dealer = Dealer(runner, stages) if Trait.ROWWISE in offers(self.pipeline.payoff) else None
        self._turn_to(Problem(self.pipeline.model, self.pipeline.payoff), self.pipeline)

    def _turn_to(self, problem: Problem, pipeline: Pipeline) -> None:
        self.problem, self.pipeline, self._runner.opaque = problem, pipeline, Trait.OPAQUE in problem.traits

    @contextmanager
    def on(self, problem: Problem) -> Iterator[None]:
        """Work on another problem for a while, within the same budgets."""
        kept = self.problem, self.pipeline
        self._turn_to(problem, attrs.evolve(self.pipeline, model=problem.model, payoff=problem.payoff))
        try:
            yield
        finally:
            self._turn_to(*kept)

    def make(self, kind: str, table: object) -> Any:
        """Return the component for a name or a table, or the job's own for None."""
        return getattr(self.pipeline, kind) if table is None else make_component(kind, table)

    def usable(self, kind: str, *, without: Collection[str] = ()) -> dict[str, Any]:
        """Return, by name, the registered components that suit the problem and offer none of `without`."""
        traits = self.pipeline.traits
        return {
            name: part
            for name, part in usable(kind).items()
            if needs(part) <= traits and offers(part).isdisjoint(without)
        }

    def table(self, kind: str, component: object) -> Any:
        """Return a component's table, which `make` accepts. It is None if it holds Python objects."""
        table = table_of(kind, component)
        return None if "'python" in repr(table) else table

    def read(self, tally: Tally | None, *, problem: Problem | None = None, jumps: bool = False) -> Estimate:
        """Return what a tally shows: the value, its interval, and any reason to doubt it.

        Its terms are those of `problem`, or of the run's own. With `jumps`, they may jump where the payoff does not.
        """
        return read(tally, self.settings, () if jumps else (problem or self.problem).traits)

    def student(self, freedom: float) -> float:
        """Return the half-width of the job's interval, in standard errors with so many degrees of freedom."""
        return student(self.settings.confidence, after_stopping(freedom, self.settings))
