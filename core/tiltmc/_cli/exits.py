"""How the command ends."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from tiltmc._errors import JobError, TiltmcError
from tiltmc._result import Result

DONE, FAILED, BAD_JOB, DOUBTFUL, INTERRUPTED = 0, 1, 2, 3, 130


def exit_status(result: Result) -> int:
    if result.status == "interrupted":
        return INTERRUPTED
    return DONE if result.reliable and result.status != "budget" else DOUBTFUL


@contextmanager
def errors_as_exits() -> Iterator[None]:
    """Print our own errors as one message. Only a fault in other code gets a traceback."""
    try:
        yield
    except TiltmcError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(BAD_JOB if isinstance(error, JobError) else FAILED) from None
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    except MemoryError:
        typer.echo("error: the run needs more memory than this machine has", err=True)
        raise typer.Exit(FAILED) from None
    except (typer.Exit, BrokenPipeError):
        raise
    except Exception:
        traceback.print_exc()
        raise typer.Exit(FAILED) from None
