"""Conformance checks for components. Run them all with `check`, or give `checks` to pytest as parameters."""

from collections.abc import Callable
from typing import Any

import attrs

from tiltmc._base.errors import JobError, suggest
from tiltmc._protocols.component import REQUIRED
from tiltmc.testing import _measures, _methods, _problems
from tiltmc.testing._subject import Subject

__all__ = ["Check", "check", "checks"]

_CHECKS = _problems.CHECKS | _measures.CHECKS | _methods.CHECKS


@attrs.frozen
class Check:
    """One named check. Calling it raises `AssertionError` if the component fails."""

    name: str
    _function: Callable[[Subject], None]
    _subject: Subject

    def __call__(self) -> None:
        self._function(self._subject)

    def __str__(self) -> str:
        return self.name


def checks(
    kind: str, component: Any, *, model: Any = None, payoff: Any = None, value: float | None = None
) -> list[Check]:
    """Return the checks for a component, given as an instance, a name or a table.

    It is tried on a small problem that suits it. If none of the usual ones does, give a `model` and a `payoff`
    that pays often, and, for an estimator, their true `value`.
    """
    if kind not in REQUIRED:
        raise JobError(f"unknown kind '{kind}'. {suggest(kind, REQUIRED)}")
    subject = Subject.of(kind, component, model, payoff, value)
    return [Check(function.__name__.replace("_", "-"), function, subject) for function in _CHECKS[kind](subject)]


def check(kind: str, component: Any, **problem: Any) -> None:
    """Run all of `checks`, and raise one `AssertionError` that names each failure."""
    failures = []
    for one in checks(kind, component, **problem):
        try:
            one()
        except Exception as error:
            failures.append(f"{one}: {error}" if isinstance(error, AssertionError) else f"{one}: {error!r}")
    if failures:
        raise AssertionError("\n".join(failures))
