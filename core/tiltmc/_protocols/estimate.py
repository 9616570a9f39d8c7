"""What an estimator returns."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs

from tiltmc._base.arrays import Array
from tiltmc._base.notice import Notice
from tiltmc._base.random import Stream
from tiltmc._protocols.problem import Integrand

Status = Literal["converged", "completed", "budget", "interrupted", "failed"]


@attrs.frozen(eq=False, kw_only=True)
class Estimate:
    """An answer with its error. The fields mean what they do in a `Result`.

    `law` and `stream` gave the samples, if they came from one series. `fields` holds those of a result that
    only some estimators give, such as `levels`.
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    samples: int
    status: Status = "budget"
    variance_crude: float | None = None
    parameter: Array | None = None
    law: Integrand | None = None
    stream: Stream | None = None
    fields: Mapping[str, Any] = attrs.field(factory=dict)
    diagnostics: Mapping[str, Any] = attrs.field(factory=dict)
    notices: tuple[Notice, ...] = ()

    @property
    def half_width(self) -> float:
        return (self.interval[1] - self.interval[0]) / 2

    @property
    def doubts(self) -> set[str]:
        """The codes of the notices that doubt the interval."""
        return {notice.code for notice in self.notices if notice.doubts}

    def noting(self, *notices: Notice, **diagnostics: Any) -> "Estimate":
        """Return this estimate with more notices and diagnostics."""
        return attrs.evolve(self, notices=self.notices + notices, diagnostics={**self.diagnostics, **diagnostics})


def no_estimate() -> Estimate:
    """Return the estimate of a run that stopped before it had two independent samples."""
    nan = float("nan")
    message = "The run stopped before it could estimate anything. Allow it more time or evaluations."
    return Estimate(
        value=nan, stderr=nan, interval=(nan, nan), samples=0, notices=(Notice("no-samples", message, True),)
    )
