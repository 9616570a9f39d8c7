import codecs
import json

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse, stats

import tiltmc
from support import CALL, MARKET, event, solve
from tiltmc._files.data import read_array
from tiltmc._files.request import Request
from tiltmc_finance import BlackScholes, Call

MATRIX = [[1, 0.35, -0.07], [0.35, 1, 0.5], [-0.07, 0.5, 1]]
CLEAN = "1,0.35,-0.07\n0.35,1,0.5\n-0.07,0.5,1\n"
FRENCH = ";Société;Crédit;Énergie\r\nSociété;1;0,35;-0,07\r\nCrédit;0,35;1;0,5\r\nÉnergie;-0,07;0,5;1\r\n".encode(
    "cp1252"
)
PERCENT = "Correlations, December 2026\n\n100%\t35%\t-7%\n35%\t100%\t50%\n-7%\t50%\t100%\n".encode("utf-16")
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16, a title and percent signs": PERCENT,
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "French, with labels": FRENCH,
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "quoted": b'"1","0.35","-0.07"\n"0.35","1","0.5"\n"-0.07","0.5","1"',
    "quoted decimal commas": b'1,"0,35","-0,07"\n"0,35",1,"0,5"\n"-0,07","0,5",1',
    "stray spaces": " 1 , 0.35,\u22120.07 \n0.35,\xa01,0.5\n-0.07 ,0.5,1".encode(),
    "aligned by spaces": b"  1.00  0.35 -0.07\n  0.35  1.00  0.50\n -0.07  0.50  1.00\n",
    "empty rows and a trailing comma": ("\n,,,\n" + CLEAN.replace("\n", ",\n\n") + ",,,\n").encode(),
    "a stated separator": b"sep=;\n1;0.35;-0.07\n0.35;1;0.5\n-0.07;0.5;1",
    "column labels": b"a,b,c\n" + CLEAN.encode(),
    "tenors as labels": pd.DataFrame(MATRIX, *[["1Y", "2Y", "5Y"]] * 2).to_csv().encode(),
    "numbers as labels": pd.DataFrame(MATRIX).to_csv().encode(),
    "codes as labels": pd.DataFrame(MATRIX, *[[7203, 6758, 9984]] * 2).to_csv().encode(),
    "NA as a label": pd.DataFrame(MATRIX, *[["NA", "EU", "AS"]] * 2).to_csv().encode(),
    "Total as a label": pd.DataFrame(MATRIX, *[["BP", "Eni", "Total"]] * 2).to_csv().encode(),
    "comments": b"# c\n# a, b; c\n" + CLEAN.replace(",", " ").encode() + b"# the end",
    "a title with commas": b"Correlations, daily, in London, December\n" + CLEAN.encode(),
    "a padded title": b"Correlations,,\n" + CLEAN.encode(),
    "labels with no corner": b"a b c\na 1 .35 -.07\nb .35 1 .5\nc -.07 .5 1",
    "a title and a corner": b"My desk;;;\nname;a;b;c\na;1;35 %;-7 %\nb;35 %;1;50 %\nc;-7 %;50 %;1",
}
TOML = """[model]
type = "black-scholes"
spot = 100
rate = 0.05
vol = 0.2
maturity = 1
[payoff] # é
type = "call"
strike = 100
"""


