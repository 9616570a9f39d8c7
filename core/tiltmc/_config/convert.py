"""Turn a job's values into the types that components declare, and say what was expected if not."""

import collections.abc
import math
import re
import sys
from collections.abc import Mapping
from functools import cache, partial
from os import PathLike
from types import NoneType, UnionType
from typing import Any, Literal, TypeAlias, TypeGuard, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import attrs
import cattrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array, Ranks, is_sparse, ranks_of
from tiltmc._base.errors import JobError, brief, suggest
from tiltmc._base.labels import file_of, labelled, labels_of
from tiltmc._files.data import MOST_ENTRIES, MOST_STATES, read_array
from tiltmc._files.numbers import Ambiguous, number
from tiltmc._files.request import Request, names_file
from tiltmc._protocols.component import Buildable

T = TypeVar("T")
Field: TypeAlias = "attrs.Attribute[object]"

_SCALARS: dict[object, str] = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
_LISTS: dict[object, type] = {one: one for one in (list, tuple, set, frozenset)}
_LISTS |= {collections.abc.Sequence: tuple, collections.abc.Iterable: tuple, collections.abc.MutableSequence: list}
_FILE_NAME = re.compile(r"(?i)[^={\s]{1,200}\.(csv|tsv|txt|dat|npy|mtx|xlsx)\b")
_RANKS = ("a number", "a list of numbers", "a matrix (a list of rows of equal length)")


def is_union(kind: object) -> bool:
    return get_origin(kind) in (Union, UnionType)


def has_origin(origin: object, kind: object) -> bool:
    return get_origin(kind) is origin


def is_function(kind: object) -> bool:
    return has_origin(collections.abc.Callable, kind)


def is_list(kind: object) -> bool:
    """Recognise a collection of any length, with entries of one type."""
    outer = get_origin(kind) or kind
    return outer in _LISTS and (outer is not tuple or get_args(kind)[1:] == (...,) or not get_args(kind))


def is_mapping(kind: object) -> bool:
    return (get_origin(kind) or kind) in (dict, collections.abc.Mapping, collections.abc.MutableMapping)


def entry_of(kind: object) -> object:
    """Return the type of a list's entries, or of a mapping's values."""
    return (get_args(kind) or (Any, Any))[is_mapping(kind)]


def is_table(kind: object) -> TypeGuard[type]:
    return isinstance(kind, type) and attrs.has(kind)


def expected(kind: object) -> str:
    """Describe a type in a job writer's words."""
    if ranks := ranks_of(kind):
        return " or ".join(_RANKS[rank] for rank in ranks.allowed)
    if is_union(kind):
        members = [member for member in get_args(kind) if member is not NoneType]
        *others, last = dict.fromkeys(map(expected, members))
        return "; ".join([*others, f"or {last}"]) if len(others) > 1 else " or ".join([*others, last])
    if get_origin(kind) is Literal:
        return " or ".join(f"'{choice}'" for choice in get_args(kind))
    if is_list(kind):
        return f"a list, each entry {expected(entry_of(kind))}"
    if get_origin(kind) is tuple:
        return f"a list of {len(get_args(kind))}: {', '.join(map(expected, get_args(kind)))}"
    if is_function(kind):
        return "a Python function"
    if is_mapping(kind) or is_table(kind):
        return "a table"
    return _SCALARS.get(kind, "any value")


def _mismatch(value: object, kind: object) -> JobError:
    return JobError(f"expected {expected(kind)}, got {brief(value)}")


def _unquoted(value: object, depth: int = 0) -> object:
    """Read numbers that were written as text, alone or in lists."""
    if isinstance(value, list | tuple) and depth < 2 and not {str, list, tuple}.isdisjoint(map(type, value)):
        return [_unquoted(item, depth + 1) for item in value]
    if not isinstance(value, str) or len(value) > 100:
        return value
    try:
        read = int(value) if value.strip().isdecimal() else number(value)
    except Ambiguous as error:
        raise JobError(str(error)) from None
    return value if read is None else read


def _refuse_disguised(value: Any, depth: int = 0) -> None:
    """Refuse what NumPy would turn into a number that nobody meant."""
    if isinstance(value, list | tuple) and depth < 2 and not set(map(type, value)) <= {int, float}:
        for item in value:
            _refuse_disguised(item, depth + 1)
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise JobError("has a masked entry; fill it or drop it")
    types = value.dtypes if hasattr(value, "columns") else [getattr(value, "dtype", None)]
    if any(getattr(one, "kind", "") in ("m", "M") for one in types):
        raise JobError(f"expected a number, not a date or a duration such as {brief(value)}; 30 days is 30 / 365 years")


