"""Draw the factors of a portfolio where large losses come from, and then tilt its defaults given them.

The factors follow the saddlepoint estimate of the loss's tail along each of some lines, as in Glasserman and Li (2005).
The names then default in turn. Each is tilted by how much its default raises the chance that the loss gets past the
level, which a recursion finds at a few points of each line. So such a sample passes it, with about one weight. A
share of the samples get a plain exponential tilt instead, which bounds the weights where the recursion is off.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, JobError, Matrix, Model, NumberOrVector, Points, Trait, component, keep_time, key
from tiltmc_methods.numerics.memory import remembered
from tiltmc_methods.numerics.portfolio import Portfolio
from tiltmc_methods.numerics.sums import common_unit
from tiltmc_methods.numerics.tilted_normals import Rows, Transport
from tiltmc_methods.numerics.weights import normalised

Mask = NDArray[np.bool_]

_CHOICES = 3  # the first uniforms: the place on a line, whether to steer, and the line
_PROFILE, _FINE = (
    np.linspace(-16, 16, 65),
    np.linspace(-16, 16, 1025),
)  # a distance is nearly straight between the first
_NODES = 129  # of the map that gives a factor its law
_FLATTER = 0.8  # a power of the tail's estimate. With several factors, off the line it is less steep than on it
_NEGLIGIBLE = 16.0  # in the log of a line's likeliest point: about 1e-7 of the best line's
_POINTS = np.linspace(-3.5, 3.5, 11)  # of the recursion, in deviations of that law; more gain under a tenth
_MOST_GAINS = 2**24  # 64 MB, found in about a fifth of a second
_MOST_CELLS, _CELLS_PER_DEFAULT = 1024, 2.0  # with fewer cells, their rounding is noisier than the defaults
_SUREST = 1 - 1e-9  # of a tilted chance, whose complement then keeps seven digits
_NAMES_IN_A_MOMENT = 256  # between looks at the clock


class _Lines(NamedTuple):
    """The law of the factors, and the `points` at which defaults are tilted, with their `marks` and `rates`."""

    directions: Array
    transport: Transport
    shares: Array
    points: Array
    marks: Array
    rates: Array


def _marks(portfolio: Portfolio, points: Array, chances: Array, directions: Array) -> Array:
    """Points with the same mark get the same tilt: a lone factor's place on its line, or the log of the mean loss."""
    return points[0] * directions[:, 0] if len(points) == 1 else np.log(portfolio.sizes @ chances)


