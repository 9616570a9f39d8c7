"""The one way to ask what a component can do."""

from collections.abc import Callable
from functools import cache
from typing import TypeGuard, TypeVar

import attrs

T = TypeVar("T")


@cache
def _members(ability: type) -> list[tuple[str, object]]:
    """Return the members that a protocol itself adds. A bare annotation has the value None."""
    declared = dict.fromkeys(ability.__annotations__) | dict(vars(ability))
    return [(name, member) for name, member in declared.items() if not name.startswith("_")]


@cache
def _job_keys(cls: type) -> set[str]:
    return {field.name for field in attrs.fields(cls) if "doc" in field.metadata} if attrs.has(cls) else set()


def supports(component: object, ability: Callable[..., T]) -> TypeGuard[T]:
    """Tell whether a component has the members of a protocol, as in `supports(payoff, ScoredPayoff)`.

    A job key is the user's data, so it never counts as a method or a property, whatever its name.
    """
    cls: type = component.__class__
    return all(
        hasattr(component, name)
        and (member is None or name not in _job_keys(cls))
        and (not callable(member) or callable(getattr(component, name)))
        for name, member in _members(ability)
    )
