"""Expressions as scalar instructions, for a compiled loop to interpret one sample at a time."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from tiltmc._expression.tape import Node, needed

_FOLDS = {"sum": "add", "mean": "add", "prod": "multiply", "min": "minimum", "max": "maximum"}
_MOST_REGISTERS = 100_000


class Assembly:
    """Instructions `(operation, target, a, b, c)` on numbered registers, which start as `registers`.

    `variables` gives the register, or the array of registers, that holds each name. Operations have the
    names of NumPy's functions, and `choose` is `b if a else c`. `add` raises `OverflowError` if the
    registers would pass 100,000.
    """

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self._places: dict[Node, Any] = {}
        self._known: dict[object, int] = {}
        self.registers = [0.0] * (1 + max(int(np.max(places)) for places in variables.values()))
        self.instructions: list[tuple[str, int, int, int, int]] = []

    def _register(self, identity: object, value: float = 0.0) -> int:
        if len(self.registers) >= _MOST_REGISTERS:
            raise OverflowError("too many registers")
        self._known[identity] = len(self.registers)
        self.registers.append(value)
        return self._known[identity]

    def _constant(self, value: float) -> int:
        return self._known.get(repr(value)) or self._register(repr(value), value)

    def _emit(self, operation: str, a: int, b: int = 0, c: int = 0) -> int:
        if (identity := (operation, int(a), int(b), int(c))) not in self._known:
            self.instructions.append((operation, self._register(identity), *identity[1:]))
        return self._known[identity]

    def add(self, output: Node) -> Any:
        """Add the instructions that compute a node, and return its register or registers."""
        places = self._places
        for node in needed([output], places):
            if node not in places:
                places[node] = self._lowered(node, [places[source] for source in node.inputs])
        return places[output]

    def _given(self, node: Node) -> list[int]:
        """Return new registers for the entries of a node whose value the caller will supply."""
        registers = [self._register(object()) for _ in np.ndindex(node.shape)]
        self._places[node] = np.reshape(registers, node.shape)
        return registers

    def _lowered(self, node: Node, inputs: list[Any]) -> Any:
        match node.operation:
            case "constant" if isinstance(node.data, tuple):
                return node.data
            case "constant":
                return np.reshape([self._constant(value) for value in np.ravel(node.data).tolist()], node.shape)
            case "variable":
                return np.asarray(self._variables[node.data])
            case "index":
                return inputs[0][inputs[1]]
            case "stack":
                return np.stack(np.broadcast_arrays(*inputs))
            case name if name in _FOLDS:
                total = reduce(lambda a, b: self._emit(_FOLDS[name], a, b), np.ravel(inputs[0]))
                return (
                    self._emit("divide", total, self._constant(float(np.size(inputs[0])))) if name == "mean" else total
                )
        entries = np.broadcast(*inputs, 0)
        return np.reshape([self._emit(node.operation, *entry[:-1]) for entry in entries], entries.shape)
