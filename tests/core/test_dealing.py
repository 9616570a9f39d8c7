"""How work is shared among many workers, which must never show in a result."""

import time
from collections import Counter

import numpy as np
import pytest

import tiltmc
from support import CALL, MARKET, gaussian, shared
from tiltmc._checkpoints import journal
from tiltmc._engine import blocks, dealer
from tiltmc_methods import Threads

WEIGHTS = np.linspace(0.1, 0.6, 8)


class Wide:
    """Claims many workers, and works ahead as they would, but in this thread."""

    def __init__(self, workers):
        self.workers, self.maps, self.items = workers, 0, 0

    def __call__(self, function, items):
        self.maps, items, done = self.maps + 1, iter(items), []
        while True:
            while len(done) < self.workers and (item := next(items, None)) is not None:
                done.append(function(item))
                self.items += 1
            if not done:
                return
            yield done.pop(0)

    def unordered(self, function, items):
        return enumerate(map(function, items))


@pytest.fixture
def slow(monkeypatch):
    """Make every row seem to take a tenth of a second."""
    monkeypatch.setattr(dealer._Stopwatch, "pace", dealer._Pace(0.1, 0.1))


def bits(result):
    return result.value, result.stderr, result.evaluations, result.warnings


def rare(margin, **keys):
    return tiltmc.estimate(gaussian(8), tiltmc.Event(margin), **{"seed": 1, "rel_tol": 0.03, **keys})


@pytest.mark.parametrize("workers", [3, 128])
def test_every_stage_of_a_slow_function_is_cut_for_all_workers(slow, workers):
    def margin(x):
        sizes.append(len(x))
        return 4.5 - x @ WEIGHTS

    sizes = []
    result = rare(margin, executor=shared(Wide(workers)))
    assert sum(sizes) == result.evaluations
    assert workers < 128 or np.quantile(sizes, 0.9) <= 32 >= max(sizes)
    assert bits(result) == bits(rare(margin, executor=Threads(workers=1)))


def test_a_quick_function_gets_whole_blocks():
    sizes = []
    rare(lambda x: sizes.append(len(x)) or 4.5 - x @ WEIGHTS, executor=shared(Wide(128)))
    assert np.median(sizes) >= 256


def test_threads_share_a_function_that_waits():
    def margin(x):
        sizes.append(len(x))
        time.sleep(0.004 * len(x))
        return x[:, 0]

    sizes = []
    rare(margin, executor=Threads(workers=32), estimator={"type": "crude", "search": False}, samples=1024, rel_tol=None)
    assert max(sizes) <= 64


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [(lambda x: x[:1, 0], tiltmc.RunError, "shape"), (lambda x: x[:, 9], IndexError, "out of bounds")],
)
def test_a_fault_in_a_piece_is_reported(slow, function, error, words):
    with pytest.raises(error, match=words):
        tiltmc.estimate(gaussian(), function, executor=shared(Wide(64)))


def test_a_stop_in_the_middle_of_tuning_loses_only_the_calls_under_way(slow, tmp_path, monkeypatch):
    def margin(x):
        counts["rows"] += len(x)
        if counts["rows"] > counts["limit"] > 0:
            raise KeyboardInterrupt
        return 4.5 - x @ WEIGHTS

    counts = Counter()
    monkeypatch.setattr(journal, "SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr("tiltmc._checkpoints.identity.Identity.difference", lambda *_: None)
    monkeypatch.setattr(dealer, "digests", lambda *_: {})  # the limit is no part of the function
    keys = {"executor": shared(Wide(16)), "checkpoint": tmp_path / "checkpoint"}
    whole = rare(margin, executor=keys["executor"])
    counts.update(rows=-counts["rows"], limit=9000)
    with pytest.raises(tiltmc.Interrupted):
        rare(margin, **keys)
    counts["limit"] = 0
    assert bits(rare(margin, **keys)) == bits(whole)
    assert counts["rows"] <= whole.evaluations + 1024 + 64


def test_a_checkpoint_keeps_two_functions_of_the_same_rows_apart(slow, tmp_path):
    class Two:
        offers = (tiltmc.Trait.OPAQUE, tiltmc.Trait.ROWWISE)

        def values(self, paths):
            x = np.array(paths.x)
            return np.maximum(tiltmc.by_rows(lambda x: 2 * x[:, 0], x) - tiltmc.by_rows(lambda x: x[:, 0] + 2, x), 0)

    keys = {"seed": 1, "rel_tol": 0.05, "executor": shared(Wide(8))}
    kept = tiltmc.estimate(gaussian(), Two(), checkpoint=tmp_path / "checkpoint", **keys)
    assert bits(kept) == bits(tiltmc.estimate(gaussian(), Two(), **keys))


def test_workers_merge_long_series_and_sample_on_during_a_look(monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_ROWS", 512)
    monkeypatch.setattr(blocks, "_BUNDLES_IN_A_DOUBLING", 16)
    monkeypatch.setattr(blocks, "_NUMBERS_WORTH_COMPILING", 0)
    job = {"model": MARKET, "payoff": CALL, "estimator": "crude", "sampler": "pseudo", "rel_tol": 0.005, "seed": 1}
    wide, narrow = Wide(8), Wide(1)
    results = [tiltmc.run(job, executor=shared(mapper)) for mapper in (wide, narrow)]
    assert bits(results[0]) == bits(results[1])
    assert wide.maps < narrow.maps
    assert narrow.items < wide.items <= narrow.items + 8 < results[0].samples / 512 / 2
