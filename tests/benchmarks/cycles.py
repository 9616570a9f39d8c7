"""Networks: the cost of a mean time to failure as it grows, and an SBML model beside GillesPy2."""

import math
import time
from pathlib import Path

from scipy import optimize, stats
from timing import clocked, figure, heading, ours, row, timed

from networks import network
from support import event, expression

GENE = str(Path(__file__).parents[2] / "docs/examples/gene.xml")
PATHS, HORIZON = 10_000, 60


def _mean_time(fail):
    """Three pumps and one crew, which takes 10 hours."""
    climbs = [1 / (3 * fail)]
    for down in (1, 2):
        climbs.append((1 + 0.1 * climbs[-1]) / ((3 - down) * fail))
    return sum(climbs)


def _mean_times():
    heading("mean time to failure, hours", "seconds to 1%", "evaluations", "seconds / those of 1e4")
    first = None
    for power in (4, 6, 10, 16):
        fail = math.exp(optimize.brentq(lambda log, p=power: math.log10(_mean_time(math.exp(log))) - p, -30, 0))
        pumps = network({"n": 0}, [({"n": 1}, f"{fail!r} * (3 - n)"), ({"n": -1}, "0.1 * (n > 0)")])
        found = timed(ours(pumps, {"type": "accumulate", "stop": "n == 3"}), 10.0**power)
        first = first or found.seconds
        row(f"1e{power}", figure(found.seconds), figure(found.evaluations), figure(found.seconds / first))


def _peer():
    """Return the seconds that GillesPy2 takes to read and compile the model, and then to draw the paths."""
    import gillespy2

    start = time.perf_counter()
    model = gillespy2.import_SBML(GENE)[0]
    model.timespan(gillespy2.TimeSpan.linspace(HORIZON, HORIZON + 1))
    solver, ready = gillespy2.SSACSolver(model=model), time.perf_counter() - start
    results = solver.run(number_of_trajectories=PATHS, seed=1)
    if abs(sum(one["mRNA"][-1] for one in results) / PATHS - 10) > 0.2:
        raise SystemExit("GillesPy2 gave a wrong mean")
    return ready, clocked(lambda: solver.run(number_of_trajectories=PATHS, seed=1))


def main():
    _mean_times()
    gene, mean = {"type": "sbml", "file": GENE, "horizon": HORIZON}, -10 * math.expm1(-0.2 * HORIZON)
    ready, theirs = _peer()
    heading("gene.xml", "tiltmc", "GillesPy2", "GillesPy2 / tiltmc")
    for name, estimator in (("plain", {"type": "crude", "search": False}), ("`auto`", "auto")):
        run = ours(gene, expression("mRNA", times={"count": HORIZON}), samples=PATHS, estimator=estimator)
        seconds = timed(run, mean).seconds
        row(f"the mean at {HORIZON} times, {PATHS:,} paths, {name}", *map(figure, (seconds, theirs, theirs / seconds)))
    chance = stats.poisson.sf(34, mean)
    seconds, projected = timed(ours(gene, event("mRNA >= 35")), chance).seconds, theirs / PATHS * 196**2 / chance
    row(
        f"a chance of {chance:.1e} to 1%; projected for GillesPy2",
        *map(figure, (seconds, projected, projected / seconds)),
    )
    print(f"\nGillesPy2 first takes {figure(ready)} s to read and compile the model.")
