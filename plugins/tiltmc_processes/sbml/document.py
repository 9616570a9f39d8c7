"""From a file to a checked SBML document. What could be slow or unsafe is refused before libSBML sees it."""

import codecs
import re
from collections import Counter
from pathlib import Path
from typing import Any
from xml.parsers import expat

from tiltmc import JobError

_MOST_BYTES = 2**24  # the largest models that are simulated by events have a few megabytes
_MOST_DEPTH = 200  # libSBML reads by recursion, and a formula may be only half as deep
_MOST_OF_A_KIND = 2000  # every step of a path looks at each reaction, and a table pairs them with the species
_TOO_LARGE = f"is larger than the limit of {_MOST_BYTES // 2**20} MB"


def text_of(file: str) -> str:
    try:
        with Path(file).open("rb") as stream:
            data = stream.read(_MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise JobError(f"cannot read {file}: {getattr(error, 'strerror', error)}") from None
    if len(data) > _MOST_BYTES:
        raise JobError(f"{file} {_TOO_LARGE}")
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise JobError(f"{file} is an archive; unpack it, and name the SBML file in it")
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if marked else declared[1].decode() if declared else "utf-8"
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except (UnicodeError, LookupError):
        raise JobError(f"{file} is not SBML: it is not text in the encoding {encoding}, or is cut short") from None


def _screen(text: str) -> None:
    parser, depth, counts = expat.ParserCreate("utf-8", " "), 0, Counter[str]()

    def opened(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > _MOST_DEPTH:
            raise JobError(f"is nested more than {_MOST_DEPTH} deep")
        if depth == 1 and (root := name.rpartition(" ")[2]) != "sbml":
            raise JobError(f"is not SBML: its first element is <{root[:40]}>, not <sbml>")
        if depth == 4 and (kind := name.rpartition(" ")[2]) in ("reaction", "species", "event"):
            counts[kind] += 1
            if counts[kind] > _MOST_OF_A_KIND:
                raise JobError(f"has more than the limit of {_MOST_OF_A_KIND:,} <{kind}> elements")
        for attribute, value in attributes.items() if depth == 1 else ():
            if attribute.endswith(" required") and value.strip() in ("true", "1"):
                raise JobError(f"requires the package {attribute.partition(' ')[0]}, and only the core of SBML is read")

    def closed(_: str) -> None:
        nonlocal depth
        depth -= 1

    def declared(*_: object) -> None:
        raise JobError("has a DOCTYPE, which SBML never needs and which may declare entities; take it out")

    parser.StartElementHandler, parser.EndElementHandler, parser.StartDoctypeDeclHandler = opened, closed, declared
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise JobError(f"is {'cut short or damaged' if depth else 'not SBML'}: as XML, {error}") from None


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise JobError("SBML needs python-libsbml. Install it with: pip install 'tiltmc[sbml]'") from None
    return libsbml


def document_of(text: str) -> Any:
    """Return libSBML's document, which must be kept for as long as any part of it is used."""
    if len(text) > _MOST_BYTES:
        raise JobError(_TOO_LARGE)
    # The text is decoded already, so what it declares no longer holds. The lines keep their numbers.
    text = re.sub(r"\A[\s\ufeff]*<\?xml[^>]*\?>", lambda found: "\n" * found[0].count("\n"), text)
    _screen(text)
    document = library().readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())[:300]
            raise JobError(f"is not valid SBML, at line {error.getLine()}: {error.getShortMessage()}. {detail}")
    if document.getLevel() < 2:
        raise JobError("is SBML of Level 1; convert it to Level 2 or 3")
    if document.getModel() is None:
        raise JobError("holds no model")
    return document
