"""A run's journal in a file.

The file has two lines of JSON. The first gives the format, the job's identity, its seed, and the digest of the
second, which holds the journal. An array is `{"array": base64 of its little-endian bytes, "type", "shape"}`.
"""

import base64
import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import attrs
import numpy as np

from tiltmc._base.errors import JobError, RunError
from tiltmc._base.notice import Notice
from tiltmc._base.tables import Table
from tiltmc._checkpoints.identity import Identity
from tiltmc._checkpoints.journal import Journal
from tiltmc._checkpoints.lock import locked
from tiltmc._config.component import changed
from tiltmc._config.job import Job
from tiltmc._files.output import check_writable, write_whole

FORMAT = 1

_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def _encoded(value: np.ndarray | np.generic) -> object:
    array = np.asarray(value)
    data = base64.b64encode(array.astype(kind := _TYPES[array.dtype.kind]).tobytes()).decode()
    return {"array": data, "type": kind, "shape": array.shape} if isinstance(value, np.ndarray) else value.item()


def _decoded(table: Table) -> object:
    if table.keys() != {"array", "type", "shape"} or table["type"] not in _TYPES.values():
        return table
    return np.frombuffer(base64.b64decode(table["array"]), table["type"]).reshape(table["shape"]).copy()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _read(path: Path) -> tuple[Table, Table]:
    try:
        first, _, body = path.read_text(encoding="utf-8").partition("\n")
        header = json.loads(first)
        if header["tiltmc-checkpoint"] > FORMAT:
            raise JobError(
                f"the checkpoint {path} is of format {header['tiltmc-checkpoint']}; upgrade tiltmc to read it"
            )
        if header["digest"] != _digest(body) or not {"job", "seed", "fingerprint"} <= header.keys():
            raise KeyError("digest")
        return header, json.loads(body, object_hook=_decoded)
    except JobError:
        raise
    except OSError as error:
        raise JobError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise JobError(
            f"{path} is not a whole checkpoint. It was left as it is; remove it, or name another file"
        ) from None


@attrs.define(eq=False)
class _File:
    path: Path
    header: Table
    notices: list[Notice]

    def write(self, journal: Journal) -> None:
        body = json.dumps({"stages": journal.stages, "trails": journal.trails}, default=_encoded) + "\n"
        write_whole(self.path, json.dumps(self.header | {"digest": _digest(body)}) + "\n" + body)

    def __call__(self, journal: Journal) -> None:
        """A checkpoint that cannot be written must not end the run that it is there to protect."""
        self.notices[:] = [notice for notice in self.notices if notice.code != "checkpoint-failed"]
        try:
            self.write(journal)
        except RunError as error:
            self.notices += [Notice("checkpoint-failed", f"The checkpoint is out of date: {error}. Free some space.")]


@contextmanager
def checkpointed(
    job: Job, pipeline: Mapping[str, object], path: Path, notices: list[Notice]
) -> Iterator[tuple[Job, Journal]]:
    """Give the job, with the stored seed if it had none, and its journal. A failure to write goes to `notices`."""
    check_writable(path, "the checkpoint")
    if path.exists() and not path.is_file():
        raise JobError(f"the checkpoint {path} must be an ordinary file")
    with locked(path, notices):
        identity = Identity.of(job, pipeline)
        header = {"tiltmc-checkpoint": FORMAT, "seed": job.settings.seed, **identity.to_dict()}
        file, content = _File(path, header, notices), Table()
        if path.exists():
            stored, content = _read(path)
            if difference := identity.difference(stored):
                raise JobError(
                    f"the checkpoint {path} belongs to another job: {difference}. "
                    "It was left as it is; name another file"
                )
            if job.seeded and stored["seed"] != header["seed"]:
                raise JobError(f"the checkpoint {path} belongs to another job, with the seed {stored['seed']}", "seed")
            identity.forget_as(stored)
            header |= {"seed": stored["seed"], **identity.to_dict()}
        journal = Journal(file, **content)
        if not content:
            file.write(journal)
        try:
            yield attrs.evolve(job, settings=changed(job.settings, seed=header["seed"])) if content else job, journal
        finally:
            identity.forget_state()
            header |= identity.to_dict()
            journal.save()
