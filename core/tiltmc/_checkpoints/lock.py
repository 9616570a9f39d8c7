"""Keep two runs from sharing a checkpoint, where the file system allows."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tiltmc._base.errors import JobError
from tiltmc._base.notice import Notice


def _take(file: Path, stack: ExitStack) -> bool:
    from filelock import FileLock, Timeout

    try:
        stack.enter_context(FileLock(file, timeout=0, mode=0o666))  # it is empty, and the next run may be another's
    except Timeout:
        return False
    return True


def _has_locks(beside: Path) -> bool:
    """Older versions of filelock report a lack of locks as a lock that is taken, so try one that nobody holds."""
    unused = beside.with_name(f"{beside.name}.{os.getpid()}")
    try:
        with ExitStack() as stack:
            return _take(unused, stack)
    finally:
        with suppress(OSError):
            unused.unlink()


@contextmanager
def locked(checkpoint: Path, notices: list[Notice], what: str = "checkpoint") -> Iterator[None]:
    file, reason = checkpoint.resolve().with_name(f".{checkpoint.resolve().name}.lock"), "its file system has no locks"
    with ExitStack() as stack:
        try:
            if not (taken := _take(file, stack)) and _has_locks(file):
                raise JobError(f"another run is using the {what} {checkpoint}; wait for it, or name another file")
        except (OSError, NotImplementedError) as error:
            taken, reason = False, str(error)
        if not taken:
            message = f"The lock {file} could not be taken: {reason}. See that no other run uses this {what}."
            notices.append(Notice("checkpoint-unlocked", message))
        yield
