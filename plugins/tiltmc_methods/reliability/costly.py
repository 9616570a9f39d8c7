"""An event's probability from few evaluations: learn a surrogate, probe for what it lacks, and audit it."""

from collections.abc import Callable

import attrs
import numpy as np

from tiltmc import BudgetSpent, Estimate, Notice, Run
from tiltmc_methods.reliability.auditing import Pool, Round, audited, combined
from tiltmc_methods.reliability.learning import begin, learnt, probe_count, surprised
from tiltmc_methods.reliability.margins import TrueMargins
from tiltmc_methods.reliability.surrogate import Study
import os
DEBUG = os.environ.get("DEBUG")
def say(*a):
    if DEBUG: print(*a)

def _index(p):
    from scipy.special import ndtri
    return float(-ndtri(np.clip(p, 1e-300, 0.3)))

def costly_estimate(run: Run, fallback: Callable[[Run], Estimate]) -> Estimate:
    study = Study(TrueMargins.of(run, 32), run.stream("surrogate").generator())
    t = run.student(100)
    goal = 0.04
    value = stderr = np.nan
    status = "budget"
    try:
        begin(study)
        region, guess = learnt(study, 100 + 10 * min(study.dim, 10), goal, patience=2)
        say("learnt", run.evaluations, guess, [p.warp for p in study.surrogate.processes])
        while surprised(study, _index(0.05 * guess) if guess else 6):
            say("surprised", run.evaluations)
            region, guess = learnt(study, 100 + 10 * min(study.dim, 10), goal, patience=2)
            say("learnt", run.evaluations, guess, [p.warp for p in study.surrogate.processes])
        say("probed", run.evaluations)
        rounds = []
        while study.left >= 16:
            side = study.surrogate.side
            wanted = run.settings.tolerance(value if rounds else guess if side > 0 else 1 - guess) / t
            pool = Pool.of(study, region, _index(guess), min(wanted / max(guess, 1e-300), 0.05))
            if not rounds:
                count = pool.needed(run.settings.tolerance(pool.mass if side > 0 else 1 - pool.mass) / t)
            else:
                count = sum(one.count for one in rounds) * ((stderr / max(wanted, 1e-300)) ** 2 - 1)
            count = int(min(max(count + 1, 24 if rounds else 48), max(120, run.evaluations // 2), study.left))
            rounds.append(audited(study, pool, count))
            value, stderr = combined(rounds)
            say("round", run.evaluations, len(pool.points), pool.mass, rounds[-1], value, stderr / value)
            if t * stderr <= run.settings.tolerance(value):
                status = "converged"
                break
            if rounds[-1].surprise:
                rounds = []
            region, guess = learnt(study, min(count // 3 if rounds else 60, study.left), goal)
    except BudgetSpent:
        pass
    found = Estimate(value=value, stderr=stderr, interval=(value - t * stderr, value + t * stderr), samples=2, status=status)
    return found if status == "converged" else run.short(found)