def read(tmp_path, data, ranks=(2,), symmetric=False, **keys):
    (tmp_path / "data.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_array(Request(str(tmp_path / "data.csv"), **keys), tiltmc.Ranks(ranks, symmetric=symmetric)).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_numbers(form, tmp_path):
    assert read(tmp_path, FORMS[form]) == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n1250.25\n3",
        "0.5,1250.25,3",
        "poids\n0,5\n1 250,25\n3",
        "0,5\n1250,25\n3",
        "a;0,5\nb;1.250,25\nc;3",
        'a,b,c\n0.5,"1,250.25",3',
        "Spots\nA,0.5\nB,1250.25\nC,3",
        "Spots,\n\nA,0.5\nB,1250.25\nC,3",
        "Spots,\nTicker,Spot\nA,0.5\nB,1250.25\nC,3",
        "Spots, December\nTicker,Spot ($)\nA,0.5\nB,1250.25\nC,3",
        "Ticker,Spot\n,USD\nA,0.5\nB,1250.25\nC,3",
        "Ticker,Spot\n\nA,0.5\n\nB,1250.25\n\nC,3",
        "Ticker,2026-12-01\n3M,0.5\nTotal,1250.25\nS&P 500,3",
        "Ticker,1Y\nNA,0.5\nEU,1250.25\nAS,3",
        "Ticker,7203.T\nTech,0.5\nBanks,1250.25\nMedia,3",
        "NA,EU,AS\n0.5,1250.25,3",
        "1M,6M,1Y\n0.5,1250.25,3,",
        "My three spot prices today\n0.5 1250.25 3",
        "S&P 500\n0.5\n1250.25\n3",
        "mean,0.5,1250.25,3",
        "A;0.500\nB;1250.250\nC;3.000",
        ",0\n0,0.5\n1,1250.25\n2,3",
    ],
)
def test_a_vector_is_a_row_or_a_column(text, tmp_path):
    assert read(tmp_path, text, (0, 1)) == [0.5, 1250.25, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,\n", "line 2, column 2: the cell is empty"),
        ("1,,2\n3,4,5\n", "line 1, column 2: the cell is empty"),
        (",0.3\n0.3,1\n0.2,1", "line 1, column 1: the cell is empty"),
        ("title\n\n1;2\n3;#N/A", "line 4, column 2: '#N/A' is not a finite number"),
        ("NaN\n1\n2", "line 1, column 1"),
        ("1O0\n200\n300", "line 1, column 1"),
        ("1,2\nx,4\n5,6", "line 2, column 1"),
        ("1,2\n3,1e999", "line 2, column 2"),
        ("1;0,5\n0.5;1", "ambiguous: line 2, column 1 has a decimal point, and line 1, column 2"),
        ("1,250\t2\n3\t4", r'with decimal = "." .* 1250, 2.*with decimal = "," .* 1.25, 2'),
        (",a,b\nb,1,2\na,3,4", "line 2, column 1: the rows' labels are in another order"),
        ("n/a,0.3,0.1\n0.3,1,0.5\n0.1,0.5,1", "line 1, column 1"),
        ("about 1,0.3,0.1\n0.3,1,0.5\n0.1,0.5,1", "line 1, column 1"),
        ("a,0.4\nb,0.6\nTotal,1", "line 3, column 1: a row of totals"),
        ("only words", "holds no numbers: at line 1, column 1, 'only words'"),
        ("Ticker,Spot\nA,\nB,50\nC,60", "line 2, column 2: the cell is empty"),
        ("Ticker,Spot\nA\nB,50\nC,60", "line 2, column 2: the cell is empty"),
        ("Ticker,Spot\nA,halted\nB,50\nC,60", "line 2, column 2: 'halted' is not a number"),
        ("A,\nB,50\nC,60", "line 1, column 2: the cell is empty"),
        ("Ticker Spot\nA\nB 50\nC 60", "line 2, column 2: the cell is empty"),
        ("A,100\nB,50\n,150", "column 1: 'A' is not"),
        ("A,tbd\nB,50\nC,60", "line 1, column 2: 'tbd'"),
        ("A,NA\nB,50\nC,60", "line 1, column 2: 'NA'"),
        ("A,1O0\nB,50\nC,60", "line 1, column 2: '1O0'"),
        ("1O0,50,60", "line 1, column 1: '1O0'"),
        ("A,B,C\n100,50,", "line 2, column 3: the cell is empty"),
        ("A,B,C\n,50,60", "line 2, column 1: the cell is empty"),
        (",50,60", "line 1, column 1: the cell is empty"),
        ('100\n""\n60', "line 2, column 1: the cell is empty"),
        ("$100.00\n50\n60", "line 1, column 1: .*currency"),
        ("100 EUR\n50\n60", "line 1, column 2: 'EUR'"),
        ("A,$100\nB,$50", "line 1, column 2: .*currency"),
        ("A;100 \u20ac\nB;50", "line 1, column 2: .*currency"),
        ("Nom;Cours\nA;100\nB;50\nSomme;150", "line 4, column 1: a row of totals"),
        ("A,100\nB,50\nAverage,75", "line 3, column 1: a row of totals"),
        ("Total assets,150\nA,100\nB,50", "line 1, column 1: a row of totals"),
        ("A,B,Total\n100,50,150", "line 1, column 3: a column of totals"),
        (",a,b,Total\na,1,2,3\nb,3,4,7\nTotal,4,6,10", "line 4, column 1: a row of totals"),
        ("Year,2024\nA,100\nB,50", "with header = false .*2024, 100, 50; with header = 1 .*: 100, 50"),
        ("A;1.250\nB;980", "ambiguous: with decimal"),
        (",7203,6758\n6758,1,.5\n7203,.5,1", "line 2, column 1: the rows' labels are in another order"),
        ("%%MatrixMarket matrix array real symmetric\n3 3\n1\n0.5\n0.5\n1\n", "holds 4 entries.*promises 6"),
        ("%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n", "holds 1 entries.*promises 3"),
        ("%%MatrixMarket matrix array real general\n2 1\n1 2\n3\n", "line 3"),
        ("%%MatrixMarket matrix array integer general\n1 1\n0.5\n", "line 3"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 .5\n2 1 .5\n", "one side"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x00\x00!\x00", "not a whole .xlsx"),
        (b"\xd0\xcf\x11\xe0\x00\x00\x00\x00\x01", "is not text"),
        ("%%MatrixMarket matrix array real general\n1 1\n0,5\n", "decimal points"),
        ("%%MatrixMarket matrix array real general\n999999 999999\n1\n", "promises"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(text, message, tmp_path):
    with pytest.raises(tiltmc.JobError, match=message):
        read(tmp_path, text)


def test_files_are_found_beside_the_job_and_the_result_records_their_numbers(tmp_path):
    (tmp_path / "french.csv").write_bytes(FRENCH)
    (tmp_path / "percent.tsv").write_bytes(PERCENT)
    np.save(tmp_path / "c.npy", MATRIX)
    io.mmwrite(tmp_path / "dense.mtx", np.array(MATRIX))
    io.mmwrite(tmp_path / "sparse.mtx", sparse.coo_array(MATRIX))
    clean = solve(MARKET | {"correlation": MATRIX}, CALL)
    for name in ("french.csv", "percent.tsv", "c.npy", "dense.mtx", "sparse.mtx"):
        (tmp_path / "job.json").write_text(
            json.dumps({"model": MARKET | {"correlation": {"file": name}}, "payoff": CALL, "seed": 1})
        )
        result = tiltmc.run(tmp_path / "job.json")
        assert (result.value, result.job) == (clean.value, clean.job)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "c.npy", np.array([{}], object))
    with pytest.raises(tiltmc.JobError, match=r"model\.spot: .*real numbers"):
        solve(MARKET | {"spot": {"file": tmp_path / "c.npy"}}, CALL)


@pytest.mark.parametrize(
    "data",
    [
        *(TOML.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(TOML.replace("\n", end).encode() for end in ("\r\n", "\r", "\xa0 \n\n")),
        TOML.replace("black-scholes", " Black_Scholes").replace('"call"', '"CALL"').encode(),
        TOML.replace("= 100", '= " 100"').replace("0.05", '"5%"').replace("0.2", '"0,2"').encode(),
    ],
    ids=range(9),
)
def test_each_form_of_a_job_gives_the_same_bits(data, tmp_path):
    (tmp_path / "job.toml").write_bytes(data)
    assert tiltmc.run(tmp_path / "job.toml", seed=1, samples=1e3).value == solve(MARKET, CALL, samples=1000).value


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", '{"seed": 1,\n "seed": 2}', "'seed' is given 2 times.*line 2, column 2"),
        ("a.toml", TOML.replace("100", '"1,000"'), "model.spot: '1,000' is ambiguous"),
        ("a.toml", TOML.replace("0.2", "20%"), "line 5, column.*percentage needs quotes"),
        ("a.toml", TOML.replace("0.2", "0,2"), "line 5, column.*decimal point"),
        ("a.toml", TOML.replace("0.2", ".2"), "digit on each side"),
        ("a.toml", TOML.replace('"call"', "call"), "Text needs quotes"),
        ("a.toml", TOML + "samples = 1000", "payoff.samples: .*move it above"),
        ("a.toml", "a" + ".a" * 100_000 + " = 1", "32 levels"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.json", '{"model": ' + "[" * 50 + "]" * 50 + "}", "32 deep"),
        ("a.toml", "#" * (17 * 2**20), "16 MB"),
        ("a.toml", TOML.replace("spot = 100", 'spot = {file = "none.csv"}'), "model.spot: cannot read"),
    ],
    ids=range(12),
)
def test_bad_job_files(name, text, message, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(tiltmc.JobError, match=message):
        tiltmc.run(tmp_path / name)


def test_arrays_frames_frozen_laws_and_generators():
    names = list("abc")
    model = MARKET | {
        "spot": pd.Series([100, 100, 100], names),
        "vol": np.float32(0.25),
        "correlation": pd.DataFrame(MATRIX, names, names),
    }
    assert solve(model, CALL).value == solve(MARKET | {"vol": 0.25, "correlation": MATRIX}, CALL).value
    frozen = {"type": "random-vector", "inputs": [stats.gamma(2, scale=3)]}, event("x[0] > 40")
    first, second = (solve(*frozen, seed=np.random.default_rng(1)) for _ in range(2))
    assert first.value == second.value == tiltmc.run(json.loads(json.dumps(first.job))).value


def test_the_same_labels_in_two_orders_are_refused(tmp_path):
    spot, same, other = (pd.Series([0.5, 0.25], list(names)) for names in ("AB", "AB", "BA"))
    (file := tmp_path / "vol.csv").write_text("b,a\n0.25,0.5")
    frame = pd.DataFrame(np.eye(2), other.index, other.index)
    for name, value in (("vol", other), ("vol", {"file": file}), ("correlation", frame)):
        with pytest.raises(tiltmc.JobError, match=rf"model\.{name}: .*another order than those of model\.spot"):
            solve(MARKET | {"spot": spot, name: value}, CALL)
    model = BlackScholes(spot=spot, vol=same, maturity=1)
    with pytest.raises(tiltmc.JobError, match=r"payoff\.weights: .*another order"):
        solve(model, Call(0.5, weights=other))
    assert solve(model, Call(0.5, weights=same)).value == solve(model, Call(0.5, weights=[0.5, 0.25])).value


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("spot", np.ma.array([100, 50], mask=[0, 1]), "masked"),
        ("correlation", [np.ma.array([1, 0.5], mask=[0, 1]), [0.5, 1]], "masked"),
        ("rate", np.ma.masked, "masked"),
        ("maturity", np.timedelta64(30, "D"), "duration"),
        ("maturity", np.array(30, "m8[ns]"), "duration"),
        ("dates", pd.Series(np.array([1, 2], "m8[ns]")), "duration"),
        ("correlation", "c.csv", 'write {file = "c.csv"}'),
    ],
)
def test_what_only_passes_for_numbers_is_refused(name, value, message):
    with pytest.raises(tiltmc.JobError, match=f"{name}: .*{message}"):
        BlackScholes(**{"spot": 100, "vol": 0.2, "maturity": 1, name: value})
