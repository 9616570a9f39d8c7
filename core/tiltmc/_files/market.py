"""Read a Matrix Market file. SciPy's reader pads a short one and takes 0,5 for 0, so the entries are checked first."""

import io
import re
import warnings
from typing import Any

from tiltmc._base.errors import JobError, brief

_WHOLE = r"[+-]?[0-9]++"
_REAL = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"


def _count(text: str, fields: list[str]) -> int:
    """Return the number of entries, each a line of these fields."""
    entry, count = re.compile(r"\s*" + r"[ \t]+".join(fields) + r"\s*"), -1
    for at, line in enumerate(io.StringIO(text), 1):
        if line.strip() and not (count < 0 and line.startswith("%")):
            count += 1
            if count and not entry.fullmatch(line):
                raise JobError(
                    f"line {at}: expected {len(fields)} number{'s' * (len(fields) > 1)} of the kind that the first "
                    f"line states, with decimal points and no commas; got {brief(line.strip())}"
                )
    return count


def read_market(text: str, most_rows: int, most_entries: int) -> Any:
    from scipy.io import mminfo, mmread

    rows, columns, entries, form, field, symmetry = mminfo(io.StringIO(text))
    if field == "complex" or max(rows, columns) > most_rows or entries > most_entries:
        raise JobError(f"promises more than {most_rows:,} rows or {most_entries:,} entries, or numbers not real")
    if symmetry != "general" and rows != columns:
        raise JobError(f"is {symmetry}, but not square")
    if form == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    value = [] if field == "pattern" else [_WHOLE if "integer" in field else _REAL]
    if (count := _count(text, [_WHOLE] * 2 * (form == "coordinate") + value)) != entries:
        raise JobError(f"holds {count:,} entries, and its header promises {entries:,}")
    with warnings.catch_warnings(action="ignore"):
        matrix = mmread(io.StringIO(text + "\n"))
    if form == "coordinate" and symmetry != "general" and matrix.tocsr().nnz < matrix.nnz:
        raise JobError(f"is {symmetry}, so each entry must stand once, on one side of the diagonal")
    return matrix
