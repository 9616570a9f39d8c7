"""Draw the manual's pictures. Run this file to rewrite them."""

import re
import sys
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import tiltmc
from manual import DOCS
from tiltmc._results import pictures

BLUE, ORANGE = pictures._BLUE, pictures._ORANGE


def idea():
    result = tiltmc.estimate({"type": "gaussian", "dim": 2}, {"type": "event", "when": "sum(x) > 5.66"}, seed=1)
    figure = Figure(figsize=(8, 4.3), layout="constrained")
    panels = {"Plain samples": np.random.default_rng(1).standard_normal((1000, 2)), "Tuned": result.draw(1000).x}
    for axes, (title, x) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        inside = x.sum(axis=1) > 5.66
        axes.fill([-1.34, 7, 7], [7, 7, -1.34], color=ORANGE, alpha=0.15, linewidth=0)
        axes.scatter(*x.T, s=5, c=np.where(inside, ORANGE, BLUE).tolist())
        axes.set(title=f"{title}: {inside.sum()} of 1,000 in the region", xlim=(-4, 7), ylim=(-4, 7), aspect=1)
    return figure


def _panels(result, *panels):
    figure = Figure(figsize=(4.5 * len(panels), 3), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        panel(axes, result)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _results_of(page):
    names, results = {"__name__": "__main__"}, []
    for code in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
        results += [names["result"]] if "result" in names else []
    return results


def phoenix():
    titles = {"payment": "Expected discounted payment", "stop": "Chance of stopping"}
    return _panels(
        tiltmc.run(DOCS / "examples/phoenix.toml"), *(partial(pictures._flows, *one) for one in titles.items())
    )


def truss():
    folder = DOCS / "examples/truss"
    cards = [line.split() for line in (folder / "truss.inp").read_text().splitlines()]
    nodes = {words[0]: np.array(words[1:], float) for kind, *words in cards if kind == "node"}

    def sketch(axes, _):
        for _, start, end, area in (card for card in cards if card[0] == "bar"):
            axes.plot(
                *np.transpose([nodes[start], nodes[end]]), "o-", color=BLUE, linewidth=3 if "chord" in area else 1.5
            )
        for _, node, load in (card for card in cards if card[0] == "load"):
            arrow = {"arrowstyle": "->", "color": ORANGE}
            axes.annotate(load.strip("{}"), nodes[node], np.add(nodes[node], [0, 1.3]), arrowprops=arrow, ha="center")
        axes.set(aspect=1, ylim=(-0.5, 4), title="Chords (thick) and web (thin)")
        axes.axis("off")

    keys = {
        "outputs": ["sag", "stress"],
        "when": "sag > 0.012 or stress > strength",
        "templates": [folder / "truss.inp"],
    }
    solver = tiltmc.Program([sys.executable, str(folder / "truss.py"), "truss.inp"], **keys)
    return _panels(tiltmc.run(folder / "truss.toml", payoff=solver), sketch, pictures._importance)


def station():
    return _panels(next(one for one in _results_of("networks.md")[::-1] if one.curve), pictures._curve)


def plugin():
    return _panels(_results_of("tutorial.md")[-1], pictures._estimate)


if __name__ == "__main__":
    for draw in (idea, phoenix, truss, station, plugin):
        draw().savefig(DOCS / f"pictures/{draw.__name__}.png", dpi=90, metadata={"Software": None})
