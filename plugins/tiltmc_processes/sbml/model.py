from collections.abc import Iterator, Mapping
from typing import Literal

from tiltmc import JobError, component, key
from tiltmc_processes.chains.counting import AbstractNetwork
from tiltmc_processes.chains.scheme import Scheme
from tiltmc_processes.sbml.document import document_of, text_of
from tiltmc_processes.sbml.reading import Reading
from tiltmc_processes.sbml.refusals import foreign_units, inexact_parts

Parameters = Mapping[str, float | Mapping[str, float]]


def _flat(parameters: Parameters) -> Iterator[tuple[str, float]]:
    for name, value in parameters.items():
        yield from (
            ((f"{name}.{own}", one) for own, one in value.items()) if isinstance(value, Mapping) else [(name, value)]
        )


def _nested(parameters: Mapping[str, float]) -> Parameters:
    """A dotted key, as in `sensitivities`, reaches a local parameter through its reaction's table."""
    local: dict[str, dict[str, float]] = {}
    for name, value in parameters.items():
        if (parts := name.partition("."))[2]:
            local.setdefault(parts[0], {})[parts[2]] = value
    return {**{name: value for name, value in parameters.items() if "." not in name}, **local}


@component
class Sbml(AbstractNetwork):
    """A reaction network from SBML, of Level 2 or 3. It needs the `sbml` extra."""

    file: str | None = key("The file. The result's `job` holds its `text` instead.", default=None)
    text: str | None = key("The SBML itself, in place of `file`.", default=None)
    horizon: float | None = key("When it ends. If absent, it runs until the payoff stops it.", default=None, least=0)
    parameters: Parameters | None = key("New values, by id. A local parameter's is `reaction.id`.", default=None)
    species: Mapping[str, int] | None = key("New counts at the start, by id.", default=None)
    substance: Literal["item"] | None = key("Take amounts as counts, whatever unit the file declares.", default=None)

    def __attrs_post_init__(self) -> None:
        if (self.file is None) == (self.text is None):
            raise JobError("give either `file` or `text`", "file")
        for name, count in (self.species or {}).items():
            if not 0 <= count < 2**53:
                raise JobError(f"must be a count of 0 or more, got {count}", f"species.{name}")
        try:
            self._read(self.text if self.text is not None else text_of(self.file or ""))
        except JobError as error:
            if error.key.startswith(("parameters.", "species.")):
                raise
            element = (
                "" if error.key in ("reactions", "events") else error.key.removesuffix(".do").removesuffix(".when")
            )
            raise JobError(
                f"{element}: {error.problem}" if element else error.problem, "text" if self.file is None else "file"
            ) from None

    def _read(self, text: str) -> None:
        model = (document := document_of(text)).getModel()
        for part in inexact_parts(model):
            raise JobError(f"{part} cannot be simulated exactly by events on counts")
        for problem in foreign_units(model) if self.substance is None else ():
            raise JobError(problem)
        try:
            reading = Reading(model, dict(_flat(self.parameters or {})), self.species or {})
            scheme = reading.scheme(self.horizon)
        except RecursionError:
            raise JobError("its formulas are nested too deeply, or rest on themselves") from None
        # With the text and every parameter in its keys, the job stands alone, and any parameter can be moved.
        vars(self).update(file=None, text=text, parameters=_nested(reading.parameters), _scheme=scheme)
        del document

    @property
    def scheme(self) -> Scheme:
        return vars(self)["_scheme"]
