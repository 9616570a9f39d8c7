"""Monte Carlo with self-tuning importance sampling. Every public name is listed here."""

from tiltmc._api import estimate, run
from tiltmc._arrays import Array, Matrix, NumberOrVector, Ranks, Vector
from tiltmc._component import component, key
from tiltmc._errors import JobError, PluginWarning, RunError, TiltmcError, UnreliableWarning, suggest
from tiltmc._estimate import Estimate, Notice
from tiltmc._expression.formula import Constants, Formula
from tiltmc._functions import Event
from tiltmc._noise import MAX_DIM, GaussianNoise, Noise
from tiltmc._oracle import Batch, Oracle, Step, Tuning, TuningSpent
from tiltmc._paths import Layout, Paths
from tiltmc._problem import Integrand, Problem, Terms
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
    TunableFamily,
)
from tiltmc._random import Points, Stream, uniforms_from_digits
from tiltmc._registry import Registry, hookimpl
from tiltmc._result import Interrupted, Result
from tiltmc._run import Run
from tiltmc._series import Series
from tiltmc._stopping import Accumulator, sample_until_done
from tiltmc._tally import Tally
from tiltmc._traits import Trait

__all__ = [  # noqa: RUF022
    # Running jobs
    "run",
    "estimate",
    "Event",
    "Result",
    "TiltmcError",
    "JobError",
    "RunError",
    "Interrupted",
    "UnreliableWarning",
    "PluginWarning",
    # The protocols
    "Model",
    "Payoff",
    "ScoredPayoff",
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
    "hookimpl",
    "Registry",
    "Trait",
    "Notice",
    "suggest",
    "Array",
    "Vector",
    "Matrix",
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
    "TuningSpent",
    # For estimators
    "Run",
    "Problem",
    "Integrand",
    "Terms",
    "Tally",
    "Series",
    "Accumulator",
    "sample_until_done",
    "Estimate",
]
