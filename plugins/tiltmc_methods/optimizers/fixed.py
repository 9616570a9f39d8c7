from typing import ClassVar

import numpy as np

from tiltmc import Array, JobError, NumberOrVector, Oracle, Trait, Tuning, component, key


@component
class Fixed:
    """No tuning: use the parameters as given."""

    theta: NumberOrVector | None = key(
        "The measure's parameters, as in a result's `parameter`; a number stands for all of them. "
        "If absent, those that the measure starts from.",
        default=None,
        kw_only=False,
    )

    offers: ClassVar = (Trait.UNTUNED,)

    @property
    def needs(self) -> tuple[Trait, ...]:
        return () if self.theta is None else (Trait.TUNABLE,)

    def tune(self, oracle: Oracle) -> Tuning:
        if self.theta is None:
            return Tuning(oracle.start)
        return Tuning(as_parameter(self.theta, oracle, "optimizer.theta"))


def as_parameter(given: NumberOrVector, oracle: Oracle, name: str) -> Array:
    """Check a job key that holds a theta for the oracle's family."""
    theta, size = np.asarray(given, float), len(oracle.start)
    if theta.ndim and len(theta) != size:
        raise JobError(f"has {len(theta)} entries, but the measure has {size} parameters", name)
    theta = np.broadcast_to(theta, size).copy()
    valid = np.clip(theta, *oracle.family.bounds)
    if (wrong := np.flatnonzero(valid != theta)).size:
        at = wrong[0]
        raise JobError(f"entry {at} is {theta[at]:g}, past the measure's limit of {valid[at]:g}", name)
    return theta
