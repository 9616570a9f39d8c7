"""The result of a run."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING

import attrs
import numpy as np

from tiltmc._base.errors import JobError
from tiltmc._base.tables import Table
from tiltmc._files.jobs import read_table
from tiltmc._results import page, pictures
from tiltmc._results.record import FORMAT, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _fields(saved: Table) -> Table:
    numbers = {name: math.nan if saved[name] is None else saved[name] for name in ("value", "stderr", "variance")}
    low, high = np.array(saved["interval"], float).tolist()
    parameter = None if saved["parameter"] is None else np.array(saved["parameter"], float)
    return saved | numbers | {"interval": (low, high), "parameter": parameter}


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result(Record):
    """An estimate, whether to trust it, and the job that repeats it. docs/results.md explains each field."""

    @classmethod
    def load(cls, file: str | PathLike[str]) -> "Result":
        """Read a result that `tiltmc run --output`, or `json.dump` of `to_dict()`, saved."""
        saved = read_table(file)
        if not isinstance(saved.get("format"), int) or saved["format"] > FORMAT:
            raise JobError(f"{file} is not a result of format {FORMAT} or earlier")
        try:
            return cls(**_fields(saved))
        except (KeyError, TypeError, ValueError) as error:
            raise JobError(f"{file} is not a whole result: {error}") from None

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the run. It needs the `plot` extra."""
        pictures.require_matplotlib()
        from matplotlib import pyplot

        return pictures.draw(self, pyplot.figure)

    def _repr_html_(self) -> str:
        return page.table(self)

    def __repr__(self) -> str:
        codes = [warning["code"] for warning in self.warnings]
        return (
            f"Result(value={self.value:.10g}, stderr={self.stderr:.2g}, status='{self.status}', "
            f"reliable={self.reliable}, warnings={codes})"
        )


def restored(saved: Table) -> Result:
    """Return the result whose `to_dict` this is."""
    return Result(**_fields(saved))


class Interrupted(KeyboardInterrupt):
    """Raised on Ctrl-C during a run. `result` holds what was reached, and `earlier` what a sweep or book finished."""

    def __init__(self, result: Result, earlier: Sequence[Result] = ()) -> None:
        super().__init__(result)
        self.result, self.earlier = result, list(earlier)
