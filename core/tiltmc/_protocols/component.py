"""What a component of any kind must have, and may have. It may also list `needs` and `offers`: see `Trait`."""

from collections.abc import Iterable
from typing import Any, Protocol

from tiltmc._base.abilities import supports
from tiltmc._base.notice import Notice
from tiltmc._base.traits import Trait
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

    def check(self, model: Any) -> Iterable[Notice] | None:
        """Raise `JobError` if it cannot work with this model. Return notices about what is legal but odd."""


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
    implied = _declared(getattr(component, "noise", None), "offers")
    return _declared(component, "offers") | implied | ({Trait.SCORED} if supports(component, ScoredPayoff) else set())
