"""Part a sheet's numbers from its titles, heading and labels, without ever taking one for the other."""

import re
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, brief
from tiltmc._files.cells import is_count, is_label, is_mistyped, is_number
from tiltmc._files.numbers import cleaned

_SUMMARY = re.compile(
    r"(?i)((grand |sub-?)?totals?|sum|average|avg|mean|median|somme|moyenne|totaux|summe|gesamt|insgesamt|mittelwert"
    r"|durchschnitt|totale|totaal|somma|suma|soma|promedio)\b[.:]?(.*)"
)
_CORNER = re.compile(
    r"(?i)(year|date|month|period|name|ticker|symbol|asset|stock|label|id|isin|ann[ée]e|nom|jahr|datum|a[ñn]o)s?:?"
)


class Row(NamedTuple):
    """`cells` ends with the last one that is filled. `text` is the line as it was written."""

    line: int
    cells: list[str]
    text: str

    def at(self, column: int) -> str:
        return cleaned(self.cells[column]) if column < len(self.cells) else ""

    def place(self, column: int) -> str:
        return f"line {self.line}, column {column + 1}"

    @property
    def indent(self) -> int:
        return next((at for at, cell in enumerate(self.cells) if cell.strip()), 0)


class Body(NamedTuple):
    """The rows of numbers, which fill the columns from `first` to `width`, and the labels that there are."""

    rows: list[Row]
    first: int
    width: int
    down: list[str]
    across: list[str]
    heading: Row | None


def _is_name(cell: str) -> bool:
    """Among labels, NA is one too."""
    return cell == "NA" or is_label(cell)


def _is_heading(row: Row, below: Row | None) -> bool:
    filled = [cleaned(cell) for cell in row.cells if cell.strip()]
    if not filled or not all(map(_is_name, filled)):
        return False
    if "NA" in filled:  # beside a row's label, it is a missing number
        return any(map(is_label, filled)) and below is not None and is_number(below.at(row.indent))
    return not (is_mistyped(filled[-1]) and (len(filled) == 1 or (len(filled) == 2 and not is_mistyped(filled[0]))))


def _matching(rows: list[Row], top: int) -> int | None:
    """Find a heading that repeats the labels of the rows under it. That proves them labels, however they look."""
    for at in range(max(top - 1, 0), min(top + 1, len(rows) - 2)):
        first = min(row.indent for row in rows[at + 1 :])
        corner, names = rows[at].at(first), [row.at(first) for row in rows[at + 1 :]]
        across = [cleaned(cell) for cell in rows[at].cells[first + 1 :]]
        # A symmetric matrix with a bad first cell looks the same, but holds fractions or repeats.
        named = all(name.isdecimal() or _is_name(name) for name in names) and len(set(names)) == len(names)
        if named and sorted(across) == sorted(names) and (not corner or is_label(corner)):
            return at
    return None


def _is_numbered(rows: list[Row], first: int) -> bool:
    """Recognise a heading of rising whole numbers, with an empty corner, over labelled rows."""
    across, names = [cleaned(cell) for cell in rows[0].cells[first + 1 :]], [row.at(first) for row in rows[1:]]
    if not (across and names and all(name.isdecimal() and len(name) < 20 for name in across)):
        return False
    corner, rising = rows[0].at(first), all(int(a) < int(b) for a, b in pairwise(across))
    if across == names and is_label(corner):
        return True
    return rising and not corner and (is_count(names) or all(map(is_label, names)))


def _touches(above: Row, rows: list[Row]) -> bool:
    """Tell whether no empty line sets a line apart, beyond those that stand between all rows."""
    return rows[0].line - above.line <= (rows[1].line - rows[0].line if rows[1:] else 1)


def _is_prose(row: Row, below: Row, delimiter: str) -> bool:
    if delimiter == " " or row.text.rstrip(delimiter + " ").endswith(":"):
        return True
    return delimiter == "," and ", " in row.text and ", " not in below.text


def _refuse_lost_row(above: list[Row], body: Body, delimiter: str) -> None:
    """Refuse a last line of words that may as well be a labelled row with no number."""
    last, earlier = above[-1], above[-2] if above[1:] else None
    alone = len(last.cells) == body.first
    if not last.at(body.first - 1) or not _touches(last, body.rows):
        return
    if alone and delimiter == " ":  # one word under a heading is no title
        delimiter = "\t"
    if _is_prose(last, body.rows[0], delimiter):
        return
    headed = (
        earlier is not None
        and len(earlier.cells) == body.width
        and _touches(earlier, [last, *body.rows])
        and not _is_prose(earlier, last, delimiter)
    )
    if headed or (alone and last.text.rstrip(" ").endswith(delimiter)):
        what = "the cell is empty" if alone else f"{brief(last.at(body.first))} is not a number"
        raise JobError(f"{last.place(body.first)}: {what}. If this is no row of data, leave an empty line under titles")