def _log_tails(portfolio: Portfolio, direction: Array) -> Array:
    """Estimate the loss's tail along a line. Large losses on the far side of 0 are left to another line."""
    from scipy.special import log_ndtr

    distances = portfolio.saddle(np.outer(direction, _PROFILE)).distances
    distances[len(_PROFILE) // 2 :: -1] = np.maximum.accumulate(distances[len(_PROFILE) // 2 :: -1])
    return log_ndtr(-np.interp(_FINE, _PROFILE, distances)) * (_FLATTER if len(direction) > 1 else 1)


@remembered
def _lines(sizes: Array, thresholds: Array, effects: Array, level: float, directions: Array) -> _Lines:
    portfolio, lengths = Portfolio(sizes, thresholds, effects, level), np.linalg.norm(directions, axis=1)
    directions, alone = directions / lengths[:, None], directions.shape[1] < 2
    log_tails = np.array([_log_tails(portfolio, direction) for direction in directions])
    # Of a lone factor's two sides, one on which the losses never rise far is a part of the other.
    rising = log_tails > log_tails[:, len(_FINE) // 2, None] + 0.1
    peaks = np.where(rising, log_tails - _FINE**2 / 2, -np.inf).max(axis=1)
    kept = peaks >= peaks.max() - (_NEGLIGIBLE if alone else np.inf)
    directions, transport = directions[kept], Transport.of(_FINE, log_tails[kept], _NODES)
    places = [np.interp(_POINTS, transport.lines.nodes, row) for row in transport.lines.values]
    points = np.hstack([np.outer(one, own) for one, own in zip(directions, places, strict=True)])
    marks = _marks(portfolio, points, portfolio.chances(points), directions.repeat(len(_POINTS), axis=0))
    marks = np.maximum.accumulate(marks.reshape(len(directions), -1), axis=1)
    shares = normalised(transport.log_masses) if alone else lengths / lengths.sum()
    return _Lines(directions, transport, shares, points, marks, np.maximum(portfolio.saddle(points).rates, 0))


@remembered
def _gains(sizes: Array, thresholds: Array, effects: Array, level: float, points: Array) -> tuple[Array, float] | None:
    """Return the log gains, and the unit of their cells; or None if they would take too much memory."""
    portfolio, unit = Portfolio(sizes, thresholds, effects, level), common_unit(sizes)
    most = min(_MOST_GAINS // (len(sizes) * points.shape[1]), _MOST_CELLS)
    if unit and level / unit < most:
        return portfolio.gains(points, unit, int(level / unit) + 1), unit
    fine = most >= _CELLS_PER_DEFAULT * max(level / sizes.mean(), 1)
    return (portfolio.gains(points, level / most, most + 1), level / most) if fine else None


@attrs.frozen(eq=False)
class DefaultsTilt:
    """Name i defaults if `signs[i]` times the normal `owners[i]` passes its threshold. `idle` ones are left alone."""

    portfolio: Portfolio
    owners: Rows
    signs: Array
    factors: Rows
    idle: Rows
    lines: _Lines
    steered: float

    @property
    def dim(self) -> int:
        return _CHOICES + len(self.factors) + len(self.owners) + len(self.idle)

    @property
    def start(self) -> Array:
        return np.empty(0)

    def _factor_ratio(self, points: Array) -> tuple[Array, Rows]:
        """Return the log ratio of the factors' laws, and the line that each point most likely came from."""
        lines, logs = self.lines, []
        for at, along in enumerate(lines.directions @ points if len(points) else ()):
            row = np.array([at])
            logs.append(-lines.transport.moved(row, lines.transport.sources(row, along[None]))[1])
        shared = np.array(logs or [np.zeros(points.shape[1])]) + np.log(np.maximum(lines.shares, 1e-300))[:, None]
        return -np.logaddexp.reduce(shared), shared.argmax(axis=0)

    def _steered(self, odds: Array, places: Array, uniforms: Array, chances: Array, own: Mask) -> Array | None:
        """Return each name's chance under steering. Samples that are not its `own` default by the given `chances`."""
        if not (self.steered and (found := _gains(*self.portfolio, self.lines.points))):
            return None
        (gains, unit), below, share = found, places.astype(np.intp), (places % 1).astype(np.float32)
        needs, steered = np.full(len(places), self.portfolio.level / unit), np.empty(odds.shape)
        for name, steps in enumerate(self.portfolio.sizes / unit):
            if not name % _NAMES_IN_A_MOMENT:
                keep_time()
            cells = np.maximum(np.ceil(needs), 0).astype(np.intp) * gains.shape[2] + below
            low, high = gains[name].take(cells), gains[name].take(cells + 1)
            against = np.exp(share * (low - high) - low, dtype=float) * odds[name]
            np.minimum(1 / (1 + against), _SUREST, out=steered[name])
            np.copyto(chances[name], steered[name], where=own)
            needs -= steps * (uniforms[name] < chances[name])
        return steered

    def _walk(self, points: Array, natural: Array, uniforms: Array, own: Mask) -> tuple[Mask, Array, Array]:
        """Let each name default if its uniform is under its tilted chance. Return which did, those, and log ratios."""
        lines, (log_ratios, line) = self.lines, self._factor_ratio(points)
        marks, places = _marks(self.portfolio, points, natural, lines.directions[line]), np.empty(len(line))
        for at, known in enumerate(lines.marks):
            ranks = at * len(known) + np.linspace(0, len(known) - 1.001, len(known))
            places[line == at] = np.interp(marks[line == at], known, ranks)
        odds, rates = 1 / natural - 1, np.interp(places, np.arange(len(lines.rates)), lines.rates)
        even = np.minimum(1 / (1 + odds * np.exp(np.outer(self.portfolio.sizes, -rates))), _SUREST)
        steered = self._steered(odds, places, uniforms, chances := even.copy(), own)
        survived = ~(defaults := uniforms < chances)

        def log_chance(tilted: Array) -> Array:
            return np.log(np.abs(survived - tilted)).sum(axis=0)

        logs = log_chance(even)
        if steered is not None:
            logs = np.logaddexp(np.log1p(-self.steered) + logs, np.log(self.steered) + log_chance(steered))
        return defaults, chances, log_ratios + log_chance(natural) - logs

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array]:
        lines, first = self.lines, _CHOICES + len(self.factors)
        normals, uniforms = points.normals(slice(first)).T, points.uniforms.T[first : first + len(self.owners)]
        line = np.searchsorted(np.cumsum(lines.shares)[:-1], points.uniforms[:, 2])
        along, directions = lines.transport.moved(line, normals[:1])[0][0], lines.directions[line].T
        factors = normals[_CHOICES:] + directions * (along - np.einsum("ij,ij->j", directions, normals[_CHOICES:]))
        natural, own = self.portfolio.chances(factors), points.uniforms[:, 1] < self.steered
        defaults, chances, log_ratios = self._walk(factors, natural, uniforms, own)
        survived = ~defaults
        # Each own normal keeps its law on its side of the threshold.
        tails = np.clip(np.abs((survived - natural) * (survived - uniforms) / (survived - chances)), 1e-300, 1 - 2**-53)
        noise = np.empty((self.dim - _CHOICES, len(points)))
        noise[self.owners] = Points(tails.T, points.stream).normals().T * (self.signs[:, None] * (1 - 2.0 * defaults))
        noise[self.factors] = factors
        if len(self.idle):
            noise[self.idle] = points.normals(slice(first + len(self.owners), None)).T
        return noise.T, log_ratios

    def defaults(self, noise: Array) -> Mask:
        return noise.T[self.owners] * self.signs[:, None] > self.portfolio.thresholds_at(noise.T[self.factors])

    def statistics(self, noise: Array) -> Array:
        return noise

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        factors = statistics.T[self.factors]
        uniforms, own = 1.0 - self.defaults(statistics), np.zeros(len(statistics), bool)
        return self._walk(factors, self.portfolio.chances(factors), uniforms, own)[2]


@component
class TiltedDefaults:
    """Tilt a loss that gains a size for each normal that passes its threshold, which may depend on some factors."""

    thresholds: NumberOrVector = key("What each name's own normal must pass for it to default, with the factors at 0.")
    level: float = key("What the loss must pass.")
    sizes: NumberOrVector = key("What each default adds to the loss; it may be negative.", default=1.0)
    factors: Sequence[int] = key("The normals that are factors, counted from 0.", default=())
    owners: Sequence[int] | None = key("Each name's own normal. If absent, all the others in turn.", default=None)
    effects: Matrix | None = key(
        "A row for each name, with what each factor in turn adds to its threshold at evenly spaced values from -10 "
        "to 10. Two values make a straight line.",
        default=None,
    )
    directions: Matrix | None = key(
        "Rows with a number for each factor: the lines along which large losses lie, each as long as its share of the "
        "samples. If absent, both ways of the diagonal.",
        default=None,
    )
    steered: float = key(
        "The share of samples whose names are tilted by the loss still needed. The others get one exponential tilt.",
        default=0.8,
        least=0,
        below=1,
    )

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.ON_REQUEST,)

    def _owners(self, dim: int) -> Rows:
        return np.setdiff1d(np.arange(dim), self.factors) if self.owners is None else np.array(self.owners, np.intp)

    def check(self, model: Model) -> None:
        names, count = len(owners := self._owners(dim := model.noise.dim)), len(self.factors)
        if not names or len({*owners, *self.factors} & {*range(dim)}) < names + count:
            raise JobError(f"these and the factors must be different normals, from 0 to {dim - 1}", "owners")
        for name, given in (("thresholds", self.thresholds), ("sizes", self.sizes)):
            if np.shape(given) not in ((), (names,)):
                raise JobError(f"expected one number, or one for each of the {names} names", name)
        rows, columns = (names, 0) if self.effects is None else np.shape(self.effects)
        if rows != names or (columns % count or columns < 2 * count if count else columns):
            raise JobError(f"expected {names} rows, with two or more values for each of {count} factors", "effects")
        if self.directions is not None and not (
            np.shape(self.directions)[1] == count and np.any(self.directions, 1).all()
        ):
            raise JobError(f"each row needs {count} numbers, not all 0", "directions")
        if not np.all(sizes := np.broadcast_to(self.sizes, names)):
            raise JobError("none may be 0", "sizes")
        if not sizes[sizes < 0].sum() < self.level < sizes[sizes > 0].sum():
            raise JobError("must lie between the least loss and the greatest", "level")

    def portfolio(self, model: Model) -> Portfolio:
        """Return the same loss with positive sizes: a name that lowers it defaults when it does not."""
        sizes, count = np.broadcast_to(self.sizes, len(self._owners(model.noise.dim))), len(self.factors)
        effects = (
            np.zeros((len(sizes), 0, 2)) if self.effects is None else np.reshape(self.effects, (len(sizes), count, -1))
        )
        signs = np.sign(sizes)
        return Portfolio(
            abs(sizes), signs * self.thresholds, signs[:, None, None] * effects, self.level - sizes[sizes < 0].sum()
        )

    def family(self, model: Model) -> DefaultsTilt:
        portfolio, owners, factors = (
            self.portfolio(model),
            self._owners(model.noise.dim),
            np.array(self.factors, np.intp),
        )
        either_way = np.outer([1, -1][: 1 + bool(len(factors))], np.ones(len(factors)))
        directions = either_way if self.directions is None else np.asarray(self.directions)
        lines = _lines(*portfolio, directions)
        idle = np.setdiff1d(np.arange(model.noise.dim), [*owners, *factors])
        return DefaultsTilt(portfolio, owners, np.sign(self.sizes) + 0.0 * owners, factors, idle, lines, self.steered)
