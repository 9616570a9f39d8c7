"""`tiltmc compare`."""

import json

from tiltmc._base.tables import Table
from tiltmc._cli.exits import errors_as_exits, say
from tiltmc._cli.options import AsJson, Changes, JobFile, Plugins, Workers, job_table

_USUAL_SAMPLES = 65_536
_KINDS = ("estimator", "measure", "optimizer", "sampler")
_HEADINGS = (*_KINDS, "value", "error", "variance", "seconds", "speed-up", "notes")


def _cells(row: Table) -> list[str]:
    from tiltmc._results.summary import to_precision

    names = [str(row["method"].get(kind, "-")) for kind in _KINDS]
    if "error" in row:
        return [*names, *["-"] * 5, row["error"]]
    notes = ["the job's own"] * row["method"]["own"] + ["UNRELIABLE"] * (not row["reliable"])
    return [
        *names,
        to_precision(row["value"], row["stderr"]),
        f"{row['stderr']:.2g}",
        f"{row['variance']:.3g}",
        f"{row['seconds']:.3f}",
        "-" if row["speed_up"] is None else f"{row['speed_up']:.3g}",
        ", ".join(notes + [warning["code"] for warning in row["warnings"]]),
    ]


def compare(
    job: JobFile, as_json: AsJson = False, changes: Changes = None, workers: Workers = None, plugins: Plugins = None
) -> None:
    """Run a job under every method that applies, and set the results side by side.

    Each draws the job's `samples`, or 65,536. The speed-up is the time that plain sampling would take to
    reach the same error, over the method's time with tuning.
    """
    from rich.console import Console

    from tiltmc._app.compare import compare as compare_methods
    from tiltmc._base.arrays import plain
    from tiltmc._results.summary import aligned

    with errors_as_exits(), Console(stderr=True).status("comparing"):
        table = job_table(job, changes, workers, plugins)
        rows = compare_methods(table, table.get("samples", _USUAL_SAMPLES))
    say(json.dumps(plain(rows), indent=2, allow_nan=False) if as_json else aligned([_HEADINGS, *map(_cells, rows)]))
