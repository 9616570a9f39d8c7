"""A result as a few readable lines."""

import math
from collections.abc import Sequence
from typing import Any

from tiltmc._results.record import Record

_MOST_POINTS, _MOST_INPUTS = 4, 6  # what a glance takes in; the result has them all


def to_precision(number: float, error: float) -> str:
    """Show `number` down to the second digit of its error."""
    if not (error > 0 and math.isfinite(error) and math.isfinite(number)):
        return f"{number:.12g}"
    digits = math.floor(math.log10(max(abs(number), error))) - math.floor(math.log10(error)) + 2
    return f"{number:#.{min(digits, 16)}g}".rstrip(".") if number else "0"


def aligned(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _figure(value: float | list[float] | None, stderr: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_figure, value, stderr))
    return "none" if value is None else f"{to_precision(value, stderr)} +/- {stderr:.2g}"


def _index(number: float | None) -> str:
    return f"{number:.3f}" if number is not None and math.isfinite(number) else "unbounded"


def _reliability(result: Record) -> dict[str, str]:
    rows, points = {}, result.design_points or []
    if (index := result.reliability_index) and not math.isnan(result.value):
        low, high = map(_index, index["interval"])
        rows["reliability index"] = f"{_index(index['value'])}, in [{low}, {high}]"
    for at, point in enumerate(points[:_MOST_POINTS], 1):
        names = sorted(shares := point["importance"], key=lambda name: -shares[name])
        inputs = [f"{name} = {point['inputs'][name]:.5g} ({shares[name]:.0%})" for name in names[:_MOST_INPUTS]]
        title = "design point" if len(points) == 1 else f"design point {at} of {len(points)}"
        rows[title] = f"beta {point['beta']:.3f}, at {', '.join(inputs)}{', ...' * (len(names) > _MOST_INPUTS)}"
    return rows


def rows_of(result: Record) -> list[tuple[str, str]]:
    low, high = (to_precision(end, result.stderr) for end in result.interval)
    rows = {
        "value": f"{to_precision(result.value, result.stderr)} +/- {result.stderr:.2g} (standard error)",
        "interval": f"[{low}, {high}] at {100 * result.confidence:g}%",
        "status": f"{result.status}, {'reliable' if result.reliable else 'UNRELIABLE'}",
    }
    if math.isnan(result.value):
        rows |= {"value": "none", "interval": "none"}
    rows |= _reliability(result)
    figures = {"lower": result.lower, "upper": result.upper, "shortfall": result.shortfall}
    figures |= {f"value of {name}": figure for name, figure in (result.values or {}).items()}
    figures |= {f"at t = {point['time']:.10g}": point for point in result.curve or ()}
    figures |= {f"d({name})": figure for name, figure in (result.sensitivities or {}).items()}
    rows |= {name: _figure(figure["value"], figure["stderr"]) for name, figure in figures.items() if figure}
    if result.levels:
        rows["bias"] = (
            f"{result.bias:.2g}, within the interval; the finest level has {result.levels[-1]['steps']:,} steps"
        )
    if "assets" in result.diagnostics:
        counts = {name: result.diagnostics[f"{name}s"] for name in ("asset", "date")}
        rows["market"] = ", ".join(f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())
    rows |= {path: f"from {read}" for path, read in result.diagnostics.get("files", {}).items()}
    if result.samples:
        rows["method"] = ", ".join(f"{kind} {name}" for kind, name in result.diagnostics["method"].items())
    if "choice" in result.diagnostics:
        rows["choice"] = result.diagnostics["choice"]
    if result.reliable and result.variance_crude and result.variance > 0:
        gain = result.variance_crude / result.variance
        shown = f"{float(f'{gain:.2g}'):,.0f}" if 10 <= gain < 1e10 else f"{gain:.2g}"
        rows["gain"] = f"plain sampling needs {shown} times the samples for this error"
    rows["work"] = f"{result.samples:,} samples, {result.evaluations:,} evaluations, {result.seconds:.2f} s"
    if "reused" in (counts := result.diagnostics):
        rows["runs"] = f"{counts['runs']:,} done, {counts['failed']:,} failed, {counts['reused']:,} reused from the log"
    rows["seed"] = str(result.seed)
    return list(rows.items())


def summary(result: Record) -> str:
    return aligned(rows_of(result))
