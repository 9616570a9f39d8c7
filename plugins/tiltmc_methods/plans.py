"""A tuned law as plain data, which a checkpoint can hold: the measure's table, its theta, and a rotation."""

from typing import Any, TypedDict

import numpy as np

from tiltmc import Array, JobError, Run, Tilted
from tiltmc_methods.numerics.rotation import Rotated, Rotation


class Plan(TypedDict):
    measure: dict[str, Any]
    parameter: Array
    axes: Array | None


def law_of(run: Run, plan: Plan) -> Tilted:
    """Return the run's problem under a plan's law, and record the measure for the result."""
    run.measure = run.make("measure", plan["measure"])
    family = run.measure.family(run.problem.model)
    family = family if plan["axes"] is None else Rotated(family, Rotation.onto(plan["axes"]))
    return run.problem.tilted(family, plan["parameter"])


def method_of(run: Run, **chosen: str) -> dict[str, str]:
    """Return the names of the components that `auto` came to use."""
    return {"estimator": "auto", "measure": "none", "sampler": run.diagnostics["method"]["sampler"]} | chosen


def saved_law(run: Run, *names: str) -> Tilted | None:
    """Return the law of the job's `start_from`, if its measure has one of these names and fits the model."""
    start: Any = run.settings.start_from
    if start is None or start.measure.get("type") not in names:
        return None
    try:
        family = run.make("measure", start.measure).family(run.problem.model)
    except JobError:
        return None
    theta = family.start if start.parameter is None else np.array(start.parameter)
    return run.problem.tilted(family, theta) if theta.shape == family.start.shape else None
