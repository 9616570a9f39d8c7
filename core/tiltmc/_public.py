"""Every public name of `tiltmc`."""

from tiltmc._api import estimate, run, sweep
from tiltmc._arrays import Array, Matrix, NumberOrVector, Ranks, SparseMatrix, Vector
from tiltmc._block import compiled, keep_time, note
from tiltmc._component import changed, component, key
from tiltmc._errors import BudgetSpent, JobError, PluginWarning, RunError, TiltmcError, UnreliableWarning, suggest
from tiltmc._estimate import Estimate, Notice
from tiltmc._expression.assembly import Assembly
from tiltmc._expression.formula import Constants, Formula
from tiltmc._functions import Event
from tiltmc._noise import MAX_DIM, GaussianNoise, Noise
from tiltmc._oracle import Batch, Oracle, Step, Tuning
from tiltmc._paths import Layout, Paths
from tiltmc._problem import Integrand, Problem, Size, Terms, Tilted
from tiltmc._protocols import (
    ChangeOfMeasure,
    Estimator,
    Executor,
    Family,
    IncrementalOptimizer,
    Mapper,
    Model,
    Optimizer,
    Payoff,
    Replicates,
    Sampler,
    ScoredPayoff,
    StepModel,
    TunableFamily,
    Watcher,
)
from tiltmc._random import Points, Stream, uniforms_from_digits
from tiltmc._registry import Registry, hookimpl, register
from tiltmc._result import Interrupted, Result
from tiltmc._run import Run
from tiltmc._samples import Samples
from tiltmc._series import AbstractSeries, Series
from tiltmc._stopping import Accumulator, sample_until_done
from tiltmc._tally import Tally
from tiltmc._traits import Trait
from tiltmc._walk import CUT_SHORT, Walk

__all__ = [  # noqa: RUF022
    # Running jobs
    "run",
    "estimate",
    "sweep",
    "Event",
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
    "Sampler",
    "Executor",
    # Declaring a component
    "component",
    "key",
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
    # For optimizers
    "Oracle",
    "Batch",
    "Tuning",
    "Step",
    "BudgetSpent",
    # For estimators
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
]
