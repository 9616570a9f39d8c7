"""The `tiltmc` command."""

from typing import Annotated

import typer

from tiltmc._cli import browse, compare, run, scaffold, sweep
from tiltmc._cli.exits import plain_warnings

app = typer.Typer(
    help="Monte Carlo with self-tuning importance sampling. Start with: tiltmc example basket > basket.toml",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("run")(run.run)
app.command("compare")(compare.compare)
app.command("sweep")(sweep.sweep)
app.command("list")(browse.list_components)
app.command("describe")(browse.describe)
app.command("example")(browse.example)
app.command("schema")(browse.schema)
app.command("new-plugin")(scaffold.new_plugin)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"tiltmc {version('tiltmc')}")
        raise typer.Exit


Version = Annotated[bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")]


@app.callback()
def _before(context: typer.Context, version: Version = False) -> None:
    context.with_resource(plain_warnings())


def main() -> None:
    app(prog_name="tiltmc")
