"""Events made of statements, compiled into routines that run them in order on whole blocks of paths."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tiltmc._base.arrays import Array, Indices
from tiltmc._base.errors import JobError
from tiltmc._expression.assembly import Assembly
from tiltmc._expression.formula import Constants
from tiltmc._expression.operations import ELEMENTARY, OPERATIONS
from tiltmc._expression.routine import COPY, LOAD, MOVES, NUMBER, STORE, Routine
from tiltmc._expression.statements import ALIVE, DISCOUNT, FACTOR, PAID, RIGHT, SCHEDULED, EventParser, margin_of
from tiltmc._expression.syntax import may_jump, statements_of
from tiltmc._expression.tape import Node, Program, needed
from tiltmc._protocols.paths import Layout

_MOST_INSTRUCTIONS = 5 * 10**6  # in all the runs of all events: 100 MB
_NAMES = (*MOVES, *OPERATIONS)
_CODES = {name: code for code, name in enumerate(_NAMES)}
_OWN = {PAID: 0.0, ALIVE: 1.0, RIGHT: -math.inf}


def _arity(name: str) -> int:
    return 3 if name == "choose" else 1 if name in ELEMENTARY or name == "negative" else 2


class _Body(NamedTuple):
    """One event's instructions. Each run first fills the registers `given` from its column of `table`."""

    constants: dict[int, float]
    given: list[int]
    table: Array
    code: Indices
    end: int


