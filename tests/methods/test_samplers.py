import math

import numpy as np
import pytest
from scipy.stats import qmc

import tiltmc
from support import CALL, CALL_PRICE, MARKET, assert_matches, event, expression, gaussian, solve
from tiltmc_methods import Sobol
from tiltmc_methods.numerics.rotation import Rotation
from tiltmc_methods.samplers.sobol import directions


@pytest.mark.parametrize("sampler", ["pseudo", "antithetic", "stratified", "sobol"])
def test_the_reported_error_is_the_real_one(sampler):
    job = {"estimator": {"type": "crude", "search": False}, "sampler": sampler, "samples": 3200}
    results = [solve(gaussian(2), expression("exp(x[0] / 2) * cos(x[1])"), seed=seed, **job) for seed in range(200)]
    misses = np.array([result.value for result in results]) - math.exp(-3 / 8)
    assert math.sqrt(np.mean(misses**2) / np.mean([result.stderr**2 for result in results])) == pytest.approx(
        1, abs=0.23
    )
    assert_matches(results[0], math.exp(-3 / 8), 0.025)


def test_an_antithetic_pair_is_one_sample():
    result = solve(gaussian(), expression("x[0]**2"), estimator="crude", sampler="antithetic", samples=10_000)
    assert result.stderr == pytest.approx(0.020, rel=0.1)


def test_strata_lie_along_the_shift():
    job = {"estimator": "two-stage", "samples": 20_000}
    plain, stratified = (solve(MARKET | {"dates": 8}, CALL, sampler=name, **job) for name in ("pseudo", "stratified"))
    assert_matches(stratified, CALL_PRICE, 1e-3)
    assert stratified.variance < plain.variance / 10


def test_direction_numbers_give_scipys_points():
    gray_code_points = qmc.Sobol(300, scramble=False).random(2**12)
    assert np.array_equal(directions(300, 12) / 2.0**52, gray_code_points[2 ** np.arange(1, 13) - 1])


def test_each_scramble_is_a_net_and_any_block_stands_alone():
    sampler, stream = Sobol(scrambles=4), tiltmc.Stream(1)
    whole = sampler.uniforms(stream, 5, 0, 4096)
    assert np.array_equal(sampler.uniforms(stream, 5, 2048, 40), whole[2048:2088])
    assert np.array_equal(sampler.uniforms(stream, 5, 0, 64), whole[:64])
    for scramble in whole.reshape(1024, 4, 5).transpose(1, 0, 2):
        assert (np.arange(1024) == np.sort((scramble * 1024).astype(int), axis=0).T).all()
        assert len(np.unique((scramble[:, :2] * 32).astype(int), axis=0)) == 1024
    assert not np.isin(sampler.uniforms(tiltmc.Stream(7), 5, 0, 64), whole).any()


def test_scrambles_that_agree_at_a_jump_do_not_stop_a_run_early():
    job = {"estimator": "crude", "sampler": "sobol", "rel_tol": 2e-3}
    results = [solve({"type": "uniform", "dim": 1}, event("x[0] < 0.2502"), seed=seed, **job) for seed in range(200)]
    assert np.mean([result.interval[0] <= 0.2502 <= result.interval[1] for result in results]) >= 0.93


@pytest.mark.parametrize("dim", [5, 200])
def test_a_rotation_is_orthogonal_and_finds_its_axes(dim):
    axes = np.random.default_rng(1).normal(size=(dim, 3))
    images = Rotation.onto(axes)(np.eye(dim))
    assert images @ images.T == pytest.approx(np.eye(dim), abs=1e-12)
    assert np.abs(images[:3] @ np.linalg.qr(axes)[0]) == pytest.approx(np.eye(3), abs=1e-12)
