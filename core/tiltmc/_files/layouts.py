"""Find each way in which a sheet's rows make a table: titles, a heading, columns of labels, and numbers."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from tiltmc._base.arrays import Ranks
from tiltmc._base.errors import JobError, brief, suggest
from tiltmc._files.cells import Row, Sheet, is_figure, is_label, is_mistyped, is_name, is_number
from tiltmc._files.numbers import number
from tiltmc._files.request import Request

_NO, _YES, _EITHER = (False,), (True,), (False, True)
_NAMING = re.compile(r"(?i)(name|ticker|symbol|asset|stock|label|id|isin|index|code|row|nom|unnamed: 0)s?:?")
_DATING = re.compile(r"(?i)(year|date|day|month|period|time(stamp)?|ann[ée]e|jahr|datum|a[ñn]o|fecha)s?:?")


class Layout(NamedTuple):
    """The numbers fill `columns` of `rows`. `across` holds their headings, and `down` the rows' labels."""

    rows: list[Row]
    columns: range
    across: list[str]
    down: list[str]
    labels: bool = False


def _counts(cells: list[str], start: int = 0) -> bool:
    return bool(cells) and all(cell == str(at) for at, cell in enumerate(cells, start))


def _are_marks(cells: list[str]) -> bool:
    """Recognise labels among numbers: codes, or tenors that rise past any correlation."""
    if all(cell.isdecimal() or is_name(cell) for cell in cells):
        return 0 < len(cells) == len(set(cells))
    values = [number(cell, ",") or 0 for cell in cells]
    return values[-1] > 1 and all(a < b for a, b in pairwise(values))


def _may_head(sheet: Sheet, top: int, square: bool) -> tuple[bool, ...]:
    """Tell whether the first row that holds numbers is a heading, such as the 0, 1, 2 of pandas."""
    row, below = sheet.rows[top], sheet.rows[top + 1 :]
    first = min(one.indent for one in below)
    (corner, *across), names = row.cells[first:] or [""], [one.at(first) for one in below]
    opened, headed = not corner or is_label(corner), top and len(sheet.rows[top - 1].cells) == len(row.cells) > 1
    labelled = _counts(names) or _counts(names, 1) or all(map(is_label, names)) or _counts(across)
    if opened and _are_marks(across) and (sorted(across) == sorted(names) or (labelled and not corner)):
        return _YES
    if headed and not sheet.is_prose(sheet.rows[top - 1]):
        return _NO
    named = _NAMING.fullmatch(corner) or _DATING.fullmatch(corner)
    mostly_words = 2 * sum(map(is_label, row.cells)) > len(row.cells) > 1 and all(map(is_number, below[0].cells))
    if (named and _counts(across)) or ((mostly_words or row.cells == names) and _are_marks(row.cells)):
        return _YES if len(names) > 1 or opened else _EITHER
    sentence = " " in corner and sheet.is_prose(row) and is_label(corner)
    counted = _counts(across) and len(row.cells) == len(below[0].cells) if opened else _counts([corner, *across])
    zeros = (top or opened) and any("0" in one.cells[first + opened :] for one in below)
    doubt = (counted and not zeros) or (named and all(map(str.isdecimal, across)))
    return _EITHER if doubt or sentence or (square and len(below) == len(below[-1].cells) > 1) else _NO


def _may_label(sheet: Sheet, heading: Row | None, rows: list[Row], span: range, wanted: Ranks) -> tuple[bool, ...]:
    """Tell whether the first column is labels, whatever it holds."""
    names, across = [row.at(span.start) for row in rows], heading.cells if heading else []
    whole, corner = all(map(str.isdecimal, names)), across[span.start] if len(across) == span.stop else None
    quoted = all(re.match(r' *"[\d.]+".*[^"]$', row.text.rstrip(sheet.delimiter + " ")) for row in rows)
    if corner == "" or quoted or sorted(across[1 - len(span) :]) == sorted(names):
        return _YES
    if corner and (_NAMING.fullmatch(corner) or (whole and len(rows) == 1 and _DATING.fullmatch(corner))):
        return _EITHER if 2 in wanted.allowed and not _counts(names) else _YES
    # R writes no heading over the names of its rows, and pandas counts them from 0.
    unnamed = heading and len(across) == span.stop - 1 and whole
    if unnamed and (_counts(names, 1) or (across[1:] and not all(map(str.isdecimal, rows[0].cells)))):
        return _EITHER
    counted = _counts(names) and (rows[1:] or "0" not in rows[0].cells[span.start + 1 :])
    unheaded = corner is None or sheet.is_prose(heading or rows[0])
    return _EITHER if (counted and unheaded) or (wanted.symmetric and len(span) == len(rows) + 1) else _NO


def _is_words(cells: list[str], first: bool, name: str) -> bool:
    """Recognise a column of labels or remarks. Past the first, a lone word may stand for a missing number."""
    if first:
        return all(map(is_name, cells)) and any(map(is_label, cells)) and not (not cells[1:] and is_mistyped(cells[0]))
    worded = all(not cell or (is_name(cell) and not is_figure(cell)) for cell in cells) and any(map(is_label, cells))
    return worded and bool(cells[1:] or _NAMING.fullmatch(name))


