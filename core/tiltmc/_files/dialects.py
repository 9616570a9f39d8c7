"""Parse delimited text with each delimiter that it may have."""

import csv
import re

from tiltmc._base.errors import JobError
from tiltmc._files.cells import Row, Sheet, is_decorated, is_number
from tiltmc._files.numbers import cleaned
from tiltmc._files.request import Request

ONE_COLUMN = "\x1f"  # a delimiter that no file has

_COMMENT = re.compile(r"(?m)^ *# (.*)")


def _parsed(text: str, delimiter: str) -> Sheet:
    lines = text.split("\n")
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, list(map(cleaned, cells)), lines[reader.line_num - 1]) for cells in reader]
    except csv.Error as error:
        raise JobError(f"line {reader.line_num}: {error}") from None
    for row in rows:
        # In a single column, quotes are how a writer tells an empty cell from an empty line.
        while row.cells and not row.cells[-1] and (row.text.strip() != '""' or delimiter != ONE_COLUMN):
            row.cells.pop()
    return Sheet([row for row in rows if row.cells], delimiter)


def _dialects(text: str) -> list[Sheet]:
    """Parse the text with each delimiter that its last lines use. Only a comma or a space may be part of a number."""
    tail = [line.strip(" ") for line in text.rstrip(' \t\n,;|"').rsplit("\n", 12)[-12:] if line.strip(' \t,;|"')][-3:]
    bare = [re.sub(r'"[^"]*("|$)', "0", line) for line in tail]
    used = [
        d
        for d in "\t;|, "
        if any(d in line and any(is_number(cell) or is_decorated(cell) for cell in line.split(d)) for line in bare)
    ]
    if certain := [d for d in used if d not in ", " and any(map(is_number, bare[-1].strip().split(d)))]:
        return [_parsed(text, delimiter) for delimiter in certain]
    used = [d for d in used if d in ", " and not (d == "," and re.search(r'" +[-+]?\d', tail[-1]))]
    sheets = [_parsed(text, delimiter) for delimiter in used]
    if "," in used and 0 < (top := sheets[0].top) < len(rows := sheets[0].rows):
        heads = sheets[0].touches(top - 1) or not sheets[0].is_prose(rows[top - 1])
        if heads and len(rows[top - 1].cells) == len(rows[top].cells) > 1:
            return sheets[:1]
    if not used or (
        is_number(bare[-1]) and not re.search(r'"[, ]+\S|\S[, ]+"', tail[-1]) and not re.search(r"(?m)^,\d|\d,$", text)
    ):
        sheets += [_parsed(text, next((d for d in "\t;|," if text.rstrip(" \n").endswith(d)), ONE_COLUMN))]
    # No dialect may pass off most of the data as titles.
    counts = [sum(any(map(is_number, row.cells)) for row in sheet.rows[sheet.top :][:50]) for sheet in sheets]
    return [
        sheet for sheet, count in zip(sheets, counts, strict=True) if 2 * count > max(counts) or sheet.delimiter == ","
    ] or sheets


def sheets_of(text: str, request: Request) -> tuple[list[Sheet], list[str]]:
    """Return the text in each dialect, and its comments."""
    stated, notes = re.match(r'"?sep=(.)"?\n', text), _COMMENT.findall(text) if "#" in text else []
    if notes:  # NumPy writes its heading as a comment
        heading = next((note for note in notes[::-1] if isinstance(request.column, str) and request.column in note), "")
        text = _COMMENT.sub(lambda found: heading if found[1] == heading else "", text)
    text, delimiter = "\n" + text[stated.end() :] if stated else text, request.delimiter or (stated and stated[1])
    return [_parsed(text, delimiter)] if delimiter else _dialects(text), notes
