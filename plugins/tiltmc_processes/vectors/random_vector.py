from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from tiltmc import Array, GaussianNoise, JobError, Layout, Paths, Trait, component, key
from tiltmc_processes.marginals.laws import Inputs
from tiltmc_processes.vectors.correlation import Correlation, NumberOrMatrix
from tiltmc_processes.vectors.nataf import of_normals


@component
class RandomVector:
    """Inputs with any scipy.stats laws, joined by a Gaussian copula."""

    inputs: Sequence[Any] = key(
        "Tables with `dist`, and either its `mean` with `sd` or `cov`, or its keywords in scipy.stats. Optionally, "
        "`lower` and `upper` cut the law, `count` repeats it, and `name` is for use in expressions. "
        "From Python, an input or its `dist` may be a frozen law.",
        kw_only=False,
    )
    correlation: NumberOrMatrix = key("One for all pairs, or a matrix.", default=0.0)
    correlation_of: Literal["normals", "inputs", "ranks"] = key(
        "What `correlation` joins: the copula's normals, the inputs (Pearson's), or their ranks (Spearman's).",
        default="normals",
    )

    offers: ClassVar = (Trait.INPUTS,)

    def __attrs_post_init__(self) -> None:
        names = [law.name for law, _ in self.marginals.laws if law.name]
        if len(set(names)) < len(names):
            raise JobError(f"the name '{max(names, key=names.count)}' is given twice", "inputs")
        _ = self._mixing

    @cached_property
    def marginals(self) -> Inputs:
        return Inputs.read(self.inputs)

    @cached_property
    def _mixing(self) -> Correlation:
        as_given = Correlation.of(self.correlation, self.marginals.dim)
        if self.correlation_of == "normals":
            return as_given
        try:
            ranks = 2 * np.sin(np.pi / 6 * np.asarray(self.correlation))
            solved = ranks if self.correlation_of == "ranks" else of_normals(self.correlation, self.marginals)
        except JobError as error:
            raise error.under("correlation") from None
        try:
            return Correlation.of(solved, self.marginals.dim)
        except JobError as error:
            problem = f"no Gaussian copula gives the {self.correlation_of} these. For its normals, {error.problem}"
            raise JobError(problem, "correlation") from None

    @cached_property
    def noise(self) -> GaussianNoise:
        return GaussianNoise(self.marginals.dim)

    @cached_property
    def layout(self) -> Layout:
        named = ((law.name, part if law.count > 1 else part.start) for law, part in self.marginals.laws if law.name)
        return Layout((self.marginals.dim,), dict(named))

    def paths(self, noise: Array) -> Paths:
        return Paths(self.layout, self.marginals.from_normals(self.input_normals(noise)))

    def input_normals(self, noise: Array) -> Array:
        return self._mixing.apply(noise.T).T

    @property
    def support(self) -> Array:
        if not all(law.continuous for law, _ in self.marginals.laws) or not np.isfinite(self._unmixing[1]):
            raise JobError("the model has no density: an input is discrete, or its correlation is singular")
        return self.marginals.support

    @cached_property
    def _unmixing(self) -> tuple[Array | None, float]:
        """The inverse of the copula's root, and the log of the root's determinant."""
        if not np.any(self.correlation):
            return None, 0.0
        root = self._mixing.apply(np.eye(self.marginals.dim))
        sizes = np.linalg.eigvalsh(root)
        return (np.linalg.inv(root), float(np.log(sizes).sum())) if sizes[0] > 1e-6 else (None, -np.inf)

    def invert(self, x: Array) -> tuple[Array, Array]:
        normals, log_density = self.marginals.to_normals(x), self.marginals.log_density(x)
        inverse, log_determinant = self._unmixing
        if inverse is None:
            return normals, log_density
        noise = normals @ inverse
        return noise, log_density + (normals**2 - noise**2).sum(axis=1) / 2 - log_determinant
