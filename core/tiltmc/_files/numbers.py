"""Read a number as people write it: quoted, with spaces, a percent sign, a decimal comma or grouped thousands."""

import re

_PLAIN = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[eE]([+-]?[0-9]{1,4}))?")
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(?:{0}[0-9]{{3}})+"
_MARKS = {".": ",", ",": "."}


class Ambiguous(ValueError):
    """A number such as 1,234, which is a thousand times larger in one country than in another."""


def cleaned(text: str) -> str:
    return text.strip().strip("\"'").strip().replace("\u2212", "-")


def decimal_mark(text: str) -> str | None:
    """Return the mark that this number proves to be the decimal one, if any."""
    text = cleaned(text).rstrip("% ")
    last = max(_MARKS, key=text.rfind)
    if last not in text or re.fullmatch(_GROUPED.format(re.escape(last)), text):
        return None
    return last


def number(text: str, mark: str | None = None) -> float | None:
    """Return the number, or None if the text is not one. `mark` is the decimal mark, where it is known."""
    text = cleaned(text)
    digits = text.removesuffix("%").rstrip()
    own = decimal_mark(digits) or mark
    if own is None and re.fullmatch(_GROUPED.format(","), digits):
        raise Ambiguous(
            f"'{text}' is ambiguous, as its comma may be decimal or mark thousands; use a point, or neither"
        )
    whole, point, rest = digits.partition(own or ".")
    for separator in (_MARKS[own or "."], " ", "'"):
        whole = whole.replace(separator, "") if re.fullmatch(_GROUPED.format(re.escape(separator)), whole) else whole
    found = _PLAIN.fullmatch(whole + "." * bool(point) + rest)
    # Moving the exponent keeps 7% the very same float as 0.07.
    return float(f"{found[1]}e{int(found[2] or 0) - 2 * text.endswith('%')}") if found else None
