"""A problem with other noise as one of normals alone, so that it can be explored and searched.

Each Poisson count, and each cell's mean mark, is a function of one normal. So is each uniform of any other noise.
"""

from typing import Any

import attrs
import numpy as np

from tiltmc import Array, DensityFamily, GaussianNoise, Layout, Paths, Points, Problem, Stream, Trait, supports
from tiltmc_methods.measures.esscher import CountNoise
from tiltmc_processes import Jumps, counts_at

_INSIDE = 2.0**-53  # a sampler's uniforms come no nearer to 1


@attrs.frozen(eq=False)
class NormalSpace:
    """It is both the model and the payoff. With a `spread` of 0, marks do not scatter around their mean."""

    problem: Problem
    spread: float = 1.0

    @property
    def offers(self) -> frozenset[str]:
        return self.problem.traits & {Trait.EVENT, Trait.CONTINUOUS, Trait.OPAQUE}

    @property
    def layout(self) -> Layout:
        return self.problem.model.layout

    @property
    def noise(self) -> GaussianNoise:
        own = self.problem.model.noise
        return GaussianNoise(
            own.gaussian.dim + own.means.size * (1 + own.marked) if supports(own, CountNoise) else own.dim
        )

    def own_noise(self, normals: Array) -> Any:
        from scipy.special import ndtr

        if not supports(own := self.problem.model.noise, CountNoise):
            return own.draw(Points(np.clip(ndtr(normals), 1e-300, 1 - _INSIDE), Stream(0)))
        gaussian, levels, leads = np.split(normals.T, own.gaussian.dim + own.means.size * np.arange(2))
        counts = counts_at(levels, own.means.ravel()).ravel()
        active = np.flatnonzero(counts)
        centres = leads.ravel()[active] / np.sqrt(counts[active]) if own.marked else np.zeros(len(active))
        return Jumps(gaussian.T, own.means.size, active, counts[active], centres, 0 * centres + self.spread, Stream(0))

    def paths(self, noise: Array) -> Paths:
        return self.problem.paths(self.own_noise(noise), strict=False)

    def values(self, paths: Paths) -> Array:
        return self.scored(paths)[0]

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        return self.problem.valued(paths, scored=True, strict=False)


def has_normal_space(problem: Problem) -> bool:
    """Tell whether the model's paths follow from a fixed number of uniforms alone."""
    noise = problem.model.noise
    if Trait.GAUSSIAN in problem.traits or supports(noise, CountNoise):
        return True
    if problem.stepwise:
        return False
    uniforms = Stream(0).uniforms(8, noise.dim)
    return np.array_equal(*(problem.model.paths(noise.draw(Points(uniforms, Stream(seed)))).x for seed in (1, 2)))


@attrs.frozen(eq=False)
class InNormalSpace:
    """A family of laws for a model's own noise, whose statistics are taken at the normals that stand for it."""

    family: DensityFamily
    space: NormalSpace

    def statistics(self, normals: Array) -> Array:
        return self.family.statistics(self.space.own_noise(normals))

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        return self.family.log_ratio(theta, statistics)
