"""The files that R, pandas and Excel save, and the keys that settle what a file leaves open."""

import tomllib

import numpy as np
import openpyxl
import pytest

import tiltmc
from support import CALL, MARKET, codes, command, solve
from tiltmc._results.summary import summary
from tiltmc_processes import RandomVector

MATRIX = [[1, 0.25, -0.125], [0.25, 1, 0.5], [-0.125, 0.5, 1]]
SPOTS = [50, 120, 70]


def run(key, value, **more):
    return solve(MARKET | {key: value} | more, CALL, estimator="crude", samples=64)


@pytest.fixture
def read(tmp_path):
    def as_read(key, text, model=(), **keys):
        (tmp_path / "data.csv").write_text(text.replace(" / ", "\n") + "\n")
        return run(key, {"file": tmp_path / "data.csv", **keys}, **dict(model)).to_dict()["job"]["model"][key]

    return as_read


@pytest.mark.parametrize(
    "text",
    [
        '"","x" / "1",50 / "2",120 / "3",70',
        '"","spot" / 0,50 / 1,120 / 2,70',
        '"","x" / "AAPL",50 / "MSFT",120 / "IBM",70',
        '"name","spot" / "AAPL","50" / "MSFT","120" / "IBM","70"',
        ",name,spot / 0,AAPL,50 / 1,MSFT,120 / 2,IBM,70",
        "50,Alpha / 120,Beta / 70,Gamma",
        "name,spot,remark / A,50,halted / B,120, / C,70,new",
        "Date,A,B,C / 20240105,50,120,70",
        "Year,A,B,C / 2024,50,120,70",
        '"A" "B" "C" / "251" 50 120 70',
        "0 / 50 / 120 / 70",  # pandas' heading, since no spot is 0
    ],
)
def test_a_vector_as_programs_save_it(read, text):
    assert read("spot", text) == SPOTS


@pytest.mark.parametrize(
    "text",
    [
        ",A,B,C / A,1,, / B,0.25,1, / C,-0.125,0.5,1",
        ",A,B,C / A,1,0.25,-0.125 / B,,1,0.5 / C,,,1",
        "1 / 0.25,1 / -0.125,0.5,1",
        '"V1" "V2" "V3" / "1" 1 0.25 -0.125 / "2" 0.25 1 0.5 / "3" -0.125 0.5 1',
        "0,1,2 / 1.0,0.25,-0.125 / 0.25,1.0,0.5 / -0.125,0.5,1.0",
        ",0.5,1.0,2.0 / 0.5,1.0,0.25,-0.125 / 1.0,0.25,1.0,0.5 / 2.0,-0.125,0.5,1.0",
    ],
)
def test_a_correlation_as_programs_save_it(read, text):
    assert read("correlation", text, {"assets": 3}) == MATRIX


def test_a_unit_in_a_heading_applies(read):
    assert read("vol", "name,vol (%) / A,20 / B,30") == read("vol", "vol (%) / 20% / 30%") == [0.2, 0.3]
    with pytest.raises(tiltmc.JobError, match=r"scale = 1 it is .* 0\.5, 0\.8; with scale = 0\.01"):
        read("dividend", "name,yield (%) / A,0.5 / B,0.8")
    assert read("dividend", "name,yield (%) / A,0.5 / B,0.8", scale=0.01) == [0.005, 0.008]


def test_two_readings_are_settled_by_the_job_or_by_a_key(read):
    text = "0 / 0.02 / 0.03"
    with pytest.raises(tiltmc.JobError, match=r"header = false it is 3 numbers.*header = 1 it is 2 numbers"):
        read("dividend", text)
    assert read("dividend", text, header=True) == read("dividend", text, {"assets": 2}) == [0.02, 0.03]
    assert read("dividend", text, header=False) == read("dividend", text, {"assets": 3}) == [0, 0.02, 0.03]
    assert read("spot", "1,250\t2,500", decimal=",") == [1.25, 2.5]
    assert read("spot", "1,5 / 2,5", delimiter=";") == [1.5, 2.5]


def test_a_column_is_picked_by_its_heading(read):
    text = "Prices / ticker;Spot;vol (%);sector / A;50;20;oil / B;120;30,5;retail"
    assert (read("spot", text, column="spot"), read("vol", text, column="vol")) == ([50, 120], [0.2, 0.305])
    with pytest.raises(tiltmc.JobError, match="Choose a `column`"):
        read("spot", text)
    with pytest.raises(tiltmc.JobError, match="Did you mean 'Spot'"):
        read("spot", text, column="Spots")


def test_a_workbook_and_what_the_summary_says_of_it(tmp_path):
    book, file = openpyxl.Workbook(), tmp_path / "market.xlsx"
    for name, rows in {"Spots": [["spot"], [50], [120], [70]], "Matrix": MATRIX, "Sums": [[1], ["=1+1"], [3]]}.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    result = run("spot", {"file": file, "sheet": "spots"}, correlation={"file": file, "sheet": 3}, dates=2)
    for said in ("market.xlsx, 3 numbers: 50, 120, 70", "3 by 3 numbers: 1, 0.25, -0.125", "3 assets, 2 dates"):
        assert said in summary(result)
    for keys, message in (({}, "name its `sheet`"), ({"sheet": "Sums"}, "line 2.*never calculated")):
        with pytest.raises(tiltmc.JobError, match=message):
            run("spot", {"file": file, **keys})


def test_a_correlation_is_allowed_the_rounding_that_it_shows():
    returns = np.random.default_rng(1).standard_normal((40, 30))
    for matrix in (np.corrcoef(returns, dtype="f4"), *(np.corrcoef(returns).round(places) for places in (3, 6))):
        model = RandomVector([{"dist": "norm", "count": 40}], correlation=matrix)
        root = model.paths(np.eye(40)).x
        np.testing.assert_allclose(root.T @ root, matrix, atol=2e-3)
        np.testing.assert_allclose(np.diag(root.T @ root), 1, atol=1e-6)
    with pytest.raises(tiltmc.JobError, match="eigenvalue"):
        run("correlation", [[1, 0.9, 0.9], [0.9, 1, 0.61], [0.9, 0.61, 1]], assets=3)


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        (list[float], [1, 2], ["125", ["x"]]),
        (tuple[int, str], [1, "a"], [[1], ["a", 1]]),
        (dict[str, float], {"a": 1}, [[1], {"a": "x"}]),
        (np.ndarray, [1, 2], ["12", [[1], [2, 3]]]),
    ],
)
def test_a_plugins_key_of_a_builtin_type_is_checked(kind, good, bad):
    @tiltmc.component
    class Keyed:
        """A payoff with one key."""

        given: kind = tiltmc.key("Anything.")

    assert list(Keyed(given=good).given) == list(good)
    for value in bad:
        with pytest.raises(tiltmc.JobError, match="given"):
            Keyed(given=value)


@pytest.mark.parametrize("example", ["basket", "heston", "kou", "poisson", "queue", "ruin"])
def test_a_short_budget_is_not_blamed_on_the_payoff(example):
    result = tiltmc.run(tomllib.loads(command("example", example).stdout), max_seconds=1e-4)
    assert "budget" in codes(result)
    assert not codes(result) & {"no-score", "not-reached"}
