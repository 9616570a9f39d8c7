from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tiltmc import MAX_DIM, Array, Constants, Formula, GaussianNoise, Layout, Paths, RunError, Trait, component, key
from tiltmc_processes.formulas import scalar


@component
class Density:
    """A law known only up to a constant, for `self-normalized`."""

    dim: int = key("The length of `x`.", least=1, most=MAX_DIM)
    log_density: str | Callable[[Array], Any] = key(
        "The log of the density, up to a constant; `-inf` where it is 0. An expression of `x`, or a function "
        "from `(n, dim)` to `(n,)`."
    )
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    needs: ClassVar = (Trait.NORMALIZING,)
    offers: ClassVar = (Trait.UNNORMALIZED,)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.log_density, str):
            _ = self._formula

    @cached_property
    def _formula(self) -> Formula:
        return scalar(str(self.log_density), self.layout.variables, self.constants, "log_density")

    @cached_property
    def noise(self) -> GaussianNoise:
        return GaussianNoise(self.dim)

    @cached_property
    def layout(self) -> Layout:
        return Layout((self.dim,))

    def paths(self, noise: Array) -> Paths:
        return Paths(self.layout, noise)

    def log_weights(self, paths: Paths) -> Array:
        """Return the log of the density over that of the noise, up to a constant."""
        if isinstance(self.log_density, str):
            logs = self._formula(paths.variable, len(paths))
        else:
            logs = np.asarray(self.log_density(paths.x.copy()), float)
        if logs.shape != (len(paths),):
            raise RunError(f"model.log_density returned shape {logs.shape}; expected ({len(paths)},)")
        if (bad := ~(logs < np.inf)).any():
            raise RunError(
                f"model.log_density was NaN or +inf on {bad.sum():,} of {len(paths):,} samples, for instance at "
                f"x = {paths.x[bad.argmax()]}. Write `... if x[0] > 0 else -inf` where the density is 0."
            )
        return logs + (paths.x**2).sum(axis=1) / 2
