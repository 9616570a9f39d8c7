"""Keys that vary in time: curves of rates and volatilities, and cash dividends."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from tiltmc import Array, JobError, NumberOrVector, Vector, changed, component, key, supports


def check_times(times: Any, values: Any, name: str) -> None:
    if (late := np.diff(times) <= 1e-9).any():
        raise JobError(f"must rise, but {times[late.argmax() + 1]:g} follows {times[late.argmax()]:g}", "times")
    if len(values) != len(times):
        raise JobError(f"has {len(values)} entries, but there are {len(times)} times", name)


@component
class Curve:
    """A value that changes at some times. Give `forward` or `term`. The last forward value goes on for ever."""

    times: Vector = key("In years, rising.", above=0)
    forward: Vector | None = key("The value in force up to each time, from the one before.", default=None)
    term: Vector | None = key("The value from today to each time: a zero rate, or an implied volatility.", default=None)

    def __attrs_post_init__(self) -> None:
        if (self.forward is None) == (self.term is None):
            raise JobError("a curve needs either `forward` or `term`, to say what its numbers are")
        check_times(self.times, self.quoted, "forward" if self.term is None else "term")

    @property
    def quoted(self) -> Array:
        return np.asarray(self.forward if self.term is None else self.term)

    def shifted(self, step: float) -> "Curve":
        return changed(self, **{"forward" if self.term is None else "term": self.quoted + step})

    def forwards(self, *, squared: bool) -> Array:
        """Return the forward values. Those of a volatility add up when `squared`."""
        if self.term is None:
            return self.quoted
        times = np.asarray(self.times)
        rises = np.diff(self.quoted ** (1 + squared) * times, prepend=0) / np.diff(times, prepend=0)
        if squared and rises.min() < -1e-12:
            raise JobError(f"the total variance, vol**2 * t, falls up to t = {times[rises.argmin()]:g}", "term")
        return np.sqrt(np.maximum(rises, 0)) if squared else rises


Curves: TypeAlias = NumberOrVector | Curve | Sequence[float | Curve]


class _Quoted(Protocol):
    @property
    def quoted(self) -> Array: ...


def has_curve(value: object) -> bool:
    return isinstance(value, Curve | tuple)


def greatest(value: Any) -> Any:
    """Return a key with each curve replaced by its quote of greatest size."""
    if isinstance(value, tuple):
        return [greatest(entry) for entry in value]
    return value.quoted.flat[np.abs(value.quoted).argmax()] if supports(value, _Quoted) else value


class Pieces(NamedTuple):
    """Rows that are constant between `breaks`. `values` has one column more than there are breaks."""

    breaks: Array
    values: Array

    @classmethod
    def of(
        cls,
        value: Any,
        name: str,
        *,
        squared: bool = False,
        terms: bool = True,
        within: tuple[float, float] | None = None,
    ) -> "Pieces":
        """Read a key that holds numbers or curves, with a row for each entry. Without `terms`, only `forward` ones."""
        rows = []
        for at, entry in enumerate(value if isinstance(value, tuple | np.ndarray) else [value]):
            try:
                curve = entry if isinstance(entry, Curve) else Curve(times=[1.0], forward=[entry])
                if curve.term is not None and not terms:
                    raise JobError("takes a `forward` curve; a `term` has no meaning here")
                if within and not within[0] <= curve.quoted.min() <= curve.quoted.max() <= within[1]:
                    raise JobError(f"must lie between {within[0]:g} and {within[1]:g}")
                rows.append((np.asarray(curve.times)[:-1], curve.forwards(squared=squared)))
            except JobError as error:
                raise error.under(f"{name}[{at}]" if isinstance(value, tuple) else name) from None
        breaks = np.unique(np.concatenate([times for times, _ in rows]))
        return cls(breaks, np.array([values[np.searchsorted(times, [*breaks, np.inf])] for times, values in rows]))

    def spans(self, starts: Any, ends: Any) -> Array:
        """Return how long each piece lasts between two times, or between each of two lists of them."""
        lows, highs = np.append(-np.inf, self.breaks), np.append(self.breaks, np.inf)
        return np.maximum(np.minimum.outer(ends, highs) - np.maximum.outer(starts, lows), 0)

    def integral(self, starts: Any, ends: Any, power: int = 1) -> Array:
        """Return `(..., rows, 1)` integrals of the values' powers."""
        return (self.spans(starts, ends) @ self.values.T**power)[..., None]

    def at(self, times: Any) -> Array:
        return self.values[:, np.searchsorted(self.breaks, np.atleast_1d(times), side="right")]

    def mean(self, t: float, length: float, power: int = 1) -> Array:
        """Return the one value that stands for a step: the mean, or for the power 2 the root of the mean square."""
        if not (spans := self.spans(t, t + length)).any():
            return self.at(t)
        return (self.values**power @ spans / spans.sum())[:, None] ** (1 / power)


@component
class CashDividends:
    """Amounts by which a price drops, but not under 0. Whatever else happens at such a time sees the lowered price."""

    times: Vector = key("In years, rising. They may pass the maturity.", above=0)
    amounts: Vector = key("In the units of the price.", least=0)

    def __attrs_post_init__(self) -> None:
        check_times(self.times, self.amounts, "amounts")
