"""What a job asks of a data file, and the answers that the file may give."""

import json
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeGuard

import attrs
import numpy as np

from tiltmc._base.arrays import is_sparse
from tiltmc._base.errors import JobError
from tiltmc._base.labels import Labels

_NUMBERS_SHOWN = 4


@attrs.frozen
class Request:
    """A job's `{file = ...}`. The other keys say what the file alone may leave open: see docs/files.md."""

    file: str
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | int | None = None
    labels: bool | None = None
    column: str | int | None = None
    sheet: str | int | None = None
    scale: float | None = None

    def __attrs_post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise JobError('expected one character, such as ",", ";", " " or "\\t"', "delimiter")
        for name, given in (("header", self.header), ("column", self.column), ("sheet", self.sheet)):
            if type(given) is int and given < 1:
                raise JobError(f"lines, columns and sheets are counted from 1, got {given}", name)
        if self.scale is not None and self.scale <= 0:
            raise JobError(f"must be above 0, got {self.scale:g}", "scale")


def names_file(value: object) -> TypeGuard[Mapping[str, object]]:
    return isinstance(value, Mapping) and "file" in value and value.keys() <= attrs.fields_dict(Request).keys()


def described(numbers: Any) -> str:
    """Give the shape and the first numbers of an array, dense or sparse."""
    numbers = numbers if is_sparse(numbers) else np.asarray(numbers)
    first = (numbers.tocsr()[[0]].toarray() if is_sparse(numbers) else numbers).ravel()
    size = math.prod(numbers.shape)
    shown = [f"{number:.7g}" for number in first[:_NUMBERS_SHOWN]] + ["..."] * (size > len(first[:_NUMBERS_SHOWN]))
    shape = " by ".join(f"{length:,}" for length in numbers.shape or (1,))
    return f"{shape} number{'s' * (size != 1)}: {', '.join(shown)}"


class Reading(NamedTuple):
    """One way to read a file, with the `keys` of a request that would select it."""

    numbers: Any
    labels: Labels = ()
    keys: Mapping[str, object] = {}


def ambiguity(file: str, readings: list[Reading]) -> JobError:
    """Refuse a file, and name the keys that tell its readings apart."""
    names = [name for name in readings[0].keys if len({repr(one.keys[name]) for one in readings}) > 1]
    ways = (
        f"with {', '.join(f'{name} = {json.dumps(one.keys[name])}' for name in names)} it is {described(one.numbers)}"
        for one in readings
    )
    return JobError(f"{file} is ambiguous: {'; '.join(ways)}. Write what is right beside `file`")
