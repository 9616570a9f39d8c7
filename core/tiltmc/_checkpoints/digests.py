"""Digest the code that is not ours, and the data that it reads, with an entry for each part.

An entry covers a value's own content and the names of its parts, so two sets of digests describe the same thing if
they agree wherever both have an entry. That lets a caller leave out what a run changes, such as a counter.
"""

import hashlib
import io
import pickle
import random
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from types import CodeType, FunctionType, MappingProxyType, MemberDescriptorType, MethodType, ModuleType

import attrs
import numpy as np

from tiltmc._checkpoints.references import imports, variables
from tiltmc._config.registry import is_built_in

Parts = Mapping[str, object]

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_MOST_PARTS, _MOST_DEPTH = 256, 150
_WEEK = 7 * 86_400


def short_digest(content: object) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]


def _instructions(code: object) -> object:
    """Return what code does, without its place in a file."""
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, code.co_exceptiontable, [_instructions(item) for item in code.co_consts]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


class _Trial(pickle.Pickler):
    def persistent_id(self, value: object) -> int | None:
        return 0 if isinstance(value, FunctionType | type | ModuleType | np.ndarray | np.ufunc) else None


def _is_data(value: object) -> bool:
    """What holds a file or a lock, as a progress bar does, is not."""
    try:
        _Trial(io.BytesIO()).dump(value)
    except Exception:
        return False
    return not isinstance(value, _GENERATORS)


def _attributes(value: object) -> dict[str, object]:
    slots = (slot for cls in type(value).__mro__ for slot in vars(cls).values() if type(slot) is MemberDescriptorType)
    held = {slot.__name__: getattr(value, slot.__name__, None) for slot in slots} | getattr(value, "__dict__", {})
    return {f".{name}": item for name, item in held.items() if not str(name).endswith("__")}


def _members(holder: type | ModuleType) -> Iterator[tuple[str, object]]:
    for name, member in list(vars(holder).items()):
        written = isinstance(member, FunctionType) and not member.__code__.co_filename.startswith("<attrs")
        if written or not name.endswith("__"):
            yield f".{name}", member


