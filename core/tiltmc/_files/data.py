"""Read a vector or a matrix that a job gives as `{file = "..."}`."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from tiltmc._errors import JobError
from tiltmc._files.sheets import read_sheet
from tiltmc._files.text import MEGABYTE, decoded, read_bytes

MOST_ENTRIES = 25_000_000
MOST_STATES = 10**7

_MOST_BYTES = 256 * MEGABYTE


def _npy(data: bytes) -> Any:
    file, headers = io.BytesIO(data), np.lib.format
    read_header = headers.read_array_header_1_0 if headers.read_magic(file) == (1, 0) else headers.read_array_header_2_0
    shape, _, kind = read_header(file)
    if kind.kind not in "iuf" or np.prod(shape, dtype=float) * kind.itemsize > len(data):
        raise JobError("must hold real numbers, and all that its header promises")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _market(text: str) -> Any:
    from scipy.io import mminfo, mmread

    rows, columns, entries, _, field, _ = mminfo(io.StringIO(text))
    if field == "complex" or max(rows, columns) > MOST_STATES or entries > min(MOST_ENTRIES, len(text)):
        raise JobError(f"must hold real numbers, at most {MOST_STATES:,} rows, and all the entries that it promises")
    # SciPy's reader would take 0,5 for 0.
    if (
        any(not line.startswith("%") and line.strip(" \t0123456789.eE+-") for line in text.splitlines())
        or "," in text.rpartition("%")[2].partition("\n")[2]
    ):
        raise JobError("must hold only numbers, with decimal points, after its comments")
    with warnings.catch_warnings(action="ignore"):
        return mmread(io.StringIO(text + "\n"))


def read_array(file: str, ranks: tuple[int, ...]) -> Any:
    """Return an array with one of these numbers of axes where its shape allows, or a sparse matrix."""
    data = read_bytes(Path(file), _MOST_BYTES)
    try:
        if data.startswith(b"\x93NUMPY"):
            array = _npy(data)
        elif (text := decoded(data, "it")).startswith("%%MatrixMarket"):
            array = _market(text)
        else:
            array = read_sheet(text, vector=2 not in ranks)
    except (ValueError, OverflowError, EOFError, SyntaxError) as error:
        raise JobError(f"{file}: {error}") from None
    if np.ndim(array) == 2 and 1 in array.shape and 1 in ranks:
        array = (array if isinstance(array, np.ndarray) else array.toarray()).ravel()
    if np.ndim(array) not in ranks:
        raise JobError(f"{file} holds shape {array.shape}, not a {'matrix' if 2 in ranks else 'single row or column'}")
    return array
