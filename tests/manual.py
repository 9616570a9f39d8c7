"""The manual's generated pages, from the components' own declarations. Run this file to rewrite them."""

import importlib
import inspect
from functools import partial
from itertools import product
from pathlib import Path
from typing import Protocol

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


PACKAGES = {
    "tiltmc": "The functions that run a job, the protocols that components meet, and the tools for writing one.",
    "tiltmc.testing": "The [conformance checks](../plugins.md#conformance-checks).",
    "tiltmc_methods": "The built-in methods, and tools for strategies, estimators and executors.",
    "tiltmc_processes": "Random vectors, chains, diffusions and jumps, with their abilities and their payoffs.",
    "tiltmc_finance": "Asset models, rates, options and contracts, with their base classes and abilities.",
    "tiltmc_dask": "The executor for [clusters](../scaling.md).",
}
# A type or a constant has no docstring of its own.
VALUES = {
    "hookimpl": "Marks a plugin's function `tiltmc_register`.",
    "Array": "A NumPy array of floats.",
    "Vector": "The type of a key that takes a list of numbers, or a file of them.",
    "Matrix": "The same for a matrix.",
    "SparseMatrix": "The same for a matrix that may stay sparse.",
    "NumberOrVector": "The type of a key that takes a number or a list of them.",
    "NumberOrMatrix": "The type of a key that takes a correlation: a number, or a symmetric matrix.",
    "MAX_DIM": "The most random inputs that one sample may have.",
    "Schedule": "The type of a key that takes [a schedule](../contracts.md#times).",
    "Constants": "The type of a key that names numbers, vectors and matrices for expressions.",
    "CUT_SHORT": "The notice for paths that had not ended.",
    "Mapper": "What an executor opens: it maps a function over items, and yields the results in order.",
    "ARRIVALS": "The trait of a model whose noise is a stream of jumps.",
    "CHAIN": "The trait of a Markov chain.",
    "OWN_KERNEL": "The trait of a chain whose moves are the user's own functions.",
    "Function": "A coefficient in Python: `f(x, t)`, with a row of `x` for each path.",
    "LogDensity": "A chain's log density of moving from each state `x` to `y`.",
    "Sample": "A chain's function that draws the next states.",
    "Start": "The type of a key that takes a chain's first state, or the chance of each.",
    "Texts": "The type of a key that takes an expression or a number, or a list of them.",
}


def meaning(name, value):
    """Return the first paragraph of a public name's own docstring, or None if it has none."""
    if name in VALUES:
        return VALUES[name]
    text = (
        vars(value).get("__doc__") if inspect.isclass(value) else value.__doc__ if inspect.isfunction(value) else None
    )
    return None if not text or text.startswith(f"{name}(") else " ".join(text.split("\n\n")[0].split())


def api_page(package):
    module, components = importlib.import_module(package), {entry.cls for entry in catalog().entries.values()}
    values = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    groups = {"Functions": [], "Protocols": [], "Classes": [], "Components": [], "Types and constants": []}
    for name, value in values.items():
        if name in VALUES or inspect.isfunction(value):
            group = "Types and constants" if name in VALUES else "Functions"
        else:
            group = "Components" if value in components else "Protocols" if Protocol in value.__bases__ else "Classes"
        groups[group].append(name)
    parts = [f"# `{package}`", f"{PACKAGES[package]} Generated from the source by `python tests/manual.py`."]
    for title, own in ((title, own) for title, own in groups.items() if own):
        parts += [f"## {title}", table(["name", "what it is"], [[f"`{n}`", meaning(n, values[n])] for n in own])]
        if title == "Components":
            parts.append("Their arguments are their [job keys](../reference.md).")
        elif title != "Types and constants":
            paths = (f"::: {values[name].__module__}.{values[name].__qualname__}\n" for name in own)
            parts.append("<!--\n" + "\n".join(paths) + "-->")
    return "\n\n".join(parts) + "\n"


PAGES = {"reference.md": reference_page, "methods/combinations.md": combinations_page}
PAGES |= {f"api/{package}.md": partial(api_page, package) for package in PACKAGES}

if __name__ == "__main__":
    for page, text in PAGES.items():
        (DOCS / page).write_text(text(), encoding="utf-8")
