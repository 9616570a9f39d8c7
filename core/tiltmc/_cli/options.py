"""The arguments that several commands share."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from tiltmc._base.errors import JobError
from tiltmc._base.tables import Table

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A TOML or JSON job file.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the summary.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in payoff.strike=60. May be repeated."),
]
Workers = Annotated[int | None, typer.Option(min=1, metavar="N", help="The number of workers.")]
Checkpoint = Annotated[Path | None, typer.Option(metavar="FILE", help="Save progress here, and resume from it.")]
Plugins = Annotated[
    list[Path] | None, typer.Option("--plugin", metavar="FILE.py", help="Load a plugin from a file. May be repeated.")
]


def read_value(text: str) -> object:
    """Read a TOML value. Anything else is text, so that names and expressions need no quotes."""
    import tomllib

    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def load_plugins(files: list[Path] | None) -> None:
    from tiltmc._config.registry import load_file

    for file in files or ():
        load_file(file)


def read_changes(changes: list[str] | None, workers: int | None) -> list[tuple[str, object]]:
    """Return the paths and values of the keys that `--set` and `--workers` change."""
    found: list[tuple[str, object]] = []
    for change in changes or ():
        path, equals, text = change.partition("=")
        if not equals or not path.strip():
            raise JobError(f"--set takes KEY=VALUE, as in payoff.strike=60; got '{change}'")
        found.append((path, read_value(text)))
    return found if workers is None else [*found, ("executor.workers", workers)]


def job_table(file: Path, changes: list[str] | None, workers: int | None, plugins: list[Path] | None) -> Table:
    from tiltmc._config.keys import with_keys
    from tiltmc._files.jobs import read_job

    load_plugins(plugins)
    return with_keys(read_job(file), read_changes(changes, workers))


def check_outputs(outputs: dict[str, Path | None], files: list[Path], tables: Iterable[Table]) -> None:
    """Refuse to write over another output, the `files`, a file that the jobs' `tables` name, or a plugin's module."""
    from tiltmc._files.jobs import files_named
    from tiltmc._files.output import check_writable

    taken = {*files, *(file for table in tables for file in files_named(table))}
    for option, path in outputs.items():
        if path:
            modules = list(sys.modules.values()) if path.suffix == ".py" else []
            check_writable(path, option, [*taken, *(Path(getattr(one, "__file__", None) or "") for one in modules)])
            taken.add(path)
