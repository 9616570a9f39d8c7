"""Euler's scheme under a rule that ends its paths; the twin of that walk. The job's expressions are interpreted."""

from typing import Any

import numpy as np

from tiltmc import Array, Assembly
from tiltmc_fast._compile import bare_kernel, writable
from tiltmc_fast._interpreter import LANES, encoded, interpret, registers_of


@bare_kernel
def _walk(code: Any, registers: Array, scheme: Any, rule: Any, normals: Array, out: Any, going: Array) -> bool:
    """Return whether no condition was NaN. A lane whose path has ended stands still until all the others have too."""
    clock, drifts, loadings, motions = scheme
    hit, score, stopped, reward, level = (
        registers[rule[0]],
        registers[rule[1]],
        registers[rule[2]],
        registers[rule[3]],
        rule[4],
    )
    states, size, faults = out[0], len(out[0]), 0
    for first in range(0, states.shape[1], LANES):
        n = min(LANES, states.shape[1] - first)
        lanes, values, bests = range(n), out[1][first : first + n], out[2][first : first + n]
        for i in lanes:
            going[i] = 1
            for k in range(size):
                registers[k + 1, i] = states[k, first + i]
        for step in range(len(clock)):
            times, left = registers[0], 0
            for i in lanes:
                times[i] = clock[step]
            interpret(code, registers, n)
            for i in lanes:
                on, met, over = going[i] != 0, hit[i] != 0, stopped[i] != 0
                faults += on & ((hit[i] != hit[i]) | (stopped[i] != stopped[i]))
                bests[i] = score[i] if on & (score[i] > bests[i]) & (met | (not over) | (step == 0)) else bests[i]
                values[i] = 1.0 if on & met else values[i]
                on &= not (met | over | (bests[i] >= level))
                going[i], left = on, left + on
            if not left or step == len(clock) - 1:
                break
            length = clock[step + 1] - clock[step]
            root = np.sqrt(length)
            for i in lanes:
                values[i] += reward[i] * length if going[i] else 0.0
            # A coefficient may be a state's own register, so the new states are made apart.
            for k in range(size):
                state, drift = states[k, first : first + n], registers[drifts[k]]
                for i in lanes:
                    state[i] += drift[i] * length if going[i] else 0.0
            for k in range(len(loadings)):
                state, loading = states[loadings[k, 0], first : first + n], registers[loadings[k, 2]]
                normal = normals[step * motions + loadings[k, 1], first : first + n]
                for i in lanes:
                    state[i] += loading[i] * normal[i] * root if going[i] else 0.0
            for k in range(size):
                state, register = states[k, first : first + n], registers[k + 1]
                for i in lanes:
                    register[i] = state[i]
    return not faults


def euler_walk(
    assembly: Assembly, scheme: tuple[Array, Any, Any, int], places: Any, level: float, starts: Array, noise: Array
) -> tuple[Array, Array, Array] | None:
    """Return the final states, the values and the best scores; or None if the walk must do it, or name a fault."""
    if (code := encoded(assembly)) is None:
        return None
    (clock, drifts, loadings, motions), count = scheme, len(noise)
    given = writable(clock), np.array(drifts, np.int64), np.array(loadings, np.int64).reshape(-1, 3), motions
    rule = (*(-1 if place is None else int(place) for place in places), float(level))
    out = writable(starts), np.zeros(count), np.full(count, -np.inf)
    sound = _walk(code, registers_of(assembly, LANES), given, rule, writable(noise.T), out, np.empty(LANES))
    return out if sound and np.isfinite(out[0]).all() else None
