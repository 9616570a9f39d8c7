"""A progress bar on standard error, which appears only on long runs in a terminal."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tiltmc._estimate import Estimate
from tiltmc._run import Run

_QUIET_SECONDS = 1.0


def _share_done(run: Run, estimate: Estimate) -> float:
    settings = run.settings
    if settings.samples:
        goal = estimate.samples / settings.samples
    else:
        goal = (settings.tolerance(estimate.value) / estimate.half_width) ** 2 if estimate.half_width > 0 else 0
    return min(max(goal, run.spent), 1.0)


@contextmanager
def progress_bar() -> Iterator[Callable[[Run, Estimate | None], None] | None]:
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules or os.environ.get("FORCE_COLOR")):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TextColumn("{task.fields[count]}"),
        TimeElapsedColumn(),
    )
    bar = Progress(*columns, console=console, transient=True, disable=not (console.is_terminal or console.is_jupyter))
    task = bar.add_task("tuning", total=None, count="")

    def watch(run: Run, estimate: Estimate | None) -> None:
        bar.update(task, count=f"{run.evaluations:,} evaluations")
        if estimate is not None and estimate.samples:
            text = f"{estimate.value:.7g} +/- {estimate.half_width:.2g}"
            bar.update(task, description=text, total=1.001, completed=_share_done(run, estimate))
        if run.seconds > _QUIET_SECONDS:
            bar.start()

    try:
        yield watch
    finally:
        if bar.live.is_started:
            bar.stop()
