"""Documentation and the JSON schema, from the components' own declarations."""

import inspect
import json
from types import NoneType
from typing import Literal, NamedTuple, get_args, get_origin

import attrs

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import ranks_of
from tiltmc._base.tables import Table
from tiltmc._config.component import BOUNDS, as_data
from tiltmc._config.convert import entry_of, expected, is_function, is_list, is_mapping, is_table, is_union, keys_of
from tiltmc._config.job import Settings
from tiltmc._config.nested import Nested
from tiltmc._config.registry import catalog
from tiltmc._protocols.component import REQUIRED, Buildable

_JSON_TYPES: dict[object, str] = {float: "number", int: "integer", bool: "boolean", str: "string"}
_JSON_BOUNDS = {"above": "exclusiveMinimum", "least": "minimum", "below": "exclusiveMaximum", "most": "maximum"}


class KeyDoc(NamedTuple):
    name: str
    takes: str
    default: str
    meaning: str


def summary(cls: type) -> str:
    return (inspect.getdoc(cls) or "").split("\n\n")[0].replace("\n", " ")


def _tables_in(kind: object) -> list[type]:
    if is_table(kind):
        return [] if issubclass(kind, Nested) else [kind]
    return [table for inner in get_args(kind) for table in _tables_in(inner)]


def key_docs(cls: type, prefix: str = "") -> list[KeyDoc]:
    """Describe each key of a component, and of the tables inside it."""
    docs = []
    for name, (field, kind) in keys_of(cls).items():
        bounds = [f"{BOUNDS[side][1]} {bound:,}" for side, bound in field.metadata.get("bounds", {}).items()]
        default = "required" if field.default is attrs.NOTHING else ""
        if not default and field.default is not None and not isinstance(field.default, attrs.Factory):  # type: ignore[arg-type]
            default = json.dumps(as_data(field.default))
        docs.append(KeyDoc(prefix + name, ", ".join([expected(kind), *bounds]), default, field.metadata.get("doc", "")))
        for table in _tables_in(kind):
            docs += key_docs(table, f"{prefix}{name}.")
    return docs


def _array_schema(rank: int, number: Table) -> Table:
    return {"type": "array", "minItems": 1, "items": _array_schema(rank - 1, number)} if rank else number


def _schema(kind: object, bounds: dict[str, float]) -> Table:
    if ranks := ranks_of(kind):
        return {"anyOf": [_array_schema(rank, _schema(float, bounds)) for rank in ranks.allowed] + [{"type": "object"}]}
    if is_union(kind):
        members = [member for member in get_args(kind) if member is not NoneType and not is_function(member)]
        return {"anyOf": [_schema(member, bounds) for member in members] or [False]}
    if get_origin(kind) is Literal:
        return {"enum": list(get_args(kind))}
    if is_list(kind):
        return {"type": "array", "items": _schema(entry_of(kind), {})}
    if is_mapping(kind):
        return {"type": "object", "additionalProperties": _schema(entry_of(kind), {})}
    if is_table(kind):
        return {"type": "object"} if supports(kind, Buildable) else _table_schema(kind)
    limits = {_JSON_BOUNDS[side]: bound for side, bound in bounds.items() if kind in (int, float)}
    return {"type": _JSON_TYPES[kind], **limits} if kind in _JSON_TYPES else {}


def _table_schema(cls: type, more: Table | None = None, required: tuple[str, ...] = ()) -> Table:
    keys = keys_of(cls)
    properties = {
        name: {"description": field.metadata.get("doc", ""), **_schema(kind, field.metadata.get("bounds", {}))}
        for name, (field, kind) in keys.items()
    }
    return {
        "type": "object",
        "description": summary(cls),
        "properties": {**(more or {}), **properties},
        "required": [*required, *(name for name, (field, _) in keys.items() if field.default is attrs.NOTHING)],
        "additionalProperties": False,
    }


def job_schema() -> Table:
    """Return the JSON schema of a job, for the installed plugins."""
    kinds: Table = {}
    for kind in REQUIRED:
        classes = catalog().of_kind(kind)
        tables = {name: _table_schema(cls, {"type": {"const": name}}, ("type",)) for name, cls in classes.items()}
        bare = [name for name, table in tables.items() if table["required"] == ["type"]]
        kinds[kind] = {"anyOf": [*([{"enum": bare}] if bare else []), *tables.values()]}
    header = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "tiltmc job"}
    kinds["payoffs"] = {"type": "object", "additionalProperties": {"$ref": "#/properties/payoff"}}
    either = {"oneOf": [{"required": [name]} for name in ("payoff", "payoffs")]}
    return header | _table_schema(Settings, kinds, ("model",)) | either
