"""`tiltmc run`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from tiltmc._cli.exits import errors_as_exits, exit_status
from tiltmc._cli.options import AsJson, Changes, JobFile, Workers, job_table
from tiltmc._cli.output import check_writable, write_whole
from tiltmc._cli.summary import summary
from tiltmc._execute import execute
from tiltmc._job import make_job

Output = Annotated[Path | None, typer.Option(metavar="FILE", help="Also save the result as JSON.")]


def run(
    job: JobFile,
    as_json: AsJson = False,
    output: Output = None,
    changes: Changes = None,
    workers: Workers = None,
) -> None:
    """Run a job and print its result.

    Exit status: 0 done and reliable; 1 the run failed; 2 bad job or usage; 3 unreliable or short of its
    tolerance; 130 interrupted, with the partial result printed.
    """
    from tiltmc._progress import progress_bar

    with errors_as_exits():
        checked = make_job(job_table(job, changes, workers))
        if output:
            check_writable(output, job)
        with progress_bar() as watch:
            result = execute(checked, watch)
        text = json.dumps(result.to_dict(), indent=2, allow_nan=False)
        typer.echo(text if as_json else summary(result))
        for warning in result.warnings:
            typer.echo(f"warning [{warning['code']}]: {warning['message']}", err=True)
        if output:
            write_whole(output, text + "\n")
    raise typer.Exit(exit_status(result))
