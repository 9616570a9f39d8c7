"""Compiled kernels, and the NumPy twins that stand in for them."""

from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from typing import Any, TypeVar

import attrs

F = TypeVar("F", bound=Callable[..., Any])


@attrs.frozen(eq=False)
class Kernels:
    """The compiled kernels that a block may use, as `name: "module:function"`, imported on first use."""

    compiled: Mapping[str, str] = attrs.field(factory=dict)

    def get(self, name: str, twin: F) -> F:
        """Return the kernel of that name, or else `twin`, which agrees with it to rounding."""
        return resolve_name(self.compiled[name]) if name in self.compiled else twin