class Script:
    """A contract's events, checked against a model's layout. Bad text raises `JobError` under `events[k].do`.

    Each event is its text and its times, which must be among the rising `times` of the whole script. `party` is 1 if
    the holder has a right to stop, -1 if the issuer has, and otherwise 0. Under a random rate, the discount and the
    factor follow each time's prices among a routine's inputs.
    """

    def __init__(
        self,
        events: Sequence[tuple[str, Array]],
        times: Array,
        layout: Layout,
        variables: Constants | None = None,
        constants: Constants | None = None,
    ) -> None:
        given, variables = {"x": layout.shape, "t": (), "i": ()}, variables or {}
        for table, own_names, taken in (
            ("constants", constants or {}, given),
            ("variables", variables, {*given, *(constants or ())}),
        ):
            for name, value in own_names.items():
                if name in taken or not name.isidentifier() or (table == "variables" and np.ndim(value) > 1):
                    raise JobError("must be a name that is not taken, for a number or a list", f"{table}.{name}")
        self.times, self._layout, self._events = times, layout, list[tuple[dict[str, Node], Array]]()
        self._start: dict[str, Any] = {**_OWN, **variables}
        kept, parties = {name: np.shape(value) for name, value in self._start.items()}, set[int]()
        for at, (text, own) in enumerate(events):
            parser = EventParser(
                given, constants or {}, kept=kept, count=len(own), curve=layout.forward_rates, bond=layout.bond
            )
            try:
                names = parser.run(statements_of(text))
                if len(parties := parties | parser.parties) > 1:
                    raise JobError("a contract may give rights to the holder or to the issuer, but not to both")
            except JobError as error:
                raise error.under(f"events[{at}].do") from None
            margins = {margin_of(name): parser.margin(term) for name, term in names.items() if not kept[name]}
            self._events.append(({name: term.value for name, term in names.items()} | margins, own))
        self.party = sum(parties)
        self._start |= {
            margin_of(name): math.inf if value else -math.inf for name, value in self._start.items() if not kept[name]
        }
        self._loaded = {"x": layout.shape} | dict.fromkeys((DISCOUNT, FACTOR) if layout.bond else (), ())
        sizes = self._loaded | {name: np.shape(value) for name, value in self._start.items()}
        ends = np.cumsum([math.prod(shape) for shape in sizes.values()])
        self._places = {
            name: np.arange(end - math.prod(shape), end).reshape(shape)
            for (name, shape), end in zip(sizes.items(), ends, strict=True)
        }
        self._variables, self._bodies_for = list(variables), dict[tuple[str, ...], list[_Body]]()
        self._bodies((PAID, ALIVE, RIGHT))

    @staticmethod
    def is_continuous(text: str) -> bool:
        """Whether the statements have no comparison, branch or rounding, and so no jump."""
        try:
            return not any(map(may_jump, statements_of(text)))
        except JobError:
            return False

    def _live(self, wanted: Iterable[str]) -> set[str]:
        """Return the kept names on which the wanted ones rest."""
        live, count = set(wanted), 0
        while len(live) > count:
            outputs, count = [new[name] for new, _ in self._events for name in live], len(live)
            live |= {node.data for node in needed(outputs) if node.operation == "variable"} & self._start.keys()
        return live

    def _body(self, outputs: Mapping[str, Node], times: Array, first: int) -> _Body:
        nodes, varying = needed(outputs.values()), set[Node]()
        for node in nodes:
            drawn = node.operation == "variable" and (node.data in self._loaded or node.data not in SCHEDULED)
            if drawn or varying.intersection(node.inputs):
                varying.add(node)
        used = [*outputs.values(), *(part for node in nodes if node in varying for part in node.inputs)]
        scheduled = [node for node in dict.fromkeys(used) if node not in varying and not node.is_constant]
        known = {"t": times, "i": np.arange(float(len(times)))}
        known |= {} if self._layout.bond else {DISCOUNT: self._layout.discounts(times)}
        table = [np.reshape(rows, (-1, len(times))) for rows in Program(scheduled)(known.get)]
        assembly = Assembly({**self._places, "taken": first - 1})
        given = [register for node in scheduled for register in assembly._given(node)]
        moves = [
            (int(target), int(source))
            for name, node in outputs.items()
            for target, source in np.broadcast(self._places[name], assembly.add(node))
            if target != source
        ]
        code = [
            (_CODES[name], target, *rest[: _arity(name)], -1, -1)[:5] for name, target, *rest in assembly.instructions
        ]
        # New values wait in spare registers if they are the old values of other names.
        targets, end = {target for target, _ in moves}, len(assembly.registers)
        spare = {source: end + at for at, source in enumerate(sorted({source for _, source in moves} & targets))}
        copies = [*((to, source) for source, to in spare.items()), *((to, spare.get(at, at)) for to, at in moves)]
        code += [(_CODES[COPY], to, source, -1, -1) for to, source in copies]
        constants = {at: assembly.registers[at] for at in set(range(first, end)) - {*given} - {row[1] for row in code}}
        rows = np.vstack([np.empty((0, len(times))), *table])
        return _Body(constants, given, rows, np.array(code, np.int32).reshape(-1, 5), end + len(spare))

    def _bodies(self, wanted: tuple[str, ...]) -> list[_Body]:
        if wanted not in self._bodies_for:
            live, bodies, first = self._live(wanted), list[_Body](), sum(map(np.size, self._places.values()))
            try:
                for new, times in self._events:
                    own = {name: node for name, node in new.items() if name in live}
                    bodies.append(self._body(own, times, bodies[-1].end if bodies else first))
                runs = (
                    body.table.shape[1] * (len(body.code) + len(body.given) + self._places["x"].size) for body in bodies
                )
                if sum(runs) > _MOST_INSTRUCTIONS:
                    raise OverflowError
            except OverflowError:
                raise JobError("they are too long, or run too often, to be compiled", "events") from None
            self._bodies_for[wanted] = bodies
        return self._bodies_for[wanted]

    def _routine(
        self, wanted: tuple[str, ...], turns: Iterable[int], *, each: bool = False, loaded: Sequence[str] = ()
    ) -> Routine:
        """Return the routine for the events of some of the times. It stores the wanted names after `each` or all.

        Its inputs are the prices at those times, and then the `loaded` names. The others start as they are today.
        """
        bodies, numbers, code, turns = self._bodies(wanted), list[float](), list[Indices](), list(turns)
        prices, stored = (np.hstack([self._places[name] for name in names]) for names in (self._loaded, wanted))

        def add(operation: str, targets: Sequence[int] | Indices, sources: Indices) -> None:
            code.append(rows := np.full((len(targets), 5), -1, np.int32))
            rows[:, 0], rows[:, 1], rows[:, 2] = _CODES[operation], targets, sources

        def fill(targets: Sequence[int] | Indices, values: Iterable[float]) -> None:
            add(NUMBER, targets, len(numbers) + np.arange(len(targets)))
            numbers.extend(values)

        fill(*(np.hstack([table[name] for name in self._start]) for table in (self._places, self._start)))
        for body in bodies:
            fill(list(body.constants), body.constants.values())
        if loaded:
            targets = np.hstack([self._places[name] for name in loaded])
            add(LOAD, targets, len(turns) * len(prices) + np.arange(len(targets)))
        runs = [
            {turn: at for at, turn in enumerate(np.searchsorted(self.times, own).tolist())} for _, own in self._events
        ]
        for row, turn in enumerate(turns):
            add(LOAD, prices, row * len(prices) + prices)
            for body, run in zip(bodies, runs, strict=True):
                if turn in run:
                    fill(body.given, body.table[:, run[turn]])
                    code.append(body.code)
            if each or row == len(turns) - 1:
                add(STORE, row * each * len(stored) + np.arange(len(stored)), stored)
        return Routine(_NAMES, np.concatenate(code), np.array(numbers), len(stored) * (len(turns) if each else 1))

    @cached_property
    def total(self) -> Routine:
        """From `(times * assets, n)` prices to one row: the discounted payments, if no right is used."""
        return self._routine((PAID,), range(len(self.times)))

    @cached_property
    def scored(self) -> Routine:
        """The same, with a second row: a margin that is positive where something is paid."""
        return self._routine((PAID, margin_of(PAID)), range(len(self.times)))

    @cached_property
    def history(self) -> Routine:
        """The same, with two rows for each time: what has been paid by then, and 1 if the contract still runs."""
        return self._routine((PAID, ALIVE), range(len(self.times)), each=True)

    @cached_property
    def memory(self) -> Array:
        """What is carried from one time to the next, today: 1 as the contract runs, and then its variables."""
        return np.hstack([self._start[name] for name in (ALIVE, *self._variables)])

    def at(self, turn: int) -> Routine:
        """Return the way from one time's prices and the memory to three things.

        They are its discounted payments, the best that a right gives in their place, times `party`, and the memory.
        """
        return self._routine((PAID, RIGHT, ALIVE, *self._variables), [turn], loaded=(ALIVE, *self._variables))
