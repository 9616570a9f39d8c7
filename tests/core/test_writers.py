"""What the usual programs write is read back exactly, or refused with the key that settles it."""

import csv
import io
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tiltmc
from tiltmc._files.data import read_array
from tiltmc._files.request import Request

NAMES = ["AAPL", "S&P 500", "Société, SA", "BRK.B", "3M", "NA", "Fund 2"]
TITLES = ["Market data", "Prices as of 23 December 2026", "Closing values, London"]
QUOTING = [csv.QUOTE_MINIMAL] * 2 + [csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def numbers(rng):
    """Return an array, and what a key that takes it asks for."""
    size, digits = rng.integers(2, 7), pick(rng, 2, 3, 6, 17)
    match rng.integers(5):
        case 0:
            return rng.integers(2, 3000, size), tiltmc.Ranks((0, 1))
        case 1:
            return rng.uniform(0.05, pick(rng, 1, 3000), size).round(digits), tiltmc.Ranks((0, 1))
        case 2:
            return (rng.normal(size=size) * pick(rng, 1, 1e-7)), tiltmc.Ranks((1,))
        case 3:
            return rng.normal(size=(size, rng.integers(2, 6))).round(digits), tiltmc.Ranks((2,))
    lower = np.tril(np.corrcoef(rng.normal(size=(size, 20))).round(digits), -1)
    return lower + lower.T + np.eye(size), tiltmc.Ranks((0, 2), symmetric=True)


def frame_of(rng, array, wanted):
    def labels(count):
        return pick(rng, None, list(rng.permutation(NAMES)[:count]), [f"V{at + 1}" for at in range(count)])

    if array.ndim == 1 and rng.random() < 0.7:
        return pd.Series(array, labels(len(array)), name=pick(rng, None, "x", "spot price")).to_frame()
    if array.ndim == 1:
        return pd.DataFrame([array], pick(rng, None, [pd.Timestamp("2026-01-05")], ["spot"]), labels(len(array)))
    if not wanted.symmetric:
        return pd.DataFrame(
            array, pick(rng, None, pd.date_range("2026-01-05", periods=len(array))), labels(len(array.T))
        )
    frame = pd.DataFrame(array, names := labels(len(array)), names)
    return frame.where(pick(rng, np.tril, np.triu, np.copy, np.copy, np.copy)(np.ones(array.shape, bool)))


def by_pandas(rng, array, wanted):
    separator, decimal = pick(rng, ",.", ",.", ",,", ";,", ";.", "\t.", "\t,", " .", "|.")
    frame = frame_of(rng, array, wanted).rename_axis(pick(rng, None, None, "name"))
    margins = {"index": rng.random() < 0.6, "header": rng.random() < 0.7}
    return frame.to_csv(sep=separator, decimal=decimal, quoting=pick(rng, *QUOTING), lineterminator="\n", **margins)


def by_numpy(rng, array, _):
    form = "%d" if array.dtype.kind == "i" else pick(rng, "%.18e", "%.17g", "%26.17g")
    shaped = pick(rng, array, np.atleast_2d(array))
    np.savetxt(file := io.StringIO(), shaped, form, pick(rng, " ", ",", ";", "\t", ", "), header=pick(rng, "", "a, b"))
    return file.getvalue()


def rows_of(rng, array):
    rows = pick(rng, array.reshape(len(array), -1), np.atleast_2d(array)).tolist()
    if rng.random() < 0.5:
        rows = [[name, *row] for name, row in zip(NAMES, rows, strict=False)]
    return [[f"c{at}" for at in range(len(rows[0]))]] * (rng.random() < 0.5) + rows


def by_csv(rng, array, _):
    options = {"delimiter": pick(rng, *",;\t"), "quoting": pick(rng, *QUOTING), "lineterminator": "\n"}
    csv.writer(file := io.StringIO(), **options).writerows(rows_of(rng, array))
    return file.getvalue()


def by_spreadsheet(rng, array, wanted):
    file = io.BytesIO()
    if rng.random() < 0.5:
        margins = {"index": rng.random() < 0.6, "header": rng.random() < 0.7, "startrow": pick(rng, 0, 2)}
        frame_of(rng, array, wanted).to_excel(file, startcol=pick(rng, 0, 0, 1), **margins)
        return file.getvalue()
    book = openpyxl.Workbook()
    for row in pick(rng, [], [[TITLES[1]], []]) + rows_of(rng, array):
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def outcome(path, data, wanted, **keys):
    path.write_bytes(data)
    try:
        return read_array(Request(str(path), **keys), wanted).tolist()
    except tiltmc.JobError as error:
        return str(error)


def offers(message):
    """Yield each set of keys that a message offers."""
    for line in re.findall(r"set header = (\d+)", message):  # under a title, the heading is the next line
        yield from ({"header": int(line) + more} for more in (0, 1))
    for way in re.findall(r"with (\w+ = .*?) it is", message):
        yield {name: json.loads(value) for name, value in re.findall(r'(\w+) = ("[^"]*"|[\w.]+)', way)}


def followed(path, data, wanted, message, keys):
    """Yield what is read by following a message's advice in each way, and any further advice."""
    for more in offers(message):
        if not more.keys() <= keys.keys():
            read = outcome(path, data, wanted, **keys | more)
            yield from followed(path, data, wanted, read, keys | more) if isinstance(read, str) else [read]


def dressed(rng, text):
    """Save the same text as another editor might."""
    title = pick(rng, "", "\n", pick(rng, *TITLES) + "\n\n", pick(rng, *TITLES) + "\n")
    text = title + text.replace("\n", pick(rng, "\n", "\n", "\n\n")) + pick(rng, "", "\n\n")
    return text.replace("\n", pick(rng, "\n", "\r\n", "\r")).encode(pick(rng, "utf-8-sig", "utf-16", "cp1252"))


@pytest.mark.parametrize(("write", "count"), [(by_pandas, 600), (by_numpy, 200), (by_csv, 200), (by_spreadsheet, 50)])
def test_no_file_is_misread(write, count, tmp_path):
    rng, path, refused = np.random.default_rng(1), tmp_path / "data", 0
    for _ in range(count):
        array, wanted = numbers(rng)
        if write is by_spreadsheet:  # which keeps 15 digits
            array = array.round(12)
        written = write(rng, array, wanted)
        forms = [written] if isinstance(written, bytes) else [written.encode(), dressed(rng, written)]
        for data in forms:
            if isinstance(read := outcome(path, data, wanted), str):
                refused += 1 / len(forms)
                assert array.tolist() in list(followed(path, data, wanted, read, {})), (data, read)
            else:
                assert read == array.tolist(), data
    assert refused < 0.15 * count
