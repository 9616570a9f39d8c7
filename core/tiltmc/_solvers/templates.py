"""A solver's input files, with places such as `{{E}}`, `{{P[2]}}` and `{{E:10.3e}}` for the numbers."""

import codecs
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, RunError, brief, suggest

_PLACE = re.compile(r"\{\{[ \t]*([^\W\d][^\s{}:,]*)[ \t]*(?::([^{}\n]*))?\}\}")
_NAME = re.compile(r"(\w+)((?:\[\d{1,9}\])*)")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?(\d*)")


def _number(text: str, inputs: Mapping[str, Array]) -> float:
    if not (found := _NAME.fullmatch(text)) or found[1] not in inputs:
        raise JobError(f"no input has this name. {suggest(text, inputs)}")
    array, at = inputs[found[1]], tuple(map(int, re.findall(r"\d+", found[2])))
    if len(at) != array.ndim or any(index >= length for index, length in zip(at, array.shape, strict=True)):
        entries = f"has the entries {found[1]}[0] to {found[1]}[{len(array) - 1}]" if array.ndim else "is one number"
        raise JobError(f"{found[1]} {entries}")
    return float(array[at])


@attrs.frozen
class Template:
    """A file as it was when the job began."""

    name: str
    content: bytes
    executable: bool

    @property
    def _text(self) -> str:
        return self.content.decode("utf-8", "surrogateescape")

    def check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        zeros = {name: np.zeros(shape) for name, shape in shapes.items()}
        for place in _PLACE.finditer(text := self._text):
            try:
                format(_number(place[1], zeros), place[2] or "")
            except ValueError as error:
                line = text.count("\n", 0, place.start()) + 1
                raise JobError(f"line {line} of the template {self.name} has {place[0]}: {error}") from None

    def filled(self, inputs: Mapping[str, Array]) -> bytes:
        def written(place: re.Match[str]) -> str:
            text, width = format(_number(place[1], inputs), place[2] or ""), _WIDTH.match(place[2] or "")
            if width and len(text) > (int(width[1] or 0) or len(text)):
                raise RunError(f"{place[0]} in the template {self.name} is too narrow for {text}; widen it")
            return text

        return _PLACE.sub(written, self._text).encode("utf-8", "surrogateescape")


def _read(given: object) -> Template:
    if isinstance(given, Template):
        return given
    if not isinstance(given, str | PathLike):
        raise JobError(f"expected the path of a file, got {brief(given)}", "templates")
    try:
        content, mode = (path := Path(given)).read_bytes(), path.stat().st_mode
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise JobError(f"cannot read the template {given}: {reason}") from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise JobError(f"the template {given} is in UTF-16, in which no place would be found; save it as UTF-8")
    return Template(path.name, content, bool(mode & 0o100))


def read_templates(given: object) -> tuple[Template, ...]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [] if given is None else [given]
    templates = sorted(map(_read, listed), key=lambda template: template.name)
    names = [template.name for template in templates]
    if len(set(names)) < len(names):
        raise JobError(f"two templates are named {max(names, key=names.count)}, and one folder must hold both")
    return tuple(templates)
