"""An outside program as a payoff."""

import json
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, RunError, brief
from tiltmc._base.tables import Table
from tiltmc._config.component import component, key, unlisted
from tiltmc._expression.formula import Constants, Formula
from tiltmc._protocols.model import Model
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._protocols.payoff import Margins
from tiltmc._solvers.attempt import Failure, Solver
from tiltmc._solvers.command import Command
from tiltmc._solvers.payoff import AbstractSolverPayoff, input_shapes, with_state
from tiltmc._solvers.templates import Template, read_templates

# Fortran writes D for E, and leaves the letter out before an exponent of three digits.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+|inf(?:inity)?))(?:[ed]([-+]?\d+)|([-+]\d{3}))?", re.IGNORECASE)
_END_OF_OUTPUT, _END_OF_ERROR = 2**20, 1000  # bytes


def _end(stream: IO[bytes], size: int) -> str:
    stream.seek(max(stream.seek(0, 2) - size, 0))
    return stream.read().decode("utf-8-sig", "replace").strip()


def _numbers(output: str, names: Sequence[str]) -> dict[str, float]:
    line = (output.splitlines() or [""])[-1].strip()
    found = [_NUMBER.fullmatch(word) for word in re.split(r"\s*,\s*|\s+", line.removesuffix(","))]
    with suppress(ValueError):
        numbers = [float(f"{one[1]}e{power}" if (power := one[2] or one[3]) else one[1]) for one in found if one]
        if len(found) == len(numbers) == len(names):
            return dict(zip(names, numbers, strict=True))
    raise Failure(f"its last line, {brief(line)}, is not a number for each of {', '.join(names)}")


@attrs.frozen
class _Call:
    command: Command
    templates: tuple[Template, ...]
    layout: Layout
    outputs: Sequence[str]
    timeout: float | None

    def _solved(self, folder: str, streams: Sequence[IO[bytes]]) -> dict[str, float]:
        status = self.command.run(folder, streams, self.timeout)
        if status is None:
            raise Failure(f"it timed out after {self.timeout:g} seconds")
        if status:
            raise Failure(f"it ended with the exit status {status}" if status > 0 else f"signal {-status} ended it")
        return _numbers(_end(streams[1], _END_OF_OUTPUT), self.outputs)

    def __call__(self, inputs: Table) -> dict[str, float]:
        new, folder, kept = tempfile.TemporaryFile, tempfile.mkdtemp(prefix="tiltmc-run-"), False
        with new() as given, new() as output, new() as errors:
            try:
                for template in self.templates:
                    (copy := Path(folder, template.name)).write_bytes(template.filled(with_state(inputs, self.layout)))
                    copy.chmod(0o700 if template.executable else 0o600)
                given.write(json.dumps(inputs).encode() + b"\n")
                given.seek(0)
                return self._solved(folder, (given, output, errors))
            except Failure as failure:
                kept, end = True, _end(errors, _END_OF_ERROR)
                for name, stream in (("stdin", given), ("stdout", output), ("stderr", errors)):
                    with suppress(OSError), Path(folder, f"tiltmc.{name}").open("xb") as file:
                        stream.seek(0)
                        shutil.copyfileobj(stream, file)
                raise Failure(f"{failure}." + f" Its standard error ends with:\n{end}" * bool(end), folder) from None
            except OSError as error:
                raise RunError(f"cannot prepare a run in {folder}: {error.strerror}") from None
            finally:
                if not kept:
                    shutil.rmtree(folder, ignore_errors=True)


@component
class Program(AbstractSolverPayoff):
    """The probability of a condition on the outputs of an outside program, which runs once for each sample.

    A job never holds the command, the templates or the log. They come from the flags `--program`, `--template` and
    `--log`, or from `tiltmc.Program(command, templates=..., log=..., outputs=..., when=...)`.
    """

    command: Any = unlisted(default=None, kw_only=False)
    templates: Any = unlisted(default=(), converter=read_templates)
    outputs: Sequence[str] = key("The names of the numbers on the last line that the program prints.")
    when: str = key("A condition on the outputs, the inputs and the constants.")
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)
    timeout: float | None = key("The seconds after which a run is ended, and has failed.", default=None, above=0)

    executor: ClassVar = "threads"

    def __attrs_post_init__(self) -> None:
        if not 0 < len(set(filter(str.isidentifier, self.outputs))) == len(self.outputs):
            raise JobError("expected one or more different words, which an expression can use", "outputs")
        if not isinstance(self.command, Command | None):
            object.__setattr__(self, "command", Command.of(self.command, [one.name for one in self.templates]))

    def identity(self) -> dict[str, object]:
        templates = [(one.name, one.content) for one in self.templates]
        return {"the solver": self.command.identity, "the templates": templates, "the outputs": list(self.outputs)}

    def check(self, model: Model) -> None:
        self._formula(model.layout)
        for template in self.templates:
            template.check(input_shapes(model.layout))

    def solver(self, layout: Layout) -> Solver:
        if self.command is None:
            advice = "Give it with --program, or in Python as tiltmc.Program(command, ...)"
            raise JobError(f"a job cannot hold the command that `program` runs. {advice}", "payoff")
        return _Call(self.command, self.templates, layout, self.outputs, self.timeout)

    @cached_property
    def _formulas(self) -> dict[object, Formula]:
        return {}

    def _formula(self, layout: Layout) -> Formula:
        if (names := tuple((shapes := input_shapes(layout)).items())) not in self._formulas:
            for name in shapes.keys() & set(self.outputs):
                raise JobError(f"an input is already named {name}", "outputs")
            variables = shapes | dict.fromkeys(self.outputs, ())
            constants = {**layout.constants, **(self.constants or {})}
            formula = Formula(self.when, variables, constants, key="when", condition=True)
            if formula.shape or set(formula.variables).isdisjoint(self.outputs):
                raise JobError("must be a single condition, which reads at least one of the `outputs`", "when")
            self._formulas[names] = formula
        return self._formulas[names]

    def _look_up(self, paths: Paths) -> tuple[Callable[[str], Array | float], NDArray[np.bool_]]:
        outputs, failed = self._outputs(paths, self.outputs)
        named = dict(zip(self.outputs, outputs, strict=True))
        return lambda name: named[name] if name in named else paths.variable(name), failed

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        look_up, failed = self._look_up(paths)
        values, scores = self._formula(paths.layout).scored(look_up, len(paths))
        values = np.where(failed, self._stand_in > 0, values)
        return values, None if scores is None else np.where(failed, self._stand_in, scores)

    def margins(self, paths: Paths) -> Margins | None:
        look_up, failed = self._look_up(paths)
        found = self._formula(paths.layout).margins(look_up, len(paths))
        return found and Margins(np.where(failed[:, None], self._stand_in, found.values), found.ways)
