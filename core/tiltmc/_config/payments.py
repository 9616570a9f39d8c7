"""A Python function as a contract's payments."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import RunError
from tiltmc._base.traits import Trait
from tiltmc._config.component import component, key
from tiltmc._config.schedule import Calendar, Schedule
from tiltmc._protocols.model import Model
from tiltmc._protocols.paths import Paths


@attrs.frozen(eq=False)
class _Paid:
    f: Callable[[Array], Any]
    calendar: Calendar

    offers: ClassVar = (Trait.OPAQUE,)

    def cash_flows(self, paths: Paths) -> tuple[Array, Array, Array]:
        times, count = self.calendar.times, len(paths)
        paid = np.asarray(self.f(np.array(np.moveaxis(self.calendar.states(paths), -1, 0), order="C")))
        if paid.shape not in ((count,), (count, len(times))) or paid.dtype.kind not in "biuf":
            raise RunError(
                f"the payments were of shape {paid.shape} and type {paid.dtype}; expected real numbers of shape "
                f"({count}, {len(times)}), with a column for each time, or ({count},), all paid at the last"
            )
        paid = paid.T if paid.ndim == 2 else np.pad(paid[None], ((len(times) - 1, 0), (0, 0)))
        discounts = self.calendar.interest(paths)[:, 0] if paths.layout.bond else paths.layout.discounts(times)[:, None]
        return times, paid * discounts, np.zeros(paid.shape)

    def values(self, paths: Paths) -> Array:
        return self.cash_flows(paths)[1].sum(axis=0)


@component
class Payments:
    """Payments at some times, each discounted from its own."""

    f: Callable[[Array], Any] = key(
        "Maps prices `(n, times, assets)` to payments `(n, times)`, or to `(n,)` paid at the last time.", kw_only=False
    )
    at: Schedule = key(
        "A time, a list of times, or a table with `count`, and perhaps `start` and `end`.", kw_only=False
    )

    needs: ClassVar = (Trait.DISCOUNTING,)
    offers: ClassVar = (Trait.OPAQUE,)

    def check(self, model: Model) -> None:
        self.prepared(model)

    def pinned(self, model: Model) -> dict[str, str]:
        return Calendar.pinned([self.at], model.layout)

    def prepared(self, model: Model) -> tuple[Model, _Paid]:
        calendar = Calendar.of(model, [Calendar.times_of(self.at, model.layout, "at")])
        return calendar.model, _Paid(self.f, calendar)

    def values(self, paths: Paths) -> Array:
        return _Paid(self.f, Calendar.given(paths.layout, [Calendar.times_of(self.at, paths.layout, "at")])).values(
            paths
        )
