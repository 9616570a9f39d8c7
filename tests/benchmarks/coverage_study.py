"""How often the default method's 95% intervals cover. Prints the table of docs/benchmarks.md."""

import argparse
import statistics
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import tiltmc

sys.path.insert(0, str(Path(__file__).parents[1]))
from problems import PROBLEMS


def study(name, seeds, settings):
    problem, settings = PROBLEMS[name], {"executor": {"type": "threads", "workers": 1}, **settings}
    with warnings.catch_warnings(action="ignore", category=tiltmc.UnreliableWarning):
        results = [tiltmc.estimate(problem.model, problem.payoff, seed=seed, **settings) for seed in range(seeds)]
    trusted = [result for result in results if result.reliable]
    covered = sum(result.interval[0] <= problem.value <= result.interval[1] for result in trusted)
    wrong = sum(abs(result.value - problem.value) > 4.5 * result.stderr for result in trusted)
    evaluations = statistics.median(result.evaluations for result in results)
    methods = [result.diagnostics["method"] for result in results]
    method = statistics.mode(m["measure"] if m["estimator"] == "auto" else m["estimator"] for m in methods)
    row = f"| {name} | {problem.shape} | {problem.value:.3g} | {method} | {evaluations:,.0f} "
    return f"{row}| {covered}/{len(trusted)} | {seeds - len(trusted)} | {wrong} |", covered, len(trusted)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--rel-tol", type=float, default=0.05)
    parser.add_argument("--max-evaluations", type=int)
    args = parser.parse_args()
    settings = {"rel_tol": args.rel_tol, "max_evaluations": args.max_evaluations}
    print("| problem | shape | value | usual choice | evaluations | covered | flagged | 4.5 errors off |")
    print("|---|---|---|---|---|---|---|---|")
    covered = trusted = 0
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for row, hits, runs in pool.map(partial(study, seeds=args.seeds, settings=settings), args.names):
            print(row, flush=True)
            covered, trusted = covered + hits, trusted + runs
    flagged = args.seeds * len(args.names) - trusted
    print(
        f"\nPooled: {covered:,} of {trusted:,} reliable runs cover ({covered / max(trusted, 1):.1%}); {flagged} "
        "flagged."
    )


if __name__ == "__main__":
    main()
