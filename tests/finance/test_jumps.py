import math

import numpy as np
import pytest
from scipy import integrate

import tiltmc
from references import fourier_call, merton_call
from support import CALL, MARKET, assert_matches, assert_mean, codes, expression, points, solve
from tiltmc_finance import Bns

JUMPS = {"intensity": 1, "mean": -0.1, "sd": 0.2}
MERTON = MARKET | {"type": "merton", "jumps": JUMPS}
KOU_JUMPS = {"intensity": 3, "p_up": 0.4, "rate_up": 10, "rate_down": 5}
KOU = MARKET | {"type": "kou", "jumps": KOU_JUMPS}
BNS_JUMPS = {"kappa": 2.0, "intensity": 1.5, "size_rate": 20, "leverage": -2}
BNS = {"type": "bns", "spot": 100, "rate": 0.05, "maturity": 1, "variance": 0.02, "jumps": BNS_JUMPS}
ASIAN = (
    MERTON | {"dates": 12, "vol": 0.25, "jumps": {"intensity": 1, "mean": 0.5, "sd": 0.2}},
    CALL | {"average": "arithmetic"},
)


@pytest.mark.parametrize(("strike", "intensity"), [(100, 1), (400, 1), (100, 40), (100, 0)])
def test_merton_matches_its_series(strike, intensity):
    model = MERTON | {"dates": 2, "jumps": JUMPS | {"intensity": intensity}}
    assert_matches(
        solve(model, CALL | {"strike": strike}), merton_call(100, strike, 0.05, 0.2, intensity, -0.1, 0.2), 0.01
    )


def test_own_and_common_jumps_add_up():
    model = MERTON | {
        "spot": [100, 50],
        "jumps": JUMPS | {"intensity": [0.25, 5]},
        "common_jumps": JUMPS | {"intensity": 0.75},
    }
    assert_matches(solve(model, CALL | {"weights": [1, 0]}), merton_call(100, 100, 0.05, 0.2, **JUMPS), 0.01)


def test_a_common_jump_has_one_size():
    model = MARKET | {"type": "merton", "assets": 2, "vol": 0, "common_jumps": JUMPS}
    x = solve(model, CALL).draw(50).x
    assert np.ptp(x) > 0
    assert x[:, 0] == pytest.approx(x[:, 1])


def test_kou_matches_its_transform():
    def exponent(u):
        return -0.02 * u * u + 3 * (0.4 * 10 / (10 - 1j * u) + 0.6 * 5 / (5 + 1j * u) - 1)

    price = fourier_call(100, 120, 0.05, 1, lambda u: np.exp(exponent(u) - 1j * u * exponent(-1j)))
    assert_matches(solve(KOU, CALL | {"strike": 120}, rel_tol=3e-3), price, 2e-3)


def test_bns_matches_its_transform():
    def exponent(u):
        def cumulant(rest):
            return 20 / (20 + 2j * u + (1j * u + u * u) / 2 * -math.expm1(-2 * rest) / 2) - 1

        return (
            -(1j * u + u * u) / 2 * 0.02 * -math.expm1(-2) / 2
            + 3 * integrate.fixed_quad(np.vectorize(cumulant), 0, 1, n=40)[0]
        )

    price = fourier_call(100, 105, 0.05, 1, lambda u: np.exp(exponent(u) - 1j * u * exponent(-1j)))
    assert_matches(solve(BNS | {"dates": 3}, CALL | {"strike": 105}, rel_tol=3e-3), price, 2e-3)


def test_correlated_bns_on_one_date_has_the_law_of_many():
    jumps = {"kappa": [4.0, 1.0], "intensity": 1, "size_rate": 10}
    means = []
    for dates, count in ((1, 2**17), (64, 2**14)):
        model = Bns(spot=1, maturity=1, variance=0.001, correlation=0.9, dates=dates, jumps=jumps)
        logs = np.log(model.paths(model.noise.draw(points(count, model.noise.dim))).x)
        means.append(logs.prod(axis=1))
    assert_mean(means[1] - means[0].reshape(-1, 8).mean(axis=1), 0, 1e-3)


@pytest.mark.parametrize(
    ("parts", "basis", "variance"),
    [
        (["poisson"], "drift", 532.4),
        (["poisson"], "full", 362.2),
        (["gaussian", "poisson"], "drift", 450.1),
        (["gaussian", "poisson"], "full", 268.6),
    ],
)
def test_the_tilts_reach_their_optimal_variances(parts, basis, variance):
    """The variances are those of Lelong 2017, Table 3.1, recomputed with 0.2 as the jumps' deviation."""
    result = solve(
        *ASIAN, estimator="two-stage", measure={"type": "esscher", "parts": parts, "basis": basis}, samples=100_000
    )
    assert_matches(result, 17.2543, 5e-3)
    assert result.variance == pytest.approx(variance, rel=0.15)


