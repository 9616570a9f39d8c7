"""A plane truss by the stiffness method. Prints the greatest sag of a node, and the greatest stress in a bar."""

import math
import sys
from collections import defaultdict
from pathlib import Path


def solved(matrix, right):
    """Gauss-Jordan elimination; a stiffness matrix needs no pivoting."""
    rows = [[*row, load] for row, load in zip(matrix, right, strict=True)]
    for at in range(len(rows)):
        pivot = [entry / rows[at][at] for entry in rows[at]]
        rows = [[entry - row[at] * above for entry, above in zip(row, pivot, strict=True)] for row in rows]
        rows[at] = pivot
    return [row[-1] for row in rows]


def main(deck):
    cards = defaultdict(list)
    for kind, *words in filter(None, map(str.split, Path(deck).read_text().splitlines())):
        cards[kind].append(words)
    modulus = float(cards["modulus"][0][0])
    nodes = {name: (float(x), float(y)) for name, x, y in cards["node"]}
    fixed = {(name, axis) for name, *axes in cards["fix"] for axis in axes}
    free = [(name, axis) for name in nodes for axis in "xy" if (name, axis) not in fixed]
    loads = {(name, "y"): -float(size) for name, size in cards["load"]}

    bars = []  # each one's volume, and its strain for a unit of each free displacement
    for start, end, area in cards["bar"]:
        length = math.dist(nodes[start], nodes[end])
        along = {axis: (b - a) / length**2 for axis, a, b in zip("xy", nodes[start], nodes[end], strict=True)}
        bars.append((float(area) * length, [((name == end) - (name == start)) * along[axis] for name, axis in free]))
    each = range(len(free))
    stiffness = [[modulus * sum(volume * b[i] * b[j] for volume, b in bars) for j in each] for i in each]
    moves = solved(stiffness, [loads.get(way, 0.0) for way in free])

    sag = max(-move for (_, axis), move in zip(free, moves, strict=True) if axis == "y")
    stress = max(abs(modulus * sum(b[i] * moves[i] for i in each)) for _, b in bars)
    print(sag, stress)


if __name__ == "__main__":
    main(sys.argv[1])
