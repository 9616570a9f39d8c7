"""Feed random text and tables to the readers. The tests take a few; run this file for many."""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tiltmc
from jobs import JOBS
from support import MARKET
from tiltmc._config.compose import compose
from tiltmc._config.convert import keys_of
from tiltmc._config.job import Settings, make_job
from tiltmc._config.keys import with_key
from tiltmc._config.registry import catalog
from tiltmc._files.data import read_array
from tiltmc._files.request import Request

WORDS = "x t path y c ( ) [ ] , : + - * ** / // % < >= == and or not if else 0 1 2.5 1e308 -1"
WORDS += " sum max min abs log pow . ' # \n lambda"
STATEMENTS = ["=", "+=", "v", "i", "pay(", "stop()", "bond(", "holder_may_stop(", "elif", ";", "\n    ", "for", "pass"]
LINES = ["y += c[i]", "v = x", "z = v * y", "if y > x[0]:", "    pay(sum(z))", "    stop()", "else:", "pay(bond(2))"]
LINES += ["issuer_may_stop(y)", "if t < 1: y = 1; stop()", "    z = 1", "v = 0", "pay(v[1] if y else 0)"]
CELLS = [
    "1",
    "0.5",
    "0,5",
    "1,000",
    "1.000",
    "-",
    "%",
    "e",
    "a",
    "nan",
    '"',
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\r",
    "sep=",
    "é",
    "\0",
    "#",
]
STARTS = [
    b"",
    b"\x93NUMPY\x01\x00",
    b"\xff\xfe",
    b"%%MatrixMarket matrix coordinate real general\n2 2 1\n",
    b"%%MatrixMarket matrix array real general\n",
]
LEAVES = st.sampled_from(
    [None, True, 0, 1, 2, -1, 0.5, 1e308, 1e-320, 10**30, float("nan"), "", "x", "1", "auto", "x[0] > 1", [], {}]
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["type", "file", "n", "rate", "dist"]), inner, max_size=2)
    ),
    max_leaves=6,
)


def expressions(data):
    text = data.draw(st.lists(st.sampled_from(WORDS.split(" ")), max_size=12).map(" ".join) | st.text(max_size=12))
    with suppress(tiltmc.JobError):
        formula = tiltmc.Formula(text, {"x": (3,), "t": (), "path": (2, 3)}, {"c": np.ones((2, 3))})
        values = formula.scored({"x": np.ones((3, 5)), "t": 1.0, "path": np.ones((2, 3, 5))}.get, 5)[0]
        assert values.shape == (*formula.shape, 5)


def statements(data):
    pieces = st.sampled_from([*WORDS.split(" "), *STATEMENTS])
    lines = st.lists(st.sampled_from(LINES) | st.lists(pieces, max_size=8).map(" ".join), max_size=5).map("\n".join)
    events = [{"at": at, "do": data.draw(lines)} for at in ({"count": 3}, 1)]
    contract = {"type": "contract", "variables": {"y": 0, "v": [1, 2]}, "constants": {"c": [1, 2, 3]}, "events": events}
    with suppress(tiltmc.JobError):
        parts = compose(make_job({"model": MARKET | {"assets": 2}, "payoff": contract}))[0]
        problem = tiltmc.Problem(parts["model"], parts["payoff"]).prepared()
        assert problem.evaluate(np.ones((5, problem.model.noise.dim)), scored=True, strict=False)[0].shape == (5,)


def tables(data):
    body = data.draw(
        st.lists(st.sampled_from(CELLS), max_size=20).map(lambda cells: "".join(cells).encode())
        | st.binary(max_size=30)
    )
    with tempfile.TemporaryDirectory() as folder, suppress(tiltmc.JobError):
        (path := Path(folder) / "data").write_bytes(data.draw(st.sampled_from(STARTS[:1] * 6 + STARTS)) + body)
        ranks = data.draw(st.sampled_from([(1,), (2,)]))
        assert np.ndim(read_array(Request(str(path)), tiltmc.Ranks(ranks))) in ranks


def jobs(data):
    table = data.draw(st.sampled_from(list(JOBS.values())))
    parts = compose(make_job(table))[0]
    names = [
        f"{kind}.{name}" for kind in ("model", "payoff", "estimator", "measure") for name in keys_of(type(parts[kind]))
    ]
    table = {kind: catalog().name_of(kind, parts[kind]) for kind in ("estimator", "measure")} | table
    with suppress(tiltmc.TiltmcError), warnings.catch_warnings(action="ignore"):
        name = data.draw(st.sampled_from([*names, *keys_of(Settings), "model", "payoff", "sampler", "executor"]))
        assert compose(make_job(with_key(table, name, data.draw(VALUES))))[0]["model"] is not None


def fuzz(reader, examples, seeded=True):
    chosen = settings(
        max_examples=examples, derandomize=seeded, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    chosen(given(st.data())(reader))()


READERS = expressions, statements, tables, jobs

if __name__ == "__main__":
    for reader in READERS:
        fuzz(reader, int(sys.argv[1]) if sys.argv[1:] else 30_000, seeded=False)
        print(f"{reader.__name__}: nothing found", flush=True)
