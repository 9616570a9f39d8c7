"""The arguments that every command which takes a job shares."""

import copy
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from tiltmc._errors import JobError
from tiltmc._job import overridden
from tiltmc._jobfile import read_job

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML or JSON job file.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the summary.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in payoff.strike=60. May be repeated."),
]
Workers = Annotated[int | None, typer.Option(min=1, metavar="N", help="The number of workers.")]


def _value(text: str) -> Any:
    """Read a TOML value. Anything else is text, so that names and expressions need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def with_key(table: dict[str, Any], path: str, value: Any) -> dict[str, Any]:
    """Return a job's table with the key at a dotted path set."""
    *parents, last = path.strip().split(".")
    if not parents:
        return overridden(table, {last: value})
    table = inner = copy.copy(table)
    for depth, name in enumerate(parents):
        child = inner.get(name) or {}
        child = {"type": child} if isinstance(child, str) and depth == 0 else child
        if not isinstance(child, dict):
            raise JobError("is not a table, so --set cannot reach into it", ".".join(parents[: depth + 1]))
        inner[name] = inner = dict(child)
    inner[last] = value
    return table


def job_table(file: Path, changes: list[str] | None, workers: int | None) -> dict[str, Any]:
    table = read_job(file)
    for change in changes or ():
        path, equals, text = change.partition("=")
        if not equals or not path.strip():
            raise JobError(f"--set takes KEY=VALUE, as in payoff.strike=60; got '{change}'")
        table = with_key(table, path, _value(text))
    if workers is not None:
        table = with_key({"executor": "threads"} | table, "executor.workers", workers)
    return table
