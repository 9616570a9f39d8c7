"""`tiltmc run`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from tiltmc._base.errors import JobError
from tiltmc._cli.exits import deliver, errors_as_exits, exit_status, say
from tiltmc._cli.options import AsJson, Changes, Checkpoint, Plugins, Workers, check_outputs, job_table
from tiltmc._results.table import as_csv, check_format

JobFiles = Annotated[
    list[Path],
    typer.Argument(metavar="JOB...", help="A TOML or JSON job file; or several, or a folder.", show_default=False),
]
Output = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also save the result as JSON, or as CSV if so named.")
]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also save a page with pictures.")]
Command = Annotated[str | None, typer.Option("--program", metavar="COMMAND", help="What the payoff `program` runs.")]
Templates = Annotated[
    list[Path] | None,
    typer.Option("--template", metavar="FILE", help="A file to fill in for each run of the program. May be repeated."),
]
Log = Annotated[Path | None, typer.Option(metavar="FILE", help="Keep the program's runs here, and repeat none.")]


def run(
    job: JobFiles,
    as_json: AsJson = False,
    output: Output = None,
    changes: Changes = None,
    workers: Workers = None,
    plugins: Plugins = None,
    checkpoint: Checkpoint = None,
    report: Report = None,
    command: Command = None,
    templates: Templates = None,
    log: Log = None,
) -> None:
    """Run a job and print its result. Several jobs are spread over the workers, with a row for each.

    Exit status: 0 done and reliable; 1 the run failed; 2 bad job or usage; 3 unreliable or short of its
    tolerance; 130 interrupted, with the partial result printed.
    """
    from tiltmc._app.execute import execute
    from tiltmc._app.solving import equipped
    from tiltmc._cli.book import run_book
    from tiltmc._config.job import make_job
    from tiltmc._files.jobs import job_files
    from tiltmc._results import page, pictures, progress, summary

    with errors_as_exits():
        if len(job) > 1 or job_files(job[0]) != job:
            if report or command or templates or log:
                raise JobError("--report, --program, --template and --log serve one job; run that job alone")
            raise typer.Exit(run_book(job, changes or [], workers, plugins or [], output, checkpoint, as_json))
        checked = make_job(table := job_table(job[0], changes, workers, plugins))
        checked = equipped(checked, command=command, templates=templates, log=log)
        solver = [*map(Path, checked.components["payoff"].command.files)] if command else []
        outputs = {"--log": log, "--output": output, "--checkpoint": checkpoint, "--report": report}
        check_outputs(outputs, [*job, *(plugins or ()), *(templates or ()), *solver], [table])
        check_format(output)
        if report:
            pictures.require_matplotlib()
        with progress.progress_bar() as watch:
            result = execute(checked, watch, checkpoint, lambda: say(f"resuming from {checkpoint}", err=True))
        text = json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json or output else ""
        saved = as_csv([result]) if output and output.suffix.lower() == ".csv" else text + "\n"
        deliver(
            {output: lambda: saved, report: lambda: page.page(result)},
            text if as_json else summary.summary(result),
            (f"warning [{warning['code']}]: {warning['message']}" for warning in result.warnings),
        )
    raise typer.Exit(exit_status(result))
