"""Reach into a job by a dotted path, such as `model.jumps.intensity` or `model.inputs[0].scale`."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from tiltmc._base.errors import JobError, suggest
from tiltmc._base.tables import ReadOnlyTable, Table
from tiltmc._config.component import changed
from tiltmc._config.convert import keys_of
from tiltmc._config.job import overridden

KeyPath = list[str | int]


def parsed(text: str) -> KeyPath:
    if not re.fullmatch(r"[^.\[\]]+(\.[^.\[\]]+|\[\d{1,9}\])*", text := text.strip()):
        raise JobError(f"expected a key such as payoff.strike or model.spot[0], got {text!r}")
    return [int(index) if index else name for name, index in re.findall(r"([^.\[\]]+)|\[(\d+)\]", text)]


def _entries(holder: Any) -> Mapping[Any, object]:
    if attrs.has(type(holder)):
        return {name: getattr(holder, field.name) for name, (field, _) in keys_of(holder.__class__).items()}
    if isinstance(holder, list | tuple) or (isinstance(holder, np.ndarray) and holder.ndim):
        return dict(enumerate(holder))
    return holder if isinstance(holder, Mapping) else {}


def value_at(holder: object, path: KeyPath) -> Any:
    for step in path:
        if step not in (entries := _entries(holder)):
            raise JobError(f"unknown key '{step}'. {suggest(step, map(str, entries))}")
        holder = entries[step]
    return holder


def replaced(holder: object, path: KeyPath, value: object) -> object:
    """Return a copy of a component, table or list, with the entry at `path` set. Missing tables are made."""
    if not path:
        return value
    step, entries = path[0], _entries(holder)
    is_table = holder is None or isinstance(holder, Mapping)
    if not (isinstance(step, str) if is_table else step in entries):
        raise JobError(f"has no entry '{step}', as what holds it is not a table or is too short")
    value = replaced(entries.get(step), path[1:], value)
    if attrs.has(type(holder)):
        return changed(holder, **{str(step): value})
    entries = {**entries, step: value}
    return entries if is_table else list(entries.values())


def with_key(table: ReadOnlyTable, text: str, value: object) -> Table:
    """Return a job's table with the key at a dotted path set."""
    first, *rest = parsed(text)
    if not rest:
        return overridden(table, {str(first): value})
    holder = table.get(str(first), "threads" if first == "executor" else None)
    try:
        return {**table, str(first): replaced({"type": holder} if isinstance(holder, str) else holder, rest, value)}
    except JobError as error:
        raise JobError(error.problem, text.strip()) from None


def with_keys(table: ReadOnlyTable, changes: Iterable[tuple[str, object]]) -> Table:
    for text, value in changes:
        table = with_key(table, text, value)
    return dict(table)
