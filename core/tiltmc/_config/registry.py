"""Find components by name. Built-in plugins and strangers' load alike, from entry points."""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.metadata import entry_points
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

import attrs
import pluggy

from tiltmc._base.errors import JobError, PluginWarning, brief, suggest
from tiltmc._config.convert import keys_of
from tiltmc._protocols.component import REQUIRED

hookimpl = pluggy.HookimplMarker("tiltmc")
_hookspec = pluggy.HookspecMarker("tiltmc")
_loading = threading.RLock()

Analysis = Callable[[Any, Any], Any]


def canonical(name: str) -> str:
    """Names may differ in case, in stray spaces, and in `_` for `-`."""
    return name.strip().lower().replace("_", "-")


@attrs.frozen
class Entry:
    kind: str
    name: str
    cls: type
    owner: str


@attrs.define
class Registry:
    """What a plugin's `tiltmc_register(registry)` hook adds its components to."""

    _owner: str = ""
    _entries: list[Entry] = attrs.field(factory=list)
    _kernels: dict[str, str] = attrs.field(factory=dict)
    _analyses: dict[str, Analysis] = attrs.field(factory=dict)

    def add(self, kind: str, name: str, cls: type) -> None:
        """Let jobs use the class `cls` as `[kind] type = "name"`."""
        if kind not in REQUIRED:
            raise ValueError(f"unknown kind of component {brief(kind)}. {suggest(kind, REQUIRED)}")
        if not isinstance(cls, type) or not isinstance(name, str):
            raise TypeError(f"expected a name and a class, got {brief(name)} and {brief(cls)}")
        keys_of(cls)
        declared = {*dir(cls), *(attrs.fields_dict(cls) if attrs.has(cls) else ())}
        if missing := [member for member in REQUIRED[kind] if member not in declared]:
            raise TypeError(f"the {kind} '{name}' lacks {', '.join(missing)}")
        self._entries.append(Entry(kind, canonical(name), cls, self._owner))

    def add_kernel(self, name: str, target: str) -> None:
        """Offer a compiled kernel, as `"module:function"`, so that it is imported only when used."""
        self._kernels[name] = target

    def add_analysis(self, name: str, analysis: Analysis) -> None:
        """Have `analysis(run, estimate)` called at the end of every run. It returns the estimate, with what it adds."""
        self._analyses[name] = analysis


class _Hooks:
    @_hookspec
    def tiltmc_register(self, registry: Registry) -> None:
        """Add the plugin's components to the registry."""


@attrs.define
class Catalog:
    """Every component that the loaded plugins offer."""

    entries: dict[tuple[str, str], Entry] = attrs.field(factory=dict)
    kernels: dict[str, str] = attrs.field(factory=dict)
    analyses: dict[str, Analysis] = attrs.field(factory=dict)

    def load(self, plugin: object, owner: str) -> None:
        """Add all that a plugin registers, or, if its hook fails, nothing."""
        manager = pluggy.PluginManager("tiltmc")
        manager.add_hookspecs(_Hooks)
        manager.register(plugin, owner)
        manager.check_pending()
        if not manager.hook.tiltmc_register.get_hookimpls():
            raise TypeError("it has no function tiltmc_register(registry), marked with @tiltmc.hookimpl")
        manager.hook.tiltmc_register(registry=(registry := Registry(owner)))
        self.add(registry)

    def add(self, registry: Registry) -> None:
        """The first owner of a name keeps it. It may register the name again, as a notebook's cell does."""
        for entry in registry._entries:
            first = self.entries.get((entry.kind, entry.name), entry)
            if first.owner == entry.owner:
                self.entries[entry.kind, entry.name] = entry
            else:
                clash = f"both {first.owner} and {entry.owner} offer the {entry.kind} '{entry.name}'"
                warnings.warn(f"{clash}; that of {first.owner} is used", PluginWarning, stacklevel=3)
        self.kernels, self.analyses = registry._kernels | self.kernels, registry._analyses | self.analyses

    def of_kind(self, kind: str) -> dict[str, type]:
        return {entry.name: entry.cls for entry in self.entries.values() if entry.kind == kind}

    def find(self, kind: str, name: object) -> type:
        known = self.of_kind(kind)
        if not isinstance(name, str) or canonical(name) not in known:
            raise JobError(f"unknown {kind} {brief(name)}. {suggest(name, known)}", "type")
        return known[canonical(name)]

    def name_of(self, kind: str, component: object) -> str:
        """Return a component's registered name, or else that of its class."""
        names = (name for name, cls in self.of_kind(kind).items() if cls is type(component))
        return next(names, f"python:{type(component).__qualname__}")


_lent: ContextVar[Catalog | None] = ContextVar("catalog", default=None)


@cache
def _installed() -> Catalog:
    found = Catalog()
    # Ours come first, so that a stranger's plugin cannot change what an existing job means.
    points = sorted(entry_points(group="tiltmc"), key=lambda p: (getattr(p.dist, "name", "") != "tiltmc", p.name))
    allowed = os.environ.get("TILTMC_PLUGINS")
    for point in points:
        package = getattr(point.dist, "name", point.name)
        if (
            allowed is None
            or package == "tiltmc"
            or {canonical(point.name), canonical(package)} & set(map(canonical, allowed.split(",")))
        ):
            owner = point.name if package in ("tiltmc", point.name) else f"{point.name} ({package})"
            try:
                found.load(point.load(), owner)
            except (Exception, SystemExit) as error:
                message = f"the plugin {owner} was skipped: {type(error).__name__}: {error}"
                warnings.warn(message, PluginWarning, stacklevel=2)
    return found


@cache
def _our_packages() -> frozenset[str]:
    points = (point for point in entry_points(group="tiltmc") if getattr(point.dist, "name", "") == "tiltmc")
    return frozenset({"tiltmc", *(point.module.partition(".")[0] for point in points)})


def is_built_in(module: str) -> bool:
    """Tell whether a module comes with tiltmc."""
    return module.partition(".")[0] in _our_packages()


def catalog() -> Catalog:
    """Return the installed components, loading the plugins on first use."""
    with _loading:
        return _lent.get() or _installed()


@contextmanager
def using(known: Catalog) -> Iterator[None]:
    """Let this thread use another process's catalog for a while."""
    token = _lent.set(known)
    try:
        yield
    finally:
        _lent.reset(token)


def register(kind: str, name: str, cls: type) -> None:
    """Let the jobs of this process use the class `cls` as `[kind] type = "name"`."""
    registry = Registry(getattr(cls, "__module__", "Python"))
    try:
        registry.add(kind, name, cls)
    except (TypeError, ValueError) as error:
        raise JobError(str(error)) from None
    with _loading:
        catalog().add(registry)


def load_file(file: Path) -> None:
    """Load a plugin that is not installed. Its classes go to other processes whole, as they cannot import it."""
    import cloudpickle

    found, spec = catalog(), spec_from_file_location(f"tiltmc_file_{file.stem}", file)
    if spec is None or spec.loader is None or not file.is_file():
        raise JobError(f"--plugin {file} is not a Python file")
    sys.modules[spec.name] = module = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
        found.load(module, str(file))
    except (Exception, SystemExit) as error:
        raise JobError(f"the plugin {file} cannot be loaded: {type(error).__name__}: {error}") from None
    cloudpickle.register_pickle_by_value(module)
