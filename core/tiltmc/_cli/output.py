"""Write results to a file without ever losing what it held."""

import os
import tempfile
from pathlib import Path

from tiltmc._errors import JobError, RunError


def check_writable(output: Path, job: Path) -> None:
    """Find a bad output path before the run, not after it."""
    try:
        if output.is_dir():
            raise JobError(f"--output {output} is a folder; give a file name")
        if output.exists() and output.samefile(job):
            raise JobError(f"--output {output} is the job file; give another name")
        if output.is_file() or not output.exists():
            tempfile.TemporaryFile(dir=output.resolve().parent).close()
    except OSError as error:
        raise JobError(f"cannot write --output {output}: {error.strerror}") from None


def write_whole(output: Path, text: str) -> None:
    """Replace the file in one step, so that a full disk leaves the old one."""
    target = output.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        if output.exists() and not output.is_file():  # a pipe or a device
            output.write_text(text, encoding="utf-8")
        else:
            draft.write_text(text, encoding="utf-8")
            draft.replace(target)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise RunError(f"cannot write {output}: {error.strerror}") from None
