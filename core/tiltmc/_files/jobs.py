"""Read a job, or a saved result, from a TOML or JSON file."""

import json
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from tiltmc._base.errors import JobError
from tiltmc._base.tables import Table
from tiltmc._files.request import names_file
from tiltmc._files.text import MEGABYTE, decoded, read_bytes

_MOST_JSON, _MOST_TOML = 128 * MEGABYTE, 16 * MEGABYTE
_MOST_DEPTH = 32
_TOML_HINTS = (
    (r"\d\s*%", 'A percentage needs quotes, as in "20%"; or write 0.2'),
    (r"^[-+]?\d[\d.]*,\d", "Write a number with a decimal point and no commas, as in 0.2; a list needs [brackets]"),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "A decimal point needs a digit on each side, as in 0.2"),
    (r"^(True|False|TRUE|FALSE)\b", "Write true and false in lower case"),
    (r"^[^\W\d]", "Text needs quotes"),
)


def _without_repeats(text: str, pairs: list[tuple[str, object]]) -> Table:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            starts = [found.start() for found in re.finditer(re.escape(json.dumps(name)) + r"\s*:", text)][:8]
            places = "; ".join(
                f"line {text.count(chr(10), 0, at) + 1}, column {at - text.rfind(chr(10), 0, at)}" for at in starts
            )
            raise ValueError(f"the key '{name}' is given {count} times in one table (it stands at {places})")
    return dict(pairs)


def _toml_hint(text: str, error: Exception) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1 if found else -1][:1000]
    value = re.sub(r"\"[^\"]*\"|'[^']*'|#.*", '""', line.partition("=")[2]).strip()
    if "overwrite" in str(error):
        return ""
    return next((f". {hint}" for pattern, hint in _TOML_HINTS if re.search(pattern, value)), "")


def read_table(file: str | PathLike[str]) -> Table:
    """Return a file's table. It is JSON if its name ends in .json or it opens with a brace."""
    path = Path(file)
    text = decoded(read_bytes(path, _MOST_TOML if path.suffix.lower() == ".toml" else _MOST_JSON), path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    # The TOML reader takes time and memory in the square of a dotted key's length.
    if not is_json and (
        len(text) > _MOST_TOML or re.search(rf"(?m)^[ \t\[]*+([\w\"' \t-]++\.){{{_MOST_DEPTH}}}", text)
    ):
        raise JobError(f"{path} passes the limits of {_MOST_TOML // MEGABYTE} MB and {_MOST_DEPTH} levels for TOML")
    try:
        table = (
            json.loads(text, object_pairs_hook=lambda pairs: _without_repeats(text, pairs))
            if is_json
            else tomllib.loads(text)
        )
    except (ValueError, RecursionError) as error:
        why = "it is nested too deeply" if isinstance(error, RecursionError) else error
        hint = _toml_hint(text, error) if isinstance(error, tomllib.TOMLDecodeError) else ""
        raise JobError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {why}{hint}") from None
    if not isinstance(table, dict):
        raise JobError(f"{path} must hold a table of keys, not a {type(table).__name__}")
    return table


def _anchored(value: object, folder: Path, depth: int) -> Any:
    if depth > _MOST_DEPTH:
        raise JobError(f"a job may be nested at most {_MOST_DEPTH} deep")
    if isinstance(value, dict):
        if names_file(value) and isinstance(value["file"], str):
            return {**value, "file": str(folder / value["file"].replace("\\", "/"))}
        if "type" in value and isinstance(value.get("file"), str):  # a component that reads a file of its own
            value = {**value, **_anchored({"file": value["file"]}, folder, depth)}
        return {name: _anchored(item, folder, depth + 1) for name, item in value.items()}
    if isinstance(value, list) and not {dict, list}.isdisjoint(map(type, value)):
        return [_anchored(item, folder, depth + 1) for item in value]
    return value


def files_named(value: object) -> Iterator[Path]:
    """Yield the files that a job's table reads."""
    if isinstance(value, dict):
        yield from (Path(value[name]) for name in ("file", "start_from") if isinstance(value.get(name), str))
        value = list(value.values())
    if isinstance(value, list) and not {dict, list}.isdisjoint(map(type, value)):
        for item in value:
            yield from files_named(item)


def read_job(file: str | PathLike[str]) -> Table:
    """Return a job's table, with the files that it names taken from the job's own folder."""
    table, folder = read_table(file), Path(file).parent
    if isinstance(table.get("start_from"), str):
        table["start_from"] = str(folder / table["start_from"])
    return _anchored(table, folder, 0)


def _holds_results(file: Path) -> bool:
    with suppress(JobError, OSError):
        with file.open("rb") as opened:
            if opened.read(64).lstrip().startswith(b"["):
                return True
        return {"format", "value", "job"} <= read_table(file).keys()
    return False


def job_files(path: Path) -> list[Path]:
    """Return the file itself, or a folder's TOML and JSON files by name, without those that hold saved results."""
    try:
        if not path.is_dir():
            return [path]
        files = sorted(file for file in path.iterdir() if not file.name.startswith(".") and not file.is_dir())
    except OSError as error:
        raise JobError(f"cannot read {path}: {error.strerror}") from None
    kinds = ((file, file.suffix.lower()) for file in files)
    if jobs := [file for file, kind in kinds if kind == ".toml" or (kind == ".json" and not _holds_results(file))]:
        return jobs
    raise JobError(f"the folder {path} holds no job; expected files that end in .toml or .json")


def readable_jobs(files: Iterable[Path]) -> Iterator[Table]:
    """Yield the tables of those jobs that can be read, and read again later, which a pipe cannot."""
    for file in filter(os.path.isfile, files):
        with suppress(JobError):
            yield read_job(file)
