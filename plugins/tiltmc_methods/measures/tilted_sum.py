"""Tilt a sum of independent terms exponentially, and then put it just past its level.

Each normal is the image of another, u, under a map that gives its term the tilt. The tilted sum is near its level,
but the terms that count are those of the few samples that pass it narrowly. So u is also moved along the line on
which the sum grows fastest, to where the tables say that it passes, and a little beyond.
"""

from functools import cached_property
from typing import Annotated, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from tiltmc import Array, JobError, Model, Points, Ranks, Trait, Vector, component, key
from tiltmc_methods.numerics.memory import remembered
from tiltmc_methods.numerics.sums import tilt_of
from tiltmc_methods.numerics.tilted_normals import Lines, Rows, Transport

_NODES = 257  # of a map. Its log ratio is then within 0.002 of the tilt's, which 10,000 terms can bear
_FEWEST_POINTS = 129  # at which a coarse table is read, to sum its tilt
# A crossing has an error, so some samples start short of it, by these multiples of `spill`. The last 3% stay where the
# tilt put them, which bounds the weights even if it is far off.
_EDGES, _SHARES = np.array([0, 1, 2, 4]), np.array([0.45, 0.32, 0.15, 0.05])
_SLOPES = 3.0  # how far a secant may differ from the usual slope, as it does on a step or a turn


@attrs.frozen(eq=False, slots=False)
class SumTilt:
    """`terms` gives each term as a function of its u, and `slopes` the mean of its product with u."""

    transport: Transport
    terms: Lines
    kinds: Rows
    level: float
    rate: float
    spill: float | None = None

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """For each term, its covariance with u, and its variance."""
        nodes = self.terms.nodes
        masses = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
        centred = self.terms.values - (self.terms.values @ masses)[:, None]
        return (centred @ (masses * nodes))[self.kinds], (centred**2 @ masses)[self.kinds]

    @cached_property
    def slope(self) -> float:
        """That of the sum along the line."""
        return float(np.linalg.norm(self._moments[0]))

    @property
    def linear_share(self) -> float:
        """The share of the sum's variance that lies along the line."""
        return self.slope**2 / float(self._moments[1].sum())

    @cached_property
    def line(self) -> Array:
        return self._moments[0][:, None] / self.slope

    @property
    def dim(self) -> int:
        return len(self.kinds) + 2 * (self.spill is not None)

    @property
    def start(self) -> Array:
        return np.empty(0)

    def _gaps(self, u: Array) -> Array:
        return self.level - self.terms.at(self.terms.cells(self.kinds, u), u).sum(axis=0)

    def across(self, u: Array) -> tuple[Array, Array]:
        """Split `(d, n)` normals into their part across the line, and their place along it."""
        along = self.line[:, 0] @ u
        return u - self.line * along, along

    def crossings(self, across: Array) -> tuple[Array, Array]:
        """Return where each line passes the level, by two secants, and the slope of the sum there."""
        before, gaps, slopes = np.zeros(across.shape[1]), self._gaps(across), np.array(self.slope)
        for _ in range(2):
            latest = self._gaps(across + self.line * (place := before + gaps / slopes))
            moved = np.abs(place - before) > 1e-9
            secants = np.where(moved, (gaps - latest) / np.where(moved, place - before, 1), slopes)
            before, gaps, slopes = place, latest, np.clip(secants, self.slope / _SLOPES, self.slope * _SLOPES)
        return before + gaps / slopes, slopes

    def _line_law(self, across: Array) -> tuple[Array, Array, Array]:
        """Past an edge, a line's samples follow a normal of mean `-decay`. Return the edges, that, and their masses."""
        from scipy.special import log_ndtr

        crossings, slopes = self.crossings(across)
        edges, decay = crossings - _EDGES[:, None] * self.spill, self.rate * slopes
        return edges, decay, log_ndtr(-edges - decay)

    @staticmethod
    def _line_ratio(along: Array, edges: Array, decay: Array, log_masses: Array) -> Array:
        beyond = np.where(along >= edges, np.log(_SHARES)[:, None] - decay * (along + decay / 2) - log_masses, -np.inf)
        return -np.logaddexp.reduce(beyond, initial=np.log(1 - _SHARES.sum()))

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array]:
        from scipy.special import ndtri_exp

        u = points.normals(slice(self.dim - len(self.kinds), None)).T
        log_ratios: Array = np.zeros(len(points))
        if self.spill is not None:
            (across, along), ends = self.across(u), np.cumsum(_SHARES)
            edges, decay, log_masses = law = self._line_law(across)
            part = np.searchsorted(ends, points.uniforms[:, 0])
            own = np.minimum(part, len(ends) - 1), np.arange(len(points))
            beyond = -ndtri_exp(log_masses[own] + np.log(points.uniforms[:, 1])) - decay
            along = np.where(part < len(ends), np.maximum(beyond, edges[own]), along)
            u, log_ratios = across + self.line * along, self._line_ratio(along, *law)
        noise, tilted = self.transport.moved(self.kinds, u)
        return noise.T, log_ratios + tilted

    def statistics(self, noise: Array) -> Array:
        return noise

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        tilted = self.transport.moved(self.kinds, u := self.transport.sources(self.kinds, statistics.T))[1]
        if self.spill is None:
            return tilted
        across, along = self.across(u)
        return tilted + self._line_ratio(along, *self._line_law(across))


