"""The rows of a sheet, and what a cell holds: a number, a label, or a number that is missing or spoiled."""

import re
import unicodedata
from itertools import pairwise
from typing import NamedTuple

from tiltmc._files.numbers import number

_MISSING = re.compile(
    r"(?i)[+-]?(#.*|n[/.]?a\.?|<na>|nan|nat|null|nil|none|inf|infinity|true|false|[-?.*\u2013\u2014\u2026]+"
    r"|tb[acd]|todo|missing|pending|unknown|no data|not available|n[/.]d\.?|k\.a\.)"
)
_CODES = "USD|EUR|GBP|GBp|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|SEK|NOK|DKK|PLN|BRL|MXN|ZAR|KRW|kr"
_DECORATION = re.compile(rf"\b[A-Z]{{1,2}}\$|\$|(?<![A-Za-z])(?:{_CODES})(?![A-Za-z])|[()~*]")
_PERIOD = r"(?i:\d+ ?(d|w|m|y|yr|mo|q\d*|h\d)|\d{1,4}([-/.])\d\d?\2\d{1,4}.*|\d{4}[-/]?[qh-]\d\d?)"
_FIGURE = re.compile(rf"(?!(?:{_PERIOD}|\d{{4,6}}\.[A-NP-Z][A-Z]?)$)[-+.]*\d")


class Row(NamedTuple):
    """`cells` ends with the last one that is filled. `text` is the line as it was written, if it was one."""

    line: int
    cells: list[str]
    text: str = ""

    def at(self, column: int) -> str:
        return self.cells[column] if 0 <= column < len(self.cells) else ""

    def place(self, column: int) -> str:
        return f"line {self.line}, column {column + 1}"

    @property
    def indent(self) -> int:
        return next((at for at, cell in enumerate(self.cells) if cell), 0)


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_decorated(cell: str) -> bool:
    """Recognise a number with a currency or brackets, such as $100."""
    bare, count = _DECORATION.subn("", "".join("$" if unicodedata.category(sign) == "Sc" else sign for sign in cell))
    return bool(count) and is_number(bare)


def is_label(cell: str) -> bool:
    return bool(cell) and not (is_number(cell) or _MISSING.fullmatch(cell) or is_decorated(cell))


def is_name(cell: str) -> bool:
    """Among labels, NA is one too."""
    return cell == "NA" or is_label(cell)


def is_figure(cell: str) -> bool:
    """Recognise text that starts as a number does, and is no tenor, date or ticker."""
    return bool(_FIGURE.match(cell))


def is_mistyped(cell: str) -> bool:
    """Recognise a label that is more likely a number, such as 1O0 or 100kg."""
    return is_figure(cell) and not re.search(r"[^\W\d]{3}", cell)


class Sheet(NamedTuple):
    """The rows that are not empty, as one delimiter parts them."""

    rows: list[Row]
    delimiter: str

    def touches(self, at: int) -> bool:
        """Tell whether no empty line follows a row, beyond those that stand between all rows."""
        gaps = [below.line - row.line for row, below in pairwise(self.rows[at : at + 3])]
        return not gaps or gaps[0] <= (gaps[1] if gaps[1:] else 1)

    def is_prose(self, row: Row) -> bool:
        """Tell whether a line's delimiters may be only those of a sentence."""
        ours, last = (re.sub('"[^"]*"', '""', one.text) for one in (row, self.rows[-1]))
        spoken = {" ": '"' not in ours, ",": ", " in ours and ", " not in last}.get(self.delimiter, False)
        return spoken or ours.rstrip(self.delimiter + " ").endswith(":")

    def _is_words(self, at: int) -> bool:
        filled, below = list(filter(None, self.rows[at].cells)), self.rows[min(at + 1, len(self.rows) - 1)]
        if "NA" in filled and sum(map(is_label, filled)) <= (not is_number(below.at(self.rows[at].indent))):
            return False  # beside a row's label, it is a missing number
        return all(map(is_name, filled)) and not (
            0 < len(filled) < 3 and sum(map(is_mistyped, filled)) == is_mistyped(filled[-1]) == 1
        )

    def _is_title(self, at: int) -> bool:
        """A sentence may hold a number, if it cannot be taken for a row."""
        row, last = self.rows[at], self.rows[-1]
        if row is last or not (self.is_prose(row) and is_label(row.at(0)) and not is_figure(row.at(0))):
            return False
        unlike = len(row.cells) != len(last.cells)
        if all(map(is_number, last.cells)):
            return unlike or sum(map(is_label, row.cells)) > 1
        apart = self._is_words(at + 1) or not self.touches(at)
        return (
            apart
            and len(row.text.split()) > 2
            and (unlike or self.delimiter == "," or sum(map(is_label, row.cells)) > 2)
        )

    @property
    def top(self) -> int:
        """The first row that holds a number, or what should be one."""
        count = len(self.rows)
        return next((at for at in range(count) if not (self._is_words(at) or self._is_title(at))), count)
