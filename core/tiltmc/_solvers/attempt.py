"""One run of a solver, on whichever worker it was given to."""

import json
import os
import sys
import time
from pathlib import Path
from typing import Protocol

import attrs

from tiltmc._base.block import keep_time
from tiltmc._base.errors import RunError, TiltmcError
from tiltmc._base.tables import Table
from tiltmc._solvers.log import Log

_LONGEST_INPUTS = 2000  # characters in a message


class Solver(Protocol):
    """Maps one sample's inputs to named outputs. Any exception but a `TiltmcError` is a failed run."""

    def __call__(self, inputs: Table) -> dict[str, float]: ...


class Failure(Exception):
    """A run that ended without an answer. `folder` holds what it left."""

    def __init__(self, reason: str, folder: str = "") -> None:
        super().__init__(reason)
        self.folder = folder


def shown(inputs: Table) -> str:
    text = ", ".join(f"{name} = {value!r}" for name, value in inputs.items())
    return text if len(text) <= _LONGEST_INPUTS else text[:_LONGEST_INPUTS] + "..."


def described(entry: Table) -> str:
    """Say where and how a run failed."""
    folder = f" Its folder is {entry['folder']}." if "folder" in entry else ""
    return f"The inputs were {shown(entry['inputs'])}.{folder} It failed because {entry['error']}"


@attrs.frozen(eq=False)
class Attempt:
    """Returns a run's entry for the log, and whether that holds it. With `stop`, a failed run raises.

    An executor repeats a task whose worker has died. So each run in another process than `parent` leaves a mark in
    `marks`, by which its repetition knows that it had ended, or that it was the one to kill the worker.
    """

    solver: Solver
    stop: bool
    log: Log | None = None
    marks: Path | None = None
    parent: int = attrs.field(factory=os.getpid)

    def _ended(self, entry: Table, error: Exception | None = None) -> tuple[Table, bool]:
        logged = bool(self.log and self.log.is_here)
        if self.log and logged:
            self.log.add(entry)
        if self.stop and error and not isinstance(error, Failure):
            error.add_note(f"The inputs were {shown(entry['inputs'])}.")
            raise error
        if self.stop and error:
            advice = "To go on past such runs, set `on_error` to 'failure' or 'safe'."
            raise RunError(f"a run of the solver failed. {advice} {described(entry)}") from None
        return entry, logged

    def _run(self, inputs: Table) -> tuple[Table, bool]:
        keep_time()
        started = time.perf_counter()
        entry: Table = {"inputs": inputs}
        failure: Exception | None = None
        try:
            entry["outputs"] = self.solver(inputs)
        except TiltmcError:
            raise
        except Failure as error:
            failure = error
            entry |= {"error": str(error)} | ({"folder": error.folder} if error.folder else {})
        except (Exception, SystemExit) as error:
            failure = error if isinstance(error, Exception) else Failure("")
            entry["error"] = f"it raised {type(error).__name__}: {error}"
        return self._ended(entry | {"seconds": round(time.perf_counter() - started, 6)}, failure)

    def __call__(self, numbered: tuple[int, Table]) -> tuple[Table, bool]:
        number, inputs = numbered
        if os.getpid() == self.parent or not (self.marks and self.marks.is_dir()):
            return self._run(inputs)
        with (self.marks / str(number)).open("a+b", buffering=0) as mark:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(mark, fcntl.LOCK_EX)  # an earlier attempt may still be under way
            mark.seek(0)
            if (earlier := mark.read()).endswith(b"\n"):
                return tuple(json.loads(earlier))
            if earlier:
                ended = self._ended({"inputs": inputs, "error": "it killed its worker", "seconds": None}, Failure(""))
                (self.marks / f"{number}.died").touch()
            else:
                mark.write(b" ")
                try:
                    ended = self._run(inputs)
                except BaseException:
                    mark.truncate(0)
                    raise
            mark.write(json.dumps(ended).encode() + b"\n")
            return ended
