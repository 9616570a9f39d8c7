"""Every public name of `tiltmc`."""

from tiltmc._app.api import estimate, run, run_many, sweep
from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array, Matrix, NumberOrVector, Ranks, SparseMatrix, Vector
from tiltmc._base.block import compiled, keep_time, note
from tiltmc._base.errors import BudgetSpent, JobError, PluginWarning, RunError, TiltmcError, UnreliableWarning, suggest
from tiltmc._base.notice import Notice
from tiltmc._base.random import Points, Stream, uniforms_from_digits
from tiltmc._base.rows import by_rows
from tiltmc._base.traits import Trait
from tiltmc._config.component import changed, component, key, unlisted
from tiltmc._config.convert import read_framed
from tiltmc._config.functions import Event
from tiltmc._config.nested import Nested
from tiltmc._config.payments import Payments
from tiltmc._config.registry import Registry, hookimpl, register
from tiltmc._config.schedule import Calendar, Schedule
from tiltmc._engine.items import cash_flow_table
from tiltmc._engine.oracle import Batch, ClimbingOptimizer, IncrementalOptimizer, Optimizer, Oracle, Step, Tuning
from tiltmc._engine.run import CostlyStrategy, Estimator, FiguresEstimator, PlacedMeasure, Run, Strategy
from tiltmc._engine.series import AbstractSeries, Series
from tiltmc._engine.stopping import Accumulator, sample_until_done
from tiltmc._expression.assembly import Assembly
from tiltmc._expression.formula import Constants, Formula
from tiltmc._expression.script import Script
from tiltmc._protocols.candidate import Candidate
from tiltmc._protocols.component import Adopting, Buildable, Checked, Pinned, Shiftable
from tiltmc._protocols.estimate import Estimate, Part
from tiltmc._protocols.executor import Executor, Mapper, ParallelMapper
from tiltmc._protocols.measure import ChangeOfMeasure, DensityFamily, Family, ShiftFamily, TunableFamily, WideFamily
from tiltmc._protocols.model import (
    AlignedModel,
    ComposedModel,
    CompositeModel,
    ControlledModel,
    DatedModel,
    DifferentiableModel,
    InputsModel,
    Model,
    RefinableModel,
    ScheduledModel,
    UnnormalizedModel,
)
from tiltmc._protocols.noise import MAX_DIM, GaussianNoise, LazyNoise, Noise, ParametricNoise
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._protocols.payoff import (
    AveragedPayoff,
    BranchingPayoff,
    ConstantPayoff,
    CurvePayoff,
    DatedPayoff,
    DelegatingPayoff,
    ItemizedPayoff,
    Margins,
    MarginsPayoff,
    Payoff,
    PreparedPayoff,
    ScoredPayoff,
    SettledPayoff,
    SharedCurvePayoff,
    SummedPayoff,
    ThresholdPayoff,
    WatchingPayoff,
)
from tiltmc._protocols.problem import (
    ConditionalPayoff,
    IntegrablePayoff,
    Integrand,
    Problem,
    ProblemIntegrand,
    Size,
    Terms,
    Tilted,
)
from tiltmc._protocols.sampler import Replicates, Sampler
from tiltmc._protocols.walk import CUT_SHORT, HiddenStateModel, LimitedWatcher, ShortcutModel, StepModel, Walk, Watcher
from tiltmc._results.result import Interrupted, Result
from tiltmc._results.samples import Samples
from tiltmc._solvers.limit_state import LimitState
from tiltmc._solvers.program import Program
from tiltmc._statistics.tally import Tally

__all__ = [  # noqa: RUF022
    # Running jobs
    "run",
    "estimate",
    "run_many",
    "sweep",
    "Event",
    "Payments",
    "LimitState",
    "Program",
    "Result",
    "Samples",
    "TiltmcError",
    "JobError",
    "RunError",
    "Interrupted",
    "UnreliableWarning",
    "PluginWarning",
    # The protocols
    "Model",
    "StepModel",
    "Payoff",
    "ScoredPayoff",
    "Watcher",
    "ChangeOfMeasure",
    "Family",
    "TunableFamily",
    "Optimizer",
    "IncrementalOptimizer",
    "Estimator",
    "Strategy",
    "Sampler",
    "Executor",
    # What a component may also do, and the way to ask
    "supports",
    "Checked",
    "Adopting",
    "CompositeModel",
    "ControlledModel",
    "InputsModel",
    "RefinableModel",
    "ScheduledModel",
    "UnnormalizedModel",
    "HiddenStateModel",
    "ShortcutModel",
    "ParametricNoise",
    "LazyNoise",
    "ConstantPayoff",
    "WatchingPayoff",
    "DatedPayoff",
    "BranchingPayoff",
    "PreparedPayoff",
    "ItemizedPayoff",
    "CurvePayoff",
    "SharedCurvePayoff",
    "DifferentiableModel",
    "DatedModel",
    "ComposedModel",
    "Buildable",
    "Nested",
    "read_framed",
    "AlignedModel",
    "Pinned",
    "Shiftable",
    "MarginsPayoff",
    "SummedPayoff",
    "Margins",
    "ThresholdPayoff",
    "AveragedPayoff",
    "SettledPayoff",
    "DelegatingPayoff",
    "IntegrablePayoff",
    "ConditionalPayoff",
    "LimitedWatcher",
    "PlacedMeasure",
    "DensityFamily",
    "ShiftFamily",
    "WideFamily",
    "ClimbingOptimizer",
    "FiguresEstimator",
    "CostlyStrategy",
    "ProblemIntegrand",
    # Declaring a component
    "component",
    "key",
    "unlisted",
    "changed",
    "register",
    "hookimpl",
    "Registry",
    "Trait",
    "Notice",
    "suggest",
    "Array",
    "Vector",
    "Matrix",
    "SparseMatrix",
    "NumberOrVector",
    "Ranks",
    # For models and payoffs
    "Noise",
    "GaussianNoise",
    "MAX_DIM",
    "Layout",
    "Paths",
    "Formula",
    "Script",
    "Schedule",
    "Calendar",
    "Constants",
    "Assembly",
    "Walk",
    "CUT_SHORT",
    "compiled",
    "keep_time",
    "note",
    # For measures, samplers and executors
    "Points",
    "Stream",
    "Replicates",
    "uniforms_from_digits",
    "Mapper",
    "ParallelMapper",
    "by_rows",
    # For optimizers
    "Oracle",
    "Batch",
    "Tuning",
    "Step",
    "BudgetSpent",
    # For estimators and strategies
    "Candidate",
    "Run",
    "Problem",
    "Integrand",
    "Size",
    "Terms",
    "Tally",
    "Series",
    "AbstractSeries",
    "Tilted",
    "Accumulator",
    "sample_until_done",
    "Estimate",
    "Part",
    "cash_flow_table",
]
