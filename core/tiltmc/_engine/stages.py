"""A run's stages. Each has random streams of its own, so looking one up in a checkpoint changes no later number."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import attrs

from tiltmc._base.arrays import Array
from tiltmc._base.notice import Notice
from tiltmc._base.random import Stream
from tiltmc._base.tables import Table
from tiltmc._checkpoints.journal import Journal, as_stored
from tiltmc._engine.budget import Budget
from tiltmc._engine.report import Report

T = TypeVar("T")

_ANSWERS = "answers of the stage under way"
_MOST_ANSWERS = 4096  # of a few hundred rows each, which keeps a checkpoint under some tens of MB


@attrs.define(eq=False)
class Stages:
    """`name` is that of the stage under way, and `streams` counts the streams that it has taken."""

    budget: Budget
    report: Report
    journal: Journal | None = None
    name: str = ""
    streams: int = 0

    def stream(self, name: str | int | None = None) -> Stream:
        """Return a new random stream, independent of all before it; or the one of that name."""
        self.streams += name is None
        return (
            Stream(self.budget.settings.seed or 0).child(self.name).child(self.streams if name is None else f"/{name}")
        )

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Run a stage of tuning, or look its outcome up in the checkpoint.

        The outcome must be made of numbers, text, arrays, lists and dicts. None means failure, and is not kept.
        """
        budget, report, journal = self.budget, self.report, None if self.name else self.journal
        if journal and (kept := journal.stages.get(name)):
            budget.evaluations, budget.work = budget.evaluations + kept["evaluations"], budget.work + kept["numbers"]
            report.notices += [Notice(*notice) for notice in kept["notices"]]
            report.diagnostics |= kept["diagnostics"]
            return kept["outcome"]
        outer, streams, evaluations, numbers = self.name, self.streams, budget.evaluations, budget.work
        notices, known = len(report.notices), dict(report.diagnostics)
        self.name, self.streams = f"{outer}/{name}", 0
        try:
            outcome = as_stored(compute())
        finally:
            self.name, self.streams = outer, streams
        if journal and outcome is not None:
            journal.stages[name] = {
                "outcome": outcome,
                "evaluations": budget.evaluations - evaluations,
                "numbers": budget.work - numbers,
                "notices": [attrs.astuple(notice) for notice in report.notices[notices:]],
                "diagnostics": {key: item for key, item in report.diagnostics.items() if item is not known.get(key)},
            }
            journal.stages.pop(_ANSWERS, None)
            journal.save()
        return outcome

    @property
    def keeps_answers(self) -> bool:
        return bool(self.journal and self.name)

    @property
    def answers(self) -> Mapping[str, Array]:
        """What a slow function has returned in this stage. A stage that was cut is done again, but looks these up."""
        return self.journal.stages.get(_ANSWERS, {}) if self.journal and self.name else {}

    def keep_answer(self, name: str, answer: Array) -> None:
        if self.journal and len(self.answers) < _MOST_ANSWERS:
            self.journal.stages.setdefault(_ANSWERS, {})[name] = answer
            if self.journal.due:
                self.journal.save()

    def recall(self, name: str, held: int, wanted: int, *, beyond: bool = True) -> Table | None:
        """Return the stored mark from which a series that holds `held` samples should go on, if there is one."""
        if self.name or not self.journal or wanted <= held:
            return None
        return self.journal.nearest(name, held, wanted, beyond and not self.budget.settings.samples)

    def mark(self, name: str, samples: int, state: Callable[[], Mapping[str, object]], *, read: bool) -> None:
        """Store a series' state: always at a count that is `read`, and otherwise every few seconds."""
        if self.journal and not self.name and samples and (read or self.journal.due):
            self.journal.mark(name, as_stored(state()) | {"samples": samples, "read": read})
