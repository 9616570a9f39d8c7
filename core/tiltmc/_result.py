"""The result of a run."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import Any

import attrs
import numpy as np

from tiltmc._arrays import Array, plain
from tiltmc._errors import JobError
from tiltmc._estimate import Status
from tiltmc._files.jobs import read_table
from tiltmc._random import Stream
from tiltmc._samples import Samples, Source
from tiltmc._show import page, pictures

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
    _source: Source = attrs.field(factory=Source)

    @classmethod
    def load(cls, file: str | PathLike[str]) -> "Result":
        """Read a result that `tiltmc run --output`, or `json.dump` of `to_dict()`, saved."""
        saved = read_table(file)
        if not isinstance(saved.get("format"), int) or saved["format"] > FORMAT:
            raise JobError(f"{file} is not a result of format {FORMAT} or earlier")
        try:
            numbers = {
                name: math.nan if saved[name] is None else saved[name] for name in ("value", "stderr", "variance")
            }
            low, high = np.array(saved["interval"], float).tolist()
            parameter = None if saved["parameter"] is None else np.array(saved["parameter"], float)
            saved.update(numbers, interval=(low, high), parameter=parameter)
            return cls(**saved)
        except (KeyError, TypeError, ValueError) as error:
            raise JobError(f"{file} is not a whole result: {error}") from None

    def draw(self, count: int = 1000, seed: int | None = None) -> Samples:
        """Return weighted samples from the tuned law. The result's own seed is used if none is given."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise JobError(f"expected a whole number above 0, got {count!r}", "count")
        return self._source.draw(int(count), Stream(self.seed if seed is None else seed).child("draw"))

    def plot(self) -> Any:
        """Return a matplotlib figure of the run. It needs the `plot` extra."""
        pictures.require_matplotlib()
        from matplotlib import pyplot

        return pictures.draw(self, pyplot.figure)

    def _repr_html_(self) -> str:
        return page.table(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as strict JSON data. A number that is not finite becomes None."""
        return plain(attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "_source"))

    def __repr__(self) -> str:
        codes = [warning["code"] for warning in self.warnings]
        return (
            f"Result(value={self.value:.10g}, stderr={self.stderr:.2g}, status='{self.status}', "
            f"reliable={self.reliable}, warnings={codes})"
        )


class Interrupted(KeyboardInterrupt):
    """Raised on Ctrl-C during a run. `result` holds what was reached, and `earlier` a sweep's finished points."""

    def __init__(self, result: Result, earlier: Sequence[Result] = ()) -> None:
        super().__init__(result)
        self.result, self.earlier = result, list(earlier)
