"""Turn a sheet of an Excel workbook into rows of text, which are then read as any others."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from importlib.util import find_spec
from typing import Any

from tiltmc._base.errors import JobError, suggest
from tiltmc._files.cells import Row, Sheet, is_number
from tiltmc._files.numbers import cleaned

_MOST_UNPACKED = 2**28  # as for a text file
_MOST_CELLS = 5_000_000  # of one sheet, empty ones too: about a minute of reading


def _text(cell: Any, formula: Any) -> str:
    if cell.value is None:
        return "#FORMULA, never calculated" if formula.data_type == "f" and cell.data_type != "str" else ""
    if cell.data_type != "n":
        return cleaned(str(cell.value).replace("\xa0", " "))
    if cell.number_format.rstrip("_) ").endswith("%"):
        return f"{Decimal(repr(cell.value)).scaleb(2):e}%"
    # An exponent shows that a point is decimal.
    return str(int(cell.value)) if cell.value % 1 == 0 else f"{Decimal(repr(cell.value)):e}"


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()  # some writers state them wrongly
    formulas.reset_dimensions()
    count = 0
    for line, (row, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        if (count := count + len(row) + 1) > _MOST_CELLS:
            raise JobError(f"its sheet '{values.title}' has more than {_MOST_CELLS:,} cells; save it as CSV")
        cells = list(map(_text, row, written))
        while cells and not cells[-1]:
            cells.pop()
        yield from [Row(line, cells)] if cells else ()


def _chosen(data: bytes, sheet: str | int | None) -> list[Row]:
    from openpyxl import load_workbook

    values, formulas = (load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False))
    names = [one.title for one in values.worksheets if sheet is not None or one.sheet_state == "visible"]
    wanted = [
        name for at, name in enumerate(names, 1) if sheet in (None, at) or str(sheet).casefold() == name.casefold()
    ]
    if not wanted:
        raise JobError(f"has no sheet '{sheet}'. {suggest(sheet, names)}")
    read = {name: list(_rows(values[name], formulas[name])) for name in wanted}
    filled = [name for name, rows in read.items() if any(is_number(cell) for row in rows for cell in row.cells)]
    if len(filled) > 1:
        raise JobError(f"has several sheets of numbers, so name its `sheet`. {suggest('', filled)}")
    return read[(filled or wanted)[0]]


def read_workbook(data: bytes, sheet: str | int | None) -> Sheet:
    """Return the sheet of this name or number; or the only one that holds numbers."""
    if not find_spec("openpyxl"):
        raise JobError("a workbook needs openpyxl. Install it with: pip install 'tiltmc[excel]'")
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MOST_UNPACKED:
            raise JobError(f"is larger than the limit of {_MOST_UNPACKED >> 20} MB when it is unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no numbers
            return Sheet(_chosen(data, sheet), "\t")
    except (JobError, MemoryError):
        raise
    except Exception:  # openpyxl lets out whatever its parsers raise
        raise JobError("is not a whole .xlsx workbook. Save it again as one, or as CSV") from None
