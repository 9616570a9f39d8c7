"""Declare a component once: its fields are its job keys, their checks and their documentation."""

import operator
from collections.abc import Mapping
from typing import Any, Protocol, TypeVar, cast, dataclass_transform

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import is_frozen_law, is_sparse, plain
from tiltmc._base.errors import JobError, brief
from tiltmc._config.convert import Field, for_key, is_key, keys_of

T = TypeVar("T")

BOUNDS = {
    "above": (operator.gt, "above"),
    "least": (operator.ge, "at least"),
    "below": (operator.lt, "below"),
    "most": (operator.le, "at most"),
}


class _Named(Protocol):
    def registered_name(self) -> str: ...


def key(
    doc: str,
    *,
    default: object = attrs.NOTHING,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
    kw_only: bool = True,
    alias: str | None = None,
    refused: Mapping[str, str] | None = None,
) -> Any:
    """Declare a job key. The bounds apply to a number, or to each entry of an array.

    `alias` names the key, where a protocol has taken that name for a member. `refused` holds advice for each word
    that users may expect the key to take.
    """
    given = {"above": above, "least": least, "below": below, "most": most}
    bounds = {name: bound for name, bound in given.items() if bound is not None}
    metadata = {"doc": doc, "bounds": bounds, "refused": refused or {}}
    return attrs.field(default=default, kw_only=kw_only, alias=alias, metadata=metadata)


def unlisted(*, kw_only: bool = True, **keys: Any) -> Any:
    """Declare an argument that only Python can give. It is no job key, so no job or result ever holds it."""
    return attrs.field(kw_only=kw_only, metadata={"unlisted": True}, **keys)


def _checked(value: object, owner: Any, field: Field) -> object:
    name = field.alias or field.name
    given, value = value, for_key(value, owner.__class__, name)
    if given is field.default and isinstance(given, int) and type(value) is int:
        return given  # by a default of its own type, a component can tell that the key was left out
    if isinstance(value, int | float | np.ndarray):
        for side, bound in field.metadata.get("bounds", {}).items():
            holds, words = BOUNDS[side]
            if not np.all(inside := holds(value, bound)):
                worst = value[~inside].flat[0].item() if isinstance(value, np.ndarray) else value
                raise JobError(f"must be {words} {bound:,}, got {brief(worst)}", name)
    return value


def _add_checks(_: type, fields: list[Field]) -> list[Field]:
    check = attrs.Converter(_checked, takes_self=True, takes_field=True)
    return [field.evolve(converter=check) if is_key(field) else field for field in fields]


@dataclass_transform(frozen_default=True, eq_default=False, kw_only_default=True, field_specifiers=(key, unlisted))
def component(cls: type[T]) -> type[T]:
    """Make a frozen attrs class that checks its keys alike in a job and in a Python call.

    Checks that span several keys go in `__attrs_post_init__`, and raise `JobError`.
    """
    return attrs.frozen(cls, slots=False, eq=False, field_transformer=_add_checks)


def changed(component: T, /, **keys: object) -> T:
    """Return a component with other values for some keys, checked as a job's would be."""
    return attrs.evolve(cast(Any, component), **keys)


def as_data(value: Any, *, defaults: bool = True) -> Any:
    """Return a component, or one of its values, as job data. Python objects are only named."""
    if attrs.has(type(value)):
        return ({"type": value.registered_name()} if supports(value, _Named) else {}) | {
            name: as_data(item, defaults=defaults)
            for name, (field, _) in keys_of(value.__class__).items()
            if (item := getattr(value, field.name)) is not None
            and (defaults or not isinstance(item, str | int | float) or item != field.default)
        }
    if isinstance(value, Mapping) and is_frozen_law(value.get("dist")):
        return as_data({**value, **as_data(value["dist"])})
    if isinstance(value, Mapping):
        return {name: as_data(item, defaults=defaults) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(item, defaults=defaults) for item in value]
    if is_sparse(value):
        entries = value.tocoo()
        return plain({"size": value.shape[0], "rows": entries.row, "columns": entries.col, "values": entries.data})
    if is_frozen_law(value):
        names = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        return plain({"dist": value.dist.name, **dict(zip(names, value.args, strict=False)), **value.kwds})
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)
    if value is None or isinstance(value, str | int | float | np.ndarray | np.generic):
        return plain(value)
    return {"python": getattr(value, "__qualname__", type(value).__qualname__)}
