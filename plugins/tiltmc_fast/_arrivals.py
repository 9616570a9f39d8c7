"""The loop of a compound Poisson process, one path at a time; the twin of its walk in lock-step."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tiltmc import Array, Assembly
from tiltmc_fast._compile import bare_kernel, unsigned, writable
from tiltmc_fast._hashing import BATCH, draw_uniforms, draw_waits
from tiltmc_fast._interpreter import encoded, interpret
from tiltmc_fast._normals import fill_quantiles

_STEPS_BETWEEN_PAUSES = 2**21  # a few hundredths of a second
_SLOTS, _REACH = 4096, 8.5  # a table of where to start the search for a normal's piece; a slot is under a piece wide
_GOLDEN = (5**0.5 - 1) / 2
_CUT_SHORT, _BETWEEN_JUMPS, _FAULT = 1, 2, 4


@bare_kernel
def _piece(xs: Array, x: float) -> int:
    low, high = 0, len(xs) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if xs[middle] <= x else (low, middle)
    return low


@bare_kernel
def _interpolated(x: float, xs: Array, ys: Array) -> float:
    at = _piece(xs, x)
    if not xs[at] < x < xs[at + 1]:
        return ys[at + 1] if x >= xs[at + 1] else ys[at]
    return ys[at] + (x - xs[at]) / (xs[at + 1] - xs[at]) * (ys[at + 1] - ys[at])


@bare_kernel
def _jump(law: Any, normal: float, x: float, t: float, spare: Any) -> tuple[float, float, float]:
    """Return the mark of a normal, its log weight, and its size."""
    marks, sizes, cubics, nodes, slopes, log_slopes, slots, side, barrier, barrier_slope = law
    piece = slots[unsigned((normal + _REACH) * (_SLOTS / (2 * _REACH)))]
    while nodes[piece + 1] < normal and piece < len(slopes) - 1:
        piece += 1
    mark = marks[piece] + slopes[piece] * (normal - nodes[piece])
    gain = (normal - mark) * (normal + mark) / 2 + log_slopes[piece]
    gap = barrier + barrier_slope * t - x
    if sizes[piece + 1] > gap if side > 0 else sizes[piece] < gap:
        edge = _interpolated(gap, sizes, marks)
        scale = side / math.sqrt(2)
        own, tilted = math.erfc(scale * edge), math.erfc(scale * _interpolated(edge, marks, nodes))
        share = math.erfc(scale * normal) / tilted
        if share < 1:
            spare[0][0] = min(max(own * share / 2, 1e-305), 1 - 2.0**-53)
            fill_quantiles(spare[0], spare[1])
            mark, gain = -side * spare[1][0], math.log(own / tilted)
            piece = _piece(marks, mark)
    gap, least, most = mark - marks[piece], sizes[piece], sizes[piece + 1]
    size = least + gap * (cubics[piece, 1] + gap * (cubics[piece, 2] + gap * cubics[piece, 3]))
    return mark, gain, min(max(size, least), most)


@bare_kernel
def _looked(code: Any, registers: Array, t: float, x: float, places: Any) -> tuple[float, float, float, float]:
    registers[0], registers[1] = t, x
    interpret(code, registers)
    return registers[places[0]], registers[places[1]], registers[places[2]], registers[places[3]]


@bare_kernel
def _paths(first: int, program: Any, process: Any, rule: Any, law: Any, out: Array) -> tuple[int, int]:
    """Follow paths from row `first` until it is time for a pause. Return the next row, and flags.

    A column of `out` holds a path's x, value, best score, log weight, four sums and steps, in a pause too.
    """
    code, registers, waits, uniforms, normals, spare = program
    rate, drift, horizon, key = process
    places, level, max_steps, timed = rule
    budget, flags = _STEPS_BETWEEN_PAUSES, 0
    for row in range(first, out.shape[1]):
        x, value, best, t, step = out[0, row], out[1, row], out[2, row], out[4, row], int(out[8, row])
        counter, over, paused, wait, size = np.uint64(row) << np.uint64(40), horizon == 0, False, 0.0, 0.0
        while True:
            if step % (2 * BATCH) == 0 and budget < 0:
                paused = True
                break
            hit, score, stopped, reward = _looked(code, registers, t, x, places)
            if hit != hit or stopped != stopped or not abs(x) < np.inf:
                return row, _FAULT
            if timed and wait > 0:
                back = (1 - (row + step + 1) * _GOLDEN % 1) * wait
                inside = _looked(code, registers, t - back, x - drift * back, places)
                flags |= _BETWEEN_JUMPS * ((inside[0] > hit) | (inside[2] > stopped) | (hit * stopped != 0))
            if score > best and (hit != 0) | (stopped == 0) | (step == 0):
                best = score
            if hit != 0:
                value = 1.0
            if (hit != 0) | (stopped != 0) | (best >= level) | over:
                break
            if step == max_steps:
                flags |= _CUT_SHORT
                break
            if step & 1:
                x, wait = x + size, 0.0
            else:
                at = unsigned((step >> 1) & (BATCH - 1))
                if at == 0:
                    draw_waits(waits, key, counter + np.uint64(step + 1))
                    draw_uniforms(uniforms, key, counter + np.uint64(step))
                    fill_quantiles(uniforms, normals)
                over = not waits[at] / rate < horizon - t
                wait = horizon - t if over else waits[at] / rate
                t, x, value = horizon if over else t + wait, x + drift * wait, value + reward * wait
                if not over:
                    mark, gain, size = _jump(law, normals[at], x, t, spare)
                    out[3, row] += gain
                    out[5, row] += 1
                    out[6, row] += mark
                    out[7, row] += mark * mark
            step, budget = step + 1, budget - 1
        out[0, row], out[1, row], out[2, row], out[4, row], out[8, row] = x, value, best, t, step
        if paused:
            return row, flags
    return out.shape[1], flags


def compound_paths(
    *,
    assembly: Assembly,
    places: tuple[Any, ...],
    rule: Any,
    count: int,
    process: tuple[float, float, float, np.uint64],
    marks: Array,
    cubics: Array,
    tilt: Any,
    pause: Callable[[], None],
) -> tuple[Array, bool, bool] | None:
    """Follow `count` paths to their end, for the `process` (rate, drift, horizon, key).

    Return the rows x, value, best score, the marks' log weight and the four sums of `Arrivals`; whether a path was
    cut short; and whether a condition held only between jumps. Return None if an operation is unknown, or a value
    is not valid.
    """
    if (code := encoded(assembly)) is None:
        return None
    program = code, np.array([*assembly.registers, 0.0]), *np.empty((3, BATCH)), tuple(np.empty((2, 1)))
    level, timed = np.inf if rule.passive else float(rule.level), bool(rule.timed and not rule.passive)
    # A formula that is absent reads the last register, which is 0.
    read = tuple(np.uint64(len(assembly.registers) if place is None else place) for place in places)
    limits = read, level, rule.max_steps or -1, timed
    slots = np.searchsorted(tilt.normals[1:-1], np.linspace(-_REACH, _REACH, _SLOTS + 1) - 1e-9)
    barrier = (tilt.side * np.inf, 0.0) if tilt.barrier is None else tilt.barrier.tolist()
    tables = map(writable, (marks, tilt.sizes, cubics, tilt.normals, tilt.slopes, np.log(tilt.slopes)))
    law = *tables, slots, float(tilt.side), *barrier
    out, row, flags = np.zeros((9, count)), 0, 0
    out[2] = -np.inf
    while row < count:
        row, more = _paths(row, program, process, limits, law, out)
        if (flags := flags | more) & _FAULT:
            return None
        pause()
    return out[:8], bool(flags & _CUT_SHORT), bool(flags & _BETWEEN_JUMPS)
