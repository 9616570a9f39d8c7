"""The checks of optimizers, estimators, strategies, samplers and executors."""

import math
import time
from collections.abc import Callable
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import attrs
import numpy as np

from tiltmc._base.random import Stream
from tiltmc._base.traits import Trait
from tiltmc._protocols.component import offers
from tiltmc._results.result import Result
from tiltmc.testing._subject import ERRORS, Subject, copied, require, require_near

_RUNS = 24  # enough to see an error that is wrong by a factor of 2


def _run(subject: Subject, **settings: Any) -> Result:
    obedient: dict[str, Any] = {} if subject.kind in ("estimator", "strategy") else {"estimator": "two-stage"}
    return subject.run(**obedient, **settings)


def repeatable(subject: Subject) -> None:
    require(len({_run(subject, samples=2048).value for _ in range(2)}) == 1, "one seed gave two results")


def pickles(subject: Subject) -> None:
    copy = attrs.evolve(subject, component=copied(subject.component))
    require(_run(subject, samples=2048).value == _run(copy, samples=2048).value, "a pickled copy gave another result")


def unbiased(subject: Subject) -> None:
    result, (truth, error) = _run(subject), subject.truth()
    require(result.reliable, f"the result is unreliable: {result.warnings}")
    if not (result.lower or result.upper):
        require_near(result.value, math.hypot(result.stderr, error) + (result.bias or 0) / 2, truth, "the estimate")
    for sign, bound in ((1, result.lower), (-1, result.upper)):
        require(
            not bound or sign * (bound["value"] - truth) <= ERRORS * bound["stderr"], f"{bound} does not bound {truth}"
        )


def errors_are_honest(subject: Subject) -> None:
    results = [_run(subject, samples=1024, seed=seed) for seed in range(_RUNS)]
    values, errors = np.array([[result.value, result.stderr] for result in results]).T
    require(np.ptp(values) > 0, "different seeds gave the same result")
    # An honest error fails this once in 10**8 tries. A bound moves with its pilot too, and may spread more.
    ratio = values.std(ddof=1) / np.sqrt(np.mean(errors**2))
    require(
        ratio < 2 or results[0].lower or results[0].upper,
        f"results spread {ratio:.1f} times as much as their errors say",
    )


def reduces_the_variance(subject: Subject) -> None:
    result = _run(subject)
    require(not result.warnings, f"the run gave warnings: {result.warnings}")
    require(result.variance < 0.8 * (result.variance_crude or 0), "its parameters do no better than plain sampling")


def keeps_to_the_budget(subject: Subject) -> None:
    result = _run(subject, samples=None, rel_tol=1e-9, max_evaluations=20_000)
    require(result.evaluations <= 20_000, f"it made {result.evaluations:,} evaluations of 20,000 allowed")
    require(result.status == "budget", f"it ended as '{result.status}', short of its tolerance")


def proposes_what_passes_a_trial(subject: Subject) -> None:
    trials = _run(subject).diagnostics.get("trials", ())
    require(any(trial["passed"] for trial in trials), f"no candidate passed: {[trial['verdict'] for trial in trials]}")


def goes_on_from_a_checkpoint(subject: Subject) -> None:
    with TemporaryDirectory() as folder:
        values = {_run(subject, samples=2048, checkpoint=Path(folder, "run")).value for _ in range(2)}
    require(len(values) == 1, "a resumed run gave another result")


def uniform_in_every_block(subject: Subject) -> None:
    sampler = subject.component
    rows = sampler.replicates.size * 2 ** max(12 - sampler.replicates.size.bit_length(), 5)
    first, second = (sampler.uniforms(Stream(1), 3, start, rows) for start in (0, rows))
    require(first.shape == (rows, 3), f"it gave shape {first.shape}, not {(rows, 3)}")
    require(not np.array_equal(first, second), "two blocks hold the same points")
    for block in (first, second):
        require(((block > 0) & (block < 1)).all(), "a point is not strictly between 0 and 1")
        gap = np.abs(np.sort(block, axis=0) - (np.arange(rows)[:, None] + 0.5) / rows).max()
        require(gap < 2.7 / math.sqrt(rows), "its points are not uniform")


def _slow_square(number: int) -> int:
    time.sleep(0.02 * (number % 4 == 0))
    return number * number


def maps_in_order(subject: Subject) -> None:
    with subject.component.open() as mapper:
        require(
            list(mapper(_slow_square, range(12))) == [n * n for n in range(12)], "results are out of order, or lost"
        )
        require(list(mapper(_slow_square, [])) == [], "no items gave some results")
        taken = count()
        list(islice(mapper(abs, (next(taken) for _ in range(10**5))), 3))
        require(next(taken) < 10**5, "it takes all the items at once, so memory would grow with them")
        try:
            list(mapper(math.sqrt, [1, -1, 4]))
        except ValueError:
            return
    raise AssertionError("an error in a block did not come back")


def gives_the_same_bits(subject: Subject) -> None:
    ours, plain = _run(subject, samples=2**16), _run(subject, samples=2**16, executor={"type": "threads", "workers": 1})
    require((ours.value, ours.stderr) == (plain.value, plain.stderr), "its result differs from that of one thread")


def _optimizer(subject: Subject) -> list[Callable[[Subject], None]]:
    tunes = Trait.UNTUNED not in offers(subject.component)
    return [repeatable, pickles, unbiased, keeps_to_the_budget, *[reduces_the_variance] * tunes]


CHECKS: dict[str, Callable[[Subject], list[Callable[[Subject], None]]]] = {
    "optimizer": _optimizer,
    "estimator": lambda _: [repeatable, pickles, unbiased, errors_are_honest, keeps_to_the_budget],
    "strategy": lambda _: [
        proposes_what_passes_a_trial,
        repeatable,
        unbiased,
        keeps_to_the_budget,
        goes_on_from_a_checkpoint,
    ],
    "sampler": lambda _: [uniform_in_every_block, repeatable, pickles, unbiased, errors_are_honest],
    "executor": lambda _: [maps_in_order, gives_the_same_bits],
}
