"""Read a text file, however it was saved."""

import codecs
from pathlib import Path

from tiltmc._base.errors import JobError

MEGABYTE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            data = None if size > most else file.read() if size else file.read(most + 1)  # a pipe has no size
    except (OSError, ValueError) as error:
        raise JobError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if data is None or len(data) > most:
        raise JobError(f"{path} is larger than the limit of {most // MEGABYTE} MB for such a file")
    return data


def _encodings(data: bytes) -> list[str]:
    if marked := [name for mark, name in _MARKS if data.startswith(mark)]:
        return marked[:1]
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > len(data[:4096]) / 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    # Other code pages differ from the Western one only in their letters, which numbers and keys do not use.
    return ["utf-8", "cp1252", "latin-1"]


def decoded(data: bytes, name: object) -> str:
    """Return text with plain line ends and spaces."""
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").lstrip("\ufeff")
            return text if text.isascii() else text.replace("\xa0", " ").replace("\u202f", " ")
    raise JobError(
        f"{name} is not text, or is cut short. Save a spreadsheet as CSV or .xlsx, and a job as TOML or JSON"
    )
