"""What an estimator returns."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import attrs

from tiltmc._base.arrays import Array
from tiltmc._base.notice import Notice
from tiltmc._base.random import Stream
from tiltmc._base.tables import ReadOnlyTable
from tiltmc._protocols.problem import Integrand, Problem, Tilted

Status = Literal["converged", "completed", "budget", "interrupted", "failed"]


@attrs.frozen(eq=False)
class Part:
    """One of the series whose means sum to an estimate, such as a level. Sensitivities sample it again.

    `like` turns a problem near the run's own into what `law` would sample for that one; None leaves it as it is.
    What the sum leaves out is about `beyond` times this part's mean, plus `gap`. `whole` is the problem itself under
    this part's law, if there is such a thing.
    """

    law: Tilted
    stream: Stream
    samples: int
    like: Callable[[Problem], Problem] | None = None
    beyond: float = 0.0
    gap: float = 0.0
    whole: Tilted | None = None

    def of(self, problem: Problem) -> Problem:
        return self.like(problem) if self.like else problem


@attrs.frozen(eq=False, kw_only=True)
class Estimate:
    """An answer with its error. The fields mean what they do in a `Result`.

    `law` and `stream` gave the samples, if they came from one series; otherwise `parts` may tell how. `fields` holds
    those of a result that only some estimators give, such as `levels`. `slopes` are the value's derivatives in the
    keys of a `DifferentiableModel`.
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
    parts: Sequence[Part] = ()
    fields: ReadOnlyTable = attrs.field(factory=dict)
    diagnostics: ReadOnlyTable = attrs.field(factory=dict)
    notices: tuple[Notice, ...] = ()
    slopes: Sequence["Estimate"] = ()

    @property
    def half_width(self) -> float:
        return (self.interval[1] - self.interval[0]) / 2

    @property
    def doubts(self) -> set[str]:
        """The codes of the notices that doubt the interval."""
        return {notice.code for notice in self.notices if notice.doubts}

    def sampled_parts(self, fewest: int = 0) -> Sequence[Part]:
        """Return its `parts`, or else its one series, with at least so many samples."""
        if not self.samples or self.status == "interrupted":
            return ()
        if self.parts or not (isinstance(self.law, Tilted) and self.stream):
            return self.parts
        return [Part(self.law, self.stream, max(self.samples, fewest), whole=self.law)]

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
