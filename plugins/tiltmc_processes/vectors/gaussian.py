from functools import cached_property
from typing import ClassVar

from tiltmc import MAX_DIM, Array, GaussianNoise, Layout, Paths, Trait, component, key


@component
class Gaussian:
    """Independent standard normals."""

    dim: int = key("How many.", least=1, most=MAX_DIM, kw_only=False)

    offers: ClassVar = (Trait.SMOOTH, Trait.INPUTS)

    @cached_property
    def noise(self) -> GaussianNoise:
        return GaussianNoise(self.dim)

    @cached_property
    def layout(self) -> Layout:
        return Layout((self.dim,))

    def paths(self, noise: Array) -> Paths:
        return Paths(self.layout, noise)

    def input_normals(self, noise: Array) -> Array:
        return noise