@attrs.define
class _Walk:
    plugins: set[str]
    seen: dict[int, tuple[str, object]] = attrs.field(factory=dict)

    def is_library(self, module: object) -> bool:
        """A library's code is known by its name, so that upgrading it keeps a checkpoint."""
        package = str(module).partition(".")[0]
        if package in sys.stdlib_module_names or is_built_in(package):
            return True
        if package in self.plugins or package == "__main__":
            return False
        place = ""
        with suppress(ImportError, ValueError):
            spec = find_spec(package)
            place = str(spec and (spec.origin or spec.submodule_search_locations))
        return "site-packages" in place or "dist-packages" in place

    def function(self, function: FunctionType) -> tuple[object, Parts]:
        own = not self.is_library(function.__globals__.get("__name__"))
        if not own and "<locals>" not in function.__code__.co_qualname:
            return function.__qualname__, {}
        code = function.__code__
        defaults = zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False)
        read = variables(function, with_globals=own) | {f"{name}=": item for name, item in defaults}
        read |= {f"{name}=": item for name, item in (function.__kwdefaults__ or {}).items()}
        for module in imports(function) if own else ():
            if not self.is_library(module):
                with suppress(Exception):
                    read[f"import {module}"] = import_module(module)
        parts = {f" > {name}": item for name, item in read.items()}
        if own:
            parts |= {" > its code": code} | {f".{name}": item for name, item in vars(function).items()}
        return function.__qualname__, parts

    def instance(self, value: object) -> tuple[object, Parts]:
        cls = type(value)
        if is_built_in(cls.__module__) and attrs.has(cls):
            return None, {f".{field.alias}": getattr(value, field.name) for field in attrs.fields(cls) if field.init}
        if not self.is_library(cls.__module__):
            return "object", _attributes(value) | {" > its class": cls}
        if isinstance(value, property | cached_property | staticmethod | classmethod):
            return "member", {"()": [getattr(value, name, None) for name in ("fget", "func", "__func__")]}
        if wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):
            return "wrapper", {"()": wrapped}
        if isinstance(value, np.ufunc) or not _is_data(value):
            return getattr(value, "__name__", "") if callable(value) else "", {}
        if hasattr(value, "to_numpy") and hasattr(value, "axes"):
            return "frame", {".values": value.to_numpy(), ".axes": [axis.tolist() for axis in value.axes]}
        with suppress(Exception):
            recipe = value.__reduce_ex__(4)
            if not isinstance(recipe, str):
                state = [list(part) if isinstance(part, Iterator) else part for part in recipe]
                return cls.__name__, {" > its state": state}
        return getattr(value, "__qualname__", cls.__name__), {}

    def opened(self, value: object) -> tuple[object, Parts]:
        """Return a value's own content, and its parts."""
        if isinstance(value, CodeType):
            return _instructions(value), {}
        if isinstance(value, FunctionType):
            return self.function(value)
        if isinstance(value, MethodType):
            return "method", {"()": value.__func__, " > self": value.__self__}
        if isinstance(value, ModuleType):
            return value.__name__, {} if self.is_library(value.__name__) else dict(_members(value))
        if isinstance(value, type):
            library = self.is_library(value.__module__)
            return value.__name__, {} if library else dict(_members(value)) | {" > its bases": value.__bases__}
        content: object
        if isinstance(value, np.ndarray) and hasattr(value, "mask"):
            return "masked", {".data": np.asarray(value), ".mask": value.mask}
        if isinstance(value, np.ndarray | np.generic):
            array = np.ascontiguousarray(value)
            if array.dtype.hasobject:
                return array.shape, {".flat": array.ravel().tolist()}
            return (array.dtype.str, array.shape, hashlib.sha256(array.reshape(-1).view("u1").data).digest()), {}
        if isinstance(value, set | frozenset):
            content, parts = sorted(map(self.whole, value)), {}
        elif isinstance(value, dict | MappingProxyType):
            content, parts = "table", {f"[{self.name(name)}]": item for name, item in list(value.items())}
        elif isinstance(value, list | tuple):
            if len(value) > _MOST_PARTS and set(map(type, value)) <= set(_SCALARS):
                return value, {}
            content, parts = "list", {f"[{at}]": item for at, item in enumerate(value)}
        elif isinstance(value, _SCALARS):
            content, parts = repr(value), {}
        else:
            return self.instance(value)
        return content, parts if self.is_library(type(value).__module__) else {**parts, **self.instance(value)[1]}

    def name(self, key: object) -> str:
        return repr(key) if type(key) in _SCALARS else self.whole(key)

    def whole(self, value: object) -> str:
        return short_digest(list(_Walk(self.plugins, dict(self.seen)).entries("", value, _MOST_DEPTH // 2)))

    def entries(self, path: str, value: object, depth: int = 0) -> Iterator[tuple[str, str]]:
        if type(value) in _SCALARS:
            # A reading of the clock, kept for a log, differs in each run of one script.
            if not (type(value) is float and value % 1 and 0 <= time.time() - value < _WEEK):
                yield path, short_digest(hex(value) if type(value) is int else value)
            return
        if id(value) in self.seen or depth > _MOST_DEPTH:
            yield path, short_digest(self.seen.get(id(value), ("",))[0])
            return
        if not isinstance(value, tuple | frozenset | np.generic | np.ndarray | np.dtype):
            self.seen[id(value)] = path, value
        content, parts = self.opened(value)
        # A later version may give our own classes more keys.
        own = short_digest(type(value).__name__ if content is None else (content, sorted(parts)))
        inner: list[tuple[str, str]] = []
        for name, part in parts.items():
            inner += self.entries(path + name, part, depth + 1)
        if len(parts) > _MOST_PARTS and isinstance(value, list | tuple | dict):
            own, inner = short_digest((own, sorted(inner))), []
        yield path, own
        yield from inner


def digests(roots: Parts, plugins: Iterable[str]) -> dict[str, str]:
    """Return a digest for each part of the roots. The packages `plugins` are read even if they are installed."""
    walk = _Walk(set(plugins))
    return {path: digest for name, root in roots.items() for path, digest in walk.entries(name, root)}
