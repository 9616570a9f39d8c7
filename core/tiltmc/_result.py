"""The result of a run."""

from typing import Any

import attrs

from tiltmc._arrays import Array, plain
from tiltmc._estimate import Status

FORMAT = 1


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result:
    """An estimate, whether to trust it, and the job that repeats it. docs/results.md explains each field."""

    value: float
    stderr: float
    interval: tuple[float, float]
    confidence: float
    status: Status
    reliable: bool
    warnings: list[dict[str, str]]
    samples: int
    evaluations: int
    seconds: float
    variance: float
    variance_crude: float | None
    parameter: Array | None
    diagnostics: dict[str, Any]
    job: dict[str, Any]
    seed: int
    versions: dict[str, str]
    measure: dict[str, Any] | None = None
    levels: list[dict[str, Any]] | None = None
    bias: float | None = None
    lower: dict[str, float] | None = None
    upper: dict[str, float] | None = None
    sensitivities: dict[str, dict[str, Any]] | None = None
    shortfall: dict[str, Any] | None = None
    format: int = FORMAT

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as strict JSON data. A number that is not finite becomes None."""
        return plain(attrs.asdict(self, recurse=False))

    def __repr__(self) -> str:
        codes = [warning["code"] for warning in self.warnings]
        return (
            f"Result(value={self.value:.10g}, stderr={self.stderr:.2g}, status='{self.status}', "
            f"reliable={self.reliable}, warnings={codes})"
        )


class Interrupted(KeyboardInterrupt):
    """Raised on Ctrl-C during a run. `result` holds what was reached."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
