"""The normal marks of jumps, on a grid: the sizes that they stand for, and other laws to draw them from."""

from functools import cached_property

import attrs
import numpy as np

from tiltmc import Array
from tiltmc_processes.marginals.laws import Law

# Finest near 0, where a tilt's weight is then off by 1e-4. The tail beyond the ends underflows.
MARKS = 2.5 * np.sinh(np.linspace(-1, 1, 2049) * np.arcsinh(37 / 2.5))
LOG_MASSES = np.log(np.gradient(MARKS)) - MARKS**2 / 2
LOG_MASSES -= np.logaddexp.reduce(LOG_MASSES)

_CUBIC_ERROR = 1e-8  # of a size; e times as much with each unit of the mark, as such jumps are far rarer
_LARGEST = 1e150  # its square is finite
_LEAST_TAIL, _GREATEST_TAIL = 1e-305, 1 - 2.0**-53  # a normal's quantile is finite between them


@attrs.frozen(eq=False, slots=False)
class Sizes:
    """The size of a jump as a function of its mark. For a smooth law, a cubic in each piece stands in for SciPy."""

    law: Law

    @cached_property
    def values(self) -> Array:
        """The sizes at `MARKS`."""
        with np.errstate(all="ignore"):
            return np.maximum.accumulate(np.nan_to_num(self.law.from_normals(MARKS)).clip(-_LARGEST, _LARGEST))

    @cached_property
    def scale(self) -> float:
        return float(np.abs(self.values[np.abs(MARKS) < 3]).max()) or 1.0

    @cached_property
    def cubics(self) -> Array | None:
        """Each piece's coefficients, in rising powers of the distance from its start; None if they would not do."""
        differences = [self.values]
        for order in range(1, 5):
            differences.append(np.diff(differences[-1]) / (MARKS[order:] - MARKS[:-order]))
        errors = 9 / 16 * np.abs(differences[4]) * np.gradient(MARKS)[2:-2] ** 4
        if (errors > _CUBIC_ERROR * (self.scale + np.abs(self.values[2:-2])) * np.exp(np.abs(MARKS[2:-2]))).any():
            return None
        # Newton's form through the piece's ends and the marks on either side; the outermost pieces are straight.
        first, second, third = differences[1], np.pad(differences[2][:-1], 1), np.pad(differences[3], 1)
        width = np.diff(MARKS)
        before = np.roll(width, 1)
        linear, square = first - width * (second + third * before), second + third * (before - width)
        return np.column_stack([self.values[:-1], linear, square, third])

    def __call__(self, marks: Array) -> Array:
        piece = np.searchsorted(MARKS[1:-1], marks)
        if self.cubics is None:  # a discrete law is flat in most pieces
            sizes = self.values[piece]
            rising = sizes != self.values[piece + 1]
            sizes[rising] = self.law.from_normals(marks[rising])
            return sizes
        (a, b, c, d), gap = self.cubics[piece].T, marks - MARKS[piece]
        return np.clip(a + gap * (b + gap * (c + gap * d)), a, self.values[piece + 1])


@attrs.frozen(eq=False, slots=False)
class MarkTilt:
    """A standard normal at `normals` gives the mark at `MARKS`, and linearly in between.

    A jump that would pass the `barrier`, a level and its slope in time, is drawn again from the own law of such
    jumps. The overshoot then leaves the weight alone. `side` is 1 for a barrier above, and -1 for one below.
    """

    normals: Array
    sizes: Array
    side: float = 1.0
    barrier: Array | None = None

    @cached_property
    def slopes(self) -> Array:
        return np.diff(MARKS) / np.diff(self.normals)

    def marks(self, normals: Array, x: Array, t: Array) -> tuple[Array, Array]:
        """Return the marks and their log weights, for jumps from `x` at the times `t`."""
        from scipy.special import ndtr, ndtri

        piece, side = np.searchsorted(self.normals[1:-1], normals), self.side
        marks = MARKS[piece] + self.slopes[piece] * (normals - self.normals[piece])
        logs = (normals - marks) * (normals + marks) / 2 + np.log(self.slopes[piece])
        if self.barrier is None:
            return marks, logs
        gaps = self.barrier[0] + self.barrier[1] * t - x
        if len(near := np.flatnonzero(side * (self.sizes[piece + (side > 0)] - gaps) > 0)):
            edges = np.interp(gaps[near], self.sizes, MARKS)
            own, tilted = (ndtr(-side * edge) for edge in (edges, np.interp(edges, MARKS, self.normals)))
            share = ndtr(-side * normals[near]) / tilted
            again = -side * ndtri(np.clip(own * share, _LEAST_TAIL, _GREATEST_TAIL))
            marks[near], logs[near] = np.where(share < 1, [again, np.log(own / tilted)], [marks[near], logs[near]])
        return marks, logs
