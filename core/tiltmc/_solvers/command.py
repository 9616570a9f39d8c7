"""An outside program, started with no shell, and ended with all its children."""

import hashlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, cast

import attrs

from tiltmc._base.block import keep_time
from tiltmc._base.errors import JobError, RunError, brief

_SCRIPTS = {".py", ".sh", ".r", ".jl", ".m", ".js", ".pl", ".rb", ".tcl", ".lua", ".jar"}
_SHELL_WORDS = {"|", "||", "&&", "<", ">", ">>", "2>", "2>&1"}
_LONGEST_WAIT = 0.05  # seconds between looks at the program and the clock

# It leads the program's process group. Its input closes when we end, even by kill -9, and it then ends the group.
_GUARD = """
import os, sys
os.read(0, 1)
import shutil
shutil.rmtree(sys.argv[1], True)
os.killpg(0, 9)
"""


def _digest(path: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:  # a program need not be readable to run
        return b""


@attrs.frozen
class Command:
    """`words` are those to run. `identity` is a digest of them as typed, and of the `files` that they name."""

    words: tuple[str, ...]
    files: tuple[str, ...]
    identity: bytes

    @classmethod
    def of(cls, given: object, copied: Collection[str]) -> "Command":
        """Find the program, and a script that it is given, from the current folder. `copied` files are in the run's."""
        if sys.platform == "win32":
            raise JobError("outside programs need Linux or macOS. On Windows, start yours from a tiltmc.LimitState")
        try:
            listed = cast(Sequence[str], given if isinstance(given, Sequence) else [given])
            typed = shlex.split(given) if isinstance(given, str) else [os.fspath(word) for word in listed]
            if not typed or "\0" in "".join(typed):
                raise ValueError("it needs a program to run")
        except (ValueError, TypeError) as error:
            raise JobError(f"cannot split {brief(given)} into words: {error}", "command") from None
        for word in _SHELL_WORDS.intersection(typed if isinstance(given, str) else ()):
            raise JobError(f"no shell reads the command, so `{word}` would do nothing; put it in a script", "command")
        if not (program := shutil.which(typed[0]) or shutil.which(f"./{typed[0]}")):
            fault = "is not executable; run chmod +x on it" if Path(typed[0]).is_file() else "was not found"
            raise JobError(f"the program {typed[0]} {fault}", "command")
        scripts = (at for at, word in enumerate(typed) if at and Path(word).suffix.lower() in _SCRIPTS)
        own = [at for at in scripts if typed[at].removeprefix("./") not in copied and os.access(typed[at], os.R_OK)]
        files = {at: str(Path(typed[at] if at else program).absolute()) for at in (0, *own[:1])}
        identity = hashlib.sha256(ascii((typed, list(map(_digest, files.values())))).encode()).digest()
        return cls(tuple(files.get(at, word) for at, word in enumerate(typed)), tuple(files.values()), identity)

    def run(self, folder: str, streams: Sequence[IO[bytes]], timeout: float | None) -> int | None:
        """Return the exit status, or None after a timeout. `streams` are the standard input, output and error."""
        started, program, quiet = time.perf_counter(), None, subprocess.DEVNULL
        words = [sys.executable, "-I", "-S", "-c", _GUARD, folder]
        with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0) as guard:
            try:
                stdin, stdout, stderr = streams
                program = subprocess.Popen(
                    self.words, cwd=folder, stdin=stdin, stdout=stdout, stderr=stderr, process_group=guard.pid
                )
                while program.poll() is None:
                    keep_time()
                    if (seconds := time.perf_counter() - started) > (timeout or seconds):
                        break
                    time.sleep(min(seconds / 8, _LONGEST_WAIT))
                return program.returncode
            except OSError as error:
                hint = "A script needs a first line such as #!/bin/sh, with Unix line endings"
                raise RunError(f"cannot start {self.words[0]}: {error.strerror}. {hint}") from None
            finally:
                with suppress(OSError):
                    os.killpg(guard.pid, signal.SIGKILL)
                if program:
                    program.kill()  # it may have left the group
                    program.wait()
