"""Read a vector or a matrix that a job gives as `{file = "..."}`."""

import io
from collections.abc import Callable
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tiltmc._base.arrays import Ranks
from tiltmc._base.errors import JobError
from tiltmc._base.labels import labelled
from tiltmc._files.dialects import sheets_of
from tiltmc._files.market import read_market
from tiltmc._files.request import Reading, Request, ambiguity
from tiltmc._files.sheets import readings
from tiltmc._files.text import MEGABYTE, decoded, read_bytes
from tiltmc._files.workbooks import read_workbook

MOST_ENTRIES = 25_000_000
MOST_STATES = 10**7

T = TypeVar("T")
_Asked = tuple[Request, Ranks]

_MOST_BYTES = 256 * MEGABYTE
_MOST_TRIALS = 64  # five files with two readings each

_trial: ContextVar[tuple[dict[_Asked, list[Reading]], dict[_Asked, int]]] = ContextVar("trial")


def _npy(data: bytes) -> Any:
    file, headers = io.BytesIO(data), np.lib.format
    read_header = headers.read_array_header_1_0 if headers.read_magic(file) == (1, 0) else headers.read_array_header_2_0
    shape, _, kind = read_header(file)
    if kind.kind not in "iuf" or np.prod(shape, dtype=float) * kind.itemsize > len(data):
        raise JobError("must hold real numbers, and all that its header promises")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _binary(array: Any, request: Request, wanted: Ranks) -> list[Reading]:
    if request not in (Request(request.file), Request(request.file, scale=request.scale)):
        raise JobError("holds nothing but its numbers, so only `scale` may stand beside `file`")
    if np.ndim(array) == 2 and 1 in array.shape and 1 in wanted.allowed:
        array = (array if isinstance(array, np.ndarray) else array.toarray()).ravel()
    if np.ndim(array) not in wanted.allowed:
        raise JobError(
            f"holds shape {array.shape}, not a {'matrix' if 2 in wanted.allowed else 'single row or column'}"
        )
    return [Reading(array * request.scale if request.scale else array)]


def _readings(request: Request, wanted: Ranks) -> list[Reading]:
    data = read_bytes(Path(request.file), _MOST_BYTES)
    try:
        if data.startswith(b"PK\x03\x04"):
            return readings([read_workbook(data, request.sheet)], request, wanted, [])
        if request.sheet is not None:
            raise JobError("is no .xlsx workbook, so it has no `sheet`")
        if data.startswith(b"\x93NUMPY"):
            return _binary(_npy(data), request, wanted)
        if (text := decoded(data, "it")).startswith("%%MatrixMarket"):
            return _binary(read_market(text, MOST_STATES, MOST_ENTRIES), request, wanted)
        sheets, notes = sheets_of(text, request)
        return readings(sheets, request, wanted, notes)
    except (ValueError, OverflowError, EOFError, SyntaxError) as error:
        raise JobError(f"{request.file}: {error}") from None


def read_array(request: Request, wanted: Ranks) -> Any:
    """Return an array that fits, or a sparse matrix, with its labels and the name of its file."""
    known, picks = _trial.get(({}, {}))
    found = known[request, wanted] = known.get((request, wanted)) or _readings(request, wanted)
    if len(found) > 1 and (request, wanted) not in picks:
        raise ambiguity(request.file, found)
    reading = found[picks.get((request, wanted), 0)]
    return labelled(reading.numbers, reading.labels, request.file)


def settled(attempt: Callable[[], T], check: Callable[[T], None]) -> T:
    """Build something that reads files. Of a file's several readings, take the one with which it passes `check`.

    So `0` above a column is a heading if the job has one asset fewer than the file has lines.
    """
    known: dict[_Asked, list[Reading]] = {}
    waiting: list[dict[_Asked, int]] = [{}]
    passed, failures, refusal = list[T](), list[JobError](), None
    for picks in islice(waiting, _MOST_TRIALS):
        token = _trial.set((known, picks))
        try:
            built = attempt()
            if picks:
                check(built)
            passed.append(built)
        except JobError as error:
            unpicked = (one for one, found in known.items() if found[1:] and one not in picks)
            if asked := next(
                (one for one in unpicked if ambiguity(one[0].file, known[one]).problem in error.problem), None
            ):
                waiting += [picks | {asked: at} for at in range(len(known[asked]))]
                refusal = refusal or error
            elif not picks:
                raise
            else:
                failures.append(error)
        finally:
            _trial.reset(token)
    if len(passed) == 1 and len(waiting) <= _MOST_TRIALS:
        return passed[0]
    assert refusal
    raise refusal if passed or len(waiting) > _MOST_TRIALS else failures[0]
