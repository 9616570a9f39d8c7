"""Read the statements of one event into nodes. Both sides of an `if` are computed, and each path keeps its own.

Beside each value goes a margin that is positive where the value is not 0, as in an expression. None stands for a
margin of infinity: nothing is known to hold the value back.
"""

import ast
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeGuard

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError, brief, suggest
from tiltmc._expression.parser import MAX_DEPTH, Parser, Term
from tiltmc._expression.tape import Node, Program, needed

PAID, ALIVE, RIGHT, DISCOUNT = "paid so far", "still running", "best right", "discount factor"
FACTOR = "rate factor"
SCHEDULED = ("t", "i", DISCOUNT)
PARTIES = {"holder_may_stop": 1, "issuer_may_stop": -1}

_ACTIONS = {"pay": 1, "stop": 0} | dict.fromkeys(PARTIES, 1)
_UPDATES = (ast.Add, ast.Sub, ast.Mult, ast.Div)

Names = dict[str, Term]


def margin_of(name: str) -> str:
    return f"margin of {name}"


def is_scheduled(node: Node) -> bool:
    """Tell whether a node is the same on all paths."""
    return all(part.data in SCHEDULED for part in needed([node]) if part.operation == "variable")


@contextmanager
def _located(node: ast.expr | ast.stmt) -> Iterator[None]:
    try:
        yield
    except JobError as error:
        if error.problem.startswith("line "):
            raise
        raise JobError(f"line {node.lineno}, column {node.col_offset + 1}: {error.problem}") from None


