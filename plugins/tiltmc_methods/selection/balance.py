"""Audit a law on a chain's paths with one that favours no way to pay. A way that it starves then shows."""

import math
from functools import partial

import numpy as np

from tiltmc import Array, BudgetSpent, Candidate, Estimate, Notice, Points, Run, Tilted, supports
from tiltmc_methods.samplers.pseudo import Pseudo
from tiltmc_processes import CHAIN, BalanceableNoise

_PATHS, _FEWEST_PATHS = 8192, 2048  # each of thirty kinds of rare move is then made four times in a row, several times
_MOST_STEPS = 256  # a law that knows nothing of the target does not find it by a longer way
_BRIEF = 8  # a law whose weights a solve has bounded gets this part of the paths and steps: a third of its own cost
_NEGLIGIBLE = 1e-3  # a path that weighs so small a part of the error cannot matter, even if it pays
_MOST_KEPT, _SHOWN = 1024, 8  # the largest terms, and the entries of their states, that a checkpoint holds

_NOT_AUDITED = Notice(
    "not-audited",
    "The budget left no room to check the tilt for ways to pay that it misses. Raise `max_evaluations` or "
    "`max_seconds`.",
    doubts=True,
)


def _block(law: Tilted, log_least: float, most_steps: int, points: Points) -> tuple[Array, Array, Array]:
    """Return the log of the mass and of the term under `law` of each balanced path that pays, and its end."""
    noise = law.family.draw(law.theta, points)[0]
    if not supports(noise, BalanceableNoise):
        return np.empty(0), np.empty(0), np.empty((0, 1))
    checked = noise.balance(log_least, most_steps)
    paths = law.problem.paths(noise)
    values = law.problem.valued(paths, strict=False)[0]
    paying = (np.abs(values) > 0) & (noise.log_weights > -np.inf)
    logs = np.log(np.abs(values[paying]))
    return logs + noise.log_weights[paying], logs + checked[paying], paths.x[paying].reshape(len(logs), paths.x[0].size)


def needs_balance(run: Run, candidate: Candidate) -> bool:
    tilted = any(part.measure["type"] != "none" for part in candidate.branches or [candidate])
    return CHAIN in run.problem.traits and tilted


def balanced_probes(
    run: Run, laws: list[Tilted], shares: Array, found: Estimate, bounded: bool
) -> list[dict[str, Array]]:
    """Return a probe of laws that are drawn with the chances `shares`, and gave `found`.

    If the budget is too short for one, return none, and put the run's result in doubt unless the laws are `bounded`.
    """
    brevity, parts = _BRIEF if bounded else 1, []
    total = min(_PATHS, run.evaluations_left // 2) // brevity
    try:
        if total * brevity < _FEWEST_PATHS or not found.samples:
            raise BudgetSpent("max_evaluations")
        count, log_least = max(total // len(laws), 1), math.log(max(_NEGLIGIBLE * found.stderr, 1e-300))
        for law, share in zip(laws, shares, strict=True):
            task = partial(_block, law, log_least, _MOST_STEPS // brevity)
            for masses, terms, ends in run.blocks(task, law.size, Pseudo(), run.stream(), 0, count):
                parts.append((masses - math.log(count), terms - math.log(share), ends))
            run.evaluations += count
    except BudgetSpent:
        run.notices += [_NOT_AUDITED] * (not bounded)
        return []
    log_masses, log_terms, ends = map(np.concatenate, zip(*parts, strict=True))
    kept = np.argsort(log_terms)[-_MOST_KEPT:]
    # Paths that end alike are still independent finds.
    points = ends[kept, :_SHOWN] + 1e-9 * np.arange(len(kept))[:, None]
    return [{"log_masses": log_masses[kept], "log_terms": log_terms[kept], "points": points}]
