"""The commands that show what is installed: `list`, `describe`, `example` and `schema`."""

import inspect
import json
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from tiltmc._cli.exits import errors_as_exits
from tiltmc._describe import job_schema, key_docs, summary
from tiltmc._errors import JobError, suggest
from tiltmc._job import Settings
from tiltmc._protocols import REQUIRED
from tiltmc._registry import catalog
from tiltmc._traits import needs

_PACKAGE = Path(__file__).parents[1]


def list_components() -> None:
    """List the installed models, payoffs and methods."""
    for kind in REQUIRED:
        typer.echo(kind)
        for name, cls in catalog().of_kind(kind).items():
            typer.echo(f"  {name:<20}{summary(cls)}")


def _description(title: str, cls: type) -> str:
    lines = [title, "", inspect.getdoc(cls) or "", ""]
    if needs(cls):
        lines += [f"Needs {'; '.join(sorted(needs(cls)))}.", ""]
    for doc in key_docs(cls):
        default = doc.default if doc.default in ("", "required") else f"default {doc.default}"
        lines.append(f"  {doc.name}: {doc.takes}" + (f" ({default})" if default else ""))
        lines += textwrap.wrap(doc.meaning, 100, initial_indent="      ", subsequent_indent="      ")
    return "\n".join(lines).rstrip()


def describe(name: Annotated[str, typer.Argument(help="A name from `tiltmc list`, or `job`.")]) -> None:
    """Show a component's keys, or with `job`, the top-level keys."""
    entries = catalog().entries.values()
    found = {f"{entry.name} ({entry.kind})": entry.cls for entry in entries if entry.name == name}
    found |= {"job": Settings} if name == "job" else {}
    with errors_as_exits():
        if not found:
            raise JobError(f"unknown component '{name}'. {suggest(name, {'job', *(e.name for e in entries)})}")
    typer.echo("\n\n".join(_description(title, cls) for title, cls in found.items()))


def example(name: Annotated[str | None, typer.Argument(help="Leave it out to list them.")] = None) -> None:
    """Print an example job."""
    # A wheel carries the examples; an editable install reads them from the checkout.
    folder = next(path for path in (_PACKAGE / "_examples", _PACKAGE.parents[1] / "docs/examples") if path.is_dir())
    jobs = {path.stem: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.toml"))}
    with errors_as_exits():
        if name is None:
            for known, text in jobs.items():
                typer.echo(f"{known:<20}{text.splitlines()[0].removeprefix('# ')}")
        elif name in jobs:
            typer.echo(jobs[name], nl=False)
        else:
            raise JobError(f"unknown example '{name}'. {suggest(name, jobs)}")


def schema() -> None:
    """Print the JSON schema of a job, for editors."""
    typer.echo(json.dumps(job_schema(), indent=2))
