"""What a component of any kind must have, and may have. It may also list `needs` and `offers`: see `Trait`."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

from tiltmc._base.abilities import supports
from tiltmc._base.notice import Notice
from tiltmc._base.traits import Trait
from tiltmc._protocols.model import Model
from tiltmc._protocols.payoff import ScoredPayoff

REQUIRED = {
    "model": ("noise", "layout"),
    "payoff": ("values",),
    "measure": ("family",),
    "optimizer": ("tune",),
    "estimator": ("defaults", "estimate"),
    "strategy": ("serves", "propose"),
    "sampler": ("replicates", "uniforms"),
    "executor": ("open",),
}


class Checked(Protocol):
    """A component that looks at the model once, before any sampling."""

    def check(self, model: Model) -> Iterable[Notice] | None:
        """Raise `JobError` if it cannot work with this model. Return notices about what is legal but odd."""


class Pinned(Protocol):
    """A model or a payoff that some sensitivities would make no sense for."""

    def pinned(self, model: Model) -> Mapping[str, str]:
        """Return the reason for each key that may not move, such as `model.maturity`."""


class Shiftable(Protocol):
    """A key's table that a sensitivity can move as a whole, as it does all the points of a curve."""

    def shifted(self, step: float) -> Any: ...


class Buildable(Protocol):
    """The class of a key's table, which also takes tables that are not made of its own keys."""

    def from_table(self, table: Mapping[str, object]) -> object:
        """A class method: return the instance for such a table, or None for any other."""


class Adopting(Protocol):
    """A component's class that accepts another library's object in its place, such as a Dask client."""

    def adopt(self, given: object) -> object:
        """A class method: return the component for this object, or None."""


def _declared(component: object, attribute: str) -> frozenset[str]:
    traits = getattr(component, attribute, ())
    # On a class, a property stands for traits that depend on the keys.
    return frozenset(traits) if isinstance(traits, Iterable) else frozenset()


def needs(component: object) -> frozenset[str]:
    return _declared(component, "needs")


def offers(component: object) -> frozenset[str]:
    """Return the traits of a component, with those that follow from its noise or its methods."""
    traits = _declared(component, "offers") | _declared(getattr(component, "noise", None), "offers")
    implied = {Trait.SCORED: supports(component, ScoredPayoff), Trait.DISCOUNTING: Trait.ASSETS in traits}
    return traits | {trait for trait, holds in implied.items() if holds}
