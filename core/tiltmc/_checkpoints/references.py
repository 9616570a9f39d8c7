"""Find what a Python function reads from outside itself."""

import dis
import inspect
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import resolve_name
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType

_ABSENT = object()


def _bodies(code: CodeType) -> Iterator[list[dis.Instruction]]:
    yield [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _bodies(inner)


def _stored(holder: object, name: str) -> object:
    """Return an attribute that is only stored, as a method or a property may read any other."""
    if isinstance(holder, ModuleType):
        return vars(holder).get(name, _ABSENT)
    declared = inspect.getattr_static(type(holder), name, _ABSENT)
    if isinstance(declared, MemberDescriptorType):
        return getattr(holder, name, _ABSENT)
    if isinstance(holder, type) or hasattr(declared, "__get__"):
        return _ABSENT
    return getattr(holder, "__dict__", {}).get(name, _ABSENT)


def _narrowed(name: str, value: object, steps: list[dis.Instruction], at: int) -> tuple[str, object]:
    """Follow `options.strike` or `options["strike"]`, so that the other options may change."""
    while at + 1 < len(steps):
        step, part = steps[at], _ABSENT
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            part, suffix, at = _stored(value, step.argval), f".{step.argval}", at + 1
        elif step.opname == "LOAD_CONST" and steps[at + 1].opname == "BINARY_SUBSCR" and type(value) is dict:
            part = value.get(step.argval, _ABSENT) if isinstance(step.argval, str) else _ABSENT
            suffix, at = f"[{step.argval!r}]", at + 2
        if part is _ABSENT:
            break
        name, value = name + suffix, part
    return name, value


def variables(function: FunctionType, *, with_globals: bool) -> dict[str, object]:
    """Return the variables of enclosing scopes that a function loads, by the text that names them."""
    cells, found = {}, dict[str, object]()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            cells[name] = cell.cell_contents
    if not with_globals:
        return cells
    for steps in _bodies(function.__code__):
        for at, step in enumerate(steps):
            is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
            scope = function.__globals__ if is_global else cells if "DEREF" in step.opname else {}
            if step.opname.startswith("LOAD") and scope and step.argval in scope:
                found.update([_narrowed(step.argval, scope[step.argval], steps, at + 1)])
    return found


def imports(function: FunctionType) -> Iterator[str]:
    """Yield the modules that a function imports in its body."""
    for steps in _bodies(function.__code__):
        for at, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                with suppress(ImportError, TypeError):
                    level, names = steps[at - 2].argval, steps[at - 1].argval
                    module = resolve_name("." * level + step.argval, function.__globals__.get("__package__"))
                    yield from (module, *(f"{module}.{name}" for name in names or ()))
