"""What tuning adds to the cost of a sample, and the memory that runs take."""

import multiprocessing
import resource

from timing import heading, ours, row, timed

from problems import PROBLEMS, linear
from support import BASKET, BASKET_PRICES, CALL, event, gaussian

STRIKE_55 = CALL | {"strike": 55}
PEAKS = {
    "basket, 1 million samples": (BASKET, STRIKE_55, {"samples": 2**20}),
    "basket, 10 million samples": (BASKET, STRIKE_55, {"samples": 10 * 2**20}),
    "plane, 1,000 inputs": (*linear(1000)[1:3], {}),
    "credit, 200 obligors": (*PROBLEMS["credit"][1:3], {}),
    "credit, 1,000 obligors": (gaussian(1001), event("sum(0.5*x[0] + sqrt(0.75)*x[1:] > 2.3) > 400"), {}),
}


def _peak(name):
    model, payoff, settings = PEAKS[name]
    ours(model, payoff, **settings)(1)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    heading("job", "peak MB, in a fresh process")
    for name in PEAKS:
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            row(name, f"{pool.apply(_peak, (name,)):.0f}")
    crude, online = (
        timed(ours(BASKET, STRIKE_55, estimator=name, samples=100_000), BASKET_PRICES[55]).seconds
        for name in ("crude", "online")
    )
    print(f"\nOn the basket, 100,000 samples of `online` take {online / crude:.2f} times as long as those of `crude`.")
