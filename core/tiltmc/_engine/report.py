"""What a run has to tell beside its estimate. It reaches the result even after Ctrl-C."""

from collections.abc import Callable
from typing import Any

import attrs

from tiltmc._base.notice import Notice
from tiltmc._base.tables import Table
from tiltmc._engine.budget import Budget
from tiltmc._protocols.estimate import Estimate

Watch = Callable[[Budget, Estimate | None], None]

_LONGEST_HISTORY = 64  # enough points for a picture


@attrs.define(eq=False)
class Report:
    notices: list[Notice] = attrs.field(factory=list)
    diagnostics: Table = attrs.field(factory=dict)
    measure: Any = None

    def trace(self, estimate: Estimate) -> None:
        """Add an estimate to the history that pictures show, which is thinned so that it stays short."""
        if estimate.samples:
            point = {"samples": estimate.samples, "value": estimate.value, "interval": list(estimate.interval)}
            earlier = [old for old in self.diagnostics.get("history", ()) if old["samples"] < estimate.samples]
            self.diagnostics["history"] = [*(earlier if len(earlier) < _LONGEST_HISTORY else earlier[::2]), point]
