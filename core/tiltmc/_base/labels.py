"""Remember the labels and the file that an array came with, to catch two orders of one list, and to say what was read.

Components hold plain arrays and may be built long before their job, so both are kept here while an array lives.
"""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar, cast

import attrs

from tiltmc._base.errors import JobError, brief

T = TypeVar("T")
Labels = tuple[tuple[str, ...], ...]

_kept: dict[int, tuple[Labels, str]] = {}


class LabelledTuple(tuple[object, ...]):
    labels: Labels = ()
    file = ""


def labels_of(value: object) -> Labels:
    """Return the labels along each axis that has them."""
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):
        return tuple(tuple(map(str, axis)) for axis in value.axes)
    return value.labels if isinstance(value, LabelledTuple) else _kept.get(id(value), ((), ""))[0]


def file_of(value: object) -> str:
    return value.file if isinstance(value, LabelledTuple) else _kept.get(id(value), ((), ""))[1]


def labelled(value: T, labels: Iterable[Iterable[str]], file: str = "") -> T:
    """Return an array, a sparse matrix or a tuple, for which `labels_of` and `file_of` give these."""
    if not (axes := tuple(filter(None, map(tuple, labels)))) and not file:
        return value
    if isinstance(value, tuple):
        copy = LabelledTuple(value)
        copy.labels, copy.file = axes, file
        return cast(T, copy)
    _kept[id(value)] = axes, file
    weakref.finalize(value, _kept.pop, id(value), None)
    return value


def key_values(path: str, value: object) -> Iterator[tuple[str, object]]:
    """Yield a component and all that its keys hold, each with its path."""
    yield path, value
    if attrs.has(cls := type(value)):
        value = {field.alias: getattr(value, field.name) for field in attrs.fields(cls) if field.init}
    if isinstance(value, Mapping | tuple):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from key_values(f"{path}[{name}]" if isinstance(name, int) else f"{path}.{name}", item)


def check_order(components: Mapping[str, object]) -> None:
    """Refuse the same labels in two orders, as entries are matched by position."""
    first: dict[tuple[str, ...], tuple[str, list[str], tuple[str, ...]]] = {}
    for kind, part in components.items():
        for path, axis in ((path, axis) for path, value in key_values(kind, part) for axis in labels_of(value)):
            names = [name.strip().casefold() for name in axis]
            other, order, shown = first.setdefault(tuple(sorted(names)), (path, names, axis))
            if names != order:
                raise JobError(
                    f"its labels {brief(list(axis))} are in another order than those of {other}, "
                    f"{brief(list(shown))}. Entries are matched by position; put them in one order",
                    path,
                )
