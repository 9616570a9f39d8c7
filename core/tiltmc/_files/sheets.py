"""Read a table of numbers from delimited text. Whatever could be read in two ways is refused, with its place."""

import csv
import re
from contextlib import suppress

import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, brief
from tiltmc._base.labels import labelled
from tiltmc._files.cells import is_count, is_decorated, is_number
from tiltmc._files.margins import Row, body_of, refuse_totals
from tiltmc._files.numbers import Ambiguous, decimal_mark, number

_COMMENT = re.compile(r"(?m)^ *# .*")
_ONLY_PLAIN = re.compile(r"[0-9eE+\-. ]*")
_LINES_TO_SNIFF = 50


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
    if vector and commas and not headed and not is_count([line.partition(",")[0] for line in numeric]):
        return "\t"
    if any("," in line for line in data):
        return " " if all(re.fullmatch(r"([+-]?\d+(,\d+)? +)+[+-]?\d+(,\d+)?", line) for line in data) else ","
    return " " if any(re.search(r"[^\s] +[-+.\d]", line) for line in data) else "\t"


def _rows(text: str, delimiter: str) -> list[Row]:
    lines = text.split("\n")
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        read = [Row(reader.line_num, cells, lines[reader.line_num - 1]) for cells in reader]
    except csv.Error as error:
        raise JobError(f"line {reader.line_num}: {error}") from None
    rows = [row for row in read if any(map(str.strip, row.cells))]
    for row in rows:
        while not row.cells[-1].strip():
            row.cells.pop()
    # In a single column, quotes are how a writer tells an empty cell from an empty line.
    quoted = next((row for row in read if row.text.strip() == '""'), None)
    if quoted and rows and len(rows[-1].cells) == 1:
        raise JobError(f"{quoted.place(0)}: the cell is empty")
    return rows


def _refuse_unproven_points(rows: list[Row], first: int) -> None:
    """Those who part cells by semicolons write 1.250 for 1250, so some number must prove a point decimal."""
    doubtful = None
    for row in rows:
        for column, cell in enumerate(row.cells[first:], first):
            if ("." in cell or "," in cell) and is_number(cell):
                if decimal_mark(cell):
                    return
                doubtful = doubtful or ("." in cell and f"{row.place(column)}: {brief(cell)}")
    if doubtful:
        raise JobError(f"{doubtful} is ambiguous, as its point may be decimal or mark thousands; add a 0, or drop it")


def _mark(rows: list[Row], first: int, delimiter: str) -> str | None:
    """Return the decimal mark that the numbers prove, or that semicolons imply."""
    seen: dict[str, str] = {}
    for row in rows:
        for column, cell in enumerate(row.cells[first:], first + 1):
            if (
                any(mark in cell and mark not in seen for mark in ".,")
                and is_number(cell)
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
    if value is None and is_decorated(cell):
        raise JobError(f"{place}: {brief(cell)} is not a plain number; save it with no currency, brackets or marks")
    if value is None or not np.isfinite(value):
        raise JobError(f"{place}: {f'{brief(cell)} is not a finite number' if cell.strip() else 'the cell is empty'}")
    return value


def read_sheet(text: str, vector: bool = False) -> Array:
    """Return the numbers as a labelled matrix. `vector` says that one row or one column is wanted."""
    text = _COMMENT.sub("", text) if "#" in text else text
    stated = re.match(r"sep=(.)\n", text)
    delimiter = stated[1] if stated and stated[1] in ",;\t|" else _delimiter(text, vector)
    body = body_of(_rows("\n" + text[stated.end() :] if stated else text, delimiter), delimiter)
    rows, first, width = body.rows, body.first, body.width
    if delimiter == ";":
        _refuse_unproven_points(rows, first)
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
    refuse_totals(body, matrix := np.array(numbers))
    return labelled(matrix, (body.down, body.across))
