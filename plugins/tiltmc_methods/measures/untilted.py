from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, Model, Noise, Points, Trait, component


@attrs.frozen(eq=False)
class OwnLaw:
    noise: Noise

    @property
    def dim(self) -> int:
        return self.noise.dim

    @property
    def start(self) -> Array:
        return np.empty(0)

    def draw(self, theta: Array, points: Points) -> tuple[Any, None]:
        return self.noise.draw(points), None


@component
class Untilted:
    """The model's own law."""

    offers: ClassVar = (Trait.UNTILTED,)

    def family(self, model: Model) -> OwnLaw:
        return OwnLaw(model.noise)