def _number(value: object, kind: type[float]) -> float | int:
    _refuse_disguised(value)
    value = _unquoted(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise _mismatch(value, kind)
    if kind is int and isinstance(value, int | np.integer):
        return int(value)
    if not abs(cast(float, value)) <= sys.float_info.max:
        raise JobError(f"expected a finite number, got {brief(value)}")
    if kind is int and not float(value).is_integer():
        raise _mismatch(value, kind)
    return kind(value)


def _exactly(value: object, kind: type) -> object:
    if not isinstance(value, bool | np.bool_ if kind is bool else kind):
        raise _mismatch(value, kind)
    return kind(value)


def _holds_truth_value(value: object) -> bool:
    if not isinstance(value, list | tuple):
        return False
    kinds = set(map(type, value))
    return bool in kinds or (not kinds.isdisjoint((list, tuple)) and any(map(_holds_truth_value, value)))


def _sparse(value: object) -> object:
    """Read a SciPy sparse matrix, or a square one's table of `size`, `rows`, `columns` and `values`."""
    from scipy.sparse import csr_array

    try:
        if isinstance(value, Mapping):
            places = np.array([value["rows"], value["columns"]])
            if len(value) != 4 or not 0 < value["size"] <= MOST_STATES or (places.size and places.dtype.kind != "i"):
                raise ValueError
            value = csr_array((value["values"], tuple(places.astype(int))), (value["size"],) * 2)
        matrix = csr_array(value, dtype=float, copy=True)
    except (KeyError, ValueError, TypeError):
        raise JobError(
            f"a sparse matrix has a `size` of up to {MOST_STATES:,}, and equally long `rows`, `columns` and `values`"
        ) from None
    if not np.isfinite(matrix.data).all():
        raise JobError("expected finite numbers")
    return matrix


def _from_file(value: object, ranks: Ranks) -> object:
    if not (isinstance(value, Mapping) and isinstance(value.get("file"), str | PathLike)):
        return value
    return read_array(build({**value, "file": str(value["file"])}, Request), ranks)


def read_framed(table: Mapping[str, object]) -> tuple[Array, Array, Array] | None:
    """If a table names a file, return the numbers down its side, those along its top, and the matrix inside."""
    if not names_file(table):
        return None
    whole = np.asarray(_from_file(table, Ranks((2,), framed=True)))
    return whole[1:, 0], whole[0, 1:], labelled(whole[1:, 1:], (), str(table["file"]))


def _array(value: Any, kind: object) -> object:
    ranks = ranks_of(kind)
    assert ranks
    value = _from_file(value, ranks)
    if isinstance(value, str) and (name := _FILE_NAME.search(value[:300])):
        raise JobError(
            f'to read a file, write {{file = "{name[0]}"}}; in a shell, put single quotes around the whole KEY=VALUE'
        )
    _refuse_disguised(value)
    labels, file = labels_of(value), file_of(value)
    if ranks.sparse and (is_sparse(value) or isinstance(value, Mapping)):
        return labelled(_sparse(value), (), file)
    if is_sparse(value) and math.prod(value.shape) > MOST_ENTRIES:
        raise JobError(f"may have at most {MOST_ENTRIES:,} entries")
    if hasattr(value, "columns") and list(value.columns) != list(value.index) and {*value.columns} == {*value.index}:
        raise JobError("the rows' labels are in another order than the columns'")
    value = value.toarray() if is_sparse(value) else _unquoted(value)
    value = value.to_numpy().tolist() if hasattr(value, "to_numpy") else value
    try:
        array = np.array(value)
    except (ValueError, TypeError, RecursionError):
        raise _mismatch(value, kind) from None
    numeric = array.dtype.kind in "iuf" and not _holds_truth_value(value)
    if not numeric or array.ndim not in ranks.allowed or array.size == 0:
        raise _mismatch(value, kind)
    if not np.isfinite(array).all():
        raise JobError(f"expected finite numbers, got {brief(value)}")
    array = array.astype(float, order="C")
    array.flags.writeable = False
    return labelled(array, labels, file) if array.ndim else float(array)


def _choice(value: object, kind: object) -> str:
    value = value.strip().lower().replace("_", "-") if isinstance(value, str) else value
    if isinstance(value, str) and value not in get_args(kind):
        raise JobError(f"unknown choice {brief(value)}. {suggest(value, get_args(kind))}")
    if not isinstance(value, str):
        raise _mismatch(value, kind)
    return value


def _built_otherwise(value: object, cls: object) -> object:
    return cls.from_table(value) if isinstance(value, Mapping) and supports(cls, Buildable) else None


def _union(value: object, kind: object) -> object:
    if value is None and NoneType in get_args(kind):
        return None
    if isinstance(value, str) and str in get_args(kind):
        return value
    if built := next(filter(None, (_built_otherwise(value, member) for member in get_args(kind))), None):
        return built
    errors = []
    for member in get_args(kind):
        if member is NoneType:
            continue
        try:
            return convert(value, member)
        except JobError as error:
            if error.key or error.problem != _mismatch(value, member).problem:
                errors.append(error)
    # Of several tables, the one that knows all the keys is the one that was meant.
    raise min(errors, key=lambda error: error.problem.startswith("unknown key"), default=_mismatch(value, kind))


def _sequence(value: object, kind: object) -> object:
    value = _from_file(value, Ranks((1,))) if is_list(kind) and entry_of(kind) in (float, int) else value
    labels, file = labels_of(value), file_of(value)
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    outer = get_origin(kind) or kind
    loose = outer is not collections.abc.Sequence and isinstance(value, set | frozenset | range)
    if not (loose or isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)):
        raise _mismatch(value, kind)
    items = list(cast("collections.abc.Iterable[object]", value))
    kinds = [entry_of(kind)] * len(items) if is_list(kind) else get_args(kind)
    if len(kinds) != len(items):
        raise _mismatch(value, kind)
    entries = _LISTS[outer](convert(item, kinds[at], f"[{at}]") for at, item in enumerate(items))
    return labelled(entries, labels, file) if outer is collections.abc.Sequence else entries


