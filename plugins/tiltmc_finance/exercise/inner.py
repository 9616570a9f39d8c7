"""The mean of a fitted value one date ahead, over inner points. It is unbiased, which keeps a martingale true."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Points, Stream
from tiltmc_finance.exercise.contract import Contract, Position
from tiltmc_finance.exercise.regression import waiting
from tiltmc_methods import Rotation, Sobol

_NUMBERS_AT_ONCE = 2**16
_MOST_ROWS = 2**13
_NUDGE = 1e-4


def worth(position: Position, fits: Any) -> Array:
    return np.maximum(position.values, waiting(position, fits)) + position.paid


@attrs.frozen(eq=False, slots=False)
class Inner:
    """`count` points for each path: Sobol points with a random shift of the path's own, and their mirror images."""

    contract: Contract
    count: int

    @cached_property
    def _net(self) -> Array:
        dim = max(period.noise.dim for period in self.contract.periods)
        return Sobol(scrambles=2).uniforms(Stream(0), dim, 0, self.count)[::2].T

    @cached_property
    def _rotations(self) -> dict[int, Rotation | None]:
        """For each size of noise, the rotation that puts the first coordinate along the underlying."""
        found: dict[int, Rotation | None] = {}
        for date, (noise, advance) in enumerate(self.contract.periods):
            if noise.dim not in found and self.contract.gaussian and 1 < noise.dim <= 2048:
                start = self.contract.start(noise.dim + 1)
                state = advance(start.state, _NUDGE * np.eye(noise.dim + 1, noise.dim))
                levels = self.contract.at(date + 1, state, start.memory).features[0]
                slope = levels[:-1] - levels[-1]
                found[noise.dim] = Rotation.onto(slope[:, None]) if slope.any() else None
        return found

    def _draw(self, noise: Any, paths: int, stream: Stream) -> Any:
        uniforms = (self._net[: noise.dim, :, None] + stream.uniforms(paths, noise.dim).T[:, None]).reshape(
            noise.dim, -1
        )
        uniforms -= uniforms >= 1
        np.maximum(uniforms, 2.0**-53, out=uniforms)
        if not self.contract.gaussian:
            return noise.draw(Points(np.hstack([uniforms, 1 - uniforms]).T, stream))
        normals = Points(uniforms.T, stream, self._rotations.get(noise.dim)).normals().T
        return np.hstack([normals, -normals]).T

    def mean(self, date: int, position: Position, fits: Any, stream: Stream) -> Array:
        """Return the mean worth on the date after `date`, under its `fits`, from each of the paths."""
        noise, advance = self.contract.periods[date]
        count, means = len(position.values), []
        length = max(min(_NUMBERS_AT_ONCE // max(noise.dim, len(position.state)), _MOST_ROWS) // self.count, 16)
        for at in range(0, count, length):
            part = position.take(slice(at, at + length))
            state = advance(np.tile(part.state, self.count), self._draw(noise, len(part.values), stream.child(at)))
            later = self.contract.at(date + 1, state, None if part.memory is None else np.tile(part.memory, self.count))
            means.append(worth(later, fits).reshape(self.count, -1).mean(axis=0))
        return np.concatenate(means)
