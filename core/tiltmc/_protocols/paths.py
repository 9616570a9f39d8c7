"""What a model hands to a payoff."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import RunError


@attrs.frozen(eq=False, slots=False)
class Layout:
    """What is known of a model's paths before any is drawn.

    `shape` is that of one state: `(d,)`, or `()` for a number. `names` gives parts of the state names of
    their own. A model that moves in time sets `start`, `horizon` and the `dates` on which it is observed.
    A model of asset prices sets the interest `rate`; if that varies, it is the mean one, and `curve` holds the times at
    which it changes and its values, one more of them. Paths start at the time `today`. `constants` are names that
    expressions may use, each for a number or a `Formula`.

    If the rate is random, it is that curve plus a *factor*, which starts at `first_factor`. `bond` is then an
    expression of `t`, `span` and `factor`: what the log of a bond's price gains over the curve's. The last two rows of
    a walk's state are then the path's discount and the factor.
    """

    shape: tuple[int, ...]
    names: Mapping[str, int | slice] = attrs.field(factory=dict)
    start: Array | None = None
    horizon: float | None = None
    dates: Array | None = None
    rate: float | None = None
    constants: Mapping[str, Any] = attrs.field(factory=dict)
    curve: tuple[Array, Array] | None = None
    today: float = 0.0
    bond: str | None = None
    first_factor: float = 0.0

    @property
    def forward_rates(self) -> tuple[Array, Array]:
        return self.curve or (np.empty(0), np.array([self.rate or 0.0]))

    def discounts(self, times: Array | float) -> Array:
        """Return today's value of 1 paid at each of some times, if the rate is not random."""
        if self.bond:
            raise RunError("the rate is random, so the payoff must discount each path by `paths.discount`")
        breaks, rates = self.forward_rates
        later = np.maximum(np.subtract.outer(times, breaks), 0) - np.maximum(self.today - breaks, 0)
        return np.exp(-rates[0] * (times - np.float64(self.today)) - later @ np.diff(rates))

    @cached_property
    def discount(self) -> float:
        """Today's value of 1 paid at the horizon."""
        return float(self.discounts(self.horizon or 0.0))

    @cached_property
    def variables(self) -> dict[str, tuple[int, ...]]:
        """The names that an expression may use, each with its shape for one sample."""
        shapes = {"x": self.shape}
        shapes |= {name: np.empty(self.shape)[part].shape for name, part in self.names.items()}
        if self.horizon is not None:
            shapes["t"] = ()
        if self.dates is not None:
            shapes["path"] = (len(self.dates) + 1, *self.shape)
        return shapes


@attrs.frozen(eq=False)
class Paths:
    """A block of `n` samples of a model.

    `x` is the final state, `(n, *shape)`. `observed` is the state on each date, `(n, dates, *shape)`.
    The built-in models store both with the sample axis varying fastest, which makes sums over assets and
    dates quick; any order is valid. `memory` holds what the payoff's `Watcher` kept, with the sample axis last.
    Under a random rate, `interest` holds the discount and the factor on each observed date and at the end, `(_, 2, n)`.
    """

    layout: Layout
    x: Array
    observed: Array | None = None
    memory: Mapping[str, Array] = attrs.field(factory=dict)
    interest: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def discount(self) -> Array | float:
        """Today's value of 1 paid at the horizon: one for each path if the rate is random."""
        return self.layout.discount if self.interest is None else self.interest[-1, 0]

    def date_discounts(self) -> Array:
        """Return the same for each date, `(dates, n or 1)`."""
        dates = np.asarray(self.layout.dates)
        return self.layout.discounts(dates)[:, None] if self.interest is None else self.interest[:-1, 0]

    def variable(self, name: str) -> Array | float:
        """Return one of the layout's `variables`, with the sample axis last, as expressions take it."""
        if name == "t":
            return self.layout.horizon or 0.0
        if name == "path":
            assert self.observed is not None
            observed = np.moveaxis(self.observed, 0, -1)
            start = np.broadcast_to(np.asarray(self.layout.start)[..., None], observed.shape[1:])
            return np.concatenate([start[None], observed])
        state = self.x.T
        return state if name == "x" else state[self.layout.names[name]]
