"""What a result holds."""

import attrs
import numpy as np

from tiltmc._base.arrays import Array, plain
from tiltmc._base.errors import JobError
from tiltmc._base.random import Stream
from tiltmc._base.tables import Table
from tiltmc._protocols.estimate import Status
from tiltmc._results.samples import Samples, Source

FORMAT = 1


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Record:
    """The fields of a `Result`, which is all that its tables and pictures need."""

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
    diagnostics: Table
    job: Table
    seed: int
    versions: dict[str, str]
    measure: Table | None = None
    levels: list[Table] | None = None
    bias: float | None = None
    lower: dict[str, float] | None = None
    upper: dict[str, float] | None = None
    sensitivities: dict[str, Table] | None = None
    shortfall: Table | None = None
    values: dict[str, Table] | None = None
    cash_flows: list[Table] | None = None
    reliability_index: Table | None = None
    design_points: list[Table] | None = None
    curve: list[Table] | None = None
    format: int = FORMAT
    _source: Source = attrs.field(factory=Source)

    def __getattr__(self, name: str) -> None:
        """A result that an earlier version pickled lacks the fields that came later."""
        field = attrs.fields_dict(Record).get(name)
        if field is None or field.default is not None:
            raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")

    def draw(self, count: int = 1000, seed: int | None = None) -> Samples:
        """Return weighted samples from the tuned law. The result's own seed is used if none is given."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise JobError(f"expected a whole number above 0, got {count!r}", "count")
        return self._source.draw(int(count), Stream(self.seed if seed is None else seed).child("draw"))

    def to_dict(self) -> Table:
        """Return the fields as strict JSON data. A number that is not finite becomes None."""
        return plain(attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "_source"))
