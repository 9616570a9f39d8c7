"""The public interface, a line for each promise. Run this file to add new lines to interface.txt."""

import importlib
import inspect
from enum import Enum
from pathlib import Path

import attrs
from typer.main import get_command

from manual import names
from tiltmc import Run
from tiltmc._cli import app
from tiltmc._config.describe import key_docs
from tiltmc._config.job import Settings
from tiltmc._config.registry import catalog
from tiltmc._engine.blocks import BlockRunner
from tiltmc._engine.budget import Budget
from tiltmc._engine.report import Report
from tiltmc._engine.run import Pipeline
from tiltmc._engine.stages import Stages
from tiltmc._protocols.component import REQUIRED

PINNED = Path(__file__).with_name("interface.txt")
MODULES = "tiltmc", "tiltmc.testing", "tiltmc_dask", "tiltmc_finance", "tiltmc_methods", "tiltmc_processes"
# The classes that a plugin builds. Of any other, only the members are promised.
CONSTRUCTED = {
    *("Assembly", "Batch", "Estimate", "Event", "Exercise", "Formula", "GaussianNoise", "JobError", "JumpNoise"),
    *("Layout", "Notice", "Oracle", "Paths", "Points", "Problem", "Ranks", "Replicates", "Series", "Size", "Step"),
    *("Stream", "Terms", "Tilted", "Tuning", "Walk", "LimitState"),
}


def _arguments(name, function):
    """An argument's line holds its place if it has one, and whether it is needed."""
    yield name
    for at, argument in enumerate(inspect.signature(function).parameters.values()):
        place = "" if argument.kind in (argument.KEYWORD_ONLY, argument.VAR_KEYWORD) else f" at {at}"
        if argument.name != "self":
            yield f"{name}({argument.name}{place}{' optional' * (argument.default is not argument.empty)})"


def _is_ours(cls):
    return cls.__module__.startswith("tiltmc")


def _members(name, cls):
    fields = [field.name for field in attrs.fields(cls)] if attrs.has(cls) else list(getattr(cls, "_fields", ()))
    for member in sorted({*fields, *(member for base in cls.__mro__ if _is_ours(base) for member in vars(base))}):
        if not member.startswith("_"):
            value = inspect.getattr_static(cls, member, None)
            yield from _arguments(f"{name}.{member}", value) if inspect.isfunction(value) else [f"{name}.{member}"]


def _run():
    """A run takes some of its methods from its parts, so only an instance shows them."""
    return Run(Pipeline(*[None] * 8), Stages(Budget(Settings()), Report()), BlockRunner(None, map, {}))


def lines():
    for name, method in vars(_run()).items():
        yield from _arguments(f"tiltmc.Run.{name}", method.__func__) if inspect.ismethod(method) else ()
    components = {entry.cls for entry in catalog().entries.values()}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isfunction(value) or value in components:
                yield from (line for line in _arguments(name, value) if value not in components or " at " in line)
            elif inspect.isclass(value) and _is_ours(value):
                yield from _arguments(name, value) if value.__name__ in CONSTRUCTED else ()
                yield from (
                    (f"{name}.{trait.name}" for trait in value) if issubclass(value, Enum) else _members(name, value)
                )
    yield from (f"job: {doc.name} {doc.default}".strip() for doc in key_docs(Settings))
    for kind in REQUIRED:
        for name in names(kind):
            yield f"{kind} {name}"
            yield from (
                f"{kind} {name}: {doc.name} {doc.default}".strip() for doc in key_docs(catalog().find(kind, name))
            )
    yield from (f"command {' '.join(option.opts)}" for option in get_command(app).params)
    for name, command in get_command(app).commands.items():
        yield from (f"command {name} {' '.join(option.opts)}" for option in command.params)


def pinned():
    return set(PINNED.read_text().splitlines())


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted({*lines(), *(pinned() if PINNED.exists() else ())})))
