"""Read a vector or a matrix that a job gives as `{file = "..."}`."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from tiltmc._base.errors import JobError
from tiltmc._base.labels import labelled, labels_of
from tiltmc._files.market import read_market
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


def read_array(file: str, ranks: tuple[int, ...]) -> Any:
    """Return an array with one of these numbers of axes where its shape allows, or a sparse matrix."""
    data = read_bytes(Path(file), _MOST_BYTES)
    try:
        if data.startswith(b"\x93NUMPY"):
            array = _npy(data)
        elif (text := decoded(data, "it")).startswith("%%MatrixMarket"):
            array = read_market(text, MOST_STATES, MOST_ENTRIES)
        else:
            array = read_sheet(text, vector=2 not in ranks)
    except (ValueError, OverflowError, EOFError, SyntaxError) as error:
        raise JobError(f"{file}: {error}") from None
    if np.ndim(array) == 2 and 1 in array.shape and 1 in ranks:
        array = labelled((array if isinstance(array, np.ndarray) else array.toarray()).ravel(), labels_of(array))
    if np.ndim(array) not in ranks:
        raise JobError(f"{file} holds shape {array.shape}, not a {'matrix' if 2 in ranks else 'single row or column'}")
    return array
