"""The manual's generated pages, from the components' own declarations. Run this file to rewrite them."""

import inspect
from itertools import product
from pathlib import Path

from tiltmc._config.compose import complete
from tiltmc._config.describe import key_docs
from tiltmc._config.job import Settings, make_component
from tiltmc._config.registry import catalog
from tiltmc._protocols.component import REQUIRED, needs

DOCS = Path(__file__).parents[1] / "docs"
NOTE = "Generated from the components by `python tests/manual.py`."
GAUSSIAN = {"model": {"type": "gaussian", "dim": 2}, "payoff": {"type": "event", "when": "x[0] > 1"}}
MARKET = {"spot": 100, "vol": 0.2, "maturity": 1}
PUT = {"type": "put", "strike": 100}
SDE = {"type": "sde", "start": 0, "drift": 0, "diffusion": 1, "horizon": 1}
HIT = {"type": "hit", "target": "x >= 1"}
PROBLEMS = {
    "A fixed number of normals": GAUSSIAN,
    "Jumps": {"model": {"type": "poisson", "mean": [1]}, "payoff": GAUSSIAN["payoff"]},
    "A diffusion with `steps`": {"model": SDE | {"steps": 4}, "payoff": HIT},
    "A diffusion in continuous time": {"model": SDE, "payoff": HIT},
    "A chain in discrete time": {"model": {"type": "markov-chain", "matrix": [[1]], "start": 0}, "payoff": HIT},
    "A chain in continuous time": {"model": {"type": "ctmc", "generator": [[0]], "start": 0}, "payoff": HIT},
    "Early exercise": {"model": {"type": "black-scholes", **MARKET}, "payoff": PUT | {"exercise": "bermudan"}},
}
LEAST_KEYS = {
    "half-spaces": {"type": "half-spaces", "levels": -1, "softness": 1},
    "tilted-sum": {"type": "tilted-sum", "terms": [-8, 8], "level": 1},
    "tilted-defaults": {"type": "tilted-defaults", "thresholds": 1, "level": 0.5},
    "proposal": {"type": "proposal", "inputs": [{"dist": "norm"}]},
    "quantile": {"type": "quantile", "level": 0.99},
}


def names(kind):
    return [
        entry.name for entry in catalog().entries.values() if entry.kind == kind and entry.owner.startswith("tiltmc_")
    ]


def combinations(problem=GAUSSIAN):
    """Yield each estimator, measure and optimizer, and whether they work together on the problem."""
    parts = {kind: make_component(kind, table) for kind, table in problem.items()}
    kinds = ("estimator", "measure", "optimizer")
    for chosen in product(*map(names, kinds)):
        method = {
            kind: make_component(kind, LEAST_KEYS.get(name, name)) for kind, name in zip(kinds, chosen, strict=True)
        }
        yield *chosen, complete(parts | method) is not None


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines)


def combinations_page():
    parts = ["# Which methods go together", f"{NOTE} Any other combination is refused before sampling."]
    for title, problem in PROBLEMS.items():
        optimizers, estimators = {}, {}
        for estimator, measure, optimizer, allowed in combinations(problem):
            if allowed:
                optimizers.setdefault((measure, estimator), []).append(f"`{optimizer}`")
        for (measure, estimator), allowed in optimizers.items():
            estimators.setdefault((measure, ", ".join(allowed)), []).append(f"`{estimator}`")
        rows = sorted(([f"`{m}`", o, ", ".join(e)] for (m, o), e in estimators.items()), key=lambda row: row[0])
        parts += [f"## {title}", table(["measure", "optimizers", "estimators"], rows)]
    return "\n\n".join(parts) + "\n"


def keys_table(cls):
    rows = [[f"`{doc.name}`", doc.takes, doc.default, doc.meaning] for doc in key_docs(cls)]
    return [table(["key", "takes", "default", "meaning"], rows)] if rows else []


def reference_page():
    parts = ["# Job keys", f"{NOTE} `tiltmc describe NAME` prints the same.", "## Top level", *keys_table(Settings)]
    for kind in REQUIRED:
        parts.append(f"## {kind.capitalize()}s".replace("ys", "ies"))
        for name in names(kind):
            cls = catalog().find(kind, name)
            parts += [
                f"### `{name}`",
                inspect.getdoc(cls),
                f"In Python: `{cls.__module__.split('.')[0]}.{cls.__name__}`.",
            ]
            parts[-1] += f" Needs {'; '.join(sorted(needs(cls)))}." if needs(cls) else ""
            parts += keys_table(cls)
    return "\n\n".join(parts) + "\n"


PAGES = {"reference.md": reference_page, "methods/combinations.md": combinations_page}

if __name__ == "__main__":
    for page, text in PAGES.items():
        (DOCS / page).write_text(text(), encoding="utf-8")
