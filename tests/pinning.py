"""Store a result, which holds its job, and a checkpoint for each kind of run. Run this file to add the missing ones."""

import json
import lzma
import re
import tempfile
from pathlib import Path

import tiltmc
from asset_problems import CONDITIONED, GUIDED
from jobs import JOBS
from manual import DOCS
from path_problems import CLAIMS
from support import CALL, MARKET, event, gaussian
from tiltmc._files.jobs import read_job

FOLDER = Path(__file__).with_name("format-1") / "kinds"
EXAMPLES = "phoenix", "callable-note", "bates", "surface", "sabr", "rough-bergomi", "cir", "hull-white"
KINDS = {
    **{name: read_job(DOCS / f"examples/{name}.toml") | {"rel_tol": 0.02} for name in EXAMPLES},
    **{
        re.sub(r"^(auto (on|under|in) )?(a )?", "", name).replace(" ", "-"): job
        for name, job in JOBS.items()
        if name.startswith(("auto ", "a "))
    },
    **{
        name: dict(zip(("model", "payoff"), next(iter(problems.values())), strict=False)) | {"rel_tol": 1e-3}
        for name, problems in (("integrated-out", CONDITIONED), ("corridor", GUIDED), ("lundberg", CLAIMS))
    },
    "payoffs": {"model": MARKET, "payoffs": {"near": CALL, "far": CALL | {"strike": 150}}},
    "sbml": {"model": {"type": "sbml", "file": "docs/examples/gene.xml", "horizon": 9}, "payoff": event("mRNA > 25")},
    "costly": {"model": gaussian(3), "payoff": event("sum(x) > 6"), "costly": True},
    "half-spaces": {"model": gaussian(6), "payoff": event("max(x) > 4")},
    "tilted-sum": {"model": gaussian(6), "payoff": event("sum(x**2) > 30")},
    "tilted-defaults": {"model": gaussian(12), "payoff": event("sum(x > 1.5) >= 6")},
}

if __name__ == "__main__":
    for name in (name for name in KINDS if not (FOLDER / f"{name}.json").exists()):
        with tempfile.TemporaryDirectory() as folder:
            result = tiltmc.run(KINDS[name], seed=1, checkpoint=(checkpoint := Path(folder) / "run"))
            (FOLDER / f"{name}.checkpoint.xz").write_bytes(lzma.compress(checkpoint.read_bytes()))
        (FOLDER / f"{name}.json").write_text(json.dumps(result.to_dict()), encoding="utf-8")