def test_tilting_the_marks_beats_the_paper():
    assert solve(*ASIAN, estimator="two-stage", measure="esscher", samples=100_000).variance < 160


@pytest.mark.parametrize("optimizer", ["saa-newton", "saa-quasi-newton", "cross-entropy", "truncated-sa", "robust-sa"])
@pytest.mark.parametrize("basis", ["drift", [[1, 0], [1, 0], [0, 1], [0, 2]]], ids=["drift", "matrix"])
def test_every_optimizer_tunes_the_esscher_transform(optimizer, basis):
    job = {
        "estimator": "two-stage",
        "measure": {"type": "esscher", "basis": basis},
        "optimizer": optimizer,
        "samples": 20_000,
    }
    result = solve(MERTON | {"dates": 2}, CALL | {"strike": 150}, **job)
    assert_matches(result, merton_call(100, 150, 0.05, 0.2, **JUMPS), 0.03)


def test_a_rare_event_with_two_sides():
    def below(level):
        step = 1e-4 * level
        return 1 + math.exp(0.05) * (
            merton_call(100, level + step, 0.05, 0.2, **JUMPS) - merton_call(100, level - step, 0.05, 0.2, **JUMPS)
        ) / (2 * step)

    result = solve(MERTON, tiltmc.Event(lambda x: np.minimum(np.log(x[:, 0] / 12), np.log(420 / x[:, 0]))))
    assert_matches(result, below(12) + 1 - below(420), 0.01)
    assert "mixture" in result.diagnostics["choice"]


@pytest.mark.parametrize("model", [MERTON, KOU, BNS], ids=lambda model: model["type"])
def test_no_time_leaves_the_intrinsic_value(model):
    assert solve(model | {"maturity": 0}, CALL | {"strike": 90}).value == pytest.approx(10)


@pytest.mark.parametrize(
    "model", [KOU | {"jumps": KOU_JUMPS | {"rate_up": 1.8}}, BNS | {"jumps": BNS_JUMPS | {"leverage": 11}}]
)
def test_an_infinite_variance_gets_a_warning(model):
    assert "infinite-variance" in codes(solve(model, expression("min(x[0], 1)"), samples=100))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MERTON | {"jumps": JUMPS | {"intensity": -1}}, "model.jumps.intensity: must be at least 0"),
        (MERTON | {"jumps": JUMPS | {"intensity": 1e8}}, "at most 1,000,000 jumps"),
        (MERTON | {"assets": 3, "jumps": JUMPS | {"sd": [1, 2]}}, "model.jumps.sd: has 2 entries"),
        (MERTON | {"common_jumps": JUMPS | {"sd": [1]}}, "model.common_jumps.sd: must be one number"),
        (MARKET | {"type": "merton"}, "model.jumps: missing"),
        (KOU | {"jumps": KOU_JUMPS | {"rate_up": 1}}, "model.jumps.rate_up: must be above 1"),
        (BNS | {"jumps": BNS_JUMPS | {"leverage": 20}}, "model.jumps.leverage: must be under"),
    ],
)
def test_bad_jumps_are_refused(model, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(model, CALL)


@pytest.mark.parametrize(
    ("strike", "vol", "intensity", "mean", "sd", "dates"),
    [
        (130, 0.2, 1e-4, 1, 0.3, 1),
        (130, 0.2, 1e-4, 1, 0.3, 12),
        (100, 0.2, 1e-6, 8, 0.1, 1),
        (350, 0.05, 5, -0.3, 0.05, 1),
    ],
)
def test_a_rare_count_of_jumps_is_seen_where_the_usual_count_pays_too(strike, vol, intensity, mean, sd, dates):
    model = MERTON | {"vol": vol, "dates": dates, "jumps": {"intensity": intensity, "mean": mean, "sd": sd}}
    truth = merton_call(100, strike, 0.05, vol, intensity, mean, sd)
    for seed in range(4):
        assert_matches(solve(model, CALL | {"strike": strike}, seed=seed), truth, 0.005)


@pytest.mark.parametrize(("strike", "p_up", "rate_up"), [(250, 1e-4, 3), (300, 0.01, 4)])
def test_one_rare_upward_jump_among_downward_ones(strike, p_up, rate_up):
    def exponent(z):
        return 0.02 * z * z + 3 * (p_up * rate_up / (rate_up - z) + (1 - p_up) * 10 / (10 + z) - 1)

    truth = fourier_call(100, strike, 0.05, 1, lambda u: np.exp(exponent(1j * u) - 1j * u * exponent(1)))
    model = KOU | {"jumps": {"intensity": 3, "p_up": p_up, "rate_up": rate_up, "rate_down": 10}}
    for seed in range(4):
        assert_matches(solve(model, CALL | {"strike": strike}, seed=seed), truth, 0.005)
