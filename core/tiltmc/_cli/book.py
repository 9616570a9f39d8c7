"""`tiltmc run` with several jobs, or a folder of them."""

from contextlib import closing, suppress
from functools import partial
from itertools import chain
from pathlib import Path

import typer

from tiltmc._app.book import EXECUTOR, each_job
from tiltmc._cli.exits import INTERRUPTED, exit_status, say, worst
from tiltmc._cli.options import check_outputs, load_plugins, read_changes
from tiltmc._config.job import Job, make_job
from tiltmc._config.keys import parsed, with_keys
from tiltmc._files.jobs import job_files, read_job, readable_jobs
from tiltmc._results.sheet import Sheet
from tiltmc._results.table import check_format


def run_book(
    paths: list[Path],
    changes: list[str],
    workers: int | None,
    plugins: list[Path],
    output: Path | None,
    checkpoint: Path | None,
    as_json: bool,
) -> int:
    """Print a row as each job ends, and return the exit status."""
    load_plugins(plugins)
    files = [file for path in paths for file in job_files(path)]
    wanted = read_changes(changes, workers)
    own = [(path, value) for path, value in wanted if parsed(path)[0] != "executor"]
    shared = with_keys({"executor": EXECUTOR}, (one for one in wanted if parsed(one[0])[0] == "executor"))

    def job_in(file: Path) -> Job:
        return make_job(with_keys(read_job(file), own) | {"executor": None})

    check_outputs(
        {"--output": output, "--checkpoint": checkpoint}, [*files, *plugins], chain([dict(own)], readable_jobs(files))
    )
    check_format(output)
    sheet, statuses = Sheet(output, as_json, max(len(str(file)) for file in files)), {INTERRUPTED}
    jobs = ((str(file), partial(job_in, file)) for file in files)
    try:
        with suppress(KeyboardInterrupt), closing(each_job(jobs, shared["executor"], checkpoint)) as results:
            seen = set()
            for place, result in results:
                seen.add(exit_status(result))
                line = sheet.add(place, result)
                with suppress(typer.Exit):  # a closed pipe must not end the book
                    say(line, err=as_json)
                for warning in result.warnings:
                    say(f"warning [{warning['code']}] in {files[place]}: {warning['message']}", err=True)
            statuses = seen
    finally:
        try:
            sheet.save()
        finally:
            if as_json and sheet.rows:
                say(sheet.as_json())
    return worst(statuses)
