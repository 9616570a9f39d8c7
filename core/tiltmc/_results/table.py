"""Results as the rows of a table, and as a file."""

import csv
import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from tiltmc._base.errors import JobError
from tiltmc._base.tables import Table

if TYPE_CHECKING:
    from tiltmc._results.result import Result

_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".tsv", ".html", ".toml", ".npy", ".parquet", ".pdf", ".yaml", ".yml")


def _row(result: "Result") -> Table:
    row = result.diagnostics.get("point", {}) | {"value": result.value, "stderr": result.stderr}
    row |= {"low": result.interval[0], "high": result.interval[1]}
    extras = {"lower": result.lower, "upper": result.upper, "shortfall": result.shortfall}
    for name, figure in (extras | (result.sensitivities or {})).items():
        label = f"d({name})" if "." in name else name
        row |= {label: figure["value"], f"{label} stderr": figure["stderr"]} if figure else {}
    row |= {"status": result.status, "reliable": result.reliable, "evaluations": result.evaluations}
    return row | {"warnings": " ".join(warning["code"] for warning in result.warnings)}


def _rows(result: "Result") -> list[Table]:
    """A curve has a row for each time. Only the last has the further figures, which are those of that time."""
    last = _row(result)
    if not result.curve:
        return [last]
    given = result.diagnostics.get("point", {})
    earlier = [
        given
        | {"time": one["time"], "value": one["value"], "stderr": one["stderr"]}
        | dict(zip(("low", "high"), one["interval"], strict=True))
        | {name: last[name] for name in ("status", "reliable", "warnings")}
        for one in result.curve[:-1]
    ]
    return [*earlier, given | {"time": result.curve[-1]["time"]} | last]


def _inert(cell: object) -> object:
    """Keep a spreadsheet from reading text as a formula."""
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    risky = isinstance(cell, str) and cell and (cell[:1] in "\t\r" or cell.lstrip()[:1] in "=+-@")
    return f"'{cell}" if risky else cell


def lines(results: list["Result"]) -> list[list[object]]:
    rows = [row for result in results for row in _rows(result)]
    names = list(max(rows, key=len, default=()))
    return [names, *([row.get(name, "") for name in names] for row in rows)]


def csv_of(table: Iterable[Iterable[object]]) -> str:
    csv.writer(sheet := io.StringIO()).writerows(map(_inert, line) for line in table)
    return sheet.getvalue()


def as_csv(results: list["Result"]) -> str:
    return csv_of(lines(results))


def check_format(output: Path | None) -> None:
    if output and output.suffix.lower() in _OTHER_FORMATS:
        raise JobError(f"--output writes JSON or CSV, not {output.suffix}; end the name in .json or .csv")
