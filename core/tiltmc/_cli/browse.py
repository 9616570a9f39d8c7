"""The commands that show what is installed: `list`, `describe`, `example` and `schema`."""

import inspect
import json
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from tiltmc._base.errors import JobError, suggest
from tiltmc._cli.exits import errors_as_exits, say
from tiltmc._cli.options import Plugins, load_plugins

_PACKAGE = Path(__file__).parents[1]


def list_components(plugins: Plugins = None) -> None:
    """List the installed models, payoffs and methods, and the plugin that each comes from."""
    from tiltmc._config.describe import summary
    from tiltmc._config.registry import catalog
    from tiltmc._protocols.component import REQUIRED

    with errors_as_exits():
        load_plugins(plugins)
    for kind in REQUIRED:
        say(kind)
        for entry in catalog().entries.values():
            if entry.kind == kind:
                say(f"  {entry.name:<19} {entry.owner:<17} {summary(entry.cls)}")


def _description(title: str, cls: type) -> str:
    from tiltmc._config.describe import key_docs
    from tiltmc._protocols.component import needs

    lines = [title, "", inspect.getdoc(cls) or "", ""]
    if needs(cls):
        lines += [f"Needs {'; '.join(sorted(needs(cls)))}.", ""]
    for doc in key_docs(cls):
        default = doc.default if doc.default in ("", "required") else f"default {doc.default}"
        lines.append(f"  {doc.name}: {doc.takes}" + (f" ({default})" if default else ""))
        lines += textwrap.wrap(doc.meaning, 100, initial_indent="      ", subsequent_indent="      ")
    return "\n".join(lines).rstrip()


def describe(
    name: Annotated[str, typer.Argument(help="A name from `tiltmc list`, or `job`.")], plugins: Plugins = None
) -> None:
    """Show a component's keys, or with `job`, the top-level keys."""
    from tiltmc._config.job import Settings
    from tiltmc._config.registry import canonical, catalog

    with errors_as_exits():
        load_plugins(plugins)
        entries = catalog().entries.values()
        found = {f"{entry.name} ({entry.kind})": entry.cls for entry in entries if entry.name == canonical(name)}
        found |= {"job": Settings} if name == "job" else {}
        if not found:
            raise JobError(f"unknown component '{name}'. {suggest(name, {'job', *(e.name for e in entries)})}")
    say("\n\n".join(_description(title, cls) for title, cls in found.items()))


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


def schema(plugins: Plugins = None) -> None:
    """Print the JSON schema of a job, for editors."""
    from tiltmc._config.describe import job_schema

    with errors_as_exits():
        load_plugins(plugins)
    typer.echo(json.dumps(job_schema(), indent=2))
