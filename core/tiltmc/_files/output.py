"""Write files without ever losing what they held."""

import os
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tiltmc._base.errors import JobError, RunError


def _is_same(one: Path, other: Path) -> bool:
    with suppress(OSError, ValueError):
        return one.resolve() == other.resolve() or one.samefile(other)
    return False


def check_writable(output: Path, option: str, others: Iterable[Path | None] = ()) -> None:
    """Find a bad path before the run, not after it. It must be none of the `others`."""
    try:
        if output.is_dir():
            raise JobError(f"{option} {output} is a folder; give a file name")
        for other in filter(None, others):
            if _is_same(output, other):
                raise JobError(f"{option} {output} would overwrite a file that this run uses; give another name")
        if output.is_file() and not os.access(output, os.W_OK):
            raise JobError(f"{option} {output} is read-only; give another name")
        if output.is_file() or not output.exists():
            tempfile.TemporaryFile(dir=output.resolve().parent).close()
    except OSError as error:
        raise JobError(f"cannot write {option} {output}: {error.strerror}") from None


def _create_like(draft: Path, old: os.stat_result) -> None:
    """Create the draft with the old file's owners and permissions, so that it is at no time open to more readers."""
    draft.touch(0o600)
    for owners in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError, AttributeError):  # that takes privileges, and Windows has no owners
            os.chown(draft, *owners)
    with suppress(OSError):  # nor has every file system permissions
        draft.chmod(stat.S_IMODE(old.st_mode))


def write_whole(output: Path, text: str) -> None:
    """Replace the file in one step, so that a kill or a full disk leaves the old one."""
    target = output.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        if output.exists() and not output.is_file():  # a pipe or a device
            output.write_text(text, encoding="utf-8", newline="")
            return
        if target.exists():
            _create_like(draft, target.stat())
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