def _refuse_heading_as_data(row: Row, first: int) -> None:
    if _CORNER.fullmatch(row.at(first)) and all(cleaned(cell).isdecimal() for cell in row.cells[first + 1 :]):
        raise JobError(
            f"{row.place(first + 1)}: {brief(row.at(first + 1))} may be a heading or data. "
            "Remove this line, or put a heading of words above it"
        )


def body_of(rows: list[Row], delimiter: str) -> Body:
    pairs = zip_longest(rows, rows[1:])
    top = next((at for at, (row, below) in enumerate(pairs) if not _is_heading(row, below)), len(rows))
    matching = _matching(rows, top)
    if matching is None and top == len(rows):
        last = rows and f": at {rows[-1].place(len(rows[-1].cells) - 1)}, {brief(rows[-1].cells[-1])} is not one"
        raise JobError(f"holds no numbers{last or ''}")
    numbered = matching is None and _is_numbered(rows[top:], min(row.indent for row in rows[top:]))
    top = top + numbered if matching is None else matching + 1
    above, rows, proven = rows[:top], rows[top:], numbered or matching is not None
    first, width = min(row.indent for row in rows), max(len(row.cells) for row in rows)
    heading = above[-1] if above else None
    # A heading shows columns that are empty in every row.
    if heading and len(heading.cells) > 1 and _touches(heading, rows) and not _is_prose(heading, rows[0], delimiter):
        first, width = min(first, heading.indent), max(width, len(heading.cells))
    elif len(rows) == 1 and not heading:
        first = 0
    names = [row.at(first) for row in rows]
    cornered = heading is not None and len(heading.cells) == width and not heading.at(first)
    worded = all(map(_is_name, names)) and any(map(is_label, names)) and not (len(names) == 1 and is_mistyped(names[0]))
    labelled = proven or (width > first + 1 and (cornered or worded))
    if not labelled and width > first + 1 and 2 * sum(map(is_label, names)) > len(names) > 1:
        odd = next(row for row in rows if not _is_name(row.at(first)))
        raise JobError(f"{odd.place(first)}: expected a label, as in the other rows, got {brief(odd.at(first))}")
    first += labelled
    across = [cleaned(cell) for cell in heading.cells[first - width :]] if heading else []
    body = Body(rows, first, width, names if labelled else [], across if len(across) == width - first else [], heading)
    if labelled and body.across != names and sorted(body.across) == sorted(names):
        at = next(at for at, name in enumerate(names) if name != body.across[at])
        raise JobError(f"{rows[at].place(first - 1)}: the rows' labels are in another order than the columns'")
    if labelled and body.across != names:
        if above:
            _refuse_lost_row(above, body, delimiter)
        if len(rows) > 1 and not (heading and len(heading.cells) == width):
            _refuse_heading_as_data(rows[0], first - 1)
    return body


def _summary(labels: list[str], numbers: Array) -> int | None:
    """Find a line that sums up the others: by its label and its numbers, or at the end of a list by its label alone."""
    for at, label in enumerate(labels if len(labels) > 1 else ()):
        if found := _SUMMARY.fullmatch(label):
            with np.errstate(all="ignore"):
                total = np.delete(numbers, at, axis=0).sum(axis=0)
                adds_up = any(np.allclose(numbers[at], total / count, 5e-3, 0) for count in (1, len(labels) - 1))
            if adds_up or (at == len(labels) - 1 and not found[found.re.groups] and len(set(numbers.shape)) > 1):
                return at
    return None


def refuse_totals(body: Body, numbers: Array) -> None:
    advice = "of totals or averages would be read as data; remove it, or if it is data, change its label"
    if (at := _summary(body.down, numbers)) is not None:
        raise JobError(f"{body.rows[at].place(body.first - 1)}: a row {advice}")
    if body.heading and (at := _summary(body.across, numbers.T)) is not None:
        raise JobError(f"{body.heading.place(len(body.heading.cells) - len(body.across) + at)}: a column {advice}")
