"""The models that fit a smile: surfaces, Bates's, SABR and rough Bergomi."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import tiltmc
from asset_problems import HESTON
from references import merton_call
from support import CALL, assert_covers, assert_matches, assert_mean, black_call, expression, points, solve
from tiltmc._files.jobs import read_job
from tiltmc.testing import check
from tiltmc_finance import RoughBergomi

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
LOCAL, SABR, ROUGH = (read_job(EXAMPLES / f"{name}.toml")["model"] for name in ("surface", "sabr", "rough-bergomi"))
SURFACE = LOCAL["vol"]
JUMPS = {"intensity": 0.8, "mean": -0.15, "sd": 0.1}
FLAT_BATES = HESTON | {"vol_of_vol": 0, "jumps": JUMPS}


def quoted_call(row, column, spot=100, shift=0.0):
    t, strike, vol = SURFACE["times"][row], SURFACE["strikes"][column], SURFACE["implied"][row][column] + shift
    return black_call(spot * math.exp(0.02 * t), strike, vol * t**0.5, math.exp(-0.02 * t))


@pytest.mark.parametrize(("row", "column"), [(0, 5), (1, 0), (2, 3), (2, 6)])
def test_a_surface_reprices_its_quotes(row, column):
    model, payoff = LOCAL | {"maturity": SURFACE["times"][row]}, CALL | {"strike": SURFACE["strikes"][column]}
    assert_covers(solve(model, payoff, rel_tol=4e-3), quoted_call(row, column), 4e-3)


def test_each_asset_reads_a_surface_against_its_own_forward():
    for vol in (SURFACE, [0.3, SURFACE]):
        result = solve(LOCAL | {"spot": [80, 104], "vol": vol}, CALL | {"weights": [0, 1]}, rel_tol=5e-3)
        assert_covers(result, quoted_call(1, 3, spot=104), 5e-3)


def test_a_quotes_vega_falls_on_that_quote():
    job = {"sensitivities": ["model.vol", "model.vol.implied"], "samples": 2**13}
    found = solve(LOCAL | {"steps": 16, "scheme": "platen"}, CALL, **job).sensitivities
    vega = (quoted_call(1, 3, shift=1e-4) - quoted_call(1, 3, shift=-1e-4)) / 2e-4
    wanted, (each, errors) = (
        np.zeros((3, 7)),
        (np.array(found["model.vol.implied"][name]) for name in ("value", "stderr")),
    )
    wanted[1, 3] = vega
    assert found["model.vol"]["value"] == pytest.approx(vega, rel=0.02)
    assert (np.abs(each - wanted) <= 4.5 * errors + 0.05 * vega).all()
    assert errors.max() <= 0.05 * vega


@pytest.mark.parametrize(
    ("row", "column", "vol", "message"),
    [(2, slice(None), 0.14, r"at t = [12].* the total variance falls"), (1, 3, 0.26, "the strike 100: the density")],
)
def test_an_arbitrage_is_refused_with_its_time_and_strike(row, column, vol, message):
    (implied := np.array(SURFACE["implied"]))[row, column] = vol
    with pytest.raises(tiltmc.JobError, match=f"model.vol.implied: has an arbitrage.*{message}"):
        solve(LOCAL | {"vol": SURFACE | {"implied": implied}}, CALL)


def _saved(table, path, **keys):
    table.to_excel(path, **keys) if path.suffix == ".xlsx" else table.to_csv(path, **keys)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("pandas.csv", _saved),
        ("corner.csv", lambda table, path: _saved(table, path, index_label="T \\ K", sep=";", decimal=",")),
        ("r.txt", lambda table, path: _saved(table.add_prefix("X"), path, index_label=False, sep=" ")),
        ("tenors.csv", lambda table, path: _saved(table.set_axis(["6M", "1Y", "2 years"]), path)),
        ("percent.csv", lambda table, path: _saved(table.map("{:.1%}".format), path)),
        ("unit.csv", lambda table, path: path.write_text("Vols (%), close\n\n" + (100 * table).round(1).to_csv())),
        ("book.xlsx", lambda table, path: _saved(table, path, startrow=2, startcol=1)),
    ],
)
def test_a_surface_is_read_as_a_desk_saves_it(name, write, tmp_path):
    write(pd.DataFrame(SURFACE["implied"], SURFACE["times"], SURFACE["strikes"]), tmp_path / name)
    result = solve(LOCAL | {"vol": {"file": str(tmp_path / name)}, "steps": 2}, CALL, samples=64, estimator="crude")
    for key, numbers in SURFACE.items():
        assert np.array(result.job["model"]["vol"][key]) == pytest.approx(np.array(numbers))
    assert name in result.diagnostics["files"]["model.vol.implied"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",90%,110%\n1,0.2,0.2\n", "'90%' is not a plain number"),
        (",90,110\n2027-06-18,0.2,0.2\n", "line 2, column 1: .* not a number of years"),
        (",90,110\n1,0.2,\n", "line 2, column 3: the cell is empty"),
        (",80,90,110\n,0.2,0.2,0.2\n", "line 2, column 1: .* not a number of years"),
        (",90,110\n1,21,20\n", "in percent"),
        ("0.2,0.2,0.2\n0.2,0.2,0.2\n", "two or more rising prices"),
    ],
)
def test_a_bad_surface_is_refused(text, message, tmp_path):
    (path := tmp_path / "surface.csv").write_text(text)
    with pytest.raises(tiltmc.JobError, match=message):
        solve(LOCAL | {"vol": [{"file": str(path)}]}, CALL)


@pytest.mark.parametrize("payoff", [CALL, expression("max(x[0] - 100, 0)", discount=True)], ids=["option", "formula"])
@pytest.mark.parametrize("keys", [{}, {"dates": 3}, {"jumps": None, "common_jumps": JUMPS}], ids=str)
def test_bates_with_a_fixed_variance_is_merton(keys, payoff):
    value = merton_call(100, 100, 0.05, 0.2, **JUMPS)
    assert_covers(solve(FLAT_BATES | keys, payoff, rel_tol=4e-3), value, 4e-3)


def test_a_digitals_last_step_is_not_smoothed_across_a_jump():
    value = (merton_call(100, 79.99, 0.05, 0.2, **JUMPS) - merton_call(100, 80.01, 0.05, 0.2, **JUMPS)) / 0.02
    payoff = expression("x[0] > 80", discount=True)
    assert_covers(solve(FLAT_BATES, payoff, rel_tol=2e-3), value, 2e-3)


def test_sabr_with_a_fixed_volatility_has_schroders_prices():
    """At this volatility, a third of the paths are absorbed."""
    forward, strike = 100 * math.exp(0.02), 105
    start, end = (4 * price / 14**2 for price in (forward, strike))
    value = math.exp(-0.02) * (forward * stats.ncx2.sf(end, 4, start) - strike * stats.ncx2.cdf(start, 2, end))
    assert_covers(solve(SABR | {"alpha": 14, "vol_of_vol": 0}, CALL | {"strike": 105}, rel_tol=5e-3), value, 5e-3)


def test_sabrs_volatility_is_lognormal_and_correlated():
    """The mean log price gives the variance's mean. On two steps, the third moment has the correlation in it."""
    model = SABR | {"alpha": 0.3, "beta": 1, "rate": 0}
    assert_covers(solve(model, expression("log(x[0] / 100)"), rel_tol=0.01), -0.045 * math.expm1(0.16) / 0.16, 0.01)
    cube = 3 * 0.5 * 2**3 * 0.4 * 2 * -0.3 * 0.5 * math.exp(0.08)
    model = SABR | {"beta": 0, "spot": 1e6, "rate": 0, "steps": 2}
    assert_matches(solve(model, expression("(x[0] - 1e6) ** 3"), rel_tol=0.02), cube, 0.01)