def _refuse_lost_row(sheet: Sheet, top: int, first: int, width: int) -> None:
    """Refuse a last line of words that may as well be a labelled row with no number."""
    last, earlier = sheet.rows[top - 1], sheet.rows[top - 2]
    alone, spaced = len(last.cells) == first, sheet.delimiter == " "
    headed = (
        top > 1
        and len(earlier.cells) == width
        and sheet.touches(top - 2)
        and ((spaced and alone) or not sheet.is_prose(earlier))
    )
    title = not sheet.touches(top - 1) or ":" in last.text or (sheet.is_prose(last) and not alone)
    if last.at(first - 1) and not title and (headed or (alone and last.text.rstrip(" ").endswith(sheet.delimiter))):
        what = "the cell is empty" if alone else f"{brief(last.at(first))} is not a number"
        raise JobError(f"{last.place(first)}: {what}. If the data start under it, set header = {last.line}")


def _headed(heading: Row, name: str) -> list[int]:
    """Find a heading in any case, with or without its unit."""
    cells, name = [cell.casefold() for cell in heading.cells], name.strip().casefold()
    return [at for at, cell in enumerate(cells) if name == (cell if name in cells else re.split(r" *[(\[%]", cell)[0])]


def _one_column(column: str | int, heading: Row | None, rows: list[Row]) -> Layout:
    names = heading.cells if heading else []
    names = ["", *names] if all(len(row.cells) == len(names) + 1 for row in rows) else names  # as R writes it
    if isinstance(column, str):
        if len(found := _headed(Row(0, names), column)) != 1:
            raise JobError(
                f"{len(found) or 'no'} columns are headed '{column}'. {suggest(column, filter(None, names))}"
            )
        for row in (row for row in rows if len(row.cells) > len(names)):
            raise JobError(f"{row.place(len(names))}: the row is longer than the heading")
        column = found[0] + 1
    words = (cells for at in range(len(rows[0].cells)) if _is_words(cells := [row.at(at) for row in rows], True, ""))
    return Layout(rows, range(column - 1, column), names[column - 1 : column], next(words, []))


def _starts(sheet: Sheet, request: Request, square: bool) -> list[int]:
    """Return each row at which the numbers may start."""
    if type(request.header) is int:
        return [sum(row.line <= request.header for row in sheet.rows)]
    for at, row in enumerate(sheet.rows):
        if isinstance(request.column, str) and _headed(row, request.column):
            return [at + 1]
    if (top := sheet.top) + 1 >= len(sheet.rows) or request.header is False:
        return [top]
    heads = _may_head(sheet, top, square)
    return [top + (heads == _YES or not top)] if request.header else [top + head for head in heads]


def _tables(sheet: Sheet, top: int, request: Request, wanted: Ranks) -> Iterator[Layout]:
    heading, rows = sheet.rows[top - 1] if top and request.header is not False else None, sheet.rows[top:]
    if not rows:
        last = heading and f": at {heading.place(len(heading.cells) - 1)}, {brief(heading.cells[-1])} is not one"
        raise JobError(f"holds no numbers{last or ''}")
    if request.column is not None:
        yield _one_column(request.column, heading, rows)
        return
    first, width = (
        min(row.indent for row in rows) if top or rows[1:] or not rows[0].text else 0,
        max(len(row.cells) for row in rows),
    )
    if heading and heading.cells[1:] and sheet.touches(top - 1) and not sheet.is_prose(heading):
        first, width = min(first, heading.indent), max(width, len(heading.cells))  # it shows the empty columns
    titles = [*[""] * width, *(heading.cells if heading else ())][-width:]

    def is_words(at: int) -> bool:
        return _is_words([row.at(at) for row in rows], at == first, titles[at])

    units = sheet.delimiter == " " and '"' not in rows[-1].text  # a word after a number may be its unit
    options = _may_label(sheet, heading, rows, range(first, width), wanted) if width > first + 1 else _NO
    for labels in options if request.labels is None else (request.labels and width > first + 1,):
        start = next(at for at in range(first + labels, width) if at == width - 1 or not is_words(at))
        stop = next(at for at in range(width, start, -1) if at == start + 1 or units or not is_words(at - 1))
        across = titles[start:stop] if all(titles[start:stop]) else []
        down = [row.at(start - 1 if start > first else stop) for row in rows] if stop - start < width - first else []
        if across != down and sorted(across) == sorted(down):
            row = next(row for row, a, b in zip(rows, across, down, strict=True) if a != b)
            raise JobError(f"{row.place(first)}: the rows' labels are in another order than the columns'")
        if top and start > first and across != down and top <= sheet.top and type(request.header) is not int:
            _refuse_lost_row(sheet, top, start, width)
        yield Layout(rows, range(start, stop), across, down, labels)


def layouts(sheet: Sheet, request: Request, wanted: Ranks) -> Iterator[tuple[int, Layout]]:
    """Yield each table, with the number of rows above it."""
    for top in _starts(sheet, request, wanted.symmetric):
        yield from ((top, table) for table in _tables(sheet, top, request, wanted))
