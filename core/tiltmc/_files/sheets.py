"""Read a table of numbers by one rule: parse it in each dialect, and keep the readings that are whole and fit."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from tiltmc._base.arrays import Array, Ranks
from tiltmc._base.errors import JobError, brief
from tiltmc._files.cells import Row, Sheet, is_decorated, is_label, is_number
from tiltmc._files.dialects import ONE_COLUMN
from tiltmc._files.frames import framed, frames
from tiltmc._files.layouts import Layout, layouts
from tiltmc._files.numbers import decimal_mark, number
from tiltmc._files.request import Reading, Request

_ONLY_PLAIN = re.compile(r"[0-9eE+\-. ]*")
_UNITS = {0.01: r"(?i)(?<!\d)(?<!\d )%|\b(per ?cent(age)?s?|pct)\b", 1e-4: r"[(\[]bps?[)\]]|(?i:\bbasis points\b)"}
_TOTAL = re.compile(
    r"(?i)(?:(?:grand |sub-?)?totals?|sum|average|avg|mean|median|somme|moyenne|totaux|summe|gesamt|insgesamt"
    r"|mittelwert|durchschnitt|totale|totaal|somma|suma|soma|promedio)\b[.:]?(.*)"
)


def _marks(table: Layout, delimiter: str) -> list[str]:
    """Return the decimal mark that some number proves; or else those that appear, and the delimiter's usual one."""
    proven, possible = dict[str, str](), {"," if delimiter == ";" else ".": None}
    for row in table.rows:
        cells = row.cells[table.columns.start : table.columns.stop]
        for mark in [mark for mark in ".," if mark not in proven and mark in "".join(cells)]:
            possible[mark] = None
            for column, cell in enumerate(cells, table.columns.start):
                if mark not in proven and decimal_mark(cell) == mark and is_number(cell):
                    proven[mark] = row.place(column)
    if len(proven) > 1:
        raise JobError(f"is ambiguous: {proven['.']} has a decimal point, and {proven[',']} a decimal comma")
    return list(proven or possible)


def _cell(row: Row, column: int, mark: str) -> float:
    cell = row.at(column)
    value = number(cell, mark) if decimal_mark(cell) in (None, mark) else None
    if value is None and is_decorated(cell):
        raise JobError(
            f"{row.place(column)}: {brief(cell)} is not a plain number; save it with no currency or brackets"
        )
    if value is None or not np.isfinite(value):
        what = f"{brief(cell)} is not a finite number" if cell else "the cell is empty"
        raise JobError(f"{row.place(column)}: {what}")
    return value


def _numbers(table: Layout, mark: str, symmetric: bool) -> Array:
    rows, columns = table.rows, table.columns
    if (
        symmetric
        and len(rows) == len(columns)
        and "" in (rows[0].at(columns[-1]), rows[-1].at(columns[0]), rows[-1].at(columns[-1]))
    ):
        filled = [[column for column in columns if row.at(column)] for row in rows]
        for order, side in ((1, np.tril_indices), (-1, np.triu_indices)):
            if [len(own) for own in filled[::order]] == list(range(1, len(rows) + 1)):
                half, matrix = side(len(rows)), np.empty((len(rows),) * 2)
                values = [_cell(row, column, mark) for row, own in zip(rows, filled, strict=True) for column in own]
                matrix[half] = matrix.T[half] = values
                return matrix
    cells = [cell for row in rows for cell in row.cells[columns.start : columns.stop]]
    if _ONLY_PLAIN.fullmatch("".join(cells).replace(".", "x" if mark == "," else ".").replace(mark, ".")):
        with suppress(ValueError):
            plain = np.array(cells if mark == "." else [cell.replace(",", ".") for cell in cells], float)
            if np.isfinite(plain).all():
                return plain.reshape(len(rows), len(columns))
    return np.array([[_cell(row, column, mark) for column in columns] for row in rows])


def _refuse_totals(table: Layout, matrix: Array, header: int) -> None:
    """Find a line that sums up the others: by its label and its numbers, or at the end of a list by its label alone."""
    for labels, numbers, line in ((table.down, matrix, "row"), (table.across, matrix.T, "column")):
        for at, found in enumerate(map(_TOTAL.fullmatch, labels if labels[1:] else ())):
            with np.errstate(all="ignore"):
                total = np.delete(numbers, at, axis=0).sum(axis=0) if found else np.nan
                adds_up = found and any(np.allclose(numbers[at], total / n, 5e-3, 0) for n in (1, len(labels) - 1))
            if adds_up or (found and at == len(labels) - 1 and not found[1] and len(set(numbers.shape)) > 1):
                place = table.rows[at].place(0) if line == "row" else Row(header, []).place(table.columns[at])
                raise JobError(f"{place}: a {line} of totals or averages would be read as data; remove or rename it")


