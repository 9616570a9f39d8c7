"""A plugin with a noise of its own: gamma variables, their exponential tilt, and a strategy for `auto`.

Tilting by theta multiplies a density by exp(theta x), which makes the scale 1 / (1 - theta). The log ratio is
-sum(shape * log(1 - theta)) - theta . x. It is convex, so Newton's method and the stochastic approximations tune it.
"""

import attrs
import numpy as np
from scipy.special import gammaincinv

import tiltmc

GAMMA = "a model driven by gamma variables"


@attrs.frozen(eq=False)
class GammaNoise:
    shapes: np.ndarray

    offers = (GAMMA,)

    @property
    def dim(self):
        return len(self.shapes)

    def draw(self, points):
        return gammaincinv(self.shapes, points.uniforms)


@tiltmc.component
class Gamma:
    """Independent gamma variables."""

    shape: tiltmc.Vector = tiltmc.key("The shape of each.", above=0)
    scale: float = tiltmc.key("The scale of all.", default=1.0, above=0)

    @property
    def noise(self):
        return GammaNoise(self.shape)

    @property
    def layout(self):
        return tiltmc.Layout((len(self.shape),))

    def paths(self, noise):
        return tiltmc.Paths(self.layout, self.scale * noise)


@attrs.frozen(eq=False)
class Tilts:
    noise: GammaNoise

    bounds = (-100.0, 0.999)

    @property
    def dim(self):
        return self.noise.dim

    @property
    def natural(self):
        return np.zeros(self.dim)

    start = natural

    def draw(self, theta, points):
        x = self.noise.draw(points) / (1 - theta)
        return x, self.log_ratio(theta, x)

    def statistics(self, noise):
        return noise

    def log_ratio(self, theta, statistics):
        return -self.noise.shapes @ np.log1p(-theta) - statistics @ theta

    def jacobian(self, theta, statistics):
        return self.noise.shapes / (1 - theta) - statistics

    def curvature(self, theta, statistics, weights):
        return weights.sum() * self.noise.shapes / (1 - theta) ** 2

    def fit(self, theta, statistics, weights, shrink):
        return np.clip(1 - self.noise.shapes / (weights @ statistics), *self.bounds)


@tiltmc.component
class GammaTilt:
    """Change the scale of each gamma variable."""

    needs = (GAMMA,)
    offers = (tiltmc.Trait.TUNABLE, tiltmc.Trait.CONVEX)

    def family(self, model):
        return Tilts(model.noise)


@tiltmc.component
class CommonScale:
    """Stretch all the gamma variables alike until half of the samples pay, which is best for the tail of their sum."""

    pilot: int = tiltmc.key("The samples in each step of the search.", default=64, least=8)

    def serves(self, run):
        return GAMMA in run.problem.traits

    def propose(self, run):
        family = Tilts(run.problem.model.noise)
        oracle, low, high = tiltmc.Oracle(run, family, self.pilot), 0.0, Tilts.bounds[1]
        for _ in range(8):
            theta = np.full(family.dim, (low + high) / 2)
            low, high = (low, theta[0]) if 2 * oracle.draw(theta, self.pilot).hits > self.pilot else (theta[0], high)
        yield tiltmc.Candidate(words="one scale for all", measure={"type": "gamma-tilt"}, parameter=theta)


@tiltmc.hookimpl
def tiltmc_register(registry):
    registry.add("model", "gamma", Gamma)
    registry.add("measure", "gamma-tilt", GammaTilt)
    registry.add("strategy", "common-scale", CommonScale)
