"""Read an expression's text into nodes, accepting only a fixed list of Python's syntax."""

import ast
import math
from collections.abc import Mapping
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np

from tiltmc._base.errors import JobError, brief, suggest
from tiltmc._expression.operations import BINARY, ELEMENTARY, REDUCTIONS
from tiltmc._expression.tape import Node, Tape, needed

MAX_DEPTH = 100

_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Pow: "pow",
}
_RELATIONS = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_HINTS = {ast.BitXor: "write `**` for a power", ast.BitAnd: "write `and`", ast.BitOr: "write `or`"}
_FUNCTIONS = (*ELEMENTARY, *BINARY, *REDUCTIONS)


class Term(NamedTuple):
    """A value and, where one can be derived, a margin that is positive where the value is not 0."""

    value: Node
    margin: Node | None = None


@attrs.define
class Parser:
    """A `tie`, too small to change anything else, gives a margin the right sign where its two sides are equal."""

    variables: Mapping[str, tuple[int, ...]]
    constants: Mapping[str, object]
    tape: Tape = attrs.field(factory=Tape)
    tie: float = 0.0
    _depth: int = 0

    def term(self, node: ast.expr) -> Term:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise JobError(f"an expression may be nested at most {MAX_DEPTH} deep")
        term = self._term(node)
        self._depth -= 1
        return term

    def _term(self, node: ast.expr) -> Term:
        apply = self.tape.apply
        match node:
            case ast.Constant(value=int() | float() as number):
                if not abs(number) < 1.797e308:
                    raise JobError("a constant part is too large or undefined")
                return Term(self.tape.constant(float(number)))
            case ast.Name(id=name):
                return Term(self._name(name))
            case ast.Constant(value=str() as name) if name in self.constants:
                return Term(self._name(name))
            case ast.BinOp():
                return self._chain(node)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.term(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                value, margin = self.term(operand)
                return Term(apply("negative", value), margin)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                value, margin = self.term(operand)
                return Term(apply("equal", value, self.tape.constant(0)), margin and apply("negative", margin))
            case ast.BoolOp(op=connective, values=operands):
                return reduce(self._both if isinstance(connective, ast.And) else self._either, map(self.term, operands))
            case ast.Compare(left=left, ops=relations, comparators=others) if all(
                type(r) in _RELATIONS for r in relations
            ):
                pairs = pairwise([self.term(side).value for side in (left, *others)])
                return reduce(self._both, (self._compare(_RELATIONS[type(r)], *next(pairs)) for r in relations))
            case ast.IfExp(test=test, body=then, orelse=otherwise):
                return self._choice(self.term(test), self.term(then), self.term(otherwise))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, [self.term(argument) for argument in arguments])
            case ast.Subscript(value=indexed, slice=index):
                return Term(self._index(self.term(indexed).value, index))
            case ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items):
                return Term(apply("stack", *(self.term(item).value for item in items)))
        raise JobError(
            f"{type(node).__name__} syntax is not allowed. An expression has numbers, names, arithmetic, "
            "comparisons, `and`, `or`, `not`, `a if c else b`, indices and plain calls such as `exp(y)`."
        )

    def _name(self, name: str) -> Node:
        if name in self.variables:
            return self.tape.variable(name, self.variables[name])
        known = {"pi": math.pi, "e": math.e, "inf": math.inf, **self.constants}
        if name not in known:
            raise JobError(f"unknown name {brief(name)}. {suggest(name, [*self.variables, *known])}")
        if isinstance(value := known[name], Node):
            return self._written_out(value)
        return self.tape.constant(np.asarray(value, float)[..., None])

    def _written_out(self, definition: Node) -> Node:
        copies: dict[Node, Node] = {}
        for node in needed([definition]):
            if node.inputs:
                copies[node] = self.tape.apply(node.operation, *(copies[source] for source in node.inputs))
            elif node.is_constant:
                copies[node] = self.tape.leaf(node)
            else:
                copies[node] = self.term(ast.Name(node.data, lineno=1, col_offset=0)).value
        return copies[definition]

    def _chain(self, node: ast.expr) -> Term:
        """Read `a + b + c + ...` in a loop, so that a long sum does not count as deep."""
        rest = []
        while isinstance(node, ast.BinOp):
            if type(node.op) not in _ARITHMETIC:
                hint = _HINTS.get(type(node.op), "use + - * / // % or **")
                raise JobError(f"the operator {type(node.op).__name__} is not allowed; {hint}")
            rest.append((_ARITHMETIC[type(node.op)], node.right))
            node = node.left
        total = self.term(node)
        for operation, operand in reversed(rest):
            total = self._arithmetic(operation, total, self.term(operand))
        return total

    def _arithmetic(self, operation: str, a: Term, b: Term) -> Term:
        apply = self.tape.apply
        if operation == "pow" and any(map(b.value.equals, (2, 3, 4))):
            square = apply("multiply", a.value, a.value)
            higher = (
                square if b.value.equals(2) else apply("multiply", square, square if b.value.equals(4) else a.value)
            )
            return Term(higher, a.margin)
        value = apply(operation, a.value, b.value)
        if operation == "multiply":
            return Term(value, self._joined("fmin", a, b))
        if operation in ("add", "subtract"):
            return Term(value, self._joined("fmax", a, b) if a.margin and b.margin else None)
        return Term(value, a.margin if operation in ("divide", "pow") else None)

    def _joined(self, operation: str, a: Term, b: Term) -> Node | None:
        return self.tape.apply(operation, a.margin, b.margin) if a.margin and b.margin else a.margin or b.margin

    def _both(self, a: Term, b: Term) -> Term:
        return Term(self.tape.apply("choose", a.value, b.value, a.value), self._joined("fmin", a, b))

    def _either(self, a: Term, b: Term) -> Term:
        return Term(self.tape.apply("choose", a.value, a.value, b.value), self._joined("fmax", a, b))

    def _compare(self, relation: str, a: Node, b: Node) -> Term:
        apply = self.tape.apply
        margin = apply("subtract", b, a) if relation.startswith("less") else apply("subtract", a, b)
        if relation in ("equal", "not_equal"):
            margin = apply("abs", margin) if relation == "not_equal" else apply("negative", apply("abs", margin))
        if self.tie:
            holds = relation in ("less_equal", "greater_equal", "equal")
            margin = apply("add", margin, self.tape.constant(self.tie if holds else -self.tie))
        return Term(apply(relation, a, b), None if margin.is_constant else margin)

    def _choice(self, test: Term, then: Term, otherwise: Term) -> Term:
        apply = self.tape.apply
        value = apply("choose", test.value, then.value, otherwise.value)
        if otherwise.value.equals(0):
            return Term(value, self._joined("fmin", test, then))
        if then.value.equals(0):
            failed = Term(test.value, test.margin and apply("negative", test.margin))
            return Term(value, self._joined("fmin", failed, otherwise))
        if then.margin and otherwise.margin:
            return Term(value, apply("choose", test.value, then.margin, otherwise.margin))
        return Term(value)

    def _call(self, name: str, arguments: list[Term]) -> Term:
        apply = self.tape.apply
        if name not in _FUNCTIONS:
            raise JobError(f"unknown function {brief(name)}. {suggest(name, _FUNCTIONS)}")
        if name in ("min", "max") and len(arguments) > 1:
            return reduce(lambda a, b: self._extreme(name, a, b), arguments)
        if len(arguments) != (count := 2 if name in BINARY else 1):
            raise JobError(f"{name}() takes {count} argument{'s' * (count - 1)}, got {len(arguments)}")
        value, margin = apply(name, *(argument.value for argument in arguments)), arguments[0].margin
        if margin and name in REDUCTIONS:
            return Term(value, apply("min" if name in ("min", "prod") else "max", margin))
        return Term(value, margin if name in ("abs", "sqrt") else None)

    def _extreme(self, name: str, a: Term, b: Term) -> Term:
        value = self.tape.apply(f"{name}imum", a.value, b.value)
        if a.value.equals(0) or b.value.equals(0):
            other = b.value if a.value.equals(0) else a.value
            return Term(value, other if name == "max" else self.tape.apply("negative", other))
        if name == "min":
            return Term(value, self._joined("fmin", a, b))
        return Term(value, self._joined("fmax", a, b) if a.margin and b.margin else None)

    def _whole_number(self, node: ast.expr | None) -> int | None:
        if node is None:
            return None
        value = self.term(node).value
        if not value.is_constant or value.shape or not float(value.data).is_integer() or abs(value.data) > 1e15:
            raise JobError("an index must be a constant whole number")
        return int(value.data)

    def _index(self, indexed: Node, index: ast.expr) -> Node:
        parts = index.elts if isinstance(index, ast.Tuple) else [index]
        if len(parts) > len(indexed.shape):
            raise JobError(f"too many indices for {f'shape {indexed.shape}' if indexed.shape else 'a number'}")
        subscript: list[int | slice] = []
        for part, length in zip(parts, indexed.shape, strict=False):
            if isinstance(part, ast.Slice):
                bounds = [self._whole_number(bound) for bound in (part.lower, part.upper, part.step)]
                if bounds[2] == 0:
                    raise JobError("the step of a slice cannot be 0")
                subscript.append(slice(*bounds))
            elif -length <= (at := self._whole_number(part) or 0) < length:
                subscript.append(at)
            else:
                raise JobError(f"index {at} is out of range: there are {length} entries, counted from 0")
        return self.tape.apply("index", indexed, self.tape.subscript(tuple(subscript)))