def _scales(table: Layout, numbers: Array, around: str) -> Iterator[tuple[float, Array]]:
    """A unit in a column's heading applies, unless the numbers may be fractions already. One in a title may apply."""
    unit = next((unit for unit, pattern in _UNITS.items() if re.search(pattern, around)), 1)
    unit = 1 if unit == 1 or any("%" in row.at(column) for row in table.rows for column in table.columns) else unit
    headed = np.array([unit < 1 and bool(re.search(_UNITS[unit], name)) for name in table.across or [""]])
    if not (headed.any() and (np.abs(numbers) * headed).max() > 1):
        yield 1, numbers
    if unit < 1:
        yield unit, numbers / np.where(headed | ~headed.any(), 1 / unit, 1)


def _fitted(table: Layout, numbers: Array, wanted: Ranks) -> Array:
    if 1 in numbers.shape and 1 in wanted.allowed:
        return numbers.ravel()
    if 2 in wanted.allowed and (len(set(numbers.shape)) == 1 or not wanted.symmetric):
        return numbers
    shape = (
        "a square matrix"
        if 2 in wanted.allowed
        else f"a single row or column. Choose a `column`, such as {json.dumps(table.across[-1] if table.across else 1)}"
    )
    raise JobError(f"holds shape {numbers.shape}, not {shape}; or check its `header`, `labels` and `delimiter`")


def _readings(
    sheet: Sheet, top: int, table: Layout, request: Request, wanted: Ranks, notes: list[str]
) -> Iterator[Reading]:
    titles = (
        [*notes, *(row.text or " ".join(row.cells) * wanted.framed for row in sheet.rows[:top])]
        if request.column is None
        else []
    )
    around = " ".join(
        [*titles, *table.across, *filter(is_label, table.rows[0].cells if request.column is None else ())]
    )
    header = sheet.rows[top - 1].line if top else False
    for mark in [request.decimal] if request.decimal else _marks(table, sheet.delimiter):
        _refuse_totals(table, matrix := _numbers(table, mark, wanted.symmetric), header)
        keys = {"delimiter": sheet.delimiter.replace(ONE_COLUMN, ";"), "decimal": mark, "header": header}
        stated = [(request.scale, matrix / (1 / request.scale))] if request.scale else None
        for scale, numbers in stated or _scales(table, matrix, around):
            labels = tuple(table.down), tuple(table.across)
            fitted = framed(table, numbers, mark) if wanted.framed else _fitted(table, numbers, wanted)
            yield Reading(fitted, labels, keys | {"labels": table.labels, "scale": scale})


def _is_whole(numbers: Array, wanted: Ranks) -> bool:
    """Nobody saves one number in a file, or a single line for a matrix. But 0,25 is no pair."""
    return min(numbers.shape) > 1 or (numbers.size == 1 and 1 in wanted.allowed and 0 < abs(numbers.item()) < 1)


def _with_hint(message: str, sheet: Sheet) -> str:
    """A fault in one of the first two lines with numbers may mean that it is a title or a heading."""
    lines = [row.line for row in sheet.rows[sheet.top : -1][:2] if message.startswith(f"line {row.line},")]
    hinted = lines and "header" not in message
    return f"{message}. If the data start under this line, set header = {lines[0]}" if hinted else message


def readings(sheets: list[Sheet], request: Request, wanted: Ranks, notes: list[str]) -> list[Reading]:
    """Return the readings that differ. If there is none, raise what went wrong with the plainest."""
    found, errors = list[Reading](), list[JobError]()
    for sheet in sheets:
        with _collecting(errors):
            for top, table in frames(sheet, request) if wanted.framed else layouts(sheet, request, wanted):
                # Labels that repeat, or hold a comma, show that spaces are a part of them.
                torn = len(set(table.down)) < len(table.down) or "," in "".join(table.down)
                with _collecting(errors):
                    if not (torn and sheet.delimiter == " " and sheet is not sheets[0]):
                        found += _readings(sheet, top, table, request, wanted, notes)
    if not found:
        raise JobError(_with_hint(str(errors[0]), sheets[0]))
    found = [one for one in found if _is_whole(one.numbers, wanted)] or found
    return [one for at, one in enumerate(found) if not any(np.array_equal(one.numbers, b.numbers) for b in found[:at])]


@contextmanager
def _collecting(errors: list[JobError]) -> Iterator[None]:
    try:
        yield
    except JobError as error:
        errors.append(error)
