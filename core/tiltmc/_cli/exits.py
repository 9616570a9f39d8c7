"""How the command ends."""

import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from tiltmc._base.errors import JobError, TiltmcError

if TYPE_CHECKING:
    from tiltmc._results.result import Result

DONE, FAILED, BAD_JOB, DOUBTFUL, INTERRUPTED = 0, 1, 2, 3, 130


def say(text: str, *, err: bool = False) -> None:
    """Print text that may hold a user's words, with the terminal's control characters made visible."""
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding if stream and stream.encoding else "utf-8"
    try:
        typer.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)
    except OSError as error:
        with suppress(OSError, ValueError):  # or Python would try the stream again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not err:
            if not isinstance(error, BrokenPipeError):
                say(f"error: cannot print: {error.strerror}", err=True)
            raise typer.Exit(FAILED) from None


def deliver(files: Mapping[Path | None, Callable[[], str]], text: str, remarks: Iterable[str]) -> None:
    """Save first, then print. A result that cannot go to one place still reaches the others."""
    from tiltmc._files.output import write_whole

    failures = []
    for file, content in files.items():
        try:
            if file:
                write_whole(file, content())
        except Exception as error:
            failures.append(error)
    try:
        say(text)
    finally:
        for remark in remarks:
            say(remark, err=True)
        for failure in failures:
            raise failure


def exit_status(result: "Result") -> int:
    if result.status == "failed":
        return FAILED
    if result.status == "interrupted":
        return INTERRUPTED
    return DONE if result.reliable and result.status != "budget" else DOUBTFUL


def worst(statuses: Collection[int]) -> int:
    return next((status for status in (INTERRUPTED, FAILED, DOUBTFUL) if status in statuses), DONE)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print Python's warnings as the command's own, with no source line."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}", err=True)
        yield


@contextmanager
def errors_as_exits() -> Iterator[None]:
    """Print our own errors as one message. Only a fault in other code gets a traceback."""
    try:
        yield
    except TiltmcError as error:
        say(f"error: {error}", err=True)
        raise typer.Exit(BAD_JOB if isinstance(error, JobError) else FAILED) from None
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    except SystemExit as error:
        say(f"error: a plugin called sys.exit({error.code!r}), which ended the run", err=True)
        raise typer.Exit(FAILED) from None
    except MemoryError:
        typer.echo("error: the run needs more memory than this machine has", err=True)
        raise typer.Exit(FAILED) from None
    except (typer.Exit, BrokenPipeError):
        raise
    except Exception:
        traceback.print_exc()
        raise typer.Exit(FAILED) from None