def test_rough_bergomis_driver_has_its_exact_law():
    model = RoughBergomi(**{name: value for name, value in ROUGH.items() if name != "type"} | {"steps": 4})
    normals = points(2**16, 8).normals().T
    early, late = (2 / 1.5 * model._scaled @ normals)[[1, 3]]
    shared = 0.2 * integrate.quad(lambda s: (0.375 - s) ** -0.4, 0, 0.125, weight="alg", wvar=(0, -0.4))[0]
    with_z = 0.2**0.5 * 0.125**0.6 / 0.6 / 0.125**0.5
    assert_mean(np.transpose([late**2, early * late, early * normals[0]]), [0.375**0.2, shared, with_z], 0.01)


def test_rough_bergomi_keeps_its_forward_variance():
    model = ROUGH | {"variance": {"times": [0.2, 1], "forward": [0.09, 0.04]}, "steps": 7, "dates": 2, "rate": 0.02}
    assert_matches(solve(model, expression("log(x[0] / 100)"), rel_tol=0.02), 0.01 - 0.015, 0.01)
    assert_matches(
        solve(model | {"vol_of_vol": 0, "hurst": 0.5}, CALL, rel_tol=1e-3),
        black_call(100 * math.exp(0.01), 100, 0.03**0.5, math.exp(-0.01)),
        5e-4,
    )


@pytest.mark.parametrize(
    "model", [LOCAL | {"steps": 4}, HESTON | {"jumps": JUMPS, "steps": 3}, SABR | {"alpha": 0.2, "beta": 1, "steps": 3}]
)
def test_they_conform(model):
    check("model", model)


@pytest.mark.parametrize("model", [LOCAL, FLAT_BATES, SABR], ids=["surface", "bates", "sabr"])
def test_a_call_with_no_dividends_is_not_exercised_early(model):
    european = solve(model | {"steps": 6}, CALL, rel_tol=1e-3)
    result = solve(model | {"steps": 6, "dates": 3}, CALL | {"exercise": "bermudan"})
    assert abs(result.value - european.value) <= 2.3 * (result.interval[1] - result.value) <= 0.023 * result.value


@pytest.mark.parametrize(
    ("model", "payoff", "message"),
    [
        (ROUGH, CALL | {"exercise": "bermudan"}, "not on its whole past"),
        (ROUGH | {"variance": {"times": [1], "term": [0.04]}}, CALL, "takes a `forward` curve"),
        (SABR | {"cash_dividends": {"times": [0.5], "amounts": [1]}}, CALL, "no cash dividends"),
        (LOCAL | {"cash_dividends": {"times": [0.5], "amounts": [1]}}, CALL, "not repriced under cash dividends"),
        (LOCAL | {"rate": {"type": "hull-white", "curve": 0, "kappa": 1, "vol": 0.01}}, CALL, "or a random rate"),
        (LOCAL | {"vol": SURFACE | {"strikes": [1, 2]}}, CALL, "model.vol.implied: has 7 columns"),
        (FLAT_BATES, CALL | {"barrier": {"lower": 90, "monitoring": "continuous"}}, "no jumps"),
        (FLAT_BATES, {"type": "hit", "target": "x[0] < 80"}, "give `model.steps`"),
    ],
)
def test_what_cannot_work_is_refused(model, payoff, message):
    with pytest.raises(tiltmc.JobError, match=message):
        solve(model, payoff)
