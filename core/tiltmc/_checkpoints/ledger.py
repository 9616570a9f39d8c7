"""The checkpoint of a book or a sweep: a line of JSON for each job that has ended, after one that gives the format."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import attrs

from tiltmc._base.arrays import plain
from tiltmc._base.errors import JobError
from tiltmc._base.notice import Notice
from tiltmc._base.tables import Table
from tiltmc._checkpoints.identity import Identity
from tiltmc._checkpoints.lock import locked
from tiltmc._config.component import as_data
from tiltmc._config.compose import compose
from tiltmc._config.job import Job
from tiltmc._files.output import check_writable

_HEADER = b'{"tiltmc-book": 1}\n'


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


@attrs.frozen
class Entry:
    """A job as a ledger knows it. Its result is final, so its tolerances and budgets count as well as its keys."""

    name: str
    identity: Identity

    @classmethod
    def of(cls, name: str, job: Job) -> "Entry":
        settings = plain(as_data(job.settings, defaults=False)) | ({} if job.seeded else {"seed": None})
        identity = Identity.of(job, compose(job)[0])
        return cls(_digest([name, identity.keys, settings]), identity)


@attrs.define(eq=False)
class Ledger:
    """It holds only the place of each line, and reads a result when it is asked for. `seed` is that of the first."""

    _file: BinaryIO
    notices: list[Notice]
    seed: int | None = None
    _places: dict[str, int] = attrs.field(factory=dict)

    def scan(self) -> None:
        """A line that a kill has cut short, or that is damaged, is passed over, and its job is run again."""
        place = self._file.tell()
        for line in self._file:
            with suppress(ValueError, KeyError, TypeError, RecursionError):
                stored = json.loads(line)
                if stored.pop("digest") == _digest(stored):
                    self._places[stored["name"]] = place
                    self.seed = stored["result"]["seed"] if self.seed is None else self.seed
            place += len(line)

    def find(self, entry: Entry) -> Table | None:
        if entry.name not in self._places:
            return None
        self._file.seek(self._places[entry.name])
        stored = json.loads(self._file.readline())
        return None if entry.identity.difference(stored["identity"]) else stored["result"]

    def add(self, entry: Entry, result: Table) -> tuple[Notice, ...]:
        """Return what the result should say of the file. One that cannot be written must not end the book."""
        entry.identity.forget_state()
        stored = {"name": entry.name, "identity": entry.identity.to_dict(), "result": result}
        self._file.seek(-1, os.SEEK_END)
        opening = b"" if self._file.read(1) == b"\n" else b"\n"
        line = opening + json.dumps(stored | {"digest": _digest(stored)}).encode() + b"\n"
        try:
            while line:  # past the buffer, which would try a failed write again as the file closes
                line = line[os.write(self._file.fileno(), line) :]
        except OSError as error:
            message = f"The checkpoint lacks this result: {error.strerror}. Free some space."
            return *self.notices, Notice("checkpoint-failed", message)
        return tuple(self.notices)


@contextmanager
def ledger_at(path: Path) -> Iterator[Ledger]:
    check_writable(path, "the checkpoint")
    if path.exists() and not path.is_file():
        raise JobError(f"the checkpoint {path} must be an ordinary file")
    with ExitStack() as stack:
        stack.enter_context(locked(path, notices := list[Notice]()))
        try:
            file = stack.enter_context(path.open("a+b"))
            if not file.tell():
                os.write(file.fileno(), _HEADER)
            file.seek(0)
            if file.readline(2 * len(_HEADER)).strip() != _HEADER.strip():
                raise JobError(
                    f"{path} is not the checkpoint of a book or a sweep, in a format that this version reads. "
                    "It was left as it is; name another file"
                )
            (ledger := Ledger(file, notices)).scan()
        except OSError as error:
            raise JobError(f"cannot use the checkpoint {path}: {error.strerror}") from None
        yield ledger
