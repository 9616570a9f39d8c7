"""A result's pictures. Each panel is drawn only where the result has what it shows."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, RunError
from tiltmc._results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#9a9a9a"
_MOST_LINES = 12
_POINTS = 1500


def require_matplotlib() -> None:
    if not find_spec("matplotlib"):
        raise JobError("pictures need matplotlib. Install it with: pip install 'tiltmc[plot]'")


def _estimate(axes: "Axes", result: Record) -> None:
    history = result.diagnostics.get("history") or [
        {"samples": max(result.samples, 1), "value": result.value, "interval": result.interval}
    ]
    samples, values = ([point[name] for point in history] for name in ("samples", "value"))
    lows, highs = np.array([point["interval"] for point in history], float).T
    axes.fill_between(samples, lows, highs, color=_BLUE, alpha=0.2, linewidth=0)
    axes.vlines(samples, lows, highs, color=_BLUE, alpha=0.5)
    axes.plot(samples, values, "o-", color=_BLUE, markersize=3)
    axes.set(title=f"Estimate, with its {100 * result.confidence:g}% band", xlabel="samples", xscale="log")
    axes.set_xlim(10 ** np.floor(np.log10(samples[0] / 1.1)), 10 ** np.ceil(np.log10(samples[-1] * 1.1)))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.ticklabel_format(axis="y", useOffset=False)


def _parameter(axes: "Axes", result: Record) -> None:
    history = result.diagnostics.get("tuning", ())
    if len(history) > 1:
        thetas = np.array([step["parameter"] for step in history], float)
        largest = np.argsort(-np.abs(thetas[-1]))[:_MOST_LINES]
        axes.plot([step["evaluations"] for step in history], thetas[:, largest], ".-", linewidth=1)
        axes.set(title="Path of the parameter", xlabel="evaluations")
    elif (table := (result.measure or {}).get("table")) is not None:
        axes.hist(table, bins=40, color=_BLUE, log=True)
        axes.set(title="Tuned tilt, over its bins", xlabel="tilt", ylabel="bins")
    else:
        axes.axhline(0, color=_GREY, linewidth=0.8)
        axes.plot(np.asarray(result.parameter), ".", color=_BLUE)
        axes.set(title="Tuned parameter", xlabel="entry")
        axes.locator_params(axis="x", integer=True)


def _tail(axes: "Axes", result: Record) -> None:
    shares = np.array(result.diagnostics["largest_shares"], float)[::-1]
    ranks = np.arange(1, len(shares) + 1)
    axes.loglog(ranks, shares, ".", color=_BLUE, label="largest weighted values")
    axes.loglog(
        ranks, shares[-1] * (len(shares) / ranks) ** 0.5, "--", color=_ORANGE, label="as steep: no finite variance"
    )
    axes.set(title="Tail of the weights", xlabel="rank", ylabel="share of the sum")
    axes.legend()


def _regions(x: Array, paying: NDArray[np.bool_], axes: "Axes", _: Record) -> None:
    across, up = sorted(np.argsort(-x.std(axis=0) - np.abs(x.mean(axis=0) - np.median(x)), kind="stable")[:2])
    for chosen, colour, label in ((~paying, _GREY, "pays nothing"), (paying, _ORANGE, "pays")):
        axes.scatter(x[chosen, across], x[chosen, up], s=4, color=colour, label=label, alpha=0.7, linewidths=0)
    axes.set(title="Where the samples end", xlabel=f"x[{across}]", ylabel=f"x[{up}]")
    axes.legend(markerscale=3)


def _levels(axes: "Axes", result: Record) -> None:
    rows = [[row["steps"], row["mean"], row["stderr"]] for row in result.levels or ()]
    steps, means, errors = np.array(rows, float).T
    axes.plot(steps, np.abs(means), "o-", color=_BLUE, label="size of the level's mean")
    axes.plot(steps, errors, "s--", color=_ORANGE, label="its standard error")
    axes.set(title="Levels", xlabel="steps", xscale="log", yscale="log" if errors.any() else "linear")
    axes.legend()


def _bracket(axes: "Axes", result: Record) -> None:
    sides = {name: side for name in ("lower", "upper") if (side := getattr(result, name))}
    values, errors = np.array([[side["value"], side["stderr"]] for side in sides.values()]).T
    axes.axhspan(*result.interval, color=_BLUE, alpha=0.15, linewidth=0)
    axes.errorbar(list(sides), values, 2 * errors, fmt="o", color=_BLUE, capsize=6)
    axes.set(title="Bounds, with two standard errors", xlim=(-0.7, len(sides) - 0.3))
    axes.ticklabel_format(axis="y", useOffset=False)


def _flows(name: str, title: str, axes: "Axes", result: Record) -> None:
    times, means, errors = np.array(
        [[row[key] for key in ("time", name, f"{name}_stderr")] for row in result.cash_flows or ()]
    ).T
    width = 0.7 * np.diff(times).min(initial=max(times[-1], 1e-3) / 8)
    axes.bar(times, means, width, yerr=2 * errors, color=_BLUE if name == "payment" else _ORANGE, ecolor=_GREY)
    axes.set(title=title, xlabel="time")


def _curve(axes: "Axes", result: Record) -> None:
    rows = [[point["time"], point["value"], *point["interval"]] for point in result.curve or ()]
    times, values, lows, highs = np.array(rows, float).T
    axes.fill_between(times, lows, highs, color=_BLUE, alpha=0.2, linewidth=0)
    axes.plot(times, values, "o-", color=_BLUE, markersize=3)
    across, up = ("log" if 0 < 100 * one.min() < one.max() else "linear" for one in (times, values))
    axes.set(title=f"Curve, with its {100 * result.confidence:g}% band", xlabel="time", xscale=across, yscale=up)


def _importance(axes: "Axes", result: Record) -> None:
    points = (result.design_points or [])[:3]
    names = list(points[0]["importance"])
    shares = np.array([[point["importance"][name] for name in names] for point in points])
    shown, height = np.argsort(-shares.max(axis=0), kind="stable")[:_MOST_LINES], 0.8 / len(points)
    for at, (point, colour) in enumerate(zip(points, (_BLUE, _ORANGE, _GREY), strict=False)):
        places = np.arange(len(shown)) - 0.4 + (at + 0.5) * height
        axes.barh(places, shares[at, shown], height, color=colour, label=f"beta {point['beta']:.2f}")
    axes.set_yticks(range(len(shown)), [names[at] for at in shown])
    axes.set(title="Importance factors", xlabel="share at the design point", ylim=(len(shown) - 0.5, -0.5))
    axes.legend()


def draw(result: Record, new_figure: Callable[..., "Figure"]) -> "Figure":
    """Return a matplotlib figure of every panel that applies."""
    panels: list[Callable[[Axes, Record], None]] = [_curve, _estimate] if result.curve else [_estimate]
    panels += [_importance] * bool(result.design_points)
    panels += [_parameter] * (result.parameter is not None and len(result.parameter) > 0)
    panels += [_tail] * (len(result.diagnostics.get("largest_shares", ())) > 1)
    with suppress(RunError):
        x, values, _ = result.draw(_POINTS)
        panels += [partial(_regions, x, values != 0)] * (x.ndim == 2 and x.shape[1] > 1)
    panels += [_levels] * bool(result.levels) + [_bracket] * bool(result.lower or result.upper)
    for name, title in (("payment", "Expected discounted payment"), ("stop", "Chance of stopping")):
        panels += [partial(_flows, name, title)] * any(row[name] for row in result.cash_flows or ())
    rows, columns = -(-len(panels) // 2), min(len(panels), 2)
    figure = new_figure(figsize=(5 * columns, 3.4 * rows), layout="constrained")
    for at, panel in enumerate(panels):
        panel(axes := figure.add_subplot(rows, columns, at + 1), result)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
