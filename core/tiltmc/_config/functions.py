"""Plain Python functions as payoffs."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.traits import Trait
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._protocols.problem import one_per_sample


def _call(function: Callable[[Array], Any], paths: Paths) -> Array:
    # The copy lets a function write to its input.
    return one_per_sample(function(np.array(paths.x, order="C")), paths)


@attrs.frozen
class Function:
    """The mean of `f(x)`, where `f` maps `(n, d)` final states to `(n,)` values."""

    f: Callable[[Array], Any]

    offers: ClassVar = (Trait.OPAQUE,)

    def reads_dates(self, layout: Layout) -> bool:
        return False

    def values(self, paths: Paths) -> Array:
        return _call(self.f, paths)


@attrs.frozen
class Event:
    """The probability that `g(x) < 0`, where `g` maps `(n, d)` final states to `(n,)` margins.

    `g` also guides the search for a rare event, so it should fall as the event comes nearer.
    """

    g: Callable[[Array], Any] = attrs.field(validator=attrs.validators.is_callable())

    offers: ClassVar = (Trait.EVENT, Trait.OPAQUE)

    def reads_dates(self, layout: Layout) -> bool:
        return False

    def values(self, paths: Paths) -> Array:
        return self.scored(paths)[0]

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        margins = _call(self.g, paths)
        return np.where(np.isnan(margins), np.nan, margins < 0), -margins
