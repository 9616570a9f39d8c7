"""A compiled expression."""

import ast
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tiltmc._base.arrays import Array, Ranks
from tiltmc._base.errors import JobError
from tiltmc._expression.assembly import Assembly
from tiltmc._expression.bounds import enclosure
from tiltmc._expression.margins import ways_of
from tiltmc._expression.parser import Parser
from tiltmc._expression.statements import assignments
from tiltmc._expression.summands import terms_of
from tiltmc._expression.syntax import OPERATOR_WORDS, may_jump, statements_of, syntax_tree
from tiltmc._expression.tape import LookUp, Node, Program
from tiltmc._protocols.payoff import Margins

Constants: TypeAlias = Mapping[str, Annotated[ArrayLike, Ranks((0, 1, 2))]]


def _filled(values: Array, shape: tuple[int, ...]) -> Array:
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)


class Formula:
    """An expression, checked against the names that it may use. Bad text raises `JobError` under `key`.

    `variables` gives each name's shape for one sample. With `condition`, the value is 1 where the
    expression is true and 0 where it is false. Arrays go in and come out with the sample axis last.
    A constant may be another `Formula`, whose name then stands for that expression.
    """

    def __init__(
        self,
        text: str,
        variables: Mapping[str, tuple[int, ...]],
        constants: Mapping[str, object] | None = None,
        *,
        key: str = "",
        condition: bool = False,
    ) -> None:
        for name in constants or ():
            if name in variables:
                raise JobError("the model already has a variable of this name", f"constants.{name}")
        parser = Parser(variables, constants := self._opened(constants))
        try:
            value, margin = parser.term(syntax_tree(text))
            if condition:
                value = parser.tape.apply("not_equal", value, parser.tape.constant(0))
        except JobError as error:
            for word in sorted(OPERATOR_WORDS & {*variables, *(constants or ())}):
                raise JobError(f"{error.problem}. The word `{word}` is reserved; choose another name", key) from None
            raise error.under(key) from None
        self._nodes = value, margin if margin and margin.shape == value.shape else None
        self._source, self._values = (text, variables, constants or {}), Program([value])
        self._scored = Program([value, margin]) if margin and margin.shape == value.shape else None
        self.shape = value.shape
        self.variables = self._values.variables

    @staticmethod
    def _opened(constants: Mapping[str, object] | None) -> dict[str, object]:
        return {name: one._nodes[0] if isinstance(one, Formula) else one for name, one in (constants or {}).items()}

    @classmethod
    def _of(cls, value: Node) -> "Formula":
        formula = cls.__new__(cls)
        formula._nodes, formula._values, formula._scored = (value, None), Program([value]), None
        formula.shape, formula.variables = value.shape, formula._values.variables
        return formula

    @classmethod
    def of_statements(
        cls,
        text: str,
        names: Sequence[str],
        variables: Mapping[str, tuple[int, ...]],
        constants: Mapping[str, object] | None = None,
    ) -> tuple[list[str], "Formula"]:
        """Read statements that change the numbers `names`. Return those that are set, and their new values."""
        written, values = assignments(statements_of(text), names, variables, cls._opened(constants))
        return written, cls._of(values)

    def bounds(self, name: str, end: str) -> tuple["Formula", "Formula"]:
        """Return a lower and an upper bound that hold while `name` runs from its value to that of a variable `end`."""
        low, high = enclosure(self._nodes[0], name, end)
        return self._of(low), self._of(high)

    @staticmethod
    def syntax(text: str) -> ast.expr:
        """Return the text as a new Python syntax tree, whose parts `ast.unparse` turns into expressions again."""
        return syntax_tree(text)

    @staticmethod
    def is_continuous(text: str) -> bool:
        """Whether the text has no comparison, branch or rounding, and so no jump."""
        try:
            return not may_jump(syntax_tree(text))
        except JobError:
            return False

    @property
    def constant(self) -> float | None:
        """The value, if it is a number that depends on no variable."""
        return None if self.variables or self.shape else float(self._values(lambda name: None)[0])

    def __call__(self, look_up: LookUp, count: int) -> Array:
        """Return `(*shape, count)` values, which must be left as they are, for the variables that `look_up` gives."""
        return _filled(self._values(look_up)[0], (*self.shape, count))

    def assemble(self, assembly: Assembly) -> tuple[Any, Any]:
        """Add the expression to an assembly. Return the registers of its value, and of its margin or None."""
        value, margin = self._nodes
        return assembly.add(value), margin and assembly.add(margin)

    def scored(self, look_up: LookUp, count: int) -> tuple[Array, Array | None]:
        """Return the values, and margins that are positive where the value is not 0, if there are any."""
        if self._scored is None:
            return self(look_up, count), None
        values, margins = (_filled(array, (*self.shape, count)) for array in self._scored(look_up))
        return values, margins

    @cached_property
    def _parts(self) -> tuple[Program, list[list[int]]] | None:
        if self.shape or self._scored is None:
            return None
        parser = Parser(*self._source[1:], tie=1e-300)
        margin = parser.term(syntax_tree(self._source[0])).margin
        if not margin or sum(map(len, ways := ways_of(parser.tape, margin))) < 2:
            return None
        columns = {node: at for at, node in enumerate(dict.fromkeys(node for way in ways for node in way))}
        return Program(list(columns)), [[columns[node] for node in way] for way in ways]

    def margins(self, look_up: LookUp, count: int) -> Margins | None:
        """Return the simple margins of which a number's margin is made, if there are several."""
        if self._parts is None:
            return None
        program, ways = self._parts
        return Margins(np.array([_filled(part, (count,)) for part in program(look_up)]).T, ways)

    @cached_property
    def _terms(self) -> tuple[Program, list[tuple[int, ...]]] | None:
        if self.shape or self._scored is None:
            return None
        value, margin = (parser := Parser(*self._source[1:])).term(syntax_tree(self._source[0]))
        terms = margin and terms_of(parser.tape, value, margin)
        return (Program(terms), [term.shape for term in terms]) if terms else None

    def summands(self, look_up: LookUp, count: int) -> Array | None:
        """Return `(count, m)` terms whose sum is positive where a number's margin holds, if that is a sum."""
        if self._terms is None:
            return None
        program, shapes = self._terms
        parts = (_filled(part, (*shape, count)) for part, shape in zip(program(look_up), shapes, strict=True))
        return np.concatenate([part.reshape(-1, count) for part in parts]).T
