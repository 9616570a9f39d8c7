import codecs
import json

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse, stats

import tiltmc
from support import CALL, MARKET, event, solve
from tiltmc._files.data import read_array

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


def read(tmp_path, data, ranks=(2,)):
    (tmp_path / "data.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_array(str(tmp_path / "data.csv"), ranks).tolist()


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
        ("1,250\t2\n3\t4", "line 1, column 1: '1,250' is ambiguous"),
        ("1.250;0,5\n3;4", "line 1, column 1: '1.250' is ambiguous"),
        (",a,b\nb,1,2\na,3,4", "line 2, column 1: the rows' labels are in another order"),
        ("n/a,0.3,0.1\n0.3,1,0.5\n0.1,0.5,1", "line 1, column 1"),
        ("about 1,0.3,0.1\n0.3,1,0.5\n0.1,0.5,1", "line 1, column 1"),
        ("a,0.4\nb,0.6\nTotal,1", "line 3, column 1: a row of totals"),
        ("only words", "holds no numbers"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x00\x00!\x00", "is not text"),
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
        ("a.toml", TOML.replace("0.2", "20%"), "line 5, column"),
        ("a.toml", "a" + ".a" * 100_000 + " = 1", "32 levels"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.json", '{"model": ' + "[" * 50 + "]" * 50 + "}", "32 deep"),
        ("a.toml", "#" * (17 * 2**20), "16 MB"),
        ("a.toml", TOML.replace("spot = 100", 'spot = {file = "none.csv"}'), "model.spot: cannot read"),
    ],
    ids=range(8),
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
