"""Split a condition into the ways in which it can hold, so that none is lost while tuning for another."""

import ast
from collections.abc import Callable

from tiltmc import Formula

_MOST = 64  # each way is tuned apart, on some thousands of paths
_LONGEST = 10_000  # characters; the last alternative spells out all the others
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}

ShapeOf = Callable[[str], tuple[int, ...]]


def _entries(node: ast.expr, greatest: bool, shape_of: ShapeOf, most: int) -> list[ast.expr]:
    """Return the expressions of which `node` is the greatest, or the least."""
    parts: list[ast.expr]
    match node:
        case ast.Call(func=ast.Name(id="abs"), args=[inner]) if greatest:
            parts = [inner, ast.UnaryOp(ast.USub(), inner)]
        case ast.Call(func=ast.Name(id=name), args=arguments) if name == ("max" if greatest else "min"):
            parts = arguments
            if len(parts) == 1:
                if len(shape := shape_of(ast.unparse(parts[0]))) != 1 or shape[0] > most:
                    return [node]
                parts = [ast.Subscript(parts[0], ast.Constant(at), ast.Load()) for at in range(shape[0])]
        case _:
            return [node]
    return [entry for part in parts for entry in _entries(part, greatest, shape_of, most)]


def _ways(node: ast.expr, shape_of: ShapeOf, most: int) -> list[str]:
    match node:
        case ast.BoolOp(op=ast.Or(), values=parts):
            return [way for part in parts for way in _ways(part, shape_of, most)]
        case ast.BoolOp(op=ast.And(), values=parts):
            ways = [""]
            for part in parts:
                ways = [f"{a} and ({b})" if a else f"({b})" for a in ways for b in _ways(part, shape_of, most)]
                del ways[most + 1 :]
            return ways
        case ast.Compare(left=left, ops=[relation], comparators=[right]) if type(relation) in _MIRRORED:
            if isinstance(relation, ast.Lt | ast.LtE):
                left, right, relation = right, left, _MIRRORED[type(relation)]()
            sides = _entries(left, True, shape_of, most), _entries(right, False, shape_of, most)
            return [ast.unparse(ast.Compare(a, [relation], [b])) for a in sides[0] for b in sides[1]]
    return [ast.unparse(node)]


def ways_of(condition: str, shape_of: ShapeOf, most: int) -> list[str]:
    """Return up to `most` conditions of which at least one holds wherever a valid `condition` does, and only there."""
    try:
        ways = _ways(Formula.syntax(condition), shape_of, most)
    except RecursionError:
        return [condition]
    return list(dict.fromkeys(ways)) if 1 < len(ways) <= most else [condition]


def alternatives(condition: str, shape_of: ShapeOf) -> list[str]:
    """Return up to 64 conditions of which exactly one holds wherever a valid `condition` does."""
    if len(ways := ways_of(condition, shape_of, _MOST)) == 1 or sum(map(len, ways)) > _LONGEST:
        return [condition]
    return [" and not ".join(f"({part})" for part in (way, *ways[:at])) for at, way in enumerate(ways)]
