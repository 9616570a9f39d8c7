from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, LazyNoise, Model, Points, Run, Trait, component, key, supports


@attrs.frozen(eq=False)
class OwnLaw:
    noise: Any
    stepwise: bool = False

    @property
    def _lazy(self) -> bool:
        return self.stepwise and supports(self.noise, LazyNoise)

    @property
    def dim(self) -> int:
        return 1 if self._lazy else int(self.noise.dim)

    @property
    def start(self) -> Array:
        return np.empty(0)

    def draw(self, theta: Array, points: Points) -> tuple[Any, None]:
        return self.noise.stepwise(points) if self._lazy else self.noise.draw(points), None


@component
class Untilted:
    """The model's own law."""

    stepwise: bool | None = key(
        "Draw a diffusion's normals step by step, and not from the sampler. If absent, that is done where they are "
        "independent anyway, or too many to hold.",
        default=None,
    )

    offers: ClassVar = (Trait.UNTILTED, Trait.ON_REQUEST)

    def family(self, model: Model) -> OwnLaw:
        return OwnLaw(model.noise, bool(self.stepwise))

    def placed(self, run: Run) -> dict[str, Any]:
        traits = run.pipeline.traits
        if self.stepwise is not None or Trait.DIFFUSION not in traits:
            return {}
        return {"stepwise": Trait.INDEPENDENT in traits or Trait.GAUSSIAN not in traits}
