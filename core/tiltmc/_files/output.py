"""Write files without ever losing what they held."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tiltmc._errors import JobError, RunError


def check_writable(output: Path, option: str, others: Iterable[Path | None] = ()) -> None:
    """Find a bad path before the run, not after it. It must be none of the `others`."""
    try:
        if output.is_dir():
            raise JobError(f"{option} {output} is a folder; give a file name")
        for other in filter(None, others):
            if output.resolve() == other.resolve() or (output.exists() and other.exists() and output.samefile(other)):
                raise JobError(f"{option} {output} is the job file, or another file of this run; give another name")
        if output.is_file() or not output.exists():
            tempfile.TemporaryFile(dir=output.resolve().parent).close()
    except OSError as error:
        raise JobError(f"cannot write {option} {output}: {error.strerror}") from None


def write_whole(output: Path, text: str) -> None:
    """Replace the file in one step, so that a kill or a full disk leaves the old one."""
    target = output.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        if output.exists() and not output.is_file():  # a pipe or a device
            output.write_text(text, encoding="utf-8", newline="")
            return
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise RunError(f"cannot write {output}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
