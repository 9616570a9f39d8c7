"""An expression as a flat list of operations, with constants folded and repeats shared."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError
from tiltmc._expression.operations import OPERATIONS

LookUp = Callable[[str], object]

_MOST_ENTRIES = 10**7


@attrs.frozen(eq=False)
class Node:
    """One value: a constant, a variable, or an operation on earlier nodes. `shape` is for one sample."""

    operation: str
    inputs: tuple["Node", ...] = ()
    shape: tuple[int, ...] = ()
    data: Any = None
    position: int = 0

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def equals(self, number: float) -> bool:
        return self.is_constant and np.ndim(self.data) == 0 and bool(self.data == number)


@attrs.define
class Tape:
    """Builds nodes, and checks their shapes as it goes."""

    _nodes: dict[object, Node] = attrs.field(factory=dict)

    def _shared(self, identity: object, operation: str, **fields: Any) -> Node:
        if identity not in self._nodes:
            self._nodes[identity] = Node(operation, position=len(self._nodes), **fields)
        return self._nodes[identity]

    def constant(self, value: Array | float) -> Node:
        """Return a node for a number, or for an array whose last axis has length 1."""
        if np.ndim(value) <= 1:
            number = np.asarray(value, float).flat[0]
            return self._shared(repr(number), "constant", data=number)
        return self._shared(object(), "constant", shape=np.shape(value)[:-1], data=value)

    def subscript(self, index: tuple[int | slice, ...]) -> Node:
        return self._shared(repr(index), "constant", data=index)

    def variable(self, name: str, shape: tuple[int, ...]) -> Node:
        return self._shared(("variable", name), "variable", shape=shape, data=name)

    def leaf(self, node: Node) -> Node:
        """Return this tape's own node for a constant or a variable of another."""
        if not node.is_constant:
            return self.variable(node.data, node.shape)
        return self.subscript(node.data) if isinstance(node.data, tuple) else self.constant(node.data)

    def apply(self, operation: str, *inputs: Node) -> Node:
        identity = (operation, *(node.position for node in inputs))
        if identity in self._nodes:
            return self._nodes[identity]
        shapes = [node.shape for node in inputs]
        try:
            entries = np.prod(np.broadcast_shapes(*shapes), dtype=float)
        except ValueError:
            raise JobError(f"shapes {' and '.join(map(str, dict.fromkeys(shapes)))} do not match") from None
        if entries * (len(inputs) if operation == "stack" else 1) > _MOST_ENTRIES:
            raise JobError(f"a value has more than {_MOST_ENTRIES:,} entries for one sample")
        probes = [node.data if node.is_constant else np.ones((*node.shape, 1)) for node in inputs]
        with np.errstate(all="ignore"):
            probe = OPERATIONS[operation](*probes)
        if np.size(probe) == 0:
            raise JobError("a slice is empty")
        if not all(node.is_constant for node in inputs):
            return self._shared(identity, operation, inputs=inputs, shape=np.shape(probe)[:-1])
        from_infinity = any(np.isinf(node.data).any() for node in inputs if operation != "index")
        if np.isnan(probe).any() or (np.isinf(probe).any() and not from_infinity):
            raise JobError("a constant part is too large or undefined")
        return self.constant(probe)


def needed(outputs: Iterable[Node], given: Collection[Node] = ()) -> list[Node]:
    """Return, in order, the nodes that the outputs rest on, down to those that are `given`."""
    found: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += () if node in given else node.inputs
    return sorted(found, key=lambda node: node.position)


class Program:
    """The steps that compute some nodes. A value is dropped after its last use."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        nodes = needed(outputs)
        slot = {node: at for at, node in enumerate(nodes)}
        last_use = {source: node for node in nodes for source in node.inputs if source not in outputs}
        self._constants = [node.data if node.is_constant else None for node in nodes]
        self._variables = [(slot[node], node.data) for node in nodes if node.operation == "variable"]
        self._outputs = [slot[node] for node in outputs]
        self._steps = [
            (
                slot[node],
                node.operation,
                [slot[source] for source in node.inputs],
                [slot[source] for source in node.inputs if last_use.get(source) is node],
            )
            for node in nodes
            if node.inputs
        ]
        self.variables = frozenset(name for _, name in self._variables)

    def __call__(self, look_up: LookUp) -> list[Any]:
        values = self._constants.copy()
        for at, name in self._variables:
            values[at] = look_up(name)
        with np.errstate(all="ignore"):
            for at, operation, sources, dropped in self._steps:
                values[at] = OPERATIONS[operation](*[values[source] for source in sources])
                for source in dropped:
                    values[source] = None
        return [values[at] for at in self._outputs]
