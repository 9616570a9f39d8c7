"""All of one job's runs of a solver. None is made twice, and those that fail are weighed."""

import json
import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import RunError
from tiltmc._base.notice import Notice
from tiltmc._base.tables import Table
from tiltmc._protocols.estimate import Estimate
from tiltmc._protocols.executor import Mapper
from tiltmc._solvers.attempt import Attempt, described

_FIRST_RUNS = 10  # if all of these fail, the fault lies with the set-up, and not with the inputs
_FEWEST_FAILURES = 3  # effective ones, for a pilot's figure to count; a single heavy weight proves little


def _key(inputs: Table) -> str:
    return json.dumps(inputs, sort_keys=True)


@attrs.define(eq=False)
class Runs:
    """`counts` are of the runs `done` and `reused`, and of those among them that `failed`.

    `tally` is what a checkpoint keeps. It counts the `repeats` of inputs; and has, for each law, its samples, and the
    sum of the weights of those that failed and of their squares.
    """

    attempt: Attempt
    mapper: Mapper = map
    counts: Counter[str] = attrs.field(factory=Counter)
    tally: Table = attrs.field(factory=lambda: {"laws": {}, "failed": 0, "first": ""})
    _logged: dict[str, Table] = attrs.field(factory=dict)
    _known: dict[str, Table] = attrs.field(factory=dict)

    def evaluations(self, counted: int) -> int:
        """Mend a count: inputs that were asked for twice ran once, and a batch that was cut short is not in it."""
        return max(counted - int(self.tally.get("repeats", 0)), len(self._known))

    def remember(self, entries: Iterable[Table]) -> None:
        """Take a log's entries. A run that has since been repeated with success no longer counts as failed."""
        usable = (entry for entry in entries if not ("error" in entry and self.attempt.stop))
        self._logged = {_key(entry["inputs"]): entry for entry in sorted(usable, key=lambda one: "error" not in one)}

    def _keep(self, key: str, entry: Table, how: str) -> None:
        self._known[key] = {name: item for name, item in entry.items() if name != "inputs"}
        self.counts[how] += 1
        if "error" in entry:
            self.counts["failed"] += 1
            self.tally |= {"failed": self.tally["failed"] + 1, "first": self.tally["first"] or described(entry)}
            if self.counts["failed"] == len(self._known) == self.tally["failed"] == _FIRST_RUNS:
                again = " A log keeps failed runs, unless `on_error` is 'stop'." * bool(self.attempt.log)
                raise RunError(f"the first {_FIRST_RUNS} runs of the solver all failed.{again} {self.tally['first']}")

    def _attempted(self, wanted: list[Table], marks: Path) -> Iterator[tuple[Table, bool]]:
        """An executor gives up after a few deaths in one task. While each is a run's own, the rest are sent again."""
        attempt, at, deaths = attrs.evolve(self.attempt, marks=marks), 0, 0
        while at < len(wanted):
            try:
                for ended in self.mapper(attempt, enumerate(wanted[at:], at)):
                    at += 1
                    yield ended
            except RunError:
                if deaths == (deaths := len(list(marks.glob("*.died")))):
                    raise

    def entries(self, samples: list[Table]) -> list[Table]:
        """Return each sample's `outputs` or `error`, running the solver on those that are new."""
        keys = list(map(_key, samples))
        new = {key: inputs for key, inputs in zip(keys, samples, strict=True) if key not in self._known}
        if new:
            with tempfile.TemporaryDirectory(prefix="tiltmc-marks-", ignore_cleanup_errors=True) as marks:
                ended = self._attempted([one for key, one in new.items() if key not in self._logged], Path(marks))
                for key in new:
                    entry, logged = (self._logged[key], True) if key in self._logged else next(ended)
                    if self.attempt.log and not logged:
                        self.attempt.log.add(entry)
                    self._keep(key, entry, "reused" if key in self._logged else "done")
        self.tally["repeats"] = self.tally.get("repeats", 0) + len(keys) - len(new)
        return [self._known[key] for key in keys]

    def weigh(self, samples: Callable[[], list[Table]], log_weights: Array, law: str) -> None:
        """Count samples that were drawn from one law, and the weights of those whose runs failed."""
        failed = [] if not self.counts["failed"] else ["error" in self._known.get(_key(one), ()) for one in samples()]
        weights, sums = np.exp(log_weights[np.flatnonzero(failed)]), self.tally["laws"].get(law, (0, 0, 0))
        self.tally["laws"][law] = [sums[0] + len(log_weights), sums[1] + weights.sum(), sums[2] + weights @ weights]

    @property
    def _carried(self) -> float:
        """The probability of a failed run. A tuned law may avoid where they lie, so pilots have a say too."""
        laws = sorted(self.tally["laws"].values(), reverse=True)
        said = laws[:1] + [law for law in laws if law[1] ** 2 >= _FEWEST_FAILURES * law[2]]
        return max((float(total / count) for count, total, _ in said), default=math.nan)

    def reported(self, estimate: Estimate, counted_as: str) -> Estimate:
        """Return the estimate with the counts, and a notice of any failed runs. It has no law left to draw from."""
        failed, carried = self.tally["failed"], self._carried
        estimate = attrs.evolve(estimate, law=None).noting(
            runs=self.counts["done"], reused=self.counts["reused"], failed=failed
        )
        if not failed:
            return estimate
        share = "an unknown probability" if math.isnan(carried) else f"a probability of about {carried:.2g}"
        message = (
            f"{failed:,} of the solver's runs failed, and were counted as '{counted_as}'. They carry {share}, against "
            f"a half-width of {estimate.half_width:.2g}. The first: {self.tally['first']}"
        )
        notice = Notice("failed-runs", message, doubts=not carried <= estimate.half_width)
        return estimate.noting(notice, failed_probability=carried)
