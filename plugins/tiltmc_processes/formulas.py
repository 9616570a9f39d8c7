"""Job keys that hold expressions: one, a list, or a matrix of them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from tiltmc import Constants, Formula, JobError, Layout

Text: TypeAlias = str | float
Texts: TypeAlias = Text | Sequence[Text]
Variables: TypeAlias = Mapping[str, tuple[int, ...]]


def present(layout: Layout, *, time: bool = True) -> dict[str, tuple[int, ...]]:
    """Return the names that an expression may use while a path is under way."""
    names = {name: shape for name, shape in layout.variables.items() if name not in ("path", "t")}
    return names | ({"t": ()} if time else {})


def scalar(
    text: Text, variables: Variables, constants: Mapping[str, Any] | None, key: str, *, condition: bool = False
) -> Formula:
    """Compile an expression that must give one number for each sample."""
    formula = Formula(str(text), variables, constants, key=key, condition=condition)
    if formula.shape:
        raise JobError(
            f"gives shape {formula.shape} for one sample, not a single number. "
            "Take one entry, as in x[0], or reduce it with sum, mean, min or max.",
            key,
        )
    return formula


def _joined(given: Any, variables: Variables, constants: Constants | None, key: str) -> str:
    if isinstance(given, str | float):
        scalar(given, variables, constants, key)
        return f"({given}\n)"
    if not len(given) or len({0 if isinstance(row, str | float) else len(row) for row in given}) > 1:
        raise JobError("must not be empty, and its rows must have equal lengths", key)
    return f"[{','.join(_joined(item, variables, constants, f'{key}[{at}]') for at, item in enumerate(given))}]"


def stacked(given: Any, variables: Variables, constants: Constants | None, key: str) -> Formula:
    """Compile an expression of any shape, or nested lists of scalar ones."""
    text = str(given) if isinstance(given, str | float) else _joined(given, variables, constants, key)
    return Formula(text, variables, constants, key=key)


def joined(formulas: Sequence[Formula], variables: Variables) -> Formula:
    """Return the vector of some scalar formulas."""
    names = {str(at): formula for at, formula in enumerate(formulas)}
    return Formula(str(list(names)), variables, names)