@attrs.define(kw_only=True)
class EventParser(Parser):
    """`kept` gives the shapes of the names that outlast the event, and `names` the present value of each name.

    The event runs `count` times. `curve` holds the times at which the forward rate changes, and its values.
    `bond` is the layout's.
    """

    kept: Mapping[str, tuple[int, ...]]
    count: int
    curve: tuple[Array, Array]
    bond: str | None = None
    names: Names = attrs.field(factory=dict)
    parties: set[int] = attrs.field(factory=set)
    _assigned: set[str] = attrs.field(factory=set, init=False)

    def run(self, body: Sequence[ast.stmt]) -> Names:
        """Return the new value of each kept name."""
        for name, shape in self.kept.items():
            margin = None if shape else self.tape.variable(margin_of(name), ())
            self.names[name] = Term(self.tape.variable(name, shape), margin)
        self._assigned = {node.id for line in body for node in ast.walk(line) if _is_target(node)}
        self._block(body, None)
        return {name: self.names[name] for name in self.kept}

    def term(self, node: ast.expr) -> Term:
        with _located(node):
            return Parser.term(self, node)

    def _term(self, node: ast.expr) -> Term:
        apply, number = self.tape.apply, self.tape.constant
        match node:
            case ast.Name(id=name) if name in self.names:
                return self.names[name]
            case ast.Name(id=name) if name in self._assigned and name not in {*self.variables, *self.constants}:
                raise JobError(
                    f"{brief(name)} is read before it is set. To keep it between events, add it to `variables`"
                )
            case ast.Name(id=name) if name not in {*self.variables, *self.constants, "pi", "e", "inf"}:
                known = [one for one in (*self.names, *self.variables, *self.constants) if " " not in one]
                raise JobError(f"unknown name {brief(name)}. {suggest(name, known)}")
            case ast.Call(func=ast.Name(id="bond"), args=arguments, keywords=[]):
                if len(arguments) != 1:
                    raise JobError(f"bond() takes 1 argument, got {len(arguments)}")
                return Term(self._bond(self.term(arguments[0]).value))
            case ast.Call(func=ast.Name(id=name)) if name in _ACTIONS:
                raise JobError(f"{name}() is a statement, and has no value")
            case ast.Compare(left=ast.Name(id=name), ops=[_], comparators=[ast.Constant()]) if name in self.names:
                # A flag that is still 0 is as far from passing as the conditions that would set it are.
                test, (flag, own) = Parser._term(self, node), self.names[name]
                if own and test.margin:
                    behind = apply("choose", test.value, number(0), apply("fmin", own, number(0)))
                    return Term(test.value, apply("add", test.margin, apply("choose", flag, number(0), behind)))
                return test
        return Parser._term(self, node)

    def _bond(self, maturity: Node) -> Node:
        apply, now = self.tape.apply, self._name("t")
        log = apply("subtract", self._accrued(now), self._accrued(later := apply("maximum", maturity, now)))
        if self.bond:
            span, factor = Term(apply("subtract", later, now)), Term(self.tape.variable(FACTOR, ()))
            outer, self.names = self.names, {"span": span, "factor": factor}
            log, self.names = apply("add", log, self.term(ast.parse(self.bond, mode="eval").body).value), outer
        return apply("exp", log)

    def _accrued(self, time: Node) -> Node:
        apply, number, (breaks, rates) = self.tape.apply, self.tape.constant, self.curve
        total = apply("multiply", time, number(rates[0]))
        for start, change in zip(breaks, np.diff(rates), strict=True):
            since = apply("maximum", apply("subtract", time, number(start)), number(0))
            total = apply("add", total, apply("multiply", since, number(change)))
        return total

    def _index(self, indexed: Node, index: ast.expr) -> Node:
        first, *rest = index.elts if isinstance(index, ast.Tuple) and index.elts else [index]
        if isinstance(first, ast.Slice) or (place := self.term(first).value).is_constant:
            return Parser._index(self, indexed, index)
        reads = {part.data for part in needed([place]) if part.operation == "variable"}
        if not (indexed.is_constant and indexed.shape) or place.shape or reads != {"i"}:
            raise JobError("an index must be a constant whole number; only a constant may also be indexed by `i`")
        places, length = Program([place])(lambda _: np.arange(float(self.count)))[0], indexed.shape[0]
        if (bad := (places % 1 != 0) | (places < -length) | (places >= length)).any():
            raise JobError(f"the index is {places[bad][0]:g} at i = {bad.argmax()}, but there are {length} entries")
        row = self.tape.apply("take", indexed, place)
        return Parser._index(self, row, ast.Tuple(rest)) if rest else row

    def margin(self, term: Term) -> Node:
        return term.margin or self.tape.constant(-math.inf if term.value.equals(0) else math.inf)

    def _least(self, *margins: Node) -> Node:
        first, *rest = [margin for margin in margins if not margin.equals(math.inf)] or margins
        return self.tape.apply("fmin", first, self._least(*rest)) if rest else first

    def _number(self, node: ast.expr, what: str) -> Term:
        term = self.term(node)
        if term.value.shape:
            with _located(node):
                raise JobError(
                    f"{what} must be one number, not shape {term.value.shape}. Use x[0], min, max, sum or mean"
                )
        return term

    def _block(self, body: Sequence[ast.stmt], gate: Term | None) -> bool:
        """Run statements where `gate` holds. Return whether they are sure to stop the contract."""
        stopped = False
        for line in body:
            with _located(line):
                stopped |= self._statement(line, gate)
        return stopped

    def _statement(self, line: ast.stmt, gate: Term | None) -> bool:
        match line:
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                self._set(name, self.term(value))
            case ast.AugAssign(target=ast.Name(id=name) as target, op=how, value=value) if isinstance(how, _UPDATES):
                self._set(name, self.term(ast.copy_location(ast.BinOp(target, how, value), line)))
            case ast.If(test=test, body=then, orelse=otherwise):
                return self._branch(self._number(test, "a condition"), then, otherwise, gate)
            case ast.Expr(value=ast.Call(func=ast.Name(id=name), args=arguments, keywords=[])) if name in _ACTIONS:
                if len(arguments) != _ACTIONS[name]:
                    raise JobError(f"{name}() takes {'one amount' if _ACTIONS[name] else 'no argument'}")
                self._act(name, [self._number(one, "an amount") for one in arguments], gate)
                return name == "stop"
            case ast.Expr(value=ast.Call(func=ast.Name(id=name))) if name not in _ACTIONS:
                raise JobError(f"unknown action {brief(name)}. {suggest(name, _ACTIONS)}")
            case ast.Pass():
                pass
            case _:
                raise JobError(
                    "a statement is `a = ...` (or `+=`, `-=`, `*=`), `if`, `pay(amount)`, `stop()`, "
                    "`holder_may_stop(amount)` or `issuer_may_stop(amount)`. There are no loops"
                )
        return False

    def _set(self, name: str, term: Term) -> None:
        if name in self.variables or name in self.constants:
            raise JobError(
                f"{brief(name)} cannot be set, as it is {'given' if name in self.variables else 'a constant'}"
            )
        if (shape := self.kept.get(name, term.value.shape)) != term.value.shape:
            if term.value.shape:
                raise JobError(f"{brief(name)} has shape {shape} in `variables`, but is given {term.value.shape}")
            term = Term(self.tape.apply("stack", *[term.value] * shape[0]))
        self.names[name] = term

    def _branch(self, test: Term, then: Sequence[ast.stmt], otherwise: Sequence[ast.stmt], gate: Term | None) -> bool:
        apply, number = self.tape.apply, self.tape.constant
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise JobError(f"`if` and `elif` may be nested at most {MAX_DEPTH} deep")
        margin = test.margin
        if margin is None or is_scheduled(test.value):
            margin = apply("choose", test.value, number(math.inf), number(-math.inf))
        sides = Term(test.value, margin), Term(apply("equal", test.value, number(0)), apply("negative", margin))
        before, outcomes = self.names, []
        for side, body in zip(sides, (then, otherwise), strict=True):
            carried = {name: self.names[name] for name in (PAID, ALIVE, RIGHT)}
            self.names = before | carried
            outcomes.append((self._block(body, self._both(gate, side) if gate else side), self.names))
        self._depth -= 1
        (first_stops, first), (second_stops, second) = outcomes
        self.names = dict(second if first_stops else first if second_stops else {})
        for name in () if first_stops or second_stops else [name for name in first if name in second]:
            self.names[name] = self._merged(test.value, margin, first[name], second[name])
        self.names |= {name: second[name] for name in (PAID, ALIVE, RIGHT)}
        return first_stops and second_stops

    def _merged(self, test: Node, margin: Node, first: Term, second: Term) -> Term:
        if first == second:
            return first
        apply = self.tape.apply
        if (value := apply("choose", test, first.value, second.value)).shape:
            return Term(value)
        either = self._least(margin, self.margin(first)), self._least(apply("negative", margin), self.margin(second))
        return Term(value, apply("fmax", *either))

    def _act(self, name: str, amounts: list[Term], gate: Term | None) -> None:
        apply, number, names = self.tape.apply, self.tape.constant, self.names
        (paid, alive, right), opening = (
            (names[one] for one in (PAID, ALIVE, RIGHT)),
            self.margin(gate) if gate else None,
        )
        active = apply("choose", alive.value, gate.value, number(0)) if gate else alive.value
        if name == "stop":
            margin = self._least(self.margin(alive), apply("negative", opening) if opening else number(-math.inf))
            names[ALIVE] = Term(apply("choose", active, number(0), alive.value), margin)
            return
        total = apply("add", paid.value, apply("multiply", amounts[0].value, self.tape.variable(DISCOUNT, ())))
        if name == "pay":
            # A path that is still running owes nothing to how near it came to stopping.
            running = apply("choose", alive.value, number(math.inf), self.margin(alive))
            own = self._least(running, opening or number(math.inf), self.margin(amounts[0]))
            names[PAID] = Term(apply("choose", active, total, paid.value), apply("fmax", self.margin(paid), own))
        else:
            self.parties.add(PARTIES[name])
            best = apply("maximum", right.value, apply("multiply", total, number(PARTIES[name])))
            names[RIGHT] = Term(apply("choose", active, best, right.value))


