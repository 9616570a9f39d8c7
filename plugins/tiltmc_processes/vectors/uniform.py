from functools import cached_property
from typing import ClassVar

import numpy as np

from tiltmc import MAX_DIM, Array, GaussianNoise, Layout, Paths, Trait, component, key


@component
class Uniform:
    """Independent uniforms on (0, 1). Each is the probability of one normal, so every measure applies."""

    dim: int = key("How many.", least=1, most=MAX_DIM, kw_only=False)

    offers: ClassVar = (Trait.INPUTS,)

    @cached_property
    def noise(self) -> GaussianNoise:
        return GaussianNoise(self.dim)

    @cached_property
    def layout(self) -> Layout:
        return Layout((self.dim,))

    def paths(self, noise: Array) -> Paths:
        from scipy.special import ndtr

        return Paths(self.layout, np.clip(ndtr(noise), 1e-300, 1 - 2.0**-53))

    def input_normals(self, noise: Array) -> Array:
        return noise

    @property
    def support(self) -> Array:
        return np.tile([[0.0], [1.0]], self.dim)

    def invert(self, x: Array) -> tuple[Array, Array]:
        from scipy.special import ndtri

        inside = np.asarray(((x > 0) & (x < 1)).all(axis=1))
        return ndtri(np.where(inside[:, None], x, 0.5)), np.where(inside, 0.0, -np.inf)
