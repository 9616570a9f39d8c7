"""A table with a number at the head of each row and column, as a desk keeps a surface of volatilities."""

import re
from collections.abc import Iterator

import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, brief
from tiltmc._files.cells import Sheet, is_number
from tiltmc._files.layouts import Layout
from tiltmc._files.numbers import cleaned, number
from tiltmc._files.request import Request

_TENOR = re.compile(r"(?i)([\d.,]+) ?(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|onths?)?|y(?:rs?|ears?)?)")
_IN_A_YEAR = {"d": 365, "w": 365 / 7, "m": 12, "y": 1}


def _bare(heading: str) -> str:
    """R writes an X before a column's name that is a number."""
    return cleaned(heading).removeprefix("X")


def frames(sheet: Sheet, request: Request) -> Iterator[tuple[int, Layout]]:
    """Yield the table under the first line that ends with two numbers. Its corner may hold anything, or be left out."""
    heads = (
        at
        for at, row in enumerate(sheet.rows[:-1])
        if (row.line == request.header if type(request.header) is int else True)
        and row.cells[1:]
        and all(is_number(_bare(cell)) for cell in row.cells[-2:])
    )
    if (top := next(heads, None)) is None:
        raise JobError("expected a line of numbers along the top, and under it rows that each start with a time")
    heading, rows = sheet.rows[top], sheet.rows[top + 1 :]
    first, width = min(row.indent for row in rows), max(len(row.cells) for row in rows)
    first -= bool(first and is_number(heading.at(first)))  # then it is the column of times that is empty
    across = heading.cells[first + (len(heading.cells) >= width) :]
    width = max(width, len(heading.cells))
    if len(across) != width - first - 1 or len(across) < 2:
        raise JobError(f"{heading.place(0)}: this line must have a number over each column but the first")
    yield top + 1, Layout(rows, range(first + 1, width), across, [row.at(first) for row in rows], labels=True)


def framed(table: Layout, numbers: Array, mark: str) -> Array:
    """Return the numbers with their headings above and their labels beside them. A tenor such as 6M is in years."""
    across = [None if "%" in cell else number(_bare(cell), mark) for cell in table.across]
    if None in across:
        raise JobError(f"the heading {brief(table.across[across.index(None)])} is not a plain number")
    down = []
    for row, cell in zip(table.rows, table.down, strict=True):
        tenor = _TENOR.fullmatch(cleaned(cell))
        if (value := number(tenor[1] if tenor else cell, mark)) is None:
            raise JobError(
                f"{row.place(table.columns.start - 1)}: {brief(cell)} is not a number of years, or a tenor such as 6M"
            )
        down.append(value / _IN_A_YEAR[tenor[2][0].lower()] if tenor else value)
    return np.vstack([np.array([0, *across], float), np.column_stack([down, numbers])])