@remembered
def _tilted(terms: Array, kinds: Rows, reach: float, level: float) -> SumTilt:
    given, grid = (np.linspace(-reach, reach, count) for count in (terms.shape[1], max(terms.shape[1], _FEWEST_POINTS)))
    terms = terms if len(given) == len(grid) else np.array([np.interp(grid, given, row) for row in terms])
    rate = max(tilt_of(grid, terms, np.bincount(kinds, minlength=len(terms)), level).rate, 0)
    transport = Transport.of(grid, rate * terms, _NODES)
    tabled = np.array([np.interp(z, grid, row) for z, row in zip(transport.lines.values, terms, strict=True)])
    return SumTilt(transport, Lines(tabled, beyond=0), kinds, level, rate)


@component
class TiltedSum:
    """Tilt a sum of terms, each a function of one normal, exponentially, so that its mean is the level."""

    terms: Annotated[ArrayLike, Ranks((1, 2))] = key(
        "A term's values at evenly spaced normals, from `-reach` to `reach`; or a row for each kind of term."
    )
    level: float = key("What the sum must pass.")
    kinds: Vector | None = key("Each normal's row, counted from 0. If absent, all follow the first.", default=None)
    reach: float = key("The last normal at which the terms are given.", default=8.0, above=0)
    spill: float | None = key(
        "If given, each sample is also moved along a line until its sum passes the level. This is the error of "
        "that crossing, in standard deviations.",
        default=None,
        least=0,
    )

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.ON_REQUEST,)

    def check(self, model: Model) -> None:
        terms, kinds = np.atleast_2d(self.terms), np.zeros(model.noise.dim) if self.kinds is None else self.kinds
        if np.shape(kinds) != (model.noise.dim,) or not np.isin(kinds, range(len(terms))).all():
            raise JobError(f"expected one of the rows 0 to {len(terms) - 1} for each of the model's normals", "kinds")
        if not terms.max(axis=1)[np.asarray(kinds, np.intp)].sum() > self.level:
            raise JobError("the terms can never sum to more than this", "level")
        if not np.ptp(terms):
            raise JobError("must not all be equal", "terms")

    def family(self, model: Model) -> SumTilt:
        kinds = np.zeros(model.noise.dim, np.intp) if self.kinds is None else np.asarray(self.kinds, np.intp)
        tilt = _tilted(np.atleast_2d(self.terms), kinds, self.reach, self.level)
        return attrs.evolve(tilt, spill=self.spill if tilt.slope else None)
