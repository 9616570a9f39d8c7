"""A discrete law as a list of its values, with chances summed from each end so that both tails keep their digits."""

import attrs
import numpy as np

from tiltmc import Array
from tiltmc_processes.marginals.standard import SMALLEST, Standard
from tiltmc_processes.marginals.tails import Tail

_MOST_VALUES = 2**16  # on each side. Past them, a sum is an integral to nine digits
_LOST = 1e-7  # the most by which the chances may miss 1


def _run(law: Standard, start: float, side: int) -> tuple[Array, Array, Tail | None]:
    """Return values from `start` outward, their chances, and the tail past them if it has any mass."""
    room = side * (law.end(side) - start) + 1
    for count in (2**6, 2**11, _MOST_VALUES):
        values = start + side * np.arange(min(count, room))
        chances = law.density(values) if values.size else values
        if count >= room or (chances[-16:].max() < SMALLEST and not law.tail(values[-1:], side)[0] > _LOST):
            return values, chances, None
    return values, chances, Tail.of(law, side, values[-1] + side / 2, _MOST_VALUES)


@attrs.frozen(eq=False)
class Lattice:
    """The normals between `cuts[k]` and `cuts[k + 1]` give `points[k]`."""

    points: Array
    cuts: Array
    tails: tuple[Tail | None, Tail | None] = (None, None)

    @classmethod
    def _listed(cls, points: Array, chances: Array, low: Tail | None, high: Tail | None) -> "Lattice | None":
        from scipy.special import ndtri

        masses = np.concatenate([[low.mass if low else 0], chances[chances > 0], [high.mass if high else 0]])
        if not abs(masses.sum() - 1) < _LOST:
            return None
        below, above = np.cumsum(masses)[:-1] / masses.sum(), np.cumsum(masses[::-1])[-2::-1] / masses.sum()
        return cls(points[chances > 0], np.where(below < above, ndtri(below), -ndtri(above)), (low, high))

    @classmethod
    def of(cls, law: Standard) -> "Lattice | None":
        """Return None if the chances cannot be listed, or do not add up."""
        if "xk" in vars(law.family):  # made from `values`, which need not be whole
            return cls._listed(np.array(law.family.xk, float), law.family.pk / law.family.pk.sum(), None, None)
        # SciPy's median may sum a heavy tail term by term, so the least value is tried first.
        least = np.array([law.end(-1)])
        start = float((least if law.density(least)[0] > 1e-30 else law.quantile(np.array([0.5]), -1))[0])
        if not abs(start) < 2**52:
            return None
        (down, lower, low), (up, upper, high) = _run(law, start - 1, -1), _run(law, start, 1)
        return cls._listed(np.concatenate([down[::-1], up]), np.concatenate([lower[::-1], upper]), low, high)

    def values(self, normals: Array) -> Array:
        """Return the quantiles, or NaN where they are not known."""
        values = self.points[np.searchsorted(self.cuts[1:-1], normals)]
        for side, tail, cut in zip((-1, 1), self.tails, self.cuts[[0, -1]], strict=True):
            if tail and (beyond := side * normals > side * cut).any():
                values[beyond] = tail.values(side * normals[beyond]).round()
        return values
