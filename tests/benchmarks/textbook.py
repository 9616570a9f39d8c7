"""`auto` beside the textbook method in NumPy, for each family of problem. In seconds of CPU time."""

import math
import statistics
import time

import numpy as np
import pricing
import textbook_assets
import textbook_paths
import textbook_sums
from scipy import stats
from textbook_assets import Race
from timing import figure, heading, ours, row

_SEEDS = 3


def _on_components(name, case, payoff=None):
    def script(rel_tol, seed):
        return pricing.script(case._replace(rel_tol=rel_tol), seed)[:2]

    return Race(name, case.model, payoff or case.payoff, case.rel_tol, script)


def _written_otherwise(basket):
    """The basket call as a formula and as a function, and its digital as an event."""
    discount, strike = math.exp(-0.05), basket.payoff["strike"]
    formula = {"type": "expression", "value": f"max(mean(x) - {strike}, 0)", "discount": True}
    digital = basket._replace(rel_tol=5e-4, pays=lambda prices: 1.0 * (prices.mean(axis=1) > strike))
    return [
        _on_components("the basket as an expression", basket, formula),
        _on_components("the basket in Python", basket, lambda x: discount * np.maximum(x.mean(axis=1) - strike, 0)),
        _on_components("the basket's digital, as an event", digital, {"type": "event", "when": f"mean(x) > {strike}"}),
    ]


RACES = [
    *(_on_components(name, case) for name, case in pricing.CASES.items()),
    *_written_otherwise(pricing.CASES["basket, strike 55"]),
    *textbook_assets.RACES,
    *textbook_sums.RACES,
    *textbook_paths.RACES,
]


def _clocked(run, *arguments):
    start = time.process_time()
    return *run(*arguments)[:2], time.process_time() - start


def raced(race):
    """Return tiltmc's median time and the script's. They take turns, and their answers must agree."""
    own, times = ours(race.model, race.payoff, rel_tol=race.rel_tol), []
    own(_SEEDS)
    for seed in range(_SEEDS):
        values, errors, seconds = zip(_clocked(own, seed), _clocked(race.script, race.rel_tol, seed), strict=True)
        if abs(values[0] - values[1]) > 5 * math.hypot(*errors):
            raise SystemExit(f"{race.name}: the two disagree, at {values} +/- {errors}")
        times.append(seconds)
    return [statistics.median(column) for column in zip(*times, strict=True)]


def table(races):
    heading("problem", "`rel_tol`", "tiltmc", "script", "script / tiltmc")
    ratios = []
    for race in races:
        own, peer = raced(race)
        row(race.name, f"{race.rel_tol:.1e}".replace(".0e", "e"), *map(figure, (own, peer, peer / own)))
        ratios.append(peer / own)
    print(f"\nThe geometric mean of the ratios is {figure(stats.gmean(ratios))}.")


def main():
    table(RACES)
