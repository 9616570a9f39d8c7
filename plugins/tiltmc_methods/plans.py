"""A tuned law as plain data, which a checkpoint can hold: the measure's table, its theta, and a rotation."""

from typing import Any, TypedDict

from tiltmc import Array, Run, Tilted
from tiltmc_methods.rotation import Rotated, Rotation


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
