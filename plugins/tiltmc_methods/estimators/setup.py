"""What the estimators that tune have in common."""

from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Family, JobError, Oracle, PlacedMeasure, Run, Trait, Tuning, WideFamily, changed, supports
from tiltmc_methods.numerics.rotation import Rotated, Rotation, leading_axis

DEFAULTS = {
    "measure": ["mean-shift", "esscher", "feedback-drift", "markov-chain", "ctmc-rates", "none"],
    "optimizer": ["saa-newton", "cross-entropy", "fixed"],
    "sampler": ["pseudo"],
}
SEARCH = "Afterwards, spend a few evaluations on a search for regions that the samples missed."

_USUAL_PILOT = 2**14  # one block, which fits hundreds of parameters
_PILOT_NUMBERS = 2**24  # 128 MB


@attrs.frozen(eq=False)
class _Started:
    """A family with another start."""

    family: Any
    start: Array

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "family"), name)


def family_of(run: Run, stage: str = "placing") -> Any:
    """Return the measure's family, with its bins placed if it has any."""
    measure: Any = run.pipeline.measure
    if supports(measure, PlacedMeasure):
        measure = changed(measure, **run.once(stage, lambda: run.pipeline.measure.placed(run)))
    run.measure = measure
    family, saved = measure.family(run.problem.model), run.settings.start
    start = saved.parameter if saved and type(run.make("measure", saved.measure)) is type(measure) else None
    if start is not None and np.size(start) != len(family.start):
        raise JobError(f"has {np.size(start)} parameters, but this job's measure has {len(family.start)}", "start_from")
    return family if start is None else _Started(family, np.array(start))


def most_stored(family: Family) -> int:
    """Return the samples whose statistics fit in 128 MB."""
    width = family.statistics_size if supports(family, WideFamily) else 16
    return max(_PILOT_NUMBERS // max(family.dim, len(family.start), width), 1)


def pilot_size(run: Run, family: Family, usual: int = _USUAL_PILOT) -> int:
    """Return the samples to tune on: the job's `samples`, as in the papers, or else `usual`; within the budget."""
    wanted = run.settings.samples or max(usual, 64 * len(family.start))
    return max(min(wanted, most_stored(family), run.evaluations_left // 5), 1)


def tuned(run: Run, oracle: Oracle, stage: str = "tuning") -> tuple[Tuning, dict[str, Any]]:
    """Run the job's optimizer as one stage. Return its choice, and its history and last pilot."""

    def tune() -> dict[str, Any]:
        tuning = oracle.tune(run.pipeline.optimizer)
        pilot = oracle.last_stream and {"stream": oracle.last_stream.path, "size": oracle.size}
        return {"theta": tuning.theta, "trouble": tuning.trouble, "history": oracle.history, "pilot": pilot}

    outcome = run.once(stage, tune)
    return Tuning(outcome["theta"], outcome["trouble"]), outcome


def along_shift(run: Run, family: Family, theta: Array) -> Family:
    """Put the first coordinate along the tilt, where strata and Sobol points do the most good."""
    axis = None if run.pipeline.traits & {Trait.INDEPENDENT, Trait.STEPWISE} else leading_axis(family, theta)
    return family if axis is None else Rotated(family, Rotation.onto(axis))
