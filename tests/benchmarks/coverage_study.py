"""How often the default method's 95% intervals cover. Prints the table of docs/benchmarks.md."""

import argparse
import statistics
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace

from scipy.stats import norm

import tiltmc

sys.path.insert(0, str(Path(__file__).parents[1]))
from timing import ONE_THREAD, heading, row

from asset_problems import CONDITIONED, CONTINUOUS, GUIDED
from greeks import KEYS, greeks
from networks import NETWORKS, exact
from path_problems import CHAINS, CLAIMS
from problems import ALONG_LINES, PROBLEMS, SUMS
from references import CREDIT, credit_tail
from support import MARKET, expression, gaussian


def _tail(model, payoff, level, value, shortfall):
    def run(seed, **settings):
        result = tiltmc.estimate(model, payoff, seed=seed, estimator={"type": "quantile", "level": level}, **settings)
        return [(result.interval, value), (result.shortfall["interval"], shortfall)]

    return ("quantile", "shortfall"), run


def _greeks(kind, strike):
    def run(seed, **settings):
        found = tiltmc.estimate(MARKET, {"type": kind, "strike": strike}, seed=seed, sensitivities=KEYS, **settings)
        return [
            (found.sensitivities[key]["interval"], truth) for key, truth in zip(KEYS, greeks(kind, strike), strict=True)
        ]

    return ("delta", "gamma", "vega"), run


FIGURES = {
    f"{kind}, strike {strike}": _greeks(kind, strike) for kind in ("call", "digital-call") for strike in (100, 250)
}
FIGURES["normal, level 1 - 1e-7"] = _tail(
    gaussian(), expression("x[0]"), 1 - 1e-7, norm.isf(1e-7), norm.pdf(norm.isf(1e-7)) / 1e-7
)
FIGURES["credit, level 0.999"] = _tail(*CREDIT, 0.999, *credit_tail(0.999))
PROBLEMS |= {
    name: SimpleNamespace(shape="a network", model=model, payoff={"type": "hit", **payoff}, value=exact(name))
    for name, (model, payoff) in NETWORKS.items()
}
PROBLEMS |= {
    name: SimpleNamespace(shape=shape, model=model, payoff=payoff, value=value)
    for shape, problems in (
        ("a chain", CHAINS),
        ("a sum of jumps", CLAIMS),
        ("a conditioned price", CONDITIONED),
        ("continuous time", CONTINUOUS),
        ("a corridor", GUIDED),
    )
    for name, (model, payoff, value) in problems.items()
}
PROBLEMS |= SUMS | ALONG_LINES
# Each mechanism's problems, with a tolerance that is tight enough for `auto` to choose it.
MECHANISMS = {
    "conditioning": (CONDITIONED, 1e-3),
    "probes along a line": (ALONG_LINES, 3e-4),
    "value functions of chains": (CHAINS, 0.01),
    "Lundberg's root": (CLAIMS, 0.01),
    "corridors": (GUIDED, 0.01),
    "tilted sums and defaults": (SUMS, 0.02),
    "continuous time": (CONTINUOUS, 0.02),
}
_OF_MECHANISMS = {name for problems, _ in MECHANISMS.values() for name in problems}


def figures_study(name, seeds):
    labels, run = FIGURES[name]
    with warnings.catch_warnings(action="ignore", category=tiltmc.UnreliableWarning):
        runs = [run(seed, rel_tol=1e-3, max_evaluations=10**6, executor=ONE_THREAD) for seed in range(seeds)]
    covered = (sum(low <= truth <= high for (low, high), truth in column) for column in zip(*runs, strict=True))
    return f"| {name} | {', '.join(f'{label} {count}' for label, count in zip(labels, covered, strict=True))} |"


def study(name, seeds, settings):
    problem, settings = PROBLEMS[name], {"executor": ONE_THREAD, **settings}
    with warnings.catch_warnings(action="ignore", category=tiltmc.UnreliableWarning):
        results = [tiltmc.estimate(problem.model, problem.payoff, seed=seed, **settings) for seed in range(seeds)]
    trusted = [result for result in results if result.reliable]
    covered = sum(result.interval[0] <= problem.value <= result.interval[1] for result in trusted)
    wrong = sum(abs(result.value - problem.value) > 4.5 * result.stderr + (result.bias or 0) for result in trusted)
    evaluations = statistics.median(result.evaluations for result in results)
    methods = [result.diagnostics["method"] for result in results]
    method = statistics.mode(m["measure"] if m["estimator"] == "auto" else m["estimator"] for m in methods)
    line = f"| {name} | {problem.shape} | {problem.value:.3g} | {method} | {evaluations:,.0f} "
    return f"{line}| {covered}/{len(trusted)} | {seeds - len(trusted)} | {wrong} |", covered, len(trusted)


def mechanisms_study(seeds):
    heading("mechanism", "problems", "`rel_tol`", "covered", "flagged", "the problem that covers least")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name, (problems, rel_tol) in MECHANISMS.items():
            each = partial(study, seeds=seeds, settings={"rel_tol": rel_tol, "max_seconds": 10})
            counts = {one: found[1:] for one, found in zip(problems, pool.map(each, problems), strict=True)}
            covered, trusted = map(sum, zip(*counts.values(), strict=True))
            worst = min(counts, key=lambda one: counts[one][0] / max(counts[one][1], 1))
            least, flagged = f"{worst}, {counts[worst][0]}/{counts[worst][1]}", seeds * len(problems) - trusted
            row(name, len(problems), f"{rel_tol:g}", f"{covered:,}/{trusted:,}", flagged, least)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[name for name in PROBLEMS if name not in _OF_MECHANISMS])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--rel-tol", type=float, default=0.05)
    parser.add_argument("--max-evaluations", type=int)
    parser.add_argument("--figures", action="store_true", help="study sensitivities and quantiles instead")
    parser.add_argument("--mechanisms", action="store_true", help="study each mechanism on its own problems instead")
    args = parser.parse_args()
    if args.mechanisms:
        mechanisms_study(args.seeds)
        return
    if args.figures:
        print(f"| job | intervals that cover, of {args.seeds} |\n|---|---|")
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            print(*pool.map(partial(figures_study, seeds=args.seeds), FIGURES), sep="\n")
        return
    settings = {"rel_tol": args.rel_tol, "max_evaluations": args.max_evaluations}
    print("| problem | shape | value | usual choice | evaluations | covered | flagged | 4.5 errors off |")
    print("|---|---|---|---|---|---|---|---|")
    covered = trusted = 0
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for line, hits, runs in pool.map(partial(study, seeds=args.seeds, settings=settings), args.names):
            print(line, flush=True)
            covered, trusted = covered + hits, trusted + runs
    flagged = args.seeds * len(args.names) - trusted
    print(
        f"\nPooled: {covered:,} of {trusted:,} reliable runs cover ({covered / max(trusted, 1):.1%}); {flagged} "
        "flagged."
    )


if __name__ == "__main__":
    main()
