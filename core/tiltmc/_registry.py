"""Find components by name. Built-in plugins and strangers' load alike, from entry points."""

import threading
import warnings
from functools import cache
from importlib.metadata import entry_points

import attrs
import pluggy

from tiltmc._errors import JobError, PluginWarning, brief, suggest
from tiltmc._protocols import REQUIRED

hookimpl = pluggy.HookimplMarker("tiltmc")
_hookspec = pluggy.HookspecMarker("tiltmc")
_loading = threading.RLock()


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

    def add(self, kind: str, name: str, cls: type) -> None:
        """Let jobs use the class `cls` as `[kind] type = "name"`."""
        if kind not in REQUIRED:
            raise ValueError(f"unknown kind of component {brief(kind)}. {suggest(kind, REQUIRED)}")
        declared = {*dir(cls), *(attrs.fields_dict(cls) if attrs.has(cls) else ())}
        if missing := [member for member in REQUIRED[kind] if member not in declared]:
            raise TypeError(f"the {kind} '{name}' lacks {', '.join(missing)}")
        self._entries.append(Entry(kind, name, cls, self._owner))

    def add_kernel(self, name: str, target: str) -> None:
        """Offer a compiled kernel, as `"module:function"`, so that it is imported only when used."""
        self._kernels[name] = target


class _Hooks:
    @_hookspec
    def tiltmc_register(self, registry: Registry) -> None:
        """Add the plugin's components to the registry."""


@attrs.define
class Catalog:
    """Every component that the loaded plugins offer."""

    entries: dict[tuple[str, str], Entry] = attrs.field(factory=dict)
    kernels: dict[str, str] = attrs.field(factory=dict)

    def load(self, plugin: object, owner: str) -> None:
        """Add all that a plugin registers, or, if its hook fails, nothing."""
        manager = pluggy.PluginManager("tiltmc")
        manager.add_hookspecs(_Hooks)
        manager.register(plugin, owner)
        manager.check_pending()
        registry = Registry(owner)
        manager.hook.tiltmc_register(registry=registry)
        for entry in registry._entries:
            first = self.entries.setdefault((entry.kind, entry.name), entry)
            if first is not entry:
                clash = f"both {first.owner} and {owner} offer the {entry.kind} '{entry.name}'"
                warnings.warn(f"{clash}; that of {first.owner} is used", PluginWarning, stacklevel=2)
        self.kernels = registry._kernels | self.kernels

    def of_kind(self, kind: str) -> dict[str, type]:
        return {entry.name: entry.cls for entry in self.entries.values() if entry.kind == kind}

    def find(self, kind: str, name: object) -> type:
        known = self.of_kind(kind)
        if not isinstance(name, str) or name not in known:
            raise JobError(f"unknown {kind} {brief(name)}. {suggest(name, known)}", "type")
        return known[name]

    def name_of(self, kind: str, component: object) -> str:
        """Return a component's registered name, or else that of its class."""
        names = (name for name, cls in self.of_kind(kind).items() if cls is type(component))
        return next(names, f"python:{type(component).__qualname__}")


@cache
def _installed() -> Catalog:
    found = Catalog()
    # Ours come first, so that a stranger's plugin cannot change what an existing job means.
    points = sorted(entry_points(group="tiltmc"), key=lambda p: (getattr(p.dist, "name", "") != "tiltmc", p.name))
    for point in points:
        try:
            found.load(point.load(), point.name)
        except Exception as error:
            message = f"the plugin {point.name} was skipped: {type(error).__name__}: {error}"
            warnings.warn(message, PluginWarning, stacklevel=2)
    return found


def catalog() -> Catalog:
    """Return the installed components, loading the plugins on first use."""
    with _loading:
        return _installed()
