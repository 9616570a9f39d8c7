"""A progress bar on standard error, which appears only on long runs in a terminal."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tiltmc._engine.budget import Budget
from tiltmc._engine.report import Watch
from tiltmc._protocols.estimate import Estimate

_QUIET_SECONDS = 1.0


def _share_done(budget: Budget, estimate: Estimate) -> float:
    settings = budget.settings
    if settings.samples:
        goal = estimate.samples / settings.samples
    else:
        goal = (settings.tolerance(estimate.value) / estimate.half_width) ** 2 if estimate.half_width > 0 else 0
    return min(max(goal, budget.spent), 1.0)


@contextmanager
def progress_bar() -> Iterator[Watch | None]:
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules or os.environ.get("FORCE_COLOR")):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[count]}"), TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=True, disable=not (console.is_terminal or console.is_jupyter))
    task = bar.add_task("tuning", total=None, count="")

    def watch(budget: Budget, estimate: Estimate | None) -> None:
        runs = ", ".join(f"{budget.runs[how]:,} {how}" for how in ("done", "failed", "reused"))
        bar.update(task, count=f"runs: {runs}" if budget.runs else f"{budget.evaluations:,} evaluations")
        if estimate is not None and estimate.samples:
            text = f"{estimate.value:.7g} +/- {estimate.half_width:.2g}"
            bar.update(task, description=text, total=1.001, completed=_share_done(budget, estimate))
        if budget.seconds > _QUIET_SECONDS:
            bar.start()

    try:
        yield watch
    finally:
        if bar.live.is_started:
            bar.stop()
