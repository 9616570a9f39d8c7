"""Normals moved by tabulated maps in one pass; the twin of `tiltmc_methods.numerics.transport.transported`."""

import numpy as np

from tiltmc import Array
from tiltmc_fast._compile import bare_kernel, inlined

_GAP, _KNOTS = 0.25, 48


@inlined
def _mapped(maps: Array, case: int, node: int, centred: float) -> tuple[float, float]:
    along = centred + np.floor(maps[case, node, _KNOTS])
    knot = np.uint64(max(min(along, _KNOTS - 2.0), 0.0))
    low = maps[case, node, knot]
    rise = maps[case, node, knot + np.uint64(1)] - low
    return low + (along - knot) * rise, rise


@bare_kernel
def transported(maps: Array, places: Array, cases: Array, normals: Array, weights: Array) -> None:
    count, nodes, _ = maps.shape
    for i in range(len(normals)):
        if cases[i] < count:
            place, before = min(places[i], nodes - 1.0) if places[i] > 0 else 0.0, normals[i]
            case, node = np.uint64(cases[i]), np.uint64(min(place, nodes - 2.0))
            above, share = node + np.uint64(1), place - node
            pivot = maps[case, node, _KNOTS] + share * (maps[case, above, _KNOTS] - maps[case, node, _KNOTS])
            centred = before / _GAP + _KNOTS // 2 - pivot
            (low, rise), (high, other) = _mapped(maps, case, node, centred), _mapped(maps, case, above, centred)
            normals[i] = after = low + share * (high - low)
            weights[0, i] *= (rise + share * (other - rise)) / _GAP
            weights[1, i] += (before * before - after * after) / 2
