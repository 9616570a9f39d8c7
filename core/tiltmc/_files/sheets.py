"""Read a table of numbers from delimited text. Whatever could be read in two ways is refused, with its place."""

import csv
import io
import re
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tiltmc._arrays import Array
from tiltmc._errors import JobError, brief
from tiltmc._files.numbers import Ambiguous, cleaned, decimal_mark, number

_MISSING = re.compile(r"(?i)[+-]?(#.*|n/?a|nan|null|none|inf|infinity|true|false|-+)")
_ONLY_PLAIN = re.compile(r"[0-9eE+\-. ]*")
_LINES_TO_SNIFF = 50


class Row(NamedTuple):
    line: int
    cells: list[str]


def _is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def _is_label(cell: str) -> bool:
    return bool(cleaned(cell)) and not _is_number(cell) and not _MISSING.fullmatch(cleaned(cell))


def _is_count(cells: list[str]) -> bool:
    return any([cleaned(cell) for cell in cells] == [str(first + at) for at in range(len(cells))] for first in (0, 1))


def _delimiter(text: str, vector: bool) -> str:
    lines = [line.strip(" ") for line in text.rstrip().rsplit("\n", _LINES_TO_SNIFF)[-_LINES_TO_SNIFF:] if line.strip()]
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    data = [line for line in lines[-3:] if not re.search(r"[^\W\d_]{3}", line)] or lines[-1:]
    for delimiter in "\t;":
        if any(delimiter in line.strip() or line.endswith(delimiter) for line in data):
            return delimiter
    numeric = [line for line in lines if not re.search(r"[^\W\d_eE]", line)]
    commas = len(numeric) > 1 and all(
        re.fullmatch(r"[+-]?\d+( \d{3})*(,\d+([eE][+-]?\d+)?)?\s*%?", line) for line in numeric
    )
    # That is one column with decimal commas, unless a heading or a count shows that there are two.
    headed = any("," in line for line in lines if line not in numeric)
    if vector and commas and not headed and not _is_count([line.partition(",")[0] for line in numeric]):
        return "\t"
    if any("," in line for line in data):
        return " " if all(re.fullmatch(r"([+-]?\d+(,\d+)? +)+[+-]?\d+(,\d+)?", line) for line in data) else ","
    return " " if any(re.search(r"[^\s] +[-+.\d]", line) for line in data) else "\t"


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, cells) for cells in reader if any(map(str.strip, cells))]
    except csv.Error as error:
        raise JobError(f"line {reader.line_num}: {error}") from None
    for row in rows:
        while not row.cells[-1].strip():
            row.cells.pop()
    return rows


def _is_heading(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell.strip()]
    mistyped = len(filled) == 1 and re.match(r"[-+.\d]", cleaned(filled[0])) and not re.search(r"[^\W\d]{3}", filled[0])
    return (all(map(_is_label, filled)) and not mistyped) or bool(re.match(r"#\s", row.cells[0]))


def _body(rows: list[Row]) -> tuple[list[Row], int]:
    """Return the rows of numbers, and the column in which the numbers start."""
    top = next((at for at, row in enumerate(rows) if not _is_heading(row)), len(rows))
    heading, rows = rows[top - 1].cells if top else [], rows[top:]
    if not rows:
        raise JobError("holds no numbers")
    first = min(next(at for at, cell in enumerate(row.cells) if cell.strip()) for row in rows)
    names = [cleaned(row.cells[first]) for row in rows]
    across = [cleaned(cell) for cell in rows[0].cells[first + 1 :]]
    # A symmetric matrix with a bad first cell looks labelled too, unless labels must be rising whole numbers.
    numbered = all(name.isdecimal() for name in across) and all(int(a) < int(b) for a, b in pairwise(across))
    corner = len(rows) > 1 and across and numbered and (not names[0] or _is_label(names[0]))
    if corner and (across == names[1:] or (not names[0] and (_is_count(names[1:]) or all(map(_is_label, names[1:]))))):
        heading, rows, names, labelled = ["", *across], rows[1:], names[1:], True
    else:
        unheaded = len(heading) == len(rows[0].cells) and not heading[first].strip()
        labelled = bool(across) and (unheaded or all(map(_is_label, names)))
    if labelled and names[-1].lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
        raise JobError(f"line {rows[-1].line}, column {first + 1}: a row of totals would be read as data; remove it")
    columns = [cleaned(cell) for cell in heading[-len(names) :]]
    if labelled and columns != names and sorted(columns) == sorted(names):
        at = next(at for at, pair in enumerate(zip(columns, names, strict=True)) if pair[0] != pair[1])
        raise JobError(
            f"line {rows[at].line}, column {first + 1}: the rows' labels are in another order than the columns'"
        )
    return rows, first + labelled


def _mark(rows: list[Row], first: int, delimiter: str) -> str | None:
    """Return the decimal mark that the numbers prove, or that semicolons imply."""
    seen: dict[str, str] = {}
    for row in rows:
        for column, cell in enumerate(row.cells[first:], first + 1):
            if (
                any(mark in cell and mark not in seen for mark in ".,")
                and _is_number(cell)
                and (mark := decimal_mark(cell))
            ):
                seen.setdefault(mark, f"line {row.line}, column {column}")
    if len(seen) > 1:
        raise JobError(f"is ambiguous: {seen['.']} has a decimal point, and {seen[',']} a decimal comma")
    points = any("." in cell for row in rows for cell in row.cells[first:])
    return next(iter(seen), "," if delimiter == ";" and not points else None)


def _cell(row: Row, column: int, mark: str | None) -> float:
    cell, place = row.cells[column] if column < len(row.cells) else "", f"line {row.line}, column {column + 1}"
    try:
        value = number(cell, mark)
    except Ambiguous as error:
        raise JobError(f"{place}: {error}") from None
    if mark == "," and "." in cell and "," not in cell:
        raise JobError(f"{place}: {brief(cell)} is ambiguous, as other numbers have decimal commas")
    if value is None or not np.isfinite(value):
        raise JobError(f"{place}: {f'{brief(cell)} is not a finite number' if cell.strip() else 'the cell is empty'}")
    return value


def read_sheet(text: str, vector: bool = False) -> Array:
    """Return the numbers as a matrix. `vector` says that one row or one column is wanted."""
    stated = re.match(r"sep=(.)\n", text)
    delimiter = stated[1] if stated and stated[1] in ",;\t|" else _delimiter(text, vector)
    rows, first = _body(_rows("\n" + text[stated.end() :] if stated else text, delimiter))
    width = max(len(row.cells) for row in rows)
    mark = _mark(rows, first, delimiter) if any("," in "".join(row.cells[first:]) for row in rows) else "."
    numbers = []
    for row in rows:
        cells, values = row.cells[first:], None
        if len(row.cells) == width and (mark != "," or "." not in "".join(cells)):
            cells = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
            with suppress(ValueError):
                values = np.array(cells, float) if _ONLY_PLAIN.fullmatch("".join(cells)) else None
        if values is None or not np.isfinite(values).all():
            values = np.array([_cell(row, column, mark) for column in range(first, width)])
        numbers.append(values)
    return np.array(numbers)