def _mapping(value: Any, kind: object) -> dict[object, object]:
    value = value.to_dict() if hasattr(value, "to_numpy") else value
    if not isinstance(value, Mapping):
        raise _mismatch(value, kind)
    names = (get_args(kind) or (Any,))[0]
    return {convert(name, names): convert(item, entry_of(kind), str(name)) for name, item in value.items()}


def _function(value: object, kind: object) -> object:
    if not callable(value):
        raise _mismatch(value, kind)
    return value


def is_key(field: Field) -> bool:
    return field.init and "unlisted" not in field.metadata


@cache
def keys_of(cls: type) -> dict[str, tuple[Field, object]]:
    """Return a component's job keys, each with its field and its type."""
    if not attrs.has(cls):
        return {}
    types = get_type_hints(cls, include_extras=True)
    return {field.alias: (field, types.get(field.name, Any)) for field in attrs.fields(cls) if is_key(field)}


def for_key(value: object, cls: type, name: str) -> object:
    """Convert the value of one of a component's keys."""
    field, kind = keys_of(cls)[name]
    if isinstance(value, str) and (advice := field.metadata.get("refused", {}).get(value.lower())):
        raise JobError(advice, name)
    return convert(value, kind, name)


def build(value: object, cls: type[T]) -> T:
    """Build a component from its table."""
    if isinstance(value, cls):
        return value
    if not isinstance(value, Mapping):
        raise _mismatch(value, cls)
    if built := _built_otherwise(value, cls):
        return cast(T, built)
    keys = keys_of(cast(type, cls))
    for name in value:
        if name not in keys:
            raise JobError(f"unknown key. {suggest(name, keys)}", str(name))
    for name, (field, kind) in keys.items():
        if name not in value and field.default is attrs.NOTHING:
            raise JobError(f"missing; expected {expected(kind)}", name)
    try:
        return cls(**{name: for_key(item, cls, name) for name, item in value.items()})
    except JobError:
        raise
    except (ValueError, TypeError) as error:  # what plain attrs validators raise
        raise JobError(str(error.args[0] if error.args else error)) from error


@cache
def _converter() -> cattrs.BaseConverter:
    converter = cattrs.BaseConverter()
    for applies, hook in (
        (partial(has_origin, Literal), _choice),
        (lambda kind: is_list(kind) or has_origin(tuple, kind), _sequence),
        (is_mapping, _mapping),
        (lambda kind: bool(ranks_of(kind)), _array),
        (is_function, _function),
        (is_union, _union),
        (attrs.has, build),
    ):
        converter.register_structure_hook_func(applies, hook)
    for scalar in _SCALARS:
        converter.register_structure_hook(scalar, _number if scalar in (float, int) else _exactly)
    return converter


def convert(value: object, kind: Any, key: str = "") -> Any:
    """Return `value` as the type `kind`, or raise a `JobError` that names `key`."""
    try:
        return _converter().structure(value, kind)
    except JobError as error:
        raise (error.under(key) if key else error) from None
    except (cattrs.StructureHandlerNotFoundError, cattrs.BaseValidationError, ValueError, TypeError, KeyError):
        # Any other type is left to cattrs, which knows enums and paths.
        if isinstance(kind, type) and isinstance(value, kind):
            return value
        raise JobError(
            f"expected {kind.__name__ if isinstance(kind, type) else kind}, got {brief(value)}", key
        ) from None
