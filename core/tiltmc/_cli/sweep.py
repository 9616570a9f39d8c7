"""`tiltmc sweep`."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tiltmc._base.errors import JobError
from tiltmc._base.tables import Table
from tiltmc._cli.exits import INTERRUPTED, deliver, errors_as_exits, exit_status, worst
from tiltmc._cli.options import (
    AsJson,
    Changes,
    Checkpoint,
    JobFile,
    Plugins,
    Workers,
    check_outputs,
    job_table,
    read_value,
)
from tiltmc._results.table import as_csv, check_format, lines

if TYPE_CHECKING:
    from tiltmc._results.result import Result

Over = Annotated[
    list[str],
    typer.Option(metavar="KEY=VALUES", help="A list, as in 100,130, or a range START:STOP:STEP. May be repeated."),
]
Output = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also save the table as CSV, or as JSON if so named.")
]

_MOST_IN_RANGE = 100_000


def _range(text: str) -> list[object]:
    try:
        start, stop, step = map(Decimal, text.split(":"))
        steps = (stop - start) / step if step else None
    except (ArithmeticError, ValueError):
        raise JobError(f"a range has three numbers, START:STOP:STEP, as in 100:130:10; got '{text}'") from None
    if steps is None:
        raise JobError(f"the range {text} has a step of 0")
    if steps < 0:
        raise JobError(f"the range {text} steps away from its end; write {start}:{stop}:{-step}")
    if steps >= _MOST_IN_RANGE:
        raise JobError(f"the range {text} has more than {_MOST_IN_RANGE:,} points; take a longer step")
    return [read_value(str(start + at * step)) for at in range(int(steps) + 1)]


def _values(text: str) -> list[object]:
    if ":" in text and re.fullmatch(r"[-+\d.:_eE%\s]+", text):
        return _range(text)
    listed = read_value(f"[{text}]")
    return listed if isinstance(listed, list) else [read_value(part) for part in text.split(",")]


def _axes(over: list[str]) -> dict[str, list[object]]:
    axes = {}
    for text in over:
        name, _, values = (part.strip() for part in text.partition("="))
        if not name or not values:
            raise JobError(f"--over takes KEY=A,B,C or KEY=START:STOP:STEP; got '{text}'")
        if name in axes:
            raise JobError(f"--over names {name} twice; give all its values in one list")
        try:
            axes[name] = _values(values)
        except JobError as error:
            raise error.under(f"--over {name}") from None
    return axes


def _variants(table: Table, axes: dict[str, list[object]]) -> Iterator[Table]:
    """Yield the job, and the job with each value that may name a file."""
    from tiltmc._config.keys import with_key

    yield table
    for name, values in axes.items():
        for value in values:
            with suppress(JobError):
                yield from [with_key(table, name, value)] if isinstance(value, str | dict | list) else ()


def sweep(
    job: JobFile,
    over: Over,
    as_json: AsJson = False,
    output: Output = None,
    changes: Changes = None,
    workers: Workers = None,
    plugins: Plugins = None,
    checkpoint: Checkpoint = None,
) -> None:
    """Run a job at each combination of some keys' values. Each point starts from its neighbour's tuned measure."""
    from tiltmc._app.sweep import each_point
    from tiltmc._results.progress import progress_bar
    from tiltmc._results.summary import aligned

    results: list[Result] = []
    statuses = {INTERRUPTED}
    with errors_as_exits():
        table, axes = job_table(job, changes, workers, plugins), _axes(over)
        check_outputs({"--output": output, "--checkpoint": checkpoint}, [job, *(plugins or ())], _variants(table, axes))
        check_format(output)
        with suppress(KeyboardInterrupt), progress_bar() as watch:
            results.extend(each_point(table, axes, watch, checkpoint))
            statuses = set(map(exit_status, results))
        text = json.dumps([result.to_dict() for result in results], indent=2, allow_nan=False)
        shown = [[f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in line] for line in lines(results)]
        deliver(
            {output: lambda: text + "\n" if output and output.suffix.lower() == ".json" else as_csv(results)},
            text if as_json else aligned(shown),
            (
                f"warning [{warning['code']}] at {result.diagnostics['point']}: {warning['message']}"
                for result in results
                for warning in result.warnings
            ),
        )
    raise typer.Exit(worst(statuses))
