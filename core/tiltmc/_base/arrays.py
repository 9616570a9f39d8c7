"""Names for arrays: those that flow through a run, and those that a job may give."""

from typing import Annotated, Any, NamedTuple, TypeAlias, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]


class Ranks(NamedTuple):
    """Marks a job key as an array, and lists the numbers of axes that it may have.

    A `sparse` matrix is kept so. A `symmetric` one is square, and its file may hold either triangle alone.
    A `framed` one has a number at the head of each row and column, which are read as its first column and row.
    """

    allowed: tuple[int, ...]
    sparse: bool = False
    symmetric: bool = False
    framed: bool = False


Vector: TypeAlias = Annotated[ArrayLike, Ranks((1,))]
Matrix: TypeAlias = Annotated[ArrayLike, Ranks((2,))]
SparseMatrix: TypeAlias = Annotated[ArrayLike, Ranks((2,), sparse=True)]
NumberOrVector: TypeAlias = Annotated[ArrayLike, Ranks((0, 1))]


def ranks_of(kind: object) -> Ranks | None:
    """Return what an array type allows; None for any other type."""
    if np.ndarray in (kind, get_origin(kind)) or get_origin(kind) is NDArray:
        return Ranks((1, 2))
    marks = get_args(kind)[1:] if get_origin(kind) is Annotated else ()
    return next((mark for mark in marks if isinstance(mark, Ranks)), None)


def is_sparse(value: object) -> bool:
    return hasattr(value, "tocoo")


def is_frozen_law(value: object) -> bool:
    """Recognise one of scipy.stats, without importing that."""
    return hasattr(value, "dist") and hasattr(value, "kwds")


def plain(value: object) -> Any:
    """Return `value` as strict JSON data: lists for arrays, and None for NaN and infinities."""
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value
