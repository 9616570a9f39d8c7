"""The last strategy: tune each registered measure that suits the noise, so that a new one serves `auto` as it is."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import attrs

from tiltmc import Candidate, Checked, JobError, Oracle, PlacedMeasure, Run, Trait, changed, component, supports
from tiltmc_methods.estimators.setup import pilot_size
from tiltmc_methods.exploration.normal_space import has_normal_space
from tiltmc_methods.numerics.rotation import leading_axis
from tiltmc_methods.optimizers.cross_entropy import CrossEntropy
from tiltmc_methods.optimizers.newton import SaaNewton
from tiltmc_methods.selection.laws import saved_law
from tiltmc_methods.selection.trial import Trial, tried
from tiltmc_methods.strategies.branches import by_branches

_EFFORT = 2**15  # a climb and a pilot
_MOST_FOR_NEWTON = 64  # parameters; with more, the pilot's noise must be shrunk away, as cross-entropy does
_TRIAL = 2048  # enough to size a branch's share


def tune_measure(run: Run, measure: Any) -> Candidate:
    """Tune a registered measure, given as an instance, a name or a table, and return it as a rotated candidate."""
    kept, measure = run.pipeline, run.make("measure", measure)
    try:
        run.pipeline = attrs.evolve(kept, measure=measure, optimizer=CrossEntropy())
        measure = changed(measure, **measure.placed(run)) if supports(measure, PlacedMeasure) else measure
        table, traits, family = run.table("measure", measure), run.pipeline.traits, measure.family(run.problem.model)
    finally:
        run.pipeline = kept
    if table is None:
        raise JobError("a candidate's measure must be registered, and its keys must be plain data", "measure")
    theta = saved.theta if (saved := saved_law(run, table["type"])) else family.start
    if Trait.TUNABLE in traits:
        optimizer = SaaNewton() if Trait.CONVEX in traits and len(theta) <= _MOST_FOR_NEWTON else CrossEntropy()
        theta = Oracle(run, family, pilot_size(run, family, _EFFORT // 4), theta).tune(optimizer).theta
    stepwise = Trait.STEPWISE in traits or (not has_normal_space(run.problem) and run.problem.stepwise)
    axes = None if stepwise or Trait.INDEPENDENT in traits else leading_axis(family, theta)
    return Candidate(words=f"`{table['type']}`, tuned", measure=table, parameter=theta, axes=axes, stepwise=stepwise)


def _measures(run: Run) -> Iterator[Any]:
    for measure in run.usable("measure", without=(Trait.ON_REQUEST,)).values():
        with suppress(JobError):
            list(measure.check(run.problem.model) or () if supports(measure, Checked) else ())
            yield measure


def _tried(measure: Any, run: Run) -> Trial:
    return tried(run, tune_measure(run, measure), _TRIAL)


@component
class AnyMeasure:
    """Tune each registered measure that suits the noise, unless it offers `Trait.ON_REQUEST`."""

    def serves(self, run: Run) -> bool:
        return any(_measures(run))

    def effort(self, run: Run) -> float:
        return _EFFORT

    def propose(self, run: Run) -> Iterator[Candidate]:
        several = len(run.problem.branches) > 1
        for measure in _measures(run):
            # One law for several ways to pay is safe only where a search can check it.
            if not several or (has_normal_space(run.problem) and not run.problem.stepwise):
                yield tune_measure(run, measure)
            if several:
                yield from by_branches(run, partial(_tried, measure))
