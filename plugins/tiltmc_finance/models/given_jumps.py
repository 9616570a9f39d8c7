"""A jump diffusion given its jumps. The rest of its log prices is normal, so one direction can be integrated out.

With G that rest and Y a weighted sum of it, G is Cov(G, Y) Y / Var(Y) plus a part that is independent of Y. Where
the jumps' sizes are normal they count as a part of G, whose covariance then depends on the counts.
"""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, Layout, Paths
from tiltmc_finance.market.base import accumulate, exponentiated
from tiltmc_processes import JumpNoise, Jumps


@attrs.frozen(eq=False, slots=False)
class GivenJumps:
    """`weights`, `(grid, assets)`, make Y. `sizes` holds each source's mean and deviation, if its jumps are normal."""

    model: Any
    weights: Array
    sizes: tuple[Array, Array] | None

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @cached_property
    def noise(self) -> JumpNoise:
        model = self.model
        columns = model.size + (len(self.sizes[0]) if self.sizes else 0)
        # With one price to find, Y is all of G.
        normals = GaussianNoise(len(model.grid) * columns, model.lengths) if self.weights.size > 1 else GaussianNoise(0)
        return JumpNoise(normals, model.noise.means, marked=not self.sizes)

    @cached_property
    def _later(self) -> Array:
        """The weight in Y of each increment, `(grid, assets, 1)`."""
        return np.cumsum(self.weights[::-1], axis=0)[::-1, :, None]

    @cached_property
    def covariances(self) -> Array:
        """Those of the Brownian increments with Y, `(grid, assets, 1)`."""
        return self.model.covariances(self._later)

    def paths(self, noise: Jumps) -> Paths:
        model, count, covariances = self.model, len(noise), self.covariances
        normals = noise.normals.T.reshape(len(model.grid), -1, count)
        moves = model.increments(normals[:, : model.size].reshape(-1, count))
        if self.sizes:
            (mean, sd), felt = (part[:, None] for part in self.sizes), model.sources.felt
            counts = noise.table(noise.counts).reshape(len(model.grid), -1, count)
            logs = felt(counts * mean)
            covariances = covariances + felt(counts * (sd**2 * (felt(np.eye(len(sd))).T @ self._shared)))
            if normals.size:
                moves += felt(np.sqrt(counts) * sd * normals[:, model.size :])
        else:
            logs = model.jumped(noise)
        deviation = np.sqrt(np.maximum(self._later.ravel() @ covariances.reshape(self.weights.size, -1), 1e-300))
        rates = covariances / deviation
        moves -= rates * (self._later.ravel() @ moves.reshape(-1, count) / deviation)
        moves += logs
        moves = accumulate(moves)
        moves += model.offsets
        prices, used = exponentiated(moves), slice(None) if self.weights.all() else self.weights.ravel() != 0
        rows = {"prices": prices, "rates": accumulate(rates)}
        memory = {name: table.reshape(self.weights.size, -1)[used] for name, table in rows.items()}
        return Paths(self.layout, prices[-1].T, memory=memory)

    @property
    def _shared(self) -> Array:
        """The increments' weights as the sources reach them: summed, if all jumps are common."""
        return self._later if self.model.jumps else self._later.sum(axis=1, keepdims=True)
