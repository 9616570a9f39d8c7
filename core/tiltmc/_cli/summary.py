"""A result as a few readable lines."""

import math

from tiltmc._result import Result


def to_precision(number: float, error: float) -> str:
    """Show `number` down to the second digit of its error."""
    if not (error > 0 and math.isfinite(error) and math.isfinite(number)):
        return f"{number:.12g}"
    digits = math.floor(math.log10(max(abs(number), error))) - math.floor(math.log10(error)) + 2
    return f"{number:#.{min(digits, 16)}g}".rstrip(".") if number else "0"


def summary(result: Result) -> str:
    low, high = (to_precision(end, result.stderr) for end in result.interval)
    rows = {
        "value": f"{to_precision(result.value, result.stderr)} +/- {result.stderr:.2g} (standard error)",
        "interval": f"[{low}, {high}] at {100 * result.confidence:g}%",
        "status": f"{result.status}, {'reliable' if result.reliable else 'UNRELIABLE'}",
    }
    if math.isnan(result.value):
        rows |= {"value": "none", "interval": "none"}
    if result.samples:
        rows["method"] = ", ".join(f"{kind} {name}" for kind, name in result.diagnostics["method"].items())
    if "choice" in result.diagnostics:
        rows["choice"] = result.diagnostics["choice"]
    if result.reliable and result.variance_crude and result.variance > 0:
        gain = result.variance_crude / result.variance
        shown = f"{float(f'{gain:.2g}'):,.0f}" if 10 <= gain < 1e10 else f"{gain:.2g}"
        rows["gain"] = f"plain sampling needs {shown} times the samples for this error"
    rows["work"] = f"{result.samples:,} samples, {result.evaluations:,} evaluations, {result.seconds:.2f} s"
    rows["seed"] = str(result.seed)
    return "\n".join(f"{name:<10}{text}" for name, text in rows.items())
