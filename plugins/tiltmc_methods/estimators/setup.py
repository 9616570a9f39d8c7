"""What the estimators that tune have in common."""

from typing import Any

from tiltmc import Array, Family, Run, Trait
from tiltmc_methods.rotation import Rotated, Rotation

DEFAULTS = {
    "measure": ["mean-shift", "none"],
    "optimizer": ["saa-newton", "cross-entropy", "fixed"],
    "sampler": ["pseudo"],
}

_USUAL_PILOT = 2**14
_PILOT_NUMBERS = 2**24


def family_of(run: Run) -> Family:
    """Return the measure's family, with its bins placed if it has any."""
    family = run.pipeline.measure.family(run.pipeline.model)
    return family.placed(run) if hasattr(family, "placed") else family


def most_stored(family: Family) -> int:
    """Return the samples whose statistics fit in 128 MB."""
    return max(_PILOT_NUMBERS // max(family.dim, len(family.start), 16), 1)


def pilot_size(run: Run, family: Family) -> int:
    """As many as the estimation samples, as in the papers, within a fifth of the budget."""
    wanted = run.settings.samples or max(_USUAL_PILOT, 64 * len(family.start))
    return max(min(wanted, most_stored(family), run.evaluations_left // 5), 1)


def along_shift(run: Run, family: Any, theta: Array) -> Family:
    """Put the first coordinate along the shift, where strata and Sobol points do the most good."""
    traits = run.pipeline.traits
    if Trait.SHIFT not in traits or Trait.INDEPENDENT in traits or not theta.any():
        return family
    return Rotated(family, Rotation.onto(family.shift(theta)[:, None]))
