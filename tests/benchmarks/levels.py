"""The four methods of Lelong 2017, section 4.4, and `auto`, on its local-volatility basket. Draws docs/levels.png."""

from pathlib import Path

from matplotlib.figure import Figure
from timing import ONE_THREAD, figure, heading, peak, row

import tiltmc

DOCS = Path(__file__).parents[2] / "docs"
JOB, VALUE = DOCS / "examples/local-vol.toml", 7.80955
TOLERANCES = (0.03, 0.015, 0.007)


def _run(rel_tol, scheme="euler", steps=None, seed=1, **method):
    job = tiltmc.run(JOB, samples=64).job
    job |= {
        "model": job["model"] | {"scheme": scheme, "steps": steps},
        "samples": None,
        "rel_tol": rel_tol,
        "seed": seed,
    }
    result = tiltmc.run(job, executor=ONE_THREAD, **method)
    if abs(result.value - VALUE) > 3 * rel_tol * VALUE:
        raise SystemExit(f"a wrong answer: {result}")
    return result


def _single(rel_tol, **method):
    """One grid, chosen with hindsight: Euler's bias is about 0.8 / steps, and takes half the tolerance."""
    return _run(rel_tol / 2, steps=max(round(1.6 / (rel_tol * VALUE)), 16), **method)


METHODS = {
    "plain": lambda tol: _single(tol, estimator={"type": "crude", "search": False}),
    "tilted": lambda tol: _single(
        tol, estimator={"type": "two-stage", "search": False}, measure={"type": "mean-shift", "basis": "drift"}
    ),
    "multilevel": lambda tol: _run(tol, estimator="multilevel", measure="none"),
    "multilevel, tilted": lambda tol: _run(tol, estimator="multilevel"),
    "auto": lambda tol: _run(tol, "log-euler"),
}


def main():
    picture, _ = Figure(figsize=(6, 4), layout="constrained"), METHODS["auto"](0.01)
    axes = picture.add_subplot(
        xscale="log", yscale="log", xlabel="seconds", ylabel="relative error allowed, bias included"
    )
    heading("method", *(f"`rel_tol` {tol:g}" for tol in (*TOLERANCES, 0.002)))
    for name, run in METHODS.items():
        tolerances = TOLERANCES if name in ("plain", "tilted") else (*TOLERANCES, 0.002)
        seconds = [run(tol).seconds for tol in tolerances]
        row(name, *map(figure, seconds), *["-"] * (4 - len(seconds)))
        axes.plot(seconds, tolerances, "o-", label=name)
    axes.legend()
    picture.savefig(DOCS / "levels.png", dpi=100, metadata={"Software": None})
    tight = tiltmc.run(JOB, samples=64).job | {"samples": None, "rel_tol": 0.002}
    print(f"\nAt 0.002, `auto` peaks at {peak(tight)[1]:.0f} MB.")
