"""Normals, Poisson counts, and a mark for each jump.

A mark is a standard normal, which the model turns into the jump's size. So one tilt of the marks serves
every law of sizes, even those with no exponential moment.
"""

from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, GaussianNoise, Points, Stream, Trait, Walk
from tiltmc_processes.hashing import hashed_uniforms, key_of
from tiltmc_processes.jumps.counts import nonzero_counts
from tiltmc_processes.jumps.marks import MarkTilt

ARRIVALS = "jumps that are drawn one at a time"
MOST_JUMPS = 1e9
_MOST_LEADING_CELLS = 16


@attrs.frozen(eq=False, slots=False)
class Jumps:
    """A block's draw. `normals` is `(n, dim)`. A cell is one source of jumps in one time step.

    `active` holds the flat places in `(cells, n)` that have jumps. For each, `counts` is their number and
    `centres` the mean of their marks. The marks lie around it with the deviations `spreads`.
    """

    normals: Array
    cells: int
    active: NDArray[np.intp]
    counts: Array
    centres: Array
    spreads: Array
    stream: Stream

    @classmethod
    def interleaved(cls, parts: list[tuple[NDArray[np.intp], "Jumps"]], stream: Stream) -> "Jumps":
        """Join draws, each of which fills the given rows of a block."""
        order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        active = np.concatenate([p.active_cells * len(order) + rows[p.active % len(rows)] for rows, p in parts])
        normals, counts, centres, spreads = (
            np.concatenate([getattr(part, name) for _, part in parts])
            for name in ("normals", "counts", "centres", "spreads")
        )
        return cls(normals[order], parts[0][1].cells, active, counts, centres, spreads, stream)

    def __len__(self) -> int:
        return len(self.normals)

    @cached_property
    def active_cells(self) -> NDArray[np.intp]:
        return self.active // len(self)

    @cached_property
    def owners(self) -> NDArray[np.intp]:
        """For each jump, its place in `active`."""
        return np.repeat(np.arange(len(self.active)), self.counts.astype(np.intp))

    @cached_property
    def marks(self) -> Array:
        gaps = self.stream.child("marks").generator().standard_normal(len(self.owners))
        gaps -= (self.summed(gaps) / self.counts)[self.owners]
        return self.centres[self.owners] + self.spreads[self.owners] * gaps

    @cached_property
    def moments(self) -> Array:
        """For each jump, the share of its time step that has passed."""
        return self.stream.child("moments").generator().random(len(self.owners))

    def summed(self, amounts: Array) -> Array:
        """Sum one amount for each jump into one for each of `active`."""
        return np.bincount(self.owners, amounts, len(self.active)).astype(float, copy=False)

    def table(self, amounts: Array) -> Array:
        """Spread one amount for each of `active` into `(cells, n)`."""
        table = np.zeros((self.cells, len(self)))
        table.ravel()[self.active] = amounts
        return table


@attrs.frozen(eq=False, slots=False)
class JumpNoise:
    """`gaussian` noise, and independent Poisson counts with the `means`, `(steps, sources)`."""

    gaussian: GaussianNoise
    means: Array
    marked: bool = True

    offers: ClassVar = (Trait.JUMPS,)
    rows: ClassVar = 1024

    @cached_property
    def dim(self) -> int:
        return self.gaussian.dim + self.means.size if self.gaussian.dim or self.means.any() else 0

    @property
    def width(self) -> int:
        return self.dim + int(self.marked * self.means.sum())

    def covers(self, other: "JumpNoise") -> bool:
        return self.means.shape == other.means.shape and not other.means[self.means == 0].any()

    def log_ratio(self, other: "JumpNoise", jumps: Jumps) -> Array:
        """Return the log of each sample's likelihood under other means of the counts, over that under these."""
        ours, theirs = self.means.ravel()[jumps.active_cells], other.means.ravel()[jumps.active_cells]
        with np.errstate(divide="ignore"):
            gains = np.bincount(jumps.active % len(jumps), jumps.counts * np.log(theirs / ours), len(jumps))
        return gains + (self.means - other.means).sum()

    def draw(self, points: Points, means: Array | None = None, centres: Any = 0.0, spreads: Any = 1.0) -> Jumps:
        """Draw under the model's own law, or with other means of the counts and other laws of the marks."""
        size, cells = self.gaussian.dim, self.means.size
        # A few counts matter most, and take the sampler's best coordinates.
        first = cells if cells <= _MOST_LEADING_CELLS else 0
        uniforms = points.uniforms[:, :cells] if first else points.uniforms[:, size:]
        if not self.dim:
            uniforms = np.zeros((len(points), cells))
        normals = points.normals(slice(first, first + size)) if size else np.empty((len(points), 0))
        active, counts, rests = nonzero_counts(uniforms.T, self.means.ravel() if means is None else means)
        centres, spreads = (
            part[active // len(points)] if np.ndim(part) else np.full(len(active), part) for part in (centres, spreads)
        )
        leads = Points(rests[:, None], points.stream).normals()[:, 0] if self.marked else 0 * rests
        centres = centres + spreads * leads / np.sqrt(counts)
        return Jumps(normals, cells, active, counts, centres, spreads, points.stream)


@attrs.define(eq=False)
class Arrivals:
    """One source of marked jumps, drawn as a path needs them, at the rate `rate` with normal marks.

    `sums` holds each path's time, count, sum of marks and sum of squared marks. `log_weights` are those
    sums times `prices`. A `tilt` gives the marks another law, and adds its own weights.
    """

    points: Points
    rate: float
    centre: float = 0.0
    spread: float = 1.0
    prices: Array = attrs.field(factory=lambda: np.zeros(4))
    tilt: MarkTilt | None = None
    sums: Array = attrs.field(init=False)
    log_weights: Array = attrs.field(init=False)
    key: np.uint64 = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.sums, self.log_weights = np.zeros((4, len(self))), np.zeros(len(self))
        self.key = key_of(self.points)

    def __len__(self) -> int:
        return len(self.points)

    def next(self, walk: Walk, most: Any) -> tuple[Array, Array]:
        """Return the time to each path's next jump, or `most` if that is less, and the jump's mark."""
        waits = np.minimum(-np.log(hashed_uniforms(self.key, walk, walk.step + 1)) / self.rate, most)
        normals = Points(hashed_uniforms(self.key, walk, walk.step)[:, None], self.points.stream).normals()[:, 0]
        marks = self.centre + self.spread * normals
        if self.tilt:
            marks, logs = self.tilt.marks(normals, walk.x + walk.model.drift * waits, walk.t + waits)
            self.log_weights[walk.rows] += logs * (waits < most)
        marks *= waits < most
        amounts = np.stack([waits, waits < most, marks, marks * marks])
        self.log_weights[walk.rows] += self.prices @ amounts
        if self.points.pilot:
            self.sums[:, walk.rows] += amounts
        return waits, marks


@attrs.frozen
class ArrivalNoise:
    """Marked jumps at one `rate`, for a model that steps from jump to jump."""

    rate: float
    dim: int = 1

    width: ClassVar = 16
    work: ClassVar = 256
    offers: ClassVar = (Trait.JUMPS, ARRIVALS)

    def draw(self, points: Points) -> Arrivals:
        return Arrivals(points, self.rate)
