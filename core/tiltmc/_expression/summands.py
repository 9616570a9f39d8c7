"""Take an expression's margin apart into the terms of a sum, however that sum is written.

Each node's weight in the margin is handed down through sums and constant factors, as a derivative would be.
"""

from collections.abc import Iterator

import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.errors import JobError
from tiltmc._expression.tape import Node, Tape, needed

_FEWEST = 2  # terms that vary
_TIE = 1e-9  # of the constant: far above the rounding of a sum, and far below any step of it
_INVERSES = {"sqrt": np.square, "log": np.exp, "exp": np.log, "prod": np.log}


def _handed_down(node: Node, weight: Array) -> Iterator[tuple[Node, Array]]:
    """Yield the operands of a linear operation, with their weights."""
    first, last = node.inputs[0], node.inputs[-1]
    match node.operation:
        case "add" | "subtract":
            yield from ((first, weight), (last, weight if node.operation == "add" else -weight))
        case "negative":
            yield first, -weight
        case "sum" | "mean":
            yield first, np.full((*first.shape, 1), weight / (np.prod(first.shape) if node.operation == "mean" else 1))
        case "multiply" if first.is_constant or last.is_constant:
            yield (last, weight * first.data) if first.is_constant else (first, weight * last.data)
        case "divide" if last.is_constant:
            yield first, weight / last.data


def _leaves(margin: Node) -> tuple[dict[Node, Array], float]:
    """Return the weight of each part that is not linear, and the constant."""
    weights, leaves, constant = {margin: np.ones(1)}, dict[Node, Array](), 0.0
    for node in reversed(needed([margin])):
        if node not in weights:
            continue
        if node.is_constant:
            constant += float(np.sum(weights[node] * node.data))
        elif not (parts := list(_handed_down(node, weights[node])) if node.inputs else []):
            leaves[node] = weights[node]
        for part, weight in parts if not node.is_constant else ():
            shape = (1,) * (weight.ndim - 1 - len(part.shape)) + part.shape
            spread = tuple(axis for axis, length in enumerate(shape) if length == 1)
            weights[part] = weights.get(part, 0) + weight.sum(spread, keepdims=True).reshape(*part.shape, 1)
    return leaves, constant


def _holds_at_a_tie(value: Node, margin: Node) -> bool:
    tests = (node for node in needed([value]) if node.operation in ("less_equal", "greater_equal"))
    return any({*test.inputs} == {*margin.inputs} for test in tests)


def _has_other_conditions(value: Node, margin: Node) -> bool:
    """An operand of `and` or `or` that has no margin of its own may make the value pay elsewhere."""
    outer = set(needed([value])) - set(needed([margin]))
    return any(node.operation == "choose" and node.inputs[0] in node.inputs[1:] for node in outer)


def terms_of(tape: Tape, value: Node, margin: Node) -> list[Node] | None:
    """Return numbers and arrays whose entries sum to more than 0 where the margin holds. The last is a constant."""
    if _has_other_conditions(value, margin):
        return None
    try:
        with np.errstate(all="ignore"):
            leaves, constant = _leaves(margin)
            node, weight = next(iter(leaves.items()), (margin, np.ones(1)))
            if len(leaves) == 1 and node.operation in _INVERSES and not node.shape:  # a rising function of a sum
                inner, sign = node.inputs[0], float(np.sign(weight[0]))
                inner = tape.apply("sum", tape.apply("log", inner)) if node.operation == "prod" else inner
                level = _INVERSES[node.operation](bound := -constant / weight[0])
                if bound < 0 and node.operation == "sqrt":
                    return None
                leaves, constant = _leaves(inner)
                leaves, constant = {part: sign * own for part, own in leaves.items()}, sign * (constant - level)
        if sum(own.size for own in leaves.values()) < _FEWEST or not np.isfinite(constant):
            return None
        constant += _TIE * abs(constant or 1) * (1 if _holds_at_a_tie(value, margin) else -1)
        terms = [tape.apply("multiply", part, tape.constant(own)) for part, own in reversed(leaves.items())]
    except JobError:
        return None
    return [*terms, tape.constant(constant)]