def _is_target(node: ast.AST) -> TypeGuard[ast.Name]:
    return isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)


def assignments(
    body: Sequence[ast.stmt],
    names: Sequence[str],
    variables: Mapping[str, tuple[int, ...]],
    constants: Mapping[str, object],
) -> tuple[list[str], Node]:
    """Return which of some numbers' names the statements set, and a vector of their new values."""
    nodes = [node for line in body for node in ast.walk(line)]
    read = {node.id for node in nodes if isinstance(node, ast.Name) and not _is_target(node)}
    for action in sorted(read & {*_ACTIONS, "bond"} - {*names, *constants}):
        raise JobError(f"{action}() belongs to a contract; here a statement is `a = ...`, `+=`, `-=`, `*=` or `if`")
    targets = {node.id for node in nodes if _is_target(node)}
    kept = dict.fromkeys([*names, PAID, ALIVE, RIGHT], ())
    parser = EventParser(variables, constants, kept=kept, count=1, curve=(np.empty(0), np.zeros(1)))
    values = parser.run(body)
    for name in sorted(targets - read - set(names)):
        raise JobError(f"{brief(name)} is set but never used. {suggest(name, names)}")
    if not (written := [name for name in names if name in targets]):
        raise JobError(f"sets nothing. {suggest('', names)}")
    return written, parser.tape.apply("stack", *(values[name].value for name in written))
