"""The table of a book, which gains a row as each job ends."""

import json
from contextlib import suppress
from pathlib import Path

import attrs

from tiltmc._base.tables import Table
from tiltmc._files.output import write_whole
from tiltmc._results.result import Result
from tiltmc._results.table import csv_of, lines

_FIGURES = ("job", "value", "stderr", "low", "high")
_REMARKS = ("status", "reliable", "evaluations", "warnings", "seed", "error")
_SHOWN = "{:<{}}  {:>14}  {:>9}  {:<11}  {:<8}  {}"
_WIDEST_NAME = 48


def _error(result: Result) -> str:
    return next((warning["message"] for warning in result.warnings if warning["code"] == "failed"), "")


@attrs.define(eq=False)
class Sheet:
    """A CSV `file` grows by the usual columns. `save` then puts the rows in the book's order, with all columns."""

    file: Path | None
    keeps_json: bool = False
    width: int = 24
    rows: dict[int, list[Table]] = attrs.field(factory=dict)
    _texts: dict[int, str] = attrs.field(factory=dict)

    @property
    def _in_json(self) -> bool:
        return self.file is not None and self.file.suffix.lower() == ".json"

    def add(self, place: int, result: Result) -> str:
        """Return the row as a line to print, under the heading if it is the first."""
        names, *cells = lines([result])
        own = {"seed": result.seed if result.job else "", "error": _error(result)}
        rows = [dict(zip(map(str, names), line, strict=True)) | own for line in cells]
        first, self.rows[place] = not self.rows, rows
        if self.keeps_json or self._in_json:
            self._texts[place] = json.dumps(result.to_dict(), allow_nan=False)
        if self.file and not self._in_json and (self.file.is_file() or not self.file.exists()):
            columns = [*_FIGURES, *_REMARKS]
            text = csv_of([columns] * first + [[row.get(name, "") for name in columns] for row in rows])
            # `save` tries again, and reports a file that cannot be written.
            with suppress(OSError), self.file.open("w" if first else "a", encoding="utf-8", newline="") as file:
                file.write(text)
        width = min(self.width, _WIDEST_NAME)
        heading = _SHOWN.format("job", width, "value", "stderr", "status", "reliable", "warnings") + "\n"
        figures = f"{result.value:.7g}", f"{result.stderr:.2g}", result.status, str(result.reliable)
        return heading * first + _SHOWN.format(rows[-1]["job"], width, *figures, rows[-1]["warnings"]).rstrip()

    def as_json(self) -> str:
        return "[" + ",\n".join(text for _, text in sorted(self._texts.items())) + "]"

    def as_csv(self) -> str:
        rows = [row for place in sorted(self.rows) for row in self.rows[place]]
        further = dict.fromkeys(name for row in rows for name in row if name not in (*_FIGURES, *_REMARKS))
        columns = [*_FIGURES, *further, *_REMARKS]
        return csv_of([columns, *([row.get(name, "") for name in columns] for row in rows)])

    def save(self) -> None:
        if self.file and self.rows:
            write_whole(self.file, self.as_json() + "\n" if self._in_json else self.as_csv())
