"""The errors and warnings that tiltmc raises, and the wording they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class TiltmcError(Exception):
    """The base of every error that tiltmc raises."""


class JobError(TiltmcError, ValueError):
    """A job that cannot run. `key` is the path of the key at fault, such as `model.vol`."""

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem = problem
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem

    def under(self, parent: str) -> "JobError":
        """Return the same error, seen from the table that holds `parent`."""
        dot = "." if self.key and not self.key.startswith("[") else ""
        return JobError(self.problem, f"{parent}{dot}{self.key}")


class RunError(TiltmcError):
    """A run that started and could not go on, such as one whose payoff returned NaN."""


class BudgetSpent(TiltmcError):
    """Raised when tuning has used its share of a budget, or a block runs out of time. Estimators catch it."""


class UnreliableWarning(UserWarning):
    """Issued with every result whose `reliable` is false."""


class PluginWarning(UserWarning):
    """Issued when a plugin cannot be loaded, or claims a name that is taken."""


def suggest(given: object, valid: Iterable[str]) -> str:
    """Return a sentence that names the nearest valid name and then all of them."""
    names = sorted(valid)
    if not names:
        return "None is accepted here."
    nearest = get_close_matches(str(given)[:100].lower(), names, n=1, cutoff=0.5)
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return (f"Did you mean '{nearest[0]}'? " if nearest else "") + f"Choose from: {listed}."


def brief(value: object) -> str:
    """Return `value` as short text for a message."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):
        text = f"a very large {type(value).__name__}"
    return text if len(text) <= 60 else text[:57] + "..."
