import json
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tiltmc
from support import BASKET, CALL, MARKET, event, gaussian, solve
from tiltmc_finance import BlackScholes, Call

JOB = {"model": MARKET, "payoff": CALL}
TOML = 'seed = 3\nsamples = 4096\n[model]\ntype = "gaussian"\ndim = 2\n[payoff]\ntype = "event"\nwhen = "x[0] > 1"\n'


def bits(result):
    return result.value, result.stderr, result.samples, result.evaluations


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rel_tl": 0.1}, "rel_tl: unknown key. Did you mean 'rel_tol'"),
        ({"model": {**MARKET, "volatility": 1}}, "model.volatility: unknown key"),
        ({"model": {**MARKET, "type": "black-sholes"}}, "model.type: .*Did you mean 'black-scholes'"),
        (
            {"model": {**MARKET, "vol": "high"}},
            "model.vol: expected a number or a list of numbers; a table; .* got 'high'",
        ),
        ({"model": {**MARKET, "vol": [0.2, True]}}, r"model.vol\[1\]: expected"),
        ({"model": {**MARKET, "vol": -0.2}}, "model.vol: must be at least 0, got -0.2"),
        ({"model": {**MARKET, "rate": float("nan")}}, "model.rate: expected a finite number"),
        ({"model": {"spot": 1}}, "model.type: missing"),
        ({"model": gaussian(10**9)}, "model.dim: must be at most 1,000,000"),
        ({"model": gaussian(2.5)}, "model.dim: expected a whole number"),
        ({"model": gaussian()}, "payoff: 'call' needs a model of asset prices"),
        ({"payoff": {"type": "call"}}, "payoff.strike: missing"),
        ({"payoff": {**CALL, "on": "maximum"}}, "payoff.on: .*Did you mean 'max'"),
        ({"payoff": {**CALL, "barrier": {"lowr": 1}}}, "payoff.barrier.lowr: .*Did you mean 'lower'"),
        ({"payoff": event("x > 1")}, r"payoff.when: gives shape \(1,\)"),
        ({"payoff": None}, "payoff: missing"),
        ({"payoff": Call}, "got the class itself"),
        ({"seed": -1}, "seed: must be at least 0"),
        ({"samples": 100, "rel_tol": 0.1}, "not both"),
        ({"estimator": {"type": "crude", "pilot": 10}}, "estimator.pilot: unknown key"),
        ({"estimator": "crude", "measure": "mean-shift"}, "`estimator` to one of: .*two-stage"),
        ({"sampler": {"type": "sobol", "scrambles": 1}}, "sampler.scrambles: must be at least 2"),
    ],
)
def test_a_bad_job_is_refused_by_key(change, message):
    with pytest.raises(tiltmc.JobError, match=message):
        tiltmc.run(JOB | change)


def test_python_objects_are_checked_like_tables_and_give_the_same_bits():
    with pytest.raises(tiltmc.JobError, match="vol: must be at least 0"):
        BlackScholes(spot=100, vol=-1, maturity=1)
    objects = solve(BlackScholes(spot=100.0, vol=0.2, rate=0.05, maturity=1), Call(100))
    assert bits(objects) == bits(solve(MARKET, CALL))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_toml_and_json_files_agree(tmp_path, encoding):
    (tmp_path / "job.toml").write_text(TOML, encoding=encoding, newline="\r\n")
    (tmp_path / "job.json").write_text(json.dumps(tomllib.loads(TOML)), encoding=encoding)
    expected = bits(tiltmc.run(tomllib.loads(TOML)))
    assert bits(tiltmc.run(tmp_path / "job.toml")) == bits(tiltmc.run(str(tmp_path / "job.json"))) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [("a = ", "not valid TOML"), ('{"seed": 1, "seed": 2}', "'seed' is given 2 times"), (None, "cannot read")],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    if text:
        (tmp_path / "job").write_text(text)
    with pytest.raises(tiltmc.JobError, match=message):
        tiltmc.run(tmp_path / "job")


def test_a_new_way_to_stop_replaces_the_old():
    assert tiltmc.run(JOB | {"rel_tol": 0.1}, samples=4096).status == "completed"
    assert tiltmc.run(JOB | {"samples": 4096}, abs_tol=0.1).status == "converged"


def test_the_recorded_job_replays_a_run_with_no_seed():
    first = tiltmc.run(JOB)
    stored = json.loads(json.dumps(first.to_dict(), allow_nan=False))
    assert stored["format"] == 1
    assert bits(tiltmc.run(stored["job"])) == bits(first) != bits(tiltmc.run(JOB))


def test_seed_zero_is_a_seed():
    assert bits(tiltmc.run(JOB, seed=0)) == bits(tiltmc.run(JOB, seed=0)) != bits(tiltmc.run(JOB, seed=1))


def test_a_recorded_python_payoff_is_not_mistaken_for_a_job():
    with pytest.raises(tiltmc.JobError, match="was a Python object"):
        tiltmc.run(solve(gaussian(), lambda x: x[:, 0] ** 2).job)


@pytest.mark.parametrize("estimator", ["auto", "crude", "two-stage", "online", "sequential", "splitting"])
def test_any_number_of_threads_gives_the_same_bits(estimator):
    job = {"model": BASKET, "payoff": {**CALL, "strike": 55}, "estimator": estimator, "samples": 30_000, "seed": 5}
    assert len({bits(tiltmc.run(job, executor={"type": "threads", "workers": n})) for n in (1, 2, 7)}) == 1


def test_eight_threads_can_share_one_model():
    model, payoff = BlackScholes(spot=np.full(5, 50), vol=0.2, maturity=1, dates=4), Call(55)
    with ThreadPoolExecutor(8) as pool:
        found = set(pool.map(lambda _: bits(solve(model, payoff, samples=8192)), range(8)))
    assert found == {bits(solve(model, payoff, samples=8192))}
