"""`tiltmc sweep`."""

import csv
import io
import json
import math
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tiltmc._cli.exits import DONE, DOUBTFUL, FAILED, INTERRUPTED, errors_as_exits, exit_status, say
from tiltmc._cli.options import AsJson, Changes, JobFile, Plugins, Workers, job_table, read_value
from tiltmc._errors import JobError

if TYPE_CHECKING:
    from tiltmc._result import Result

Over = Annotated[
    list[str],
    typer.Option(metavar="KEY=VALUES", help="A list, as in 100,130, or a range START:STOP:STEP. May be repeated."),
]
Output = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also save the table as CSV, or as JSON if so named.")
]

_MOST_IN_RANGE = 100_000


def _values(text: str) -> list[Any]:
    with suppress(InvalidOperation, ValueError):
        start, stop, step = map(Decimal, text.split(":"))
        if not (step and 0 <= (stop - start) / step < _MOST_IN_RANGE):
            return []
        return [read_value(str(start + at * step)) for at in range(int((stop - start) / step) + 1)]
    listed = read_value(f"[{text}]")
    return listed if isinstance(listed, list) else [read_value(part) for part in text.split(",")]


def _axes(over: list[str]) -> dict[str, list[Any]]:
    axes = {}
    for text in over:
        name, _, values = (part.strip() for part in text.partition("="))
        if name in axes or values.count(":") == 1 or not _values(values):
            raise JobError(f"--over takes each key once, as KEY=A,B,C or KEY=START:STOP:STEP; got '{text}'")
        axes[name] = _values(values)
    return axes


def _row(result: "Result") -> dict[str, Any]:
    row = result.diagnostics["point"] | {"value": result.value, "stderr": result.stderr}
    row |= {"low": result.interval[0], "high": result.interval[1]}
    extras = {
        "lower": result.lower,
        "upper": result.upper,
        "shortfall": result.shortfall,
        **(result.sensitivities or {}),
    }
    for name, figure in extras.items():
        label = f"d({name})" if "." in name else name
        row |= {label: figure["value"], f"{label} stderr": figure["stderr"]} if figure else {}
    codes = " ".join(warning["code"] for warning in result.warnings)
    return row | {
        "status": result.status,
        "reliable": result.reliable,
        "evaluations": result.evaluations,
        "warnings": codes,
    }


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from reading text as a formula."""
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    return (
        f"'{cell}" if isinstance(cell, str) and (cell[:1] in "\t\r" or cell.lstrip()[:1] in "=+-@") and cell else cell
    )


def _lines(results: list["Result"]) -> list[list[Any]]:
    rows = list(map(_row, results))
    names = list(max(rows, key=len, default=()))
    return [names, *([row.get(name, "") for name in names] for row in rows)]


def sweep(
    job: JobFile,
    over: Over,
    as_json: AsJson = False,
    output: Output = None,
    changes: Changes = None,
    workers: Workers = None,
    plugins: Plugins = None,
) -> None:
    """Run a job at each combination of some keys' values. Each point starts from its neighbour's tuned measure."""
    from tiltmc._files.output import check_writable, write_whole
    from tiltmc._show.progress import progress_bar
    from tiltmc._show.summary import aligned
    from tiltmc._sweep import each_point

    results: list[Result] = []
    statuses = {INTERRUPTED}
    with errors_as_exits():
        table = job_table(job, changes, workers, plugins)
        if output:
            check_writable(output, "--output", [job])
        with suppress(KeyboardInterrupt), progress_bar() as watch:
            results.extend(each_point(table, _axes(over), watch))
            statuses = set(map(exit_status, results))
        text = json.dumps([result.to_dict() for result in results], indent=2, allow_nan=False)
        shown = [[f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in line] for line in _lines(results)]
        say(text if as_json else aligned(shown))
        for result in results:
            for warning in result.warnings:
                say(f"warning [{warning['code']}] at {result.diagnostics['point']}: {warning['message']}", err=True)
        if output:
            csv.writer(sheet := io.StringIO()).writerows(map(_inert, line) for line in _lines(results))
            write_whole(output, text + "\n" if output.suffix.lower() == ".json" else sheet.getvalue())
    raise typer.Exit(next((status for status in (INTERRUPTED, FAILED, DOUBTFUL) if status in statuses), DONE))
