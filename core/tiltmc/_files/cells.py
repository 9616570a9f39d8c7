"""Tell what one cell of a sheet holds: a number, a label, or a number that is missing or spoiled."""

import re
import unicodedata

from tiltmc._files.numbers import cleaned, number

_MISSING = re.compile(
    r"(?i)[+-]?(#.*|n[/.]?a\.?|<na>|nan|nat|null|nil|none|inf|infinity|true|false|[-?.*\u2013\u2014\u2026]+"
    r"|tb[acd]|todo|missing|pending|unknown|no data|not available|n[/.]d\.?|k\.a\.)"
)
_CODES = "USD|EUR|GBP|GBp|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|SEK|NOK|DKK|PLN|BRL|MXN|ZAR|KRW|kr"
_DECORATION = re.compile(rf"\b[A-Z]{{1,2}}\$|\$|(?<![A-Za-z])(?:{_CODES})(?![A-Za-z])|[()~*]")
_PERIOD = re.compile(r"(?i)\d+ ?(d|w|m|y|yr|mo|q\d*|h\d)|\d{1,4}([-/.])\d\d?\2\d{1,4}.*|\d{4}[-/]?[qh-]\d\d?")
_TICKER = re.compile(r"\d{4,6}\.[A-NP-Z][A-Z]?")


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_decorated(cell: str) -> bool:
    """Recognise a number with a currency or brackets, such as $100."""
    if not cell.isascii():
        cell = "".join("$" if unicodedata.category(sign) == "Sc" else sign for sign in cell)
    bare, count = _DECORATION.subn("", cell)
    return bool(count) and is_number(bare)


def is_label(cell: str) -> bool:
    text = cleaned(cell)
    return bool(text) and not (is_number(text) or _MISSING.fullmatch(text) or is_decorated(text))


def is_mistyped(cell: str) -> bool:
    """Recognise a label that is more likely a number, such as 1O0 or 100kg. A tenor, date or ticker is not one."""
    text = cleaned(cell)
    named = re.search(r"[^\W\d]{3}", text) or _PERIOD.fullmatch(text) or _TICKER.fullmatch(text)
    return bool(re.match(r"[-+.]*\d", text)) and not named


def is_count(cells: list[str]) -> bool:
    return any([cleaned(cell) for cell in cells] == [str(first + at) for at in range(len(cells))] for first in (0, 1))
