"""The log of a solver's runs: lines of JSON, each flushed to disk as its run ends.

The first line gives the format, the seed, and digests of the solver. A run's line has `inputs`, `seconds`, and
`outputs` or `error`. A line with `state` lists the digests that running the solver changes, as of a counter.
"""

import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import attrs

from tiltmc._base.errors import JobError, RunError
from tiltmc._base.notice import Notice
from tiltmc._base.tables import Table
from tiltmc._checkpoints.digests import digests, short_digest
from tiltmc._checkpoints.lock import locked
from tiltmc._files.output import check_writable

FORMAT = 1

_START = b'{"tiltmc-log"'


@attrs.frozen
class Log:
    """Workers on this machine add their own lines, so that no finished run waits behind a slow one."""

    path: Path
    host: str = attrs.field(factory=platform.node)

    @property
    def is_here(self) -> bool:
        return self.host == platform.node() and self.path.exists()

    def add(self, entry: Table) -> None:
        line = json.dumps(entry).encode() + b"\n"
        try:
            with self.path.open("ab", buffering=0) as file:  # one write, which no other worker's can split
                if file.write(line) < len(line):
                    raise OSError(0, "the disk is full")
                os.fsync(file.fileno())
        except OSError as error:
            raise RunError(f"cannot write the log {self.path}: {error.strerror}") from None


def _entry(line: bytes) -> Table | None:
    with suppress(ValueError, RecursionError, TypeError, AttributeError, KeyError):
        entry = json.loads(line)
        if "tiltmc-log" in entry:
            whole = type(entry["tiltmc-log"]) is int and (entry["tiltmc-log"] > FORMAT or entry["solver"].keys())
        elif "state" in entry:
            whole = all(isinstance(name, str) for name in entry["state"])
        elif "error" in entry:
            whole = isinstance(entry["inputs"], dict)
        else:
            numbers = entry["outputs"].values()
            whole = isinstance(entry["inputs"], dict) and all(type(number) in (int, float) for number in numbers)
        return entry if whole else None
    return None


def seed_of(path: Path) -> int | None:
    """Return the seed of the job that began a log."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                seed = (_entry(file.readline()) or {}).get("seed")
            return seed if type(seed) is int and seed >= 0 else None
    return None


def _read(path: Path) -> tuple[list[Table], int]:
    """Return the entries, and the length of the file without a last line that is torn."""
    content = path.read_bytes().rstrip() if path.exists() else b""
    lines = content.splitlines(keepends=True)
    entries = {at: _entry(line) for at, line in enumerate(lines, 1) if line.strip()}
    length, refusal = len(content), "It was left as it is; name another file"
    if lines and entries[len(lines)] is None and (len(entries) > 1 or _START.startswith(content[: len(_START)])):
        del entries[len(lines)]
        length -= len(lines[-1])
    if entries and "tiltmc-log" not in (header := next(iter(entries.values())) or {}):
        raise JobError(f"{path} is not a log of runs. {refusal}")
    if entries and header["tiltmc-log"] > FORMAT:
        raise JobError(f"the log {path} is of format {header['tiltmc-log']}; upgrade tiltmc to read it")
    for at in (at for at, entry in entries.items() if entry is None):
        raise JobError(f"line {at} of the log {path} is damaged. The log was left as it is; remove that line")
    return list(filter(None, entries.values())), length


def _mend(path: Path, length: int) -> None:
    with path.open("a+b") as file:
        file.truncate(length)
        file.seek(max(length - 1, 0))
        file.write(b"\n" * (file.read() not in (b"", b"\n")))


@contextmanager
def logged(
    path: Path, solver: Mapping[str, object], seed: int | None, notices: list[Notice]
) -> Iterator[tuple[Log, list[Table]]]:
    """Give a log and the runs that it holds. It is refused if one of the named parts of `solver` has changed."""
    check_writable(path, "the log")
    if path.exists() and not path.is_file():
        raise JobError(f"the log {path} must be an ordinary file")
    with locked(path, notices, "log"):
        log, ours = Log(path.resolve()), digests(solver, ())
        try:
            entries, length = _read(path)
            state = {name for entry in entries for name in entry.get("state", ())}
            stored = entries[0]["solver"] if entries else {}
            for part, digest in ours.items():
                if short_digest(part) not in state and stored.get(short_digest(part), digest) != digest:
                    raise JobError(
                        f"the log {path} belongs to another solver: `{part}` has changed. "
                        "It was left as it is; name another file"
                    )
            _mend(path, length)
        except OSError as error:
            raise JobError(f"cannot use the log {path}: {error.strerror}") from None
        if not entries:
            log.add({"tiltmc-log": FORMAT, "seed": seed, "solver": {short_digest(p): d for p, d in ours.items()}})
        try:
            yield log, [entry for entry in entries if "inputs" in entry]
        finally:
            now = digests(solver, ())
            if changed := {short_digest(part) for part, digest in ours.items() if now.get(part) != digest} - state:
                log.add({"state": sorted(changed)})
