"""What the estimators that tune have in common."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Estimate, Family, JobError, Oracle, Run, Trait, Tuning
from tiltmc_methods.exploration.audit import searchable, searched
from tiltmc_methods.numerics.rotation import Rotated, Rotation
from tiltmc_methods.routes.stepwise import checked

DEFAULTS = {
    "measure": ["mean-shift", "esscher", "feedback-drift", "markov-chain", "ctmc-rates", "none"],
    "optimizer": ["saa-newton", "cross-entropy", "fixed"],
    "sampler": ["pseudo"],
}
SEARCH = "Afterwards, spend a few evaluations on a search for regions that the samples missed."

_USUAL_PILOT = 2**14
_PILOT_NUMBERS = 2**24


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
    if hasattr(measure, "placed"):
        measure = attrs.evolve(measure, **run.once(stage, lambda: run.pipeline.measure.placed(run)))
    run.measure = measure
    family, start = measure.family(run.problem.model), getattr(run.settings.start_from, "parameter", None)
    if start is not None and len(start) != len(family.start):
        raise JobError(f"has {len(start)} parameters, but this job's measure has {len(family.start)}", "start_from")
    return family if start is None else _Started(family, np.array(start))


def most_stored(family: Family) -> int:
    """Return the samples whose statistics fit in 128 MB."""
    return max(_PILOT_NUMBERS // max(family.dim, len(family.start), getattr(family, "statistics_size", 16)), 1)


def pilot_size(run: Run, family: Family) -> int:
    """As many as the estimation samples, as in the papers, within a fifth of the budget."""
    wanted = run.settings.samples or max(_USUAL_PILOT, 64 * len(family.start))
    return max(min(wanted, most_stored(family), run.evaluations_left // 5), 1)


def tuned(run: Run, oracle: Oracle, stage: str = "tuning") -> tuple[Tuning, dict[str, Any]]:
    """Run the job's optimizer as one stage. Return its choice, and its history and last pilot."""

    def tune() -> dict[str, Any]:
        tuning = oracle.tune(run.pipeline.optimizer)
        pilot = oracle.last_stream and {"stream": oracle.last_stream.path, "size": oracle.size}
        return {"theta": tuning.theta, "trouble": tuning.trouble, "history": oracle.history, "pilot": pilot}

    outcome = run.once(stage, tune)
    return Tuning(outcome["theta"], outcome["trouble"]), outcome


def along_shift(run: Run, family: Any, theta: Array) -> Family:
    """Put the first coordinate along the shift, where strata and Sobol points do the most good."""
    if Trait.INDEPENDENT in run.pipeline.traits or not hasattr(family, "shift") or not family.shift(theta).any():
        return family
    return Rotated(family, Rotation.onto(family.shift(theta)[:, None]))


def audited(run: Run, family: Family, sample: Callable[[], Estimate], search: bool) -> Estimate:
    """Call `sample`, and then look for what the law at its `parameter` misses."""
    traits = run.pipeline.traits
    untilted = Trait.UNTILTED in traits
    if not search or (untilted and Trait.EVENT in traits):
        return sample()
    if hasattr(run.problem.model, "advance") and (Trait.STEPWISE in traits or Trait.GAUSSIAN not in traits):
        found = sample()
        return found if found.status == "interrupted" else checked(run, found)
    return searched(run, family, sample) if searchable(run, family) else sample()
